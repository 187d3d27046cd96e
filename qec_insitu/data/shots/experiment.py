"""Experiments: shots of any Stim circuit."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.data.shots.checking import SavedShots, checked_order
from qec_insitu.data.shots.controls import checked_controls, read_controls
from qec_insitu.data.shots.expected import APPENDED, ExpectedBits, name_of_source
from qec_insitu.data.shots.folders import ExperimentFolder, experiments_in, read_metadata
from qec_insitu.data.shots.formats import Detections, companion_of, read_detections, read_expected_shots
from qec_insitu.data.shots.measurements import read_measurements
from qec_insitu.data.shots.orders import ACROSS_REGISTERS, Order, one_register, reordered, stated_order
from qec_insitu.data.shots.packed import Shots, row_bytes
from qec_insitu.data.shots.saved import sources_in
from qec_insitu.dem.stim_files import ANNOTATE, QISKIT_FORMATS, Structure, file_text, read_structure
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.errors import InputError
from qec_insitu.files.names import file_part
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.files.streams import format_of


@dataclass(frozen=True)
class Recording:
    """An experiment's shots as the rest of the package reads them: packed, and a range at a time."""

    dets: Shots
    obs: Shots | None
    files: Sequence[Path]
    """The user's files, which no output may replace."""
    structure: CircuitStructure
    unchecked: Order | None
    """The order of the detection events' bits, until it is checked. That of measurements is checked on opening."""


