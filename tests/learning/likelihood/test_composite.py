"""The composite likelihood of rates of operations, shared between two circuits."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import stim

import qec_insitu as qi
from qec_insitu.arrays import pack
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.mechanisms import incidence, padded
from qec_insitu.device.effects import Effects
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.composite import CompositeLikelihood
from qec_insitu.learning.likelihood.merging import MergedWindows, WindowedShots
from qec_insitu.learning.likelihood.parameters import ChainPrior, LikelihoodParameters, Role
from qec_insitu.learning.likelihood.posterior import FisherInformation, Preconditioner, log_posterior, maximize
from qec_insitu.learning.likelihood.windows import count_patterns, windows_of
from tests.devices import generated, shots_of
from tests.oracle import mechanisms_of

# A repetition code's noise, by channel and qubits. Qubit 2 idles in two ways, of which only the sum can be seen.
OPERATIONS = [
    *(("DEPOLARIZE2", pair) for pair in ((0, 1), (2, 3), (2, 1), (4, 3))),
    *(("DEPOLARIZE1", (qubit,)) for qubit in (0, 2, 2, 4)),
    *(("X_ERROR", (qubit,)) for qubit in range(5)),
]
NOMINAL = 0.01
RATES = np.random.default_rng(0).lognormal(np.log(NOMINAL), 0.5, len(OPERATIONS))
PRIOR = LikelihoodParameters.without_chains(np.full(len(RATES), NOMINAL), np.full(len(RATES), 0.5))


class Memory:
    """`design` is [mechanism, operation]: the attenuation per rate, from Stim's model of each operation alone."""

    def __init__(self, rounds):
        self.rounds = rounds
        self.circuit = generated(3, rounds, 1e-6, "repetition_code:memory").flattened()
        self.width = self.circuit.num_detectors
        columns = [mechanisms_of(self._alone(operation).detector_error_model()) for operation in OPERATIONS]
        self.names = sorted({name for column in columns for name in column})
        self.sets = [tuple(map(int, name.split())) for name in self.names]
        self.design = np.array([[round(2e6 * column.get(name, 0), 3) for column in columns] for name in self.names])

    def _alone(self, operation):
        circuit = stim.Circuit()
        for step in self.circuit:
            if step.name not in dict(OPERATIONS):
                circuit.append(step)
                continue
            for group in step.target_groups():
                if (step.name, tuple(target.value for target in group)) == operation:
                    circuit.append(step.name, group, step.gate_args_copy())
        return circuit

    def probabilities(self, rates):
        return -np.expm1(-self.design @ rates) / 2

    def dem(self):
        pairs = zip(self.probabilities(RATES), self.names, strict=True)
        return stim.DetectorErrorModel("\n".join(f"error({p}) D{name.replace(' ', ' D')}" for p, name in pairs))

    def distribution(self, rates):
        outcomes = np.arange(2**self.width)
        found = outcomes == 0
        for members, p in zip(self.sets, self.probabilities(rates), strict=True):
            found = (1 - p) * found + p * found[outcomes ^ sum(1 << detector for detector in members)]
        return found

    def windowed(self, dets, size=None, **more):
        """Without a `size`, a window has all earlier detectors, and the likelihood is the whole one."""
        mechanisms = padded(self.sets)
        if size is None:
            windows = padded([range(detector, -1, -1) for detector in range(self.width)])
        else:
            windows = windows_of(incidence(mechanisms, self.width), self.design.sum(axis=1), range(self.width), size)
        shots = Shots.in_memory(dets, self.width)
        design = scipy.sparse.csr_array(self.design)
        return WindowedShots(shots, np.zeros((self.width, 2)), windows, mechanisms, design, **more)

    def sampled(self, shots, seed):
        return shots_of(self.dem(), shots, seed)[0]


@pytest.fixture(scope="module")
def short():
    return [Memory(2), Memory(3)]


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


def likelihood_of(experiments, threads):
    return CompositeLikelihood(MergedWindows(experiments, ShotCounter(1)), PRIOR.chains, threads)


def fitted(likelihood, parameters, draws):
    counts = likelihood.windows.counts
    rough = FisherInformation(likelihood, parameters).diagonal_preconditioner()
    parameters = maximize(likelihood, parameters, counts, rough, steps=20, reach=1.5)
    mode = maximize(likelihood, parameters, counts, FisherInformation(likelihood, parameters).block_preconditioner())
    information = FisherInformation(likelihood, mode)
    return mode, information.error_draws(number=draws)


def test_counts():
    bits = np.random.default_rng(1).random((3000, 20)) < 0.3
    counts = count_patterns(
        Shots.in_memory(pack(bits), 20), np.array([[19, 2, 8], [5, 11, -1]]), ShotCounter(1)
    ).toarray()
    assert counts[0].tolist() == np.bincount(bits[:, [19, 2, 8]] @ [1, 2, 4]).tolist()
    assert counts[1].tolist() == np.bincount(bits[:, [5, 11]] @ [1, 2], minlength=8).tolist()


