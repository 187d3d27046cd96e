"""Measures, in memory experiments, the attenuation of each mechanism that a flip of an idle qubit causes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array, distinct, sum_by
from qec_insitu.channels.model.settings import Settings
from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.dem.faults import FaultTable
from qec_insitu.dem.instructions import MARK
from qec_insitu.dem.mechanisms import PADDING, Mechanisms
from qec_insitu.dem.standard_noise import STANDARD_NOISE, with_standard_noise
from qec_insitu.dem.stim_files import error_model
from qec_insitu.errors import InputError, warn
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.inversion import Inversion, block_variance


@dataclass(frozen=True)
class IdleAttenuations:
    """Mechanisms that the same qubits' flips cause form a class, such as one qubit's in every round."""

    marked: list[int]
    """[qubit]: its Stim index."""
    settings: Settings
    """One for each experiment."""
    flips: Array
    """[class, qubit]: how many of that qubit's marks cause each mechanism of the class."""
    attenuation: Array
    """[setting, class]: the mean over its mechanisms."""
    weight: Array
    """[setting, class]: that mean's inverse variance, or 0 where it could not be measured."""


class _Classes(NamedTuple):
    mechanisms: Mechanisms
    """All of the circuit's."""
    members: Array
    """Those that a marked qubit's flip causes."""
    class_of_member: Array
    flips: Array
    """[class, qubit]."""

    @property
    def sizes(self) -> Array:
        return np.bincount(self.class_of_member)

    def mean(self, by_mechanism: Array) -> Array:
        """[class]."""
        return np.asarray(sum_by(self.class_of_member, by_mechanism[self.members], len(self.flips)) / self.sizes)


def measure_idle_attenuations(
    runs: Sequence[Experiment], circuit: stim.Circuit, marked: list[int], settings: Settings, workers: parallel.Workers
) -> IdleAttenuations:
    classes = _classes_of(circuit, marked)
    mechanisms = classes.mechanisms
    means = []
    weights = []
    for run in runs:
        inversion = Inversion.of(
            recording_of(run).dets, mechanisms.detectors, mechanisms.given, counter=ShotCounter(workers)
        )
        mean = classes.mean(inversion.estimate)
        variance = block_variance(map(classes.mean, inversion.deviations()), inversion.parities)
        variance = np.maximum(variance, _counting_variance(mean, run.shots) / classes.sizes)
        lost = _near_saturation(classes, inversion)
        if lost.any():
            warn(f"in {run.name}, some detectors fire half the time, so it says nothing of the qubits near them.")
        means.append(mean)
        weights.append(np.where(lost, 0, 1 / variance))
    return IdleAttenuations(marked, settings, classes.flips, np.array(means), np.array(weights))


def _classes_of(circuit: stim.Circuit, marked: list[int]) -> _Classes:
    # Every error that the circuit might have is in the model, so that none is mistaken for the channel.
    mechanisms = Mechanisms.of(error_model(with_standard_noise(circuit, STANDARD_NOISE)))
    table = FaultTable.of(circuit)
    mechanism = table.mechanism(mechanisms.detectors)
    flips = np.zeros((len(mechanisms), len(marked)))
    for fault in np.flatnonzero((table.pauli == "X") & (mechanism >= 0)):
        use = table.uses[table.use[fault]]
        if use.tag == MARK and use.text.startswith("I "):
            flips[mechanism[fault], marked.index(*use.operation.qubits)] += 1
    members = np.flatnonzero(flips.any(axis=1))
    if not members.size:
        raise InputError("no detector of this circuit sees an X error on a marked qubit.")
    first, class_of_member = distinct(flips[members])
    return _Classes(mechanisms, members, class_of_member, flips[members[first]])


def _counting_variance(attenuations: Array, shots: int) -> Array:
    """The least that one mechanism's attenuation a ≈ 2p can have: Poisson's 2a/shots, for at least one event."""
    one_event = 2 / shots
    return np.asarray(2 * np.maximum(attenuations, one_event) / shots)


def _near_saturation(classes: _Classes, inversion: Inversion) -> Array:
    """[class]. A saturated detector hides its own mechanisms, and spoils those that they are subtracted from."""
    detectors = classes.mechanisms.detectors
    of_hidden_mechanisms = np.setdiff1d(detectors[inversion.blind], [PADDING])
    spoiled = np.isin(detectors, of_hidden_mechanisms).any(axis=1)
    return classes.mean(spoiled.astype(float)) > 0