class Experiment:
    """A circuit, or a detector error model in its place, with shots of it.

    Each of `dets`, `measurements`, `sweep` and `obs` is a file, whose extension gives its format, or an array whose
    first axis is the shots: of bits, or of bytes packed as Stim packs them. "run.h5:events" names one array of a file
    that has several. Files are read a chunk at a time, when they are used.

    Args:
        circuit: A `stim.Circuit`, a `stim.DetectorErrorModel`, or the file of either. With `observable`, it is any
            circuit that `annotate` takes, such as Qiskit's.
        dets: The detection events. Give these or `measurements`.
        obs: The observable flips, if they are known and do not come with the shots.
        measurements: The raw measurements, which may also be a result from Qiskit or pytket, as an object or saved.
            A list of files or results, or a pattern such as "job*.json", joins several of one circuit.
        observable: For a circuit that has no detectors: the bits of its logical observables, such as "data[0]".
            `annotate` then finds the detectors.
        sweep: The sweep bits of the measurements, if the circuit has any.
        controls: The setting at which it was run, such as `{"tau": 0.6, "omega_c": 0.7}`, or a controls.json.
            `tau` is in any one unit of time, and `omega_c` in radians per that unit.
        appended_observables: Whether each shot of `dets` ends with its observables.
        registers: The registers of the measurements, in the order in which the circuit measures them: by name for a
            Qiskit result, by number from 0 for counts, or as ranges of the saved bits such as "3:11". A pattern
            such as "round_*" stands for its matches in the order of their numbers. One may end with an order of its
            own bits, as "data:reversed" does. A circuit from `annotate` knows its registers, and needs none of this;
            what is stated says how they were saved, and the circuit's own map of bits is applied afterwards.
        bit_order: Within each register, or within a shot that has none: "saved", "reversed", or "big_endian" for bytes
            that were packed with their first bit highest. "by_qubit" is for measurements that were saved qubit by
            qubit, and not round by round. "declared" and "alphabetical" are for arrays that hold the registers of a
            circuit from `annotate` end to end, in Qiskit's order and in pytket's.
            If neither this nor `registers` is given, and another usual order fits the
            circuit far better, that one is used, with a warning that names it.
        rounds: The number of rounds, in place of the one that the circuit's repetition shows.
        name: What results call it. By default, the name of the shots' file.
        metadata: Anything else about it, or a JSON file of that, which `bench` passes on to its CSV.

    Attributes:
        circuit: The circuit or the detector error model, as Stim's object.
        controls: The setting, or None if none was given.
        name: What results call it.
        metadata: What else is known about it.

    Raises:
        InputError: A file cannot be read, the circuit has no detectors, the shots do not fit the circuit or one
            another, or the arguments do not go together.

    Examples:
        >>> import stim
        >>> circuit = stim.Circuit("X_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]")
        >>> Experiment(circuit, dets=[[0], [1], [0]]).shots
        3
    """

    def __init__(
        self,
        circuit: Structure | PathLike,
        *,
        dets: Any = None,
        obs: Any = None,
        measurements: Any = None,
        observable: str | Sequence[str] = (),
        sweep: Any = None,
        controls: Mapping[str, Any] | PathLike | None = None,
        appended_observables: bool = False,
        registers: Sequence[str] | None = None,
        bit_order: str | None = None,
        rounds: int | None = None,
        name: str | None = None,
        metadata: Mapping[str, Any] | PathLike | None = None,
    ) -> None:
        sources = (dets, *sources_in(measurements), sweep, obs, circuit, controls, metadata)
        files = [file_part(source).path for source in sources if is_path(source)]
        self.name = name or (files[0].name if files else "experiment")

        self.circuit = _with_detectors(circuit, observable)
        detectors = self.circuit.num_detectors
        observables = self.circuit.num_observables

        structure = CircuitStructure(self.circuit, rounds)
        unchecked = None
        if (dets is None) == (measurements is None):
            raise InputError("give detection events (--dets) or measurements (--measurements), one of the two.")
        if dets is not None:
            if registers or sweep is not None:
                raise InputError("--registers and --sweep go with measurements, and detection events were given.")
            if bit_order in ACROSS_REGISTERS:
                raise InputError(f"--bit_order {bit_order} goes with measurements, and detection events were given.")
            found = read_detections(dets, detectors, observables, appended_observables, lambda: structure.layout.sites)
            unchecked = stated_order(None, bit_order, one_register(detectors), self.name)
        else:
            if appended_observables:
                raise InputError(
                    "--appended_observables goes with detection events; measurements give the observables."
                )
            found = read_measurements(structure, measurements, sweep, registers, bit_order)
        if obs is None and found.obs is None and observables:
            obs = companion_of(measurements if dets is None else dets, "observables")
        if obs is not None:
            shots_name = name_of_source(measurements if dets is None else dets, "shots")
            found = _with_observables(found, obs, observables, shots_name)

        self._recording = Recording(found.dets, found.obs, files, structure, unchecked)

        self.controls = _controls_from(controls)
        self.metadata = _metadata_from(metadata)
        if bit_order is not None:
            self._recording = recording_of(_checked(self, stated=True))

    @classmethod
    def from_folder(cls, folder: PathLike, **overrides: Any) -> Experiment:
        """Opens a folder in Google's published layout.

        Args:
            folder: It holds a circuit, such as circuit.stim, and shots, such as detection_events.b8.
            **overrides: Arguments of `Experiment`, which take the place of the folder's files. None overrides nothing.
                A file that is not in the working directory is looked for in the folder.

        Returns:
            The experiment, named after the folder.

        Raises:
            InputError: The folder lacks a circuit or shots, has two files for one purpose, or was written by a later
                release; or `Experiment` refuses its files.
        """
        contents = ExperimentFolder(Path(folder))
        experiment = cls(**contents.arguments(overrides))
        recording = recording_of(experiment)
        return experiment._with(replace(recording, files=[*recording.files, *contents.data_files()]))

    @property
    def shots(self) -> int:
        """The number of shots."""
        return self._recording.dets.count

    def detection_events(self) -> Array:
        """Reads all the shots' detection events.

        Returns:
            Bytes as [shot, byte], packed as Stim packs them: the first detector is the lowest bit.
        """
        return self._recording.dets.read(0, self.shots)

    def observables(self) -> Array | None:
        """Reads all the shots' observable flips.

        Returns:
            Bytes as [shot, byte], packed as Stim packs them, or None if the flips are not known.
        """
        obs = self._recording.obs
        return None if obs is None else obs.read(0, self.shots)

    def __getitem__(self, shots: slice | Array | Sequence[bool]) -> Experiment:
        """Selects some of the shots, without reading them: `experiment[::2]` has the even ones.

        Args:
            shots: A slice with a positive step, or a mask with a boolean for each shot. A mask that depends on the
                detection events changes their statistics, so the model is then that of the kept shots alone.

        Returns:
            The same experiment with those shots alone.

        Raises:
            InputError: It is no such slice or mask, or it holds no shot.
        """
        chosen = _selection(shots, self.shots)
        every = self._recording
        obs = None if every.obs is None else every.obs[chosen]
        return self._with(replace(every, dets=every.dets[chosen], obs=obs))

    def _with(self, recording: Recording) -> Experiment:
        changed: Experiment = copy.copy(self)
        changed._recording = recording
        return changed

    def __repr__(self) -> str:
        return f"<Experiment {self.name!r}: {self.shots:,} shots of {self._recording.dets.width:,} detectors>"


def recording_of(experiment: Experiment) -> Recording:
    """How the rest of the package reads an experiment's shots."""
    return experiment._recording  # noqa: SLF001 (our own class)


def structure_of(experiment: Experiment) -> CircuitStructure:
    """The mechanisms and layout of its circuit. Slices of an experiment share them, unless the circuit is changed."""
    kept = recording_of(experiment).structure
    return kept if kept.source == experiment.circuit else CircuitStructure(experiment.circuit, kept.rounds)


def identity_of(experiment: Experiment) -> tuple[object, ...]:
    """All that work on it depends on, so that a stopped run resumes only on the same input."""
    recording = recording_of(experiment)
    shots = [part.identity() for part in (recording.dets, recording.obs) if part is not None]
    return file_text(experiment.circuit), recording.structure.rounds, shots