def test_whole_windows_give_the_whole_likelihood(short, threads):
    samples = [memory.sampled(1000, seed) for seed, memory in enumerate(short)]
    likelihood = likelihood_of(list(map(Memory.windowed, short, samples)), threads)
    expected = sum(
        np.log(memory.distribution(PRIOR.base))[dets[:, 0]].sum() for memory, dets in zip(short, samples, strict=True)
    )
    assert log_posterior(likelihood, PRIOR, likelihood.windows.counts)[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("shots", [10**4, 10**6])
def test_rates_and_their_errors_even_where_only_sums_are_determined(short, threads, shots):
    experiments = [memory.windowed(memory.sampled(shots, seed)) for seed, memory in enumerate(short)]
    mode, draws = fitted(likelihood_of(experiments, threads), PRIOR, 200)
    precision = np.diag(mode.prior_precision())
    for memory in short:
        here = memory.distribution(mode.base)
        change = np.array([memory.distribution(mode.base * (1 + 1e-6 * row)) - here for row in np.eye(len(RATES))])
        precision += shots * 1e12 * change / here @ change.T
    stderr = np.sqrt(np.diag(np.linalg.inv(precision)))
    assert np.abs(np.log(mode.base / RATES) / stderr).max() < 4
    assert draws.std(axis=0) == pytest.approx(stderr, rel=4 / np.sqrt(2 * len(draws)))


def test_a_tie_keeps_the_priors_width_without_a_good_preconditioner(short, threads):
    memory = short[1]
    truth = LikelihoodParameters.without_chains(RATES, PRIOR.width)
    information = FisherInformation(likelihood_of([memory.windowed(memory.sampled(10**6, 2))], threads), truth)
    draws = information.error_draws(Preconditioner(truth.width), 100)
    # With their sum fixed, the two idles' logarithms move along one line, on which only the prior holds them.
    line = np.array([RATES[6], -RATES[5]]) / np.hypot(*RATES[5:7])
    assert np.std(draws[:, 5:7] @ line) == pytest.approx(truth.prior_precision()[5] ** -0.5, rel=4 / np.sqrt(200))


def test_windows_that_count_the_same_shots_again_do_not_narrow_the_errors(short, threads):
    memory = short[1]
    once = memory.windowed(memory.sampled(10**5, seed=3))
    sums = []
    for experiment in (once, once._replace(windows=np.tile(once.windows, (9, 1)))):
        mode, draws = fitted(likelihood_of([experiment], threads), PRIOR, 100)
        sums.append(np.std(draws * mode.base @ memory.design.sum(axis=0)))
    assert sums[1] == pytest.approx(sums[0], rel=4 / np.sqrt(100))


def test_merging_changes_nothing_and_makes_the_cost_independent_of_the_rounds(threads):
    sizes = []
    for memory in (Memory(12), Memory(40)):
        experiment = memory.windowed(memory.sampled(500, seed=1), size=6)
        merged = likelihood_of([experiment], threads)
        apart = likelihood_of([experiment._replace(group=np.arange(len(memory.sets)))], threads)
        assert len(apart.windows.size) == memory.width
        ours, theirs = (np.append(*log_posterior(each, PRIOR, each.windows.counts)) for each in (merged, apart))
        assert ours == pytest.approx(theirs, rel=1e-9)
        sizes.append(len(merged.windows.size))
    assert sizes[0] == sizes[1]


def test_rates_and_a_chain_are_shared_between_circuits(threads):
    leak = qi.HiddenState(qubits=[2], rate=0.02, lifetime=3)
    experiments = []
    for seed, memory in enumerate((Memory(3), Memory(8))):
        dets = qi.Twin(memory.circuit, [leak], errors=memory.dem()).sample(shots=100_000, seed=seed).detection_events()
        experiments.append(memory.windowed(dets, size=9, effects=Effects.of(memory.circuit, memory.rounds)))
    windows = MergedWindows(experiments, ShotCounter(1))
    names = {each.effects.names[effect] for each in experiments for effect in each.effects.by_cause[2]}
    caused = sorted(map(windows.effect_names.index, names))
    start = PRIOR.with_chain(2, caused, ChainPrior(0.5, spread=1.5, rate=0.005, lifetime=2, start=0.005))
    mode, draws = fitted(CompositeLikelihood(windows, start.chains, threads), start, 32)

    (rate,), (stay,) = mode.indices(Role.RATE), mode.indices(Role.STAY)
    checked = [*mode.indices(Role.BASE), rate, stay]
    errors = mode.value[checked] - np.log([*RATES, 0.02 / 0.98, 2])
    stderr = draws.std(axis=0)[checked]
    assert np.abs(errors / stderr).max() < 4
    assert stderr[-2:].max() < 0.1

    # Without the chain, its errors are booked to the operations.
    plain, draws = fitted(CompositeLikelihood(windows, PRIOR.chains, threads), PRIOR, 32)
    assert np.abs(np.log(plain.base / RATES) / draws.std(axis=0)).max() > 10
