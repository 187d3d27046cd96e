"""The learner that a live experiment feeds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import stim

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.checking import SavedShots, checked_order
from qec_insitu.data.shots.expected import ExpectedBits
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, recording_of
from qec_insitu.data.shots.formats import read_shots
from qec_insitu.data.shots.orders import one_register, stated_order
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, holding_any
from qec_insitu.dem.stim_files import ANNOTATE, Structure, file_text, parse_structure, read_structure
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.errors import InputError, listing, naming_file, refusing_damage, warn, whole
from qec_insitu.files.outputs import PathLike, new_file
from qec_insitu.files.stored_arrays import read_npz
from qec_insitu.files.streams import open_bytes
from qec_insitu.learning.check import check
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.defects.health import Health
from qec_insitu.learning.drift import Timeline, changes_in
from qec_insitu.learning.fitting import FitState, SufficientStatistics
from qec_insitu.learning.inversion import Inversion
from qec_insitu.learning.learned import LearnedModel
from qec_insitu.learning.learner import warn_of_shots
from qec_insitu.learning.methods import MOMENTS, FitOptions, fit_circuits
from qec_insitu.learning.moments import Moments
from qec_insitu.learning.running_counts import RunningCounts, stored_tree
from qec_insitu.learning.subsets import Subsets

_NAME = "the running experiment"
_NO_FINGERPRINT = "of a running experiment"
_WAITING_SHOTS = 2**15
"""Small batches wait until there are this many shots, since a few cost nearly as much to count as hundreds."""
_NOTICEABLE_SHARE = 0.02
"""A model is said to mix two states of the device if the earlier has more than this share in it."""
_UNKNOWN = 0.5
"""The standard error of an attenuation that says nothing: any probability up to one half is within two of them."""
_NO_REMEDY = "Errors near them cannot be learned from running counts. Save some shots, and give those to `learn`."


class RunningLearner:
    """Learns a detector error model from a live experiment, a batch of shots at a time, in constant memory.

    It is `learn`'s method of moments, on counts that are kept in place of the shots. Where that model misfits, `learn`
    goes on to the likelihood and allows for noisy shots. This cannot, and its model's `notes` then say so.

    Args:
        circuit: A `stim.Circuit`, a `stim.DetectorErrorModel`, or the file of either, as for `Experiment`.
        half_life: The number of shots after which a shot counts half as much. By default, nothing is forgotten.
        rounds: The number of rounds, in place of the one that the circuit's repetition shows.

    Attributes:
        circuit: The circuit or the detector error model, as Stim's object.
        half_life: As it was given.

    Raises:
        InputError: The circuit cannot be read or has no detectors, or a number is not a positive whole one.

    Examples:
        >>> import stim
        >>> circuit = stim.Circuit.generated(
        ...     "repetition_code:memory", distance=3, rounds=2, after_clifford_depolarization=0.1
        ... )
        >>> device = circuit.compile_detector_sampler(seed=1)
        >>> learner = RunningLearner(circuit)
        >>> for _ in range(20):
        ...     learner.add(device.sample(1000))
        >>> learner.shots, learner.change_points, learner.model().dem.num_detectors
        (20000, (), 6)
    """

    def __init__(
        self, circuit: Structure | PathLike, *, half_life: int | None = None, rounds: int | None = None
    ) -> None:
        self.circuit = read_structure(circuit)
        self.half_life = None if half_life is None else whole("half_life", half_life)
        width = self.circuit.num_detectors
        if not width:
            raise InputError(f"the circuit has no detectors, so there is nothing to learn from. {ANNOTATE}")
        self._structure = CircuitStructure(self.circuit, rounds)
        self._start_counting(self._structure.mechanisms)
        self._queue = np.empty((min(_WAITING_SHOTS, chunk_shots(width)), row_bytes(width)), np.uint8)
        self._waiting = 0

    @property
    def shots(self) -> int:
        """How many shots it has been given."""
        return self._counts.shots + self._waiting

    def add(self, batch: Experiment | Array | PathLike) -> None:
        """Takes the next shots, in the order in which they were taken.

        Args:
            batch: Detection events, in any form that `Experiment` takes as `dets`, such as [shot, detector] bits or
                Stim's packed bytes. For measurements or a Qiskit result, give an `Experiment` of the same circuit.

        Raises:
            InputError: The batch does not fit the circuit.
        """
        if isinstance(batch, np.ndarray | list) and not len(batch):
            return
        for packed in self._shots_of(batch).chunks():
            while len(packed):
                taken = packed[: len(self._queue) - self._waiting]
                self._queue[self._waiting :][: len(taken)] = taken
                self._waiting += len(taken)
                packed = packed[len(taken) :]
                if self._waiting == len(self._queue):
                    self._count_waiting()

    @property
    def change_points(self) -> tuple[int, ...]:
        """The shots at which the device has changed, counted from the first that was given.

        Each test has a false alarm with probability 0.001. With a `half_life`, it reaches back over ten or more of them
        for models of up to 4,000 detectors.
        """
        self._count_waiting()
        if not self.shots:
            return ()
        timeline = changes_in(self._counts.windows.blocks(only_full=True), self._structure.layout)
        return tuple(self._first_remembered + shot for shot in timeline.change_points)

    def model(self, *, pool: bool = True) -> LearnedModel:
        """Fits the shots so far. It warns if they are from both sides of a change point.

        Args:
            pool: As for `learn`.

        Returns:
            The model, with its standard errors. With a `half_life`, its `shots` is the effective sample size.

        Raises:
            InputError: No shot has been given.
        """
        self._count_waiting()
        if not self.shots:
            raise InputError("the learner has been given no shots yet.")
        statistics = self._statistics()
        moments = statistics.whole
        warn_of_shots(_NAME, moments.inversion, dead=(), stuck=(), remedy=_NO_REMEDY)
        if mixed := [shot for shot in self.change_points if self._counts.share_before(shot) > _NOTICEABLE_SHARE]:
            warn(f"the device changed at shot {listing(mixed)}, and this model mixes the shots before and after.")
        (fit,) = fit_circuits([statistics], FitOptions(MOMENTS, pool, ShotCounter(1)))
        spoiled = _near_dead_qubits(moments.mechanisms, moments.inversion)
        model = fit.model._replace(stderr=np.where(spoiled, _UNKNOWN, fit.model.stderr))
        timeline = Timeline.of(self._counts.windows.blocks(), moments.mechanisms.width, ordered=True)
        timeline = replace(timeline, edges=timeline.edges + self._first_remembered)
        fit = fit._replace(model=model, check=check(moments.inversion, model)) if spoiled.any() else fit
        state = FitState.of(self._structure.source, _NO_FINGERPRINT, statistics, fit, timeline)
        state = replace(state, drifts=bool(mixed))
        name = _NAME if self.half_life is None else f"{_NAME}, with older shots counted as less"
        return LearnedModel(name, round(moments.inversion.shots), state)

    def save(self, path: PathLike) -> None:
        """Writes all that it knows, so that `load` goes on from here.

        Args:
            path: The file to write, in NumPy's npz format.

        Raises:
            InsituError: The file cannot be written.
        """
        self._count_waiting()
        structure = self._structure.source
        stored: dict[str, Any] = {
            "format_version": limits.FORMAT_VERSION,
            "circuit" if isinstance(structure, stim.Circuit) else "dem": np.bytes_(file_text(structure).encode()),
            "half_life": self.half_life or 0,
            "rounds": self._structure.rounds or 0,
            **self._counts.arrays(),
        }
        with new_file(path) as stream:
            np.savez(stream, **stored)

    @classmethod
    def load(cls, path: PathLike) -> RunningLearner:
        """Reads what `save` wrote.

        Args:
            path: The file.

        Returns:
            A learner that goes on as the saved one would have.

        Raises:
            InputError: The file is no saved learner, is damaged, or was written by a later release.
        """
        complaint = f"{path} is not a saved running learner, or is damaged"
        with open_bytes(Path(path)) as stream, naming_file(path), refusing_damage(complaint):
            stored = read_npz(stream, path)
            limits.check_version(stored["format_version"].item(), path)
            is_dem = "dem" in stored
            text = stored["dem" if is_dem else "circuit"].item().decode()
            structure = parse_structure(text, Path(path), is_dem=is_dem)
            learner = cls(
                structure, half_life=stored["half_life"].item() or None, rounds=stored["rounds"].item() or None
            )
            learner._restore(stored)
        return learner

    def _start_counting(self, mechanisms: Mechanisms) -> None:
        self._mechanisms = mechanisms
        self._subsets = Subsets(mechanisms.detectors, mechanisms.width)
        self._counts = RunningCounts(self._subsets.tree, self.half_life)

    def _restore(self, stored: Mapping[str, Array]) -> None:
        """Standard noise may have gained mechanisms since the counts began. Any that were not counted are left out."""
        counted = stored_tree(stored)
        is_noiseless = isinstance(self.circuit, stim.Circuit) and not has_noise(self.circuit)
        if is_noiseless and len(counted) < len(self._subsets.tree):
            sets = {tuple(row[row != PADDING].tolist()) for row in counted.table()}
            self._start_counting(
                self._mechanisms.only(np.array([members in sets for members in self._mechanisms.sets]))
            )
        self._counts.restore(stored)

    def _shots_of(self, batch: Any) -> Shots:
        if not isinstance(batch, Experiment):
            width = self._subsets.tree.width
            return read_shots(batch, ExpectedBits(width, "detectors", stabilizers=lambda: self._structure.layout.sites))
        if batch.circuit != self._structure.source:
            raise InputError(f"{batch.name} is of another circuit than the learner's.")
        return recording_of(checked_experiment(batch)).dets

    def _count_waiting(self) -> None:
        packed = self._queue[: self._waiting]
        if not len(packed):
            return
        is_first = not self._counts.shots
        self._counts.add(packed)
        self._waiting = 0
        if is_first:
            self._check_order(Shots.in_memory(packed, self._subsets.tree.width))

    def _check_order(self, shots: Shots) -> None:
        """It only warns: all batches must be read alike, so none is put in another order."""
        registers = one_register(shots.width)
        order = stated_order(None, None, registers, _NAME)
        checked_order(SavedShots(shots, registers, order, True, _NAME), self._structure, to_events=lambda bits: bits)

    @property
    def _first_remembered(self) -> int:
        """The shot at which the windows begin."""
        return self._counts.shots - self._counts.windows.held

    def _statistics(self) -> SufficientStatistics:
        mechanisms = self._mechanisms
        parities = self._counts.parities()
        inversion = Inversion(mechanisms.detectors, mechanisms.given, self._subsets, parities, parallel.cores())
        no_shots = Shots.in_memory(self._queue[:0], mechanisms.width)
        return SufficientStatistics.of_counts_alone(
            Moments.of_inversion(mechanisms, self._structure.layout, no_shots, inversion)
        )

    def __repr__(self) -> str:
        return f"<RunningLearner: {self.shots:,} shots of {self._subsets.tree.width:,} detectors>"


def _near_dead_qubits(mechanisms: Mechanisms, inversion: Inversion) -> Array:
    """[mechanism]. A failing detector hides its own mechanisms, and spoils those that they are subtracted from."""
    hidden = holding_any(mechanisms.detectors, Health.of(mechanisms, inversion).failing(inversion))
    return holding_any(mechanisms.detectors, np.isin(np.arange(mechanisms.width), mechanisms.detectors[hidden]))
