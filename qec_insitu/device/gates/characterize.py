"""Learns one gate model from all of a chip's experiments, by the composite likelihood of their shots."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.experiment import Experiment, checked_experiments, recording_of
from qec_insitu.data.shots.packed import Shots
from qec_insitu.dem.attenuation import attenuation
from qec_insitu.dem.layout import Layout
from qec_insitu.dem.mechanisms import PADDING, incidence, sum_by_detector
from qec_insitu.dem.operations import CircuitOperations, Component, typical_attenuation
from qec_insitu.dem.origin import LEARNED, Origin
from qec_insitu.device.effects import Effects
from qec_insitu.device.fitting.selection import StateSelection
from qec_insitu.device.fitting.windows import twin_windows
from qec_insitu.device.gates.calibration import Calibration, reported_rates
from qec_insitu.device.gates.files import Contents
from qec_insitu.device.gates.model import DEAD_RATE, GateModel
from qec_insitu.device.gates.noise import ChipNoise
from qec_insitu.device.gates.rates import OperationRates, RateFit
from qec_insitu.device.learner import states_of
from qec_insitu.device.states import HiddenState
from qec_insitu.device.validation.comparison import compared_with_samples, verdict_on
from qec_insitu.device.validation.homogeneity import Sizes, event_sigmas
from qec_insitu.errors import InputError, gathering_warnings, listing, warn
from qec_insitu.files.names import natural_key
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.learned import fit_state_of
from qec_insitu.learning.learner import learn
from qec_insitu.learning.likelihood.composite import CompositeLikelihood
from qec_insitu.learning.likelihood.merging import MergedWindows, WindowedShots
from qec_insitu.learning.likelihood.parameters import CHAIN_ROLES, LikelihoodParameters, Role
from qec_insitu.learning.likelihood.posterior import FisherInformation, Preconditioner, maximize
from qec_insitu.learning.likelihood.windows import windows_of
from qec_insitu.progress import fitting

_WINDOW = 11
"""Detectors. Each operation is seen in many windows, so larger ones add little."""
_ROUGH_PROBES = 16
_PROBES = 64
"""For the information. With fewer, it would look smaller than it is in some directions."""
_FEWEST_SHOTS = 100
_MOST_COMPARED = 100_000
"""Shots of an experiment that are set beside the model's samples."""
_SILENT_EVENTS = 20
"""A detector that never fires, where a typical one fires this often, is stuck."""
_FEW_EVENTS = 50
"""Added to both counts of detection events, so that chance alone does not make them unlike."""
_UNLIKE = 1.5
"""An experiment with this many times more or fewer detection events than the model gives it is of another chip."""


def characterize(
    experiments: Experiment | PathLike | Iterable[Experiment | PathLike],
    *,
    plain: bool = False,
    calibration: Calibration | Sequence[Calibration] | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = None,
) -> GateModel:
    """Learns the error rate of each gate, measurement, reset and wait on a chip. Logical outcomes are never used.

    Experiments are matched by the names of their qubits, which are their QUBIT_COORDS or else their indices. Different
    bases, lengths and patches tell different operations apart, so give all that there are.

    Args:
        experiments: One or more, or their folders. Any noise in their circuits is ignored.
        plain: Whether to leave out hidden states such as leakage, and book their errors to the operations. That is
            quicker, and on hardware makes the rates several times higher.
        calibration: Reported errors to show beside the learned ones: a noisy circuit, or a table with the columns
            `gate`, `qubits` and `error`; its file; or a list of those.
        seed: Makes the test of the fit repeatable. None takes a fresh seed.
        workers: A number of threads, or an executor for the counting. By default, a thread for each core.

    Returns:
        Each operation's rate with its interval, those that it cannot be told from, and whether the model fits.

    Raises:
        InputError: An experiment has no circuit or fewer than 100 shots, two hold the same shots, they name their
            qubits in different ways, or the calibration cannot be read.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:5", qi.Flips(p=[0, 0, 0.05, 0, 0]), rounds=5, noise=0.002)
        >>> worst = qi.characterize(qi.sample_circuit(memory, shots=20_000, seed=1), plain=True).operations[0]
        >>> worst["kind"], worst["qubits"]
        ('idle', ['4,0'])
    """
    listed = checked_experiments(experiments)
    reported = None if calibration is None else reported_rates(calibration)
    _check_usable(listed)
    with gathering_warnings(experiment.name for experiment in listed):
        runs = [_Run.of(experiment, workers) for experiment in listed]
    _check_named_alike(runs)
    chip = _Chip(runs, ShotCounter(workers), parallel.root_seed(seed))
    with fitting("fitting the gates"), ThreadPoolExecutor(chip.counter.threads) as threads:
        without_states = chip.without_hidden_states(threads)
        noise = without_states if plain else chip.with_hidden_states(threads) or without_states
    origin = Origin(
        LEARNED,
        sum(run.shots.count for run in runs),
        noise.p_value >= FALSE_ALARM,
        " ".join(run.fingerprint for run in runs),
    )
    dead = chip.dead_qubits(noise.rates)
    model = GateModel(Contents(noise, without_states.rates, origin, chip.places(), dead, reported, _schedules(runs)))
    if unlike := [
        f"{name} ({ratio:.2g} times)" for name, ratio in noise.events.items() if not 1 / _UNLIKE < ratio < _UNLIKE
    ]:
        warn(
            f"the detection events of {listing(unlike)} are far from those that the model gives. Are all the "
            "experiments of one chip at one time, and does each name stand for one qubit?"
        )
    return model


