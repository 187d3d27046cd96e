"""Samples any Stim circuit into experiments."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import stim

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array, unpack
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.data.shots.folders import CONTROLS, MANIFEST
from qec_insitu.data.shots.packed import chunk_shots, row_bytes
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.stim_files import Structure, circuit_text, error_model, file_text, read_circuit
from qec_insitu.errors import InputError, gist, warn, whole
from qec_insitu.files.journal import Journal
from qec_insitu.files.json_files import write_json
from qec_insitu.files.names import is_system_file
from qec_insitu.files.outputs import PathLike, new_folder, write_text
from qec_insitu.progress import progress
from qec_insitu.simulate import frames

_CIRCUIT = "circuit.stim"
_MODEL = "circuit.dem"
_DETS = "detection_events.b8"
_OBS = "obs_flips_actual.01"
_WRITTEN = (_CIRCUIT, _MODEL, _DETS, _OBS, CONTROLS, MANIFEST)

ShotSource: TypeAlias = Callable[[int, int], Array]
"""From a number of shots and a seed to rows as `frames.shot_rows` gives them. It must pickle."""


class SampleJob(NamedTuple):
    """One experiment to sample."""

    name: str
    """That of its folder within the output. With none, it goes in the output itself."""
    circuit: Structure
    controls: Mapping[str, Any] | None
    rows: ShotSource
    identity: object
    """Its `repr` shows all that the shots depend on, apart from the seed."""

    @classmethod
    def of_circuit(cls, name: str, circuit: stim.Circuit, controls: Mapping[str, Any] | None) -> "SampleJob":
        text = circuit_text(circuit)
        return cls(name, circuit, controls, partial(frames.shot_rows, text), identity=text)


def sample_circuit(
    circuit: stim.Circuit | PathLike,
    *,
    shots: int,
    out: PathLike | None = None,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> Experiment:
    """Samples the detection events and observable flips of any Stim circuit.

    Args:
        circuit: The circuit with its noise, or its file.
        shots: How many shots to take.
        out: A folder to stream them to, instead of holding them in memory. A stopped run then resumes.
        seed: Makes the shots repeatable, whatever the workers.
        workers: A number of local processes, None for one a core, or an executor.

    Returns:
        The circuit with its shots.

    Raises:
        InputError: The circuit has no detector or a non-deterministic one, or `out` holds an experiment that sampling
            did not write.
        InsituError: The output cannot be written, or the workers keep dying.

    Examples:
        >>> certain = stim.Circuit("X_ERROR(1) 0\\nM 0\\nDETECTOR rec[-1]")
        >>> sample_circuit(certain, shots=2).detection_events().tolist()
        [[1], [1]]
    """
    noisy = read_circuit(circuit)
    if not has_noise(noisy):
        warn("the circuit has no noise, so no detector will fire.")
    (experiment,) = sample_jobs(
        [SampleJob.of_circuit("", noisy, controls=None)], whole("shots", shots), out, seed, workers
    )
    return experiment


def sample_source(
    circuit: Structure,
    rows: ShotSource,
    identity: object,
    shots: int,
    out: PathLike | None,
    seed: int | None,
    workers: parallel.Workers,
) -> Experiment:
    """An experiment of this circuit, whose shots come from elsewhere."""
    (experiment,) = sample_jobs(
        [SampleJob("", circuit, None, rows, (file_text(circuit), identity))], shots, out, seed, workers
    )
    return experiment


def sample_jobs(
    jobs: Sequence[SampleJob], shots: int, out: PathLike | None, seed: int | None, workers: parallel.Workers
) -> list[Experiment]:
    """The jobs' circuits differ only in their noise. All their chunks share one run of the workers."""
    first = jobs[0].circuit
    _check_runnable(first)
    identity = ([job.identity for job in jobs], shots)
    limits.SHOTS.check(shots * len(jobs), "this sample")

    def chunk_sizes() -> Iterator[int]:
        return (stop - start for start, stop in parallel.spans(0, shots, chunk_shots(first.num_detectors)))

    with Journal(out, identity, seed) as journal, progress("sampling", shots * len(jobs)) as advance:
        outdated = [] if out is None else earlier_sample(Path(out))
        tasks = (
            (job.rows, size, parallel.chunk_seed(journal.seed, number, chunk))
            for number, job in enumerate(jobs)
            for chunk, size in enumerate(chunk_sizes())
        )
        results = journal.run(operator.call, tasks, workers)

        def chunks_of_next_job() -> Iterator[Array]:
            for size in chunk_sizes():
                yield next(results)
                advance(size)

        if out is None:
            return [_in_memory(job, chunks_of_next_job()) for job in jobs]
        manifest = {"format_version": limits.FORMAT_VERSION, "shots": shots, "seed": journal.seed}
        with new_folder(out, outdated, MANIFEST) as draft:
            for job in jobs:
                _write_folder(draft / job.name, job, chunks_of_next_job(), manifest)
    return [Experiment.from_folder(Path(out, job.name)) for job in jobs]


