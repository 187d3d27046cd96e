"""Experiments: shots of any Stim circuit."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import stim

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.data.records.controls import checked_controls, read_controls
from qec_insitu.data.shots.binary_formats import APPENDED
from qec_insitu.data.shots.formats import FORMATS, read_detections, read_shots
from qec_insitu.data.shots.packed import Shots, chunk_shots, row_bytes
from qec_insitu.dem.stim_files import Structure, read_structure
from qec_insitu.errors import InputError, gist, listing
from qec_insitu.files.json_files import read_json
from qec_insitu.files.outputs import PathLike
from qec_insitu.files.streams import format_of
from qec_insitu.parallel import spans

MANIFEST = "experiment.json"
"""Marks a folder that we wrote, and holds its format version."""

_STRUCTURES = (
    "circuit.stim",
    "circuit_noisy.stim",
    "circuit_ideal.stim",
    "circuit.dem",
    "circuit_detector_error_model.dem",
)
_STEMS = {
    "dets": ("detection_events",),
    "measurements": ("measurements", "job"),
    "sweep": ("sweep", "sweep_bits"),
    "obs": ("obs_flips_actual",),
}


@dataclass(frozen=True)
class Recording:
    """An experiment's shots as the rest of the package reads them: packed, and a range at a time."""

    dets: Shots
    obs: Shots | None
    files: Sequence[Path]
    """The user's files, which no output may replace."""


class Experiment:
    """A circuit, or a detector error model in its place, with shots of it.

    Each of `dets`, `measurements`, `sweep` and `obs` is a file of any format or an array; `measurements` may also be
    Qiskit's counts. Files are read a chunk at a time, when they are used.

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
        sweep: Any = None,
        controls: Mapping[str, Any] | PathLike | None = None,
        appended_observables: bool = False,
        registers: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        sources = (dets, measurements, sweep, obs, circuit, controls)
        files = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
        self.name = name or (files[0].name if files else "experiment")
        self.circuit = read_structure(circuit)
        detectors, observables = self.circuit.num_detectors, self.circuit.num_observables
        if not detectors:
            raise InputError(f"{_named(circuit, 'circuit')} has no detectors, so there is nothing to learn from.")
        if (dets is None) == (measurements is None):
            raise InputError("give detection events (--dets) or measurements (--measurements), one of the two.")
        if dets is not None:
            if registers or sweep is not None:
                raise InputError("--registers and --sweep go with measurements, and detection events were given.")
            events, flips = read_detections(dets, detectors, observables, appended_observables)
        elif appended_observables:
            raise InputError("--appended_observables goes with detection events; measurements give the observables.")
        else:
            events, flips = _convert(self.circuit, measurements, sweep, registers)
        if obs is not None:
            shots_name = _named(measurements if dets is None else dets, "shots")
            flips = _read_observables(obs, observables, events, flips, shots_name)
        self._recording = Recording(events, flips, files)
        self.controls: dict[str, Any] | None = None
        if isinstance(controls, str | os.PathLike):
            self.controls = read_controls(Path(controls))
        elif controls is not None:
            self.controls = checked_controls(controls, "controls")

    @classmethod
    def from_folder(cls, folder: PathLike, **overrides: Any) -> Experiment:
        """A folder in Google's published layout. Keywords are those of `Experiment`, and override its files."""
        folder = Path(folder)
        if not folder.is_dir():
            raise InputError(
                f"{folder} is not a folder. Name a file of shots with --dets."
                if folder.exists()
                else f"{folder} does not exist."
            )
        if (folder / MANIFEST).is_file() and isinstance(manifest := read_json(folder / MANIFEST), dict):
            limits.check_version(manifest.get("format_version", limits.FORMAT_VERSION), folder / MANIFEST)
        given = {name: value for name, value in overrides.items() if value is not None}
        files = {path.name.lower(): path for path in sorted(folder.iterdir()) if path.is_file()}

        def look_for(role: str) -> bool:
            if role not in given and (path := _shot_file(files, role)):
                given[role] = path
            return role in given

        if "circuit" not in given:
            if not (names := [n + end for n in _STRUCTURES for end in ("", ".gz") if n + end in files]):
                raise InputError(f"{folder} holds none of {', '.join(_STRUCTURES)}. Name a circuit with --circuit.")
            given["circuit"] = files[names[0]]
        wants_measurements = "dets" not in given and given.keys() & {"measurements", "sweep", "registers"}
        if wants_measurements or not look_for("dets"):
            if not look_for("measurements"):
                raise InputError(f"{folder} holds no detection_events or measurements. Use --dets or --measurements.")
            look_for("sweep")
        look_for("obs")
        experiment = cls(**{"name": folder.resolve().name, "controls": files.get("controls.json"), **given})
        # Files that were passed over are the user's data too, and no output may replace them.
        others = [path for name, path in files.items() if is_experiment_file(name) and name != "circuit.dem"]
        recording = recording_of(experiment)
        return experiment._with(replace(recording, files=[*recording.files, *others]))

    @property
    def shots(self) -> int:
        return self._recording.dets.count

    def detection_events(self) -> Array:
        """All the shots' detection events, packed as Stim packs them."""
        return self._recording.dets.read(0, self.shots)

    def observables(self) -> Array | None:
        """All the shots' observable flips, packed as Stim packs them, if they are known."""
        return None if self._recording.obs is None else self._recording.obs.read(0, self.shots)

    def __getitem__(self, shots: slice) -> Experiment:
        """Some of the shots: `experiment[::2]` has the even ones."""
        if not isinstance(shots, slice) or (shots.step or 1) < 1 or not range(self.shots)[shots]:
            raise InputError(f"{shots} is not a forward slice that holds any of the {self.shots:,} shots.")
        whole = self._recording
        return self._with(replace(whole, dets=whole.dets[shots], obs=None if whole.obs is None else whole.obs[shots]))

    def _with(self, recording: Recording) -> Experiment:
        changed: Experiment = copy.copy(self)
        changed._recording = recording
        return changed

    def __repr__(self) -> str:
        return f"<Experiment {self.name!r}: {self.shots:,} shots of {self._recording.dets.width:,} detectors>"