@dataclass(frozen=True, eq=False)
class _Run:
    """One experiment, ready to be fitted."""

    name: str
    circuit: stim.Circuit
    shots: Shots
    """With any detector that usually fires inverted."""
    fingerprint: str
    operations: CircuitOperations
    mechanisms: Array
    """[mechanism, place], padded."""
    layout: Layout
    rates: Array
    """[detector]: how often it fires."""
    is_stuck: Array
    """[detector]: whether its site has one that never fires. No Pauli error does that, so such sites are left out."""
    maybe_dead: list[str]
    """The qubits that could saturate the detectors that are saturated."""
    stuck: list[str]

    @classmethod
    def of(cls, experiment: Experiment, workers: parallel.Workers) -> _Run:
        found = fit_state_of(learn(experiment, method="moments", workers=workers))
        operations = CircuitOperations.of(experiment.circuit)
        inverted = found.mechanisms.usually_firing()
        rates = np.where(inverted, 1 - found.check.rates, found.check.rates)
        site = found.layout.site_number
        is_silent = (rates == 0) & (np.median(rates) * experiment.shots > _SILENT_EVENTS)
        dead, stuck = (
            [operations.names[int(qubit)] for qubit in re.findall(r"qubit (\d+)", " ".join(names))]
            for names in (found.dead, found.stuck)
        )
        return cls(
            name=experiment.name,
            circuit=experiment.circuit,
            shots=recording_of(experiment).dets.mapped(partial(np.bitwise_xor, pack(inverted))),
            fingerprint=found.fingerprint,
            operations=operations,
            mechanisms=operations.mechanisms(),
            layout=found.layout,
            rates=rates,
            is_stuck=np.isin(site, site[is_silent]) if found.stuck else np.zeros(len(site), bool),
            maybe_dead=dead,
            stuck=stuck if rates.any() else [],  # With no event at all, the shots are more likely noiseless.
        )

    @cached_property
    def effects(self) -> Effects:
        return Effects.of(self.circuit, self.layout.rounds, self.operations.table)

    def without_stuck(self, windows: Array) -> tuple[Array, Array]:
        """The windows of working detectors, with only such in them; and which of the given ones they are."""
        kept = np.flatnonzero(~self.is_stuck[windows[:, 0]])
        members = np.where(np.append(self.is_stuck, True)[windows[kept]], PADDING, windows[kept])
        return np.take_along_axis(members, np.argsort(members == PADDING, axis=1, kind="stable"), axis=1), kept