def _check_runnable(circuit: Structure) -> None:
    if not circuit.num_detectors:
        raise InputError("the circuit has no detectors, so its shots would be empty.")
    if not isinstance(circuit, stim.Circuit):
        return
    noiseless = circuit.without_noise()
    error_model(noiseless)  # Names any detector that is not deterministic.
    try:
        stim.FlipSimulator(batch_size=1).do(noiseless)
    except IndexError as error:  # Feedback that no detector sees is not checked until it runs.
        raise InputError(f"Stim cannot run the circuit: {gist(error)}.") from None


def _dets_and_obs(rows: Array, circuit: Structure) -> tuple[Array, Array]:
    """The two parts of what `frames.shot_rows` gives."""
    split = row_bytes(circuit.num_detectors)
    return rows[:, :split], rows[:, split:]


def _in_memory(job: SampleJob, chunks: Iterator[Array]) -> Experiment:
    dets, obs = _dets_and_obs(np.concatenate(list(chunks)), job.circuit)
    known_obs = obs if job.circuit.num_observables else None
    return Experiment(job.circuit, dets=dets, obs=known_obs, controls=job.controls, name=job.name)


def _write_folder(folder: Path, job: SampleJob, chunks: Iterator[Array], manifest: Mapping[str, Any]) -> None:
    write_text(folder / (_CIRCUIT if isinstance(job.circuit, stim.Circuit) else _MODEL), file_text(job.circuit))
    if job.controls is not None:
        write_json(folder / CONTROLS, job.controls)
    observables = job.circuit.num_observables
    with (folder / _DETS).open("wb") as dets_file, (folder / _OBS).open("wb") as obs_file:
        for rows in chunks:
            dets, obs = _dets_and_obs(rows, job.circuit)
            dets_file.write(dets.tobytes())
            obs_file.write(_as_01_text(unpack(obs, observables)))
    if not observables:
        (folder / _OBS).unlink()
    write_json(folder / MANIFEST, manifest)


def _as_01_text(bits: Array) -> bytes:
    """Stim's 01 format, from bits[shot, bit]."""
    shots, width = bits.shape
    lines = np.full((shots, width + 1), ord("\n"), np.uint8)
    lines[:, :-1] = bits + ord("0")
    return lines.tobytes()


def earlier_sample(folder: Path) -> list[Path]:
    """What an earlier run left in the folder, to be replaced. Anyone else's experiment is refused."""
    if not folder.is_dir():
        return []
    files = _files_we_wrote(folder)
    setting_folders = sorted(folder.glob("setting_*"))
    for inner in setting_folders:  # These go whole, so they may hold nothing else.
        if not inner.is_dir() or not all(map(is_system_file, set(inner.iterdir()) - set(_files_we_wrote(inner)))):
            raise _not_ours(inner)
    return files + setting_folders


def _files_we_wrote(folder: Path) -> list[Path]:
    """Files with our names are ours only if our manifest is among them."""
    files = [entry for entry in folder.iterdir() if entry.name in _WRITTEN]
    if files and not (folder / MANIFEST).exists():
        raise _not_ours(folder)
    return files


def _not_ours(place: Path) -> InputError:
    return InputError(f"{place} holds files that sampling did not write, and would replace. Choose a new folder.")