def recording_of(experiment: Experiment) -> Recording:
    return experiment._recording  # noqa: SLF001 (our own class)


def files_of(experiments: Iterable[Experiment]) -> list[Path]:
    """The user's files, which no output may replace."""
    return [file for experiment in experiments for file in recording_of(experiment).files]


def _read_observables(source: Any, width: int, dets: Shots, known: Shots | None, shots_name: object) -> Shots:
    """Logical outcomes from a source of their own. They must agree with any that came with the shots."""
    name = _named(source, "observables")
    if not width:
        raise InputError(f"{name} was found, and the circuit has no observable.")
    obs = read_shots(source, width, "observables")
    if obs.count != dets.count:
        fits_if_appended = dets.count * row_bytes(dets.width) == obs.count * row_bytes(dets.width + width)
        hint = f" The sizes would agree otherwise: {APPENDED}" if fits_if_appended else ""
        raise InputError(f"{shots_name} holds {dets.count:,} shots, and {name} holds {obs.count:,}.{hint}")
    if known is not None and not all(map(np.array_equal, obs.chunks(), known.chunks())):
        raise InputError(f"{name} disagrees with the observables in {shots_name}. Are they of the same shots?")
    return obs


def _named(source: Any, what: str) -> object:
    return source if isinstance(source, str | os.PathLike) else f"the {what} given"


def is_experiment_file(name: str) -> bool:
    stem = name.lower().partition(".")[0]
    known = name.lower().removesuffix(".gz") in (*_STRUCTURES, "controls.json", MANIFEST)
    return known or (any(stem in stems for stems in _STEMS.values()) and format_of(Path(name)) in FORMATS)


def _shot_file(files: Mapping[str, Path], role: str) -> Path | None:
    for stem in _STEMS[role]:
        found = [files[n] for form in FORMATS for n in (f"{stem}.{form}", f"{stem}.{form}.gz") if n in files]
        if len(found) > 1:
            raise InputError(f"{listing(found)} could each be the {stem}. Choose one with --{role}.")
        if found:
            return found[0]
    return None


def _convert(
    circuit: Structure, source: Any, sweep: Any, registers: Sequence[str] | None
) -> tuple[Shots, Shots | None]:
    """Detection events and observables from raw measurements."""
    if not isinstance(circuit, stim.Circuit):
        raise InputError("measurements need the circuit: a detector error model does not say how they form detectors.")
    if circuit.num_sweep_bits and sweep is None:
        raise InputError(
            f"the circuit has {circuit.num_sweep_bits} sweep bits, and without them its measurements would give false "
            "detection events. Name their file with --sweep."
        )
    if sweep is not None and not circuit.num_sweep_bits:
        raise InputError(f"{_named(sweep, 'sweep bits')} was found, and the circuit has no sweep bits.")
    if not circuit.num_measurements:
        raise InputError("the circuit measures nothing.")
    measured = read_shots(source, circuit.num_measurements, "measurements", registers=registers)
    swept = None if sweep is None else read_shots(sweep, circuit.num_sweep_bits, "sweep bits")
    if swept is not None and swept.count != measured.count:
        raise InputError(f"there are {measured.count:,} shots of measurements, and {swept.count:,} of sweep bits.")

    def chunks() -> Iterator[Array]:
        try:
            converter = circuit.compile_m2d_converter()
            for span in spans(0, measured.count, chunk_shots(measured.width)):
                yield converter.convert(
                    measurements=measured.read(*span),
                    sweep_bits=None if swept is None else swept.read(*span),
                    append_observables=True,
                    bit_packed=True,
                )
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(f"Stim cannot turn these measurements into detection events: {gist(error)}.") from None

    detectors, observables = circuit.num_detectors, circuit.num_observables
    both = Shots.spooled(chunks(), detectors + observables, ordered=measured.ordered)
    return both.columns(0, detectors), both.columns(detectors, observables) if observables else None


def as_experiments(
    sources: Experiment | PathLike | Iterable[Experiment | PathLike], **overrides: Any
) -> list[Experiment]:
    """Experiments from folders. A folder that holds only experiment folders stands for them all."""
    experiments = []
    for source in [sources] if isinstance(sources, Experiment | str | os.PathLike) else sources:
        if isinstance(source, Experiment):
            experiments.append(source)
            continue
        inner = (
            sorted(p for p in Path(source).glob("[!.]*") if _holds_shots(p)) if not _holds_shots(Path(source)) else []
        )
        experiments += [Experiment.from_folder(folder, **overrides) for folder in inner or [Path(source)]]
    if not experiments:
        raise InputError("no experiment was given.")
    return experiments


def _holds_shots(folder: Path) -> bool:
    return folder.is_dir() and any(is_experiment_file(p.name) and p.name != MANIFEST for p in folder.iterdir())