def files_of(experiments: Iterable[Experiment]) -> list[Path]:
    """The user's files, which no output may replace."""
    return [file for experiment in experiments for file in recording_of(experiment).files]


def as_experiments(
    sources: Experiment | PathLike | Iterable[Experiment | PathLike], **overrides: Any
) -> list[Experiment]:
    """Experiments from folders. A tree of folders stands for all the experiments in it."""
    listed = [sources] if isinstance(sources, Experiment | str | os.PathLike) else list(sources)
    trees = iter(experiments_in([Path(source) for source in listed if not isinstance(source, Experiment)]))
    experiments = []
    for source in listed:
        if isinstance(source, Experiment):
            experiments.append(source)
        else:
            experiments += [Experiment.from_folder(folder, name=name, **overrides) for folder, name in next(trees)]
    if not experiments:
        raise InputError("no experiment was given.")
    return experiments


def checked_experiments(sources: Experiment | PathLike | Iterable[Experiment | PathLike]) -> list[Experiment]:
    """The same, with their shots checked against their circuits. Whatever draws conclusions from shots starts here."""
    return [_checked(experiment) for experiment in as_experiments(sources)]


def checked_experiment(source: Experiment | PathLike) -> Experiment:
    """The same for work that takes just one."""
    found = as_experiments(source)
    if len(found) > 1:
        raise InputError(f"{source} holds {len(found):,} experiments. Name one of them.")
    return _checked(found[0])


def _checked(experiment: Experiment, *, stated: bool = False) -> Experiment:
    recording = recording_of(experiment)
    if recording.unchecked is None:
        return experiment
    registers = one_register(recording.dets.width)
    saved = SavedShots(recording.dets, registers, recording.unchecked, stated, experiment.name)
    order = checked_order(saved, structure_of(experiment), to_events=lambda bits: bits)
    dets = reordered(recording.dets, order.places(registers))
    return experiment._with(replace(recording, dets=dets, unchecked=None))  # noqa: SLF001 (our own class)


def _selection(shots: object, count: int) -> slice | Array:
    if isinstance(shots, slice):
        if (shots.step or 1) < 1 or not range(count)[shots]:
            raise InputError(f"{shots} is not a forward slice that holds any of the {count:,} shots.")
        return shots
    mask = np.asarray(shots)
    if mask.dtype != bool or mask.shape != (count,):
        raise InputError(
            f"shots are chosen by a forward slice, or by a mask of {count:,} booleans. This has the type {mask.dtype} "
            f"and the shape {mask.shape}."
        )
    if not mask.any():
        raise InputError("the mask keeps no shot.")
    return mask


def _with_detectors(source: Any, observable: str | Sequence[str]) -> Structure:
    if observable:
        from qec_insitu.annotation.annotate import annotate

        return annotate(source, observable)
    is_from_qiskit = is_path(source) and format_of(Path(source)) in QISKIT_FORMATS
    if is_from_qiskit or not (structure := read_structure(source)).num_detectors:
        raise InputError(
            f"{name_of_source(source, 'circuit')} has no detectors, so there is nothing to learn from. {ANNOTATE}. Or "
            "add --observable BITS here: the classical bits whose parity is the logical value, such as data[0]."
        )
    return structure


def _with_observables(found: Detections, source: Any, observables: int, shots_name: object) -> Detections:
    """Adds logical outcomes from a source of their own. They must agree with any that came with the shots."""
    name = name_of_source(source, "observables")
    if not observables:
        raise InputError(f"{name} was found, and the circuit has no observable.")
    dets = found.dets
    if not dets.ordered:
        raise InputError(f"counts do not say which shot was which, so they cannot be paired with {name}.")
    obs = read_expected_shots(source, ExpectedBits(observables, "observables"), dets.count)
    if obs.count != dets.count:
        fits_if_appended = dets.count * row_bytes(dets.width) == obs.count * row_bytes(dets.width + observables)
        hint = f" The sizes would agree otherwise: {APPENDED}" if fits_if_appended else ""
        raise InputError(f"{shots_name} holds {dets.count:,} shots, and {name} holds {obs.count:,}.{hint}")
    if found.obs is not None and not all(map(np.array_equal, obs.chunks(), found.obs.chunks())):
        raise InputError(f"{name} disagrees with the observables in {shots_name}. Are they of the same shots?")
    return Detections(dets, obs)


def _controls_from(source: Mapping[str, Any] | PathLike | None) -> dict[str, Any] | None:
    if source is None:
        return None
    if is_path(source):
        return read_controls(Path(source))
    return checked_controls(source, "controls")


def _metadata_from(source: Mapping[str, Any] | PathLike | None) -> dict[str, Any]:
    if source is None or isinstance(source, Mapping):
        return dict(source or {})
    return read_metadata(Path(source))
