"""Learns a twin from detection events alone."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, recording_of
from qec_insitu.dem.attenuation import probability
from qec_insitu.device.effects import Effects
from qec_insitu.device.fitting.selection import WHOLE_DEVICE, selection_for
from qec_insitu.device.learned import LearnedTwin
from qec_insitu.device.model import sampler_of, with_origin
from qec_insitu.device.states import HiddenState
from qec_insitu.device.twin import twin_of
from qec_insitu.device.validation.comparison import compared_with_samples
from qec_insitu.errors import InputError
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.learned import fit_state_of, origin_of, uncertainty_of
from qec_insitu.learning.learner import learn
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters
from qec_insitu.progress import fitting

_FEWEST_SHOTS = 100
_DIGITS = 4
"""A twin's numbers are rounded to this many, far finer than any is known, so that its file reads well."""
_MOST_COMPARED = 250_000
"""Shots that are set beside the twin's samples. More would only slow the learning."""


def learn_twin(experiment: Experiment | PathLike, *, workers: parallel.Workers = None) -> LearnedTwin:
    """Learns a device's independent errors together with its leakage, bursts and slow states.

    Logical outcomes are never used. A hidden state is kept only if held-out shots support it.

    Args:
        experiment: The shots and their circuit, or the name of their folder. A model in place of the circuit will not
            do, since hidden states belong to qubits.
        workers: A number of threads, or an executor for the counting. By default, a thread for each core.

    Returns:
        The twin, and how its samples compare with the shots.

    Raises:
        InputError: The experiment has no circuit or fewer than 100 shots, or `learn` refuses it.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:5", qi.Flips(), rounds=8, noise=0.005)
        >>> device = qi.Twin(memory, [qi.HiddenState(qubits=[2], rate=0.01, lifetime=4)])
        >>> [state.name for state in qi.learn_twin(device.sample(shots=20_000, seed=1)).twin.hidden_states]
        ['leakage of qubit 2']
    """
    run = checked_experiment(experiment)
    if not isinstance(run.circuit, stim.Circuit):
        raise InputError(f"a twin's hidden states belong to qubits, and {run.name} has a model and no circuit.")
    if run.shots < _FEWEST_SHOTS:
        raise InputError(f"a twin needs {_FEWEST_SHOTS} shots or more, and {run.name} has {run.shots}.")
    shots = recording_of(run).dets
    by_moments = learn(run, method="moments", workers=workers)
    found = fit_state_of(by_moments)
    rounds = found.layout.rounds
    effects = Effects.of(run.circuit, rounds)
    counter = ShotCounter(workers)
    with fitting("fitting hidden states"), ThreadPoolExecutor(counter.threads) as threads:
        selection, group = selection_for(found, effects, shots, counter, threads)
        chosen = selection.best_model(detection_rate=max(float(np.median(found.check.rates)), 1 / run.shots))
        model, stderrs = selection.refitted(chosen)

    written = found.mechanisms.error_list(model.base[group])
    errors = written.with_probabilities(
        np.array([_rounded_probability(each) for each in written.probabilities.tolist()])
    )
    states = states_of(model, stderrs, effects.names, effects.victim, rounds)
    twin = twin_of(run.circuit, states, errors.dem(), effects)
    some_shots = shots[:: math.ceil(shots.count / _MOST_COMPARED)]
    compared = compared_with_samples(some_shots, sampler_of(twin), seed=0, workers=workers)
    twin.doubt = _rounded(compared.relative_misfit)
    learned = LearnedTwin(compared, name=run.name, shots=run.shots, twin=twin)
    with_origin(twin, origin_of(by_moments)._replace(fits=learned.fits), uncertainty_of(by_moments, written))
    return learned


def states_of(
    model: LikelihoodParameters, stderrs: Array, effects: Sequence[str], victim: Array, rounds: int
) -> list[HiddenState]:
    """Those of single qubits first, and among them those that are on for the most rounds. `victim` is [effect]."""
    chains = model.chains
    share_on = chains.on_probability(rounds).mean(axis=1)
    states = []
    for chain in np.lexsort((-share_on, model.owner == WHOLE_DEVICE)).tolist():
        owner = int(model.owner[chain])
        causes = chains.chain == chain
        attenuation = chains.attenuation[causes]
        rate, stay, start = chains.rate[chain], chains.stay[chain], chains.start[chain]
        lifetime = 1 / max(1 - stay, 1e-9)
        # The derivative of each value by its own parameter: a logarithm, or log odds.
        derivatives = [
            np.mean(attenuation * np.exp(-attenuation)) / 2,
            rate * (1 - rate),
            _rounded(lifetime) - 1,
            start * (1 - start),
        ]
        names = [effects[effect] for effect in chains.effect[causes]]
        state = HiddenState(
            qubits=_most_affected(victim[chains.effect[causes]], attenuation) if owner == WHOLE_DEVICE else [owner],
            rate=_rounded(rate),
            lifetime=_rounded(lifetime),
            start=_rounded(start),
            effect=dict(zip(names, map(_rounded, probability(attenuation)), strict=True)),
            stderr=dict(
                zip(("effect", "rate", "lifetime", "start"), map(_rounded, derivatives * stderrs[chain]), strict=True)
            ),
        )
        states.append(state)
    return states


def _most_affected(victim: Array, attenuation: Array) -> list[int]:
    """The region of a state that was free to act anywhere: where its effect is at least half of its typical one."""
    qubits, label = np.unique(victim, return_inverse=True)
    mean = np.bincount(label, attenuation) / np.bincount(label)
    return list(qubits[mean >= np.average(mean, weights=mean) / 2].tolist())


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _rounded_probability(value: float) -> float:
    """One that is nearly certain stays as it is, since some decoders refuse a probability of 1."""
    return _rounded(value) if value < 0.5 else value