class _Chip:
    """The experiments, with the components that they share."""

    def __init__(self, runs: Sequence[_Run], counter: ShotCounter, seed: int) -> None:
        self._runs = runs
        self.counter = counter
        self._seed = seed
        self._suspects = {qubit for run in runs for qubit in (*run.maybe_dead, *run.stuck)}
        self._qubits = list(dict.fromkeys(name for run in runs for name in run.operations.names.values()))
        number: dict[Component, int] = {}
        columns = [[number.setdefault(each, len(number)) for each in run.operations.components] for run in runs]
        self._components = list(number)
        to_chip = scipy.sparse.eye_array(len(number), format="csr")
        self._designs = [
            run.operations.design(run.mechanisms) @ to_chip[own] for run, own in zip(runs, columns, strict=True)
        ]
        self._start = self._typical_at_level()
        self._fit = RateFit(self._components, self._start, self._suspects)
        self._near = []
        for run, design in zip(runs, self._designs, strict=True):
            windows = windows_of(
                incidence(run.mechanisms, run.shots.width), design @ self._start, run.layout.time, _WINDOW
            )
            self._near.append(
                WindowedShots(run.shots, run.layout.position, run.without_stuck(windows)[0], run.mechanisms, design)
            )

    def _typical_at_level(self) -> Array:
        """[component]: typical attenuations, scaled to give a typical detector its rate."""
        typical = np.array([typical_attenuation(each) for each in self._components])
        ratios = []
        for run, design in zip(self._runs, self._designs, strict=True):
            expected = sum_by_detector(run.mechanisms, design @ typical, run.shots.width)
            seen = attenuation(np.maximum(run.rates, 1 / run.shots.count))
            ratios.append(seen[expected > 0] / expected[expected > 0])
        return np.asarray(typical * np.median(np.concatenate(ratios)))

    def dead_qubits(self, rates: OperationRates) -> tuple[str, ...]:
        """Those that are stuck, and those suspects to which the fit gives the errors. If it gives none, all of them."""
        failing = [each.qubits for each, rate in zip(rates.operations, rates.rate, strict=True) if rate > DEAD_RATE]
        suspects = {qubit for run in self._runs for qubit in run.maybe_dead}
        dead = suspects.intersection(itertools.chain(*failing)) or suspects
        return tuple(sorted(dead.union(*(run.stuck for run in self._runs)), key=natural_key))

    def places(self) -> Mapping[str, Sequence[float]]:
        """By name, for drawing. Coordinates that were made up serve only if one experiment has all the qubits."""
        by_run = [
            {
                run.operations.names[qubit]: (*place, 0.0)[:2]
                for qubit, place in run.circuit.get_final_qubit_coordinates().items()
                if place
            }
            for run in self._runs
        ]
        if all(name.isdigit() for name in self._qubits):
            used = {qubit for each in self._components for qubit in each.operation.qubits}
            return next((own for own in by_run if own.keys() >= used), {})
        return {name: place for own in by_run for name, place in own.items()}

    def without_hidden_states(self, threads: Executor) -> ChipNoise:
        shots = _Shots(
            CompositeLikelihood(MergedWindows(self._near, self.counter), self._fit.parameters.chains, threads)
        )
        self._fit.fit(shots)
        return self._allowing_for_misfit(shots, lambda: ())

    def with_hidden_states(self, threads: Executor) -> ChipNoise | None:
        """Goes on from the fit without them. It is None if the shots support no state."""
        fit = self._fit
        effects = [run.effects.on_chip(run.operations.names) for run in self._runs]
        by_owner: dict[int, list[str]] = {}
        victims: dict[str, int] = {}
        experiments = []
        for run, own, near in zip(self._runs, effects, self._near, strict=True):
            number = {qubit: self._qubits.index(name) for qubit, name in run.operations.names.items()}
            victims |= {name: number[victim] for name, victim in zip(own.names, own.victim.tolist(), strict=True)}
            for qubit, caused in own.by_cause.items():
                if run.operations.names[qubit] not in self._suspects:
                    by_owner.setdefault(number[qubit], []).extend(own.names[effect] for effect in caused)
            windows, weight = twin_windows(run.mechanisms, near.design @ self._start, run.layout, own)
            windows, kept = run.without_stuck(windows)
            experiments.append(near._replace(windows=windows, weight=weight[kept], effects=own))
        selection = StateSelection(experiments, fit.parameters, by_owner, self.counter, threads)
        detection_rate = float(np.median(np.concatenate([run.rates for run in self._runs])))
        chosen = selection.best_model(max(detection_rate, 1 / sum(run.shots.count for run in self._runs)))
        if not len(chosen.owner):
            return None
        with_states, stderrs = selection.refitted(chosen)

        # The rates' intervals come from windows that do not overlap, with the states free to move within their errors.
        fit.parameters = _held_near(with_states, stderrs)
        windows_with_effects = [near._replace(effects=own) for near, own in zip(self._near, effects, strict=True)]
        merged = MergedWindows(windows_with_effects, self.counter)
        shots = _Shots(CompositeLikelihood(merged, with_states.chains, threads))
        fit.refit(shots)
        victim = np.array([victims[name] for name in selection.effect_names])
        return self._allowing_for_misfit(
            shots, lambda: states_of(fit.parameters, stderrs, selection.effect_names, victim, merged.rounds)
        )

    def _allowing_for_misfit(self, shots: _Shots, present_states: Callable[[], Sequence[HiddenState]]) -> ChipNoise:
        """A model that fails its test is fitted again by quasi-likelihood: the shots count as fewer, by the dispersion.

        That widens the intervals, and keeps the misfit from driving rates that are only weakly determined.
        """
        fit = self._fit
        so_far = OperationRates.exact(self._components, fit.parameters.base)
        noise = self._tested(ChipNoise(so_far, present_states(), self._qubits))
        if noise.dispersion > 1:
            shots = replace(shots, dispersion=noise.dispersion)
            fit.refit(shots)
        fit.converge(shots)
        return replace(noise, rates=fit.rates(), states=present_states())

    def _tested(self, noise: ChipNoise) -> ChipNoise:
        """Against each experiment. The dispersion is the mean squared residual of the detectors' rates."""
        p_values, sigmas, events = [], [], {}
        for number, run in enumerate(self._runs):
            shots = run.shots[:: math.ceil(run.shots.count / _MOST_COMPARED)]
            sampler = noise.sampler(run.operations, run.mechanisms, run.effects if noise.states else None)
            seed = parallel.chunk_seed(self._seed, number)
            compared = compared_with_samples(shots, sampler, seed=seed, workers=self.counter.threads)
            p_values.append(verdict_on(compared, FALSE_ALARM).p_value)
            seen, sampled = compared.seen, compared.sampled
            sigmas.append(event_sigmas(seen.fired, sampled.fired, Sizes(seen.shots, sampled.shots))[~run.is_stuck])
            name = run.name if run.name not in events else f"{run.name} ({number + 1})"
            few = _FEW_EVENTS / seen.shots
            events[name] = (seen.mean_events + few) / (sampled.mean_events + few)
        p_value = min(min(p_values) * len(p_values), 1)
        dispersion = max(float(np.nanmean(np.concatenate(sigmas) ** 2)), 1) if p_value < FALSE_ALARM else 1.0
        return replace(noise, p_value=p_value, dispersion=dispersion, events=events)


