"""Samples a memory under a channel, at each of a list of settings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import stim

from qec_insitu import parallel
from qec_insitu.channels.model.channels import Channel, as_channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.settings import as_controls, marked_settings
from qec_insitu.channels.simulate.circuits import marked_circuit, with_channel
from qec_insitu.channels.simulate.records import chosen_columns
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.dem.instructions import marked_qubits
from qec_insitu.dem.standard_noise import with_standard_noise
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.errors import InputError, whole
from qec_insitu.files.outputs import PathLike
from qec_insitu.simulate.experiments import SampleJob, sample_jobs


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
    """Samples a memory under a channel, at each combination of the settings.

    Args:
        memory: A code or its name; or a circuit or its file, in which I[idle] marks where the channel acts.
        channel: The channel, or its name. A parameter that is not set is 0.
        shots: How many shots to take at each setting.
        tau: The round's length, or a list of them, in any one unit of time.
        omega_c: The counter-rotation about x, or a list of them, in radians per unit of time.
        controls: Settings with the control columns of records, as a DataFrame, a file or a dictionary; or a
            controls.json. Each is run at every `tau` and `omega_c` given beside it.
        rounds: The rounds of a code's memory. A circuit has its own.
        noise: The probability of an error at each gate, measurement and reset.
        basis: "z" or "x": the basis in which a code's memory keeps the logical qubit.
        out: A folder to stream the shots to, with a folder for each setting. A stopped run then resumes.
        seed: Makes the shots repeatable, whatever the workers.
        workers: A number of local processes, None for one a core, or an executor.

    Returns:
        An experiment for each setting, with that setting as its `controls`.

    Raises:
        InputError: A code comes without `rounds`; a circuit comes with `rounds` or `basis`, or has no mark; the
            settings do not fit the channel or the qubits; or `out` holds an experiment that sampling did not write.
        InsituError: The output cannot be written, or the workers keep dying.

    Examples:
        >>> from qec_insitu import BitFlip
        >>> runs = sample_memory("repetition:3", BitFlip(omega=1), rounds=2, tau=[0.3, 0.6], shots=100, seed=1)
        >>> [run.controls for run in runs]
        [{'tau': 0.3, 'omega_c': 0.0}, {'tau': 0.6, 'omega_c': 0.0}]
    """
    marked = _marked_memory(memory, rounds, noise, basis)
    qubits = marked_qubits(marked)
    settings = marked_settings(chosen_columns(controls, tau=tau, omega_c=omega_c), qubits, "the list of settings")
    digits = len(str(len(settings) - 1))
    jobs = []
    for index in range(len(settings)):
        setting = settings[index : index + 1]
        noisy = with_channel(marked, as_channel(channel), setting)
        jobs.append(SampleJob.of_circuit(f"setting_{index:0{digits}}", noisy, as_controls(setting, qubits)))
    return sample_jobs(jobs, whole("shots", shots), out, seed, workers)


def _marked_memory(
    memory: Code | stim.Circuit | PathLike, rounds: int | None, noise: float, basis: str
) -> stim.Circuit:
    """The circuit with its gates' noise, and no channel yet."""
    if isinstance(memory, str) and rounds is not None and not Path(memory).exists():
        memory = Code.parse(memory)
    if isinstance(memory, Code):
        return marked_circuit(memory, whole("rounds", rounds), noise, basis)
    if rounds is not None or basis != "z":
        raise InputError("a circuit has its own rounds and basis. Give a code, or leave them out.")
    return with_standard_noise(read_circuit(memory), noise, idling=False)
