"""Samples any Stim circuit into experiments."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import stim

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array, unpack
from qec_insitu.data.records.controls import as_controls, marked_settings
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.data.shots.folders import MANIFEST
from qec_insitu.data.shots.packed import chunk_shots, row_bytes
from qec_insitu.dem.instructions import has_noise, marked_qubits
from qec_insitu.dem.standard_noise import with_standard_noise
from qec_insitu.dem.stim_files import circuit_text, error_model, file_text, read_circuit
from qec_insitu.errors import InputError, warn, whole
from qec_insitu.files.journal import Journal
from qec_insitu.files.json_files import write_json
from qec_insitu.files.outputs import PathLike, new_folder, write_text
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code
from qec_insitu.simulate import frames
from qec_insitu.simulate.circuits import marked_circuit
from qec_insitu.simulate.noise import with_channel

_WRITTEN = ("circuit.stim", "detection_events.b8", "obs_flips_actual.01", "controls.json", MANIFEST)


def sample_circuit(
    circuit: stim.Circuit | PathLike,
    *,
    shots: int,
    out: PathLike | None = None,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> Experiment:
    """Shots of a circuit, in memory or streamed to the folder `out`. A stopped run with `out` resumes.

    >>> sample_circuit(stim.Circuit("X_ERROR(1) 0\\nM 0\\nDETECTOR rec[-1]"), shots=2).detection_events().tolist()
    [[1], [1]]
    """
    noisy = read_circuit(circuit)
    if not has_noise(noisy):
        warn("the circuit has no noise, so no detector will fire.")
    return _sample([("", noisy, None)], whole("shots", shots), out, seed, workers)[0]


def sample_memory(
    memory: Code | stim.Circuit | PathLike,
    channel: Channel | str,
    *,
    shots: int,
    tau: float | Sequence[float] | None = None,
    omega_c: float | Sequence[float] | None = None,
    controls: Any = None,
    rounds: int | None = None,
    noise: float = 0.0,
    basis: str = "z",
    out: PathLike | None = None,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> list[Experiment]:
    """An experiment for each setting, with the channel at the I[idle] marks and `noise` on the gates.

    `memory` is a Code, to be run for `rounds` rounds, or a marked circuit. Settings are as for `sample`.
    `out` gets a folder for each.
    """
    from qec_insitu.simulate.records import chosen_columns

    if isinstance(memory, str) and rounds is not None and not Path(memory).exists():
        memory = Code.parse(memory)
    if isinstance(memory, Code):
        marked = marked_circuit(memory, whole("rounds", rounds), noise, basis)
    elif rounds is None and basis == "z":
        marked = with_standard_noise(read_circuit(memory), noise, idling=False)
    else:
        raise InputError("a circuit has its own rounds and basis. Give a code, or leave them out.")
    qubits = marked_qubits(marked)
    settings = marked_settings(chosen_columns(controls, tau=tau, omega_c=omega_c), qubits, "the list of settings")
    digits = len(str(len(settings) - 1))
    ones = [settings[index : index + 1] for index in range(len(settings))]
    jobs = [
        (f"setting_{index:0{digits}}", with_channel(marked, as_channel(channel), one), as_controls(one, qubits))
        for index, one in enumerate(ones)
    ]
    return _sample(jobs, whole("shots", shots), out, seed, workers)


def _sample(
    jobs: Sequence[tuple[str, stim.Circuit, Mapping[str, Any] | None]],
    shots: int,
    out: PathLike | None,
    seed: int | None,
    workers: parallel.Workers,
) -> list[Experiment]:
    """Each job is a folder's name, its circuit and its controls. The circuits differ only in their noise."""
    first = jobs[0][1]
    if not first.num_detectors:
        raise InputError("the circuit has no detectors, so its shots would be empty.")
    error_model(first.without_noise())  # Names any detector that is not deterministic.
    texts = [circuit_text(circuit) for _, circuit, _ in jobs]
    split = row_bytes(first.num_detectors)
    plan = list(parallel.spans(0, shots, chunk_shots(first.num_detectors)))
    outdated = [] if out is None else earlier_sample(Path(out))
    with Journal(out, (texts, shots), seed) as journal, parallel.progress("sampling", shots * len(jobs)) as advance:
        tasks = (
            (text, stop - start, parallel.chunk_seed(journal.seed, job, chunk))
            for job, text in enumerate(texts)
            for chunk, (start, stop) in enumerate(plan)
        )
        results = journal.run(frames.shot_rows, tasks, workers)

        def chunks() -> Iterator[Array]:
            for start, stop in plan:
                yield next(results)
                advance(stop - start)

        if out is None:
            sampled = [np.concatenate(list(chunks())) for _ in jobs]
            return [
                Experiment(
                    c, dets=rows[:, :split], obs=rows[:, split:] if c.num_observables else None, controls=s, name=n
                )
                for (n, c, s), rows in zip(jobs, sampled, strict=True)
            ]
        with new_folder(out, outdated) as draft:
            for name, circuit, controls in jobs:
                _write_folder(draft / name, circuit, controls, chunks())
                manifest = {"format_version": limits.FORMAT_VERSION, "shots": shots, "seed": journal.seed}
                write_json(draft / name / MANIFEST, manifest)
    return [Experiment.from_folder(Path(out, name)) for name, _, _ in jobs]


def earlier_sample(folder: Path) -> list[Path]:
    """What an earlier run left in the folder, to be replaced. Anyone else's experiment is refused."""
    found = []
    for place in [folder, *sorted(folder.glob("setting_*"))] if folder.is_dir() else []:
        entries = list(place.iterdir()) if place.is_dir() else [place]
        ours = [entry for entry in entries if entry.name in _WRITTEN]
        if (ours and not (place / MANIFEST).exists()) or (place != folder and ours != entries):
            raise InputError(
                f"{place} holds files that sampling did not write, and would replace. Choose a new folder."
            )
        found += ours if place == folder else [place]
    return found


def _write_folder(
    folder: Path, circuit: stim.Circuit, controls: Mapping[str, Any] | None, chunks: Iterator[Array]
) -> None:
    write_text(folder / "circuit.stim", file_text(circuit))
    if controls is not None:
        write_json(folder / "controls.json", controls)
    split, observables = row_bytes(circuit.num_detectors), circuit.num_observables
    with (folder / "detection_events.b8").open("wb") as dets, (folder / "obs_flips_actual.01").open("wb") as obs:
        for rows in chunks:
            dets.write(rows[:, :split].tobytes())
            lines = np.full((len(rows), observables + 1), ord("\n"), np.uint8)
            lines[:, :-1] = unpack(rows[:, split:], observables) + ord("0")
            obs.write(lines.tobytes())
    if not observables:
        (folder / "obs_flips_actual.01").unlink()