@dataclass(frozen=True)
class _Shots:
    """The composite likelihood over a dispersion, as an `Objective`."""

    likelihood: CompositeLikelihood
    dispersion: float = 1.0

    def information(self, parameters: LikelihoodParameters, *, rough: bool) -> scipy.sparse.csr_array:
        probes = _ROUGH_PROBES if rough else _PROBES
        return FisherInformation(self.likelihood, parameters).matrix(probes) / self.dispersion

    def maximized(
        self, start: LikelihoodParameters, preconditioner: Preconditioner, steps: int | None
    ) -> LikelihoodParameters:
        counts = self.likelihood.windows.counts
        fewer = counts._replace(shots=counts.shots / self.dispersion)
        return maximize(self.likelihood, start, fewer, preconditioner, steps=steps)


def _held_near(parameters: LikelihoodParameters, stderrs: Array) -> LikelihoodParameters:
    """With the chains' priors centred where they are, as wide as stderrs[chain, role], and their shapes fixed."""
    held = parameters.with_fixed(Role.SHAPE)
    width = held.width.copy()
    for role, stderr in zip(CHAIN_ROLES, stderrs.T, strict=True):
        width[held.indices(role)] = np.minimum(stderr, width[held.indices(role)])
    return replace(held, centre=np.where(held.role == Role.BASE, held.centre, held.value), width=width)


def _schedules(runs: Sequence[_Run]) -> list[stim.Circuit]:
    """For a forecast: the shortest circuit of each patch and basis that shows a middle round."""
    longest_first = sorted(runs, key=lambda run: -run.layout.rounds)
    return list({run.layout.patch: run.circuit for run in longest_first if run.layout.rounds > 2}.values())


def _check_usable(experiments: Sequence[Experiment]) -> None:
    for run in experiments:
        if not isinstance(run.circuit, stim.Circuit):
            raise InputError(f"{run.name} has a detector error model and no circuit, so it has no gates.")
        if run.shots < _FEWEST_SHOTS:
            raise InputError(f"a gate model needs {_FEWEST_SHOTS} shots or more, and {run.name} has {run.shots}.")
    marks = [recording_of(run).dets.fingerprint() for run in experiments]
    for (a, one), (b, other) in itertools.combinations(zip(experiments, marks, strict=True), 2):
        if one == other and a.detection_events().any():
            raise InputError(f"{a.name} and {b.name} hold the same shots, which would be counted twice.")


def _check_named_alike(runs: Sequence[_Run]) -> None:
    by_index = [run.name for run in runs if all(name == str(qubit) for qubit, name in run.operations.names.items())]
    by_place = [run.name for run in runs if any("," in name for name in run.operations.names.values())]
    if by_index and by_place:
        raise InputError(
            f"the qubits of {listing(by_place, 3)} are named by their coordinates, and those of {listing(by_index, 3)} "
            "by their indices, so they cannot be matched. Give every circuit its QUBIT_COORDS, as `annotate "
            "--coordinates` does."
        )
