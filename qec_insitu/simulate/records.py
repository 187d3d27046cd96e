"""Samples records: rounds of a code under a channel, at each of a list of settings."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qec_insitu import parallel
from qec_insitu.arrays import Array, row_keys, unpack
from qec_insitu.data.records.counts import Counts
from qec_insitu.data.records.reading import control_columns
from qec_insitu.data.records.tables import Table
from qec_insitu.data.records.writing import records_format, write_records
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.dem.stim_files import circuit_text
from qec_insitu.errors import InputError, whole
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, as_code, syndrome_texts
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import physics_of
from qec_insitu.model.settings import Settings
from qec_insitu.simulate import frames
from qec_insitu.simulate.circuits import round_circuit
from qec_insitu.simulate.noise import with_channel

_CHUNK_BYTES = 2**22
_ROW_GROUP = 2**20


def chosen_columns(controls: Table | Mapping[str, Any] | None, **lists: Any) -> dict[str, Any]:
    """The settings of a table of controls, or every combination of the lists."""
    if controls is None:
        return Settings.grid(**lists).columns()
    columns = control_columns(controls)
    if twice := [name for name, values in lists.items() if values is not None and name in columns]:
        raise InputError(f"{twice[0]} is given twice: in the table of controls, and by itself.")
    # Lists beside a table multiply it: next controls from a fit, say, at several round lengths.
    for name, values in lists.items():
        if values is not None:
            rows = max(np.size(column) for column in columns.values()) if columns else 1
            columns = {key: np.tile(np.resize(column, rows), np.size(values)) for key, column in columns.items()}
            columns[name] = np.repeat(values, rows)
    return columns


@dataclass(frozen=True)
class RecordJob:
    code: Code
    channel: Channel
    settings: Settings
    shots: int
    exact: bool

    def __post_init__(self) -> None:
        Likelihood(self.code, self.channel, self.exact)  # Refuses a code too large to be exact.
        self.settings.acting_on(self.channel, self.code.qubits)
        physics_of(self.channel, self.code.qubits)

    def chunks(self, journal: Journal, tallied: bool, workers: parallel.Workers) -> Iterator[tuple[int, Array]]:
        """Each chunk's setting, and its rows or their tally."""
        size = max(_CHUNK_BYTES // row_bytes(len(self.code.stabilizers)), 2**16)
        function: Any = frames.syndrome_counts if tallied else frames.shot_rows
        if self.exact:
            from qec_insitu.simulate import states

            function = states.drawn_counts if tallied else states.drawn_rows

        def plan() -> Iterator[tuple[int, int, int]]:
            for setting in range(len(self.settings)):
                yield from ((setting, start, stop) for start, stop in parallel.spans(0, self.shots, size))

        def tasks() -> Iterator[tuple[Any, int, int]]:
            marked, physics = round_circuit(self.code), physics_of(self.channel, self.code.qubits)
            source: Any = None
            for setting, start, stop in plan():
                if start == 0:
                    one = self.settings[setting : setting + 1].acting_on(self.channel, self.code.qubits)
                    if self.exact:
                        source = states.measured_distribution(self.code, physics, one)
                    else:
                        source = circuit_text(with_channel(marked, self.channel, one))
                yield source, stop - start, parallel.chunk_seed(journal.seed, setting, start // size)

        total = self.shots * len(self.settings)
        results = journal.run(function, tasks(), workers if total > size or not isinstance(workers, int | None) else 1)
        with parallel.progress("sampling", total, "rounds") as advance:
            for (setting, start, stop), result in zip(plan(), results, strict=True):
                advance(stop - start)
                yield setting, result

    def counts(self, journal: Journal, workers: parallel.Workers) -> Counts:
        tallies: list[list[Array]] = [[] for _ in range(len(self.settings))]
        for setting, tally in self.chunks(journal, True, workers):
            held = tallies[setting]
            held.append(tally)
            if sum(map(len, held[1:])) > len(held[0]):
                held[:] = [frames.tally(*(np.concatenate([t[part] for t in held]) for part in ("row", "count")))]
        rows = np.concatenate([tally for held in tallies for tally in held])
        setting_of = np.repeat(np.arange(len(tallies)), [sum(map(len, held)) for held in tallies])
        return Counts.of(self.settings, setting_of, unpack(rows["row"], len(self.code.stabilizers)), rows["count"])

    def tables(self, journal: Journal, tallied: bool, workers: parallel.Workers) -> Iterator[pa.Table]:
        if tallied:
            counts = self.counts(journal, workers)
            texts = np.array(syndrome_texts(counts.syndromes))
            order = np.lexsort((texts, counts.setting))
            controls = counts.settings[counts.setting[order]].columns()
            yield pa.table({"syndrome": texts[order], **controls, "count": counts.count[order]})
            return
        done = 0
        for setting, chunk in self.chunks(journal, False, workers):
            for start, stop in parallel.spans(0, len(chunk), _ROW_GROUP):
                rows = chunk[start:stop]
                _, first, label = np.unique(row_keys(rows), return_index=True, return_inverse=True)
                texts = pa.array(syndrome_texts(unpack(rows[first], len(self.code.stabilizers)))).take(label)
                controls = {name: np.full(len(rows), v[setting]) for name, v in self.settings.columns().items()}
                yield pa.table({"syndrome": texts, **controls, "round": done + np.arange(len(rows))})
                done += len(rows)


def sample(
    code: Code | str,
    channel: Channel | str,
    *,
    shots: int,
    tau: float | Sequence[float] | None = None,
    omega_c: float | Sequence[float] | None = None,
    controls: Table | Mapping[str, Any] | None = None,
    counts: bool = False,
    exact: bool = False,
    out: PathLike | None = None,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> pd.DataFrame | None:
    """Records of `shots` rounds at each combination of `tau` and `omega_c`, or at each row of `controls`.

    The rounds come from the code's Stim circuit, or with `exact` from its density matrix. With `counts`, equal rows
    are merged. With `out`, they stream to that file and nothing is returned; a stopped run then resumes.

    >>> from qec_insitu import Flips
    >>> sample("repetition:3", Flips(p=0), shots=1000, counts=True)
      syndrome  omega_c  count
    0       00      0.0   1000
    """
    code, channel = as_code(code), as_channel(channel)
    settings = Settings.from_columns(chosen_columns(controls, tau=tau, omega_c=omega_c), code.qubits)
    job = RecordJob(code, channel, settings, whole("shots", shots), exact)
    felt = settings.acting_on(channel, code.qubits)
    Likelihood(code, channel, exact).warn_of_twirl(physics_of(channel, code.qubits), felt, job.shots)
    if out is not None:
        records_format(out)
        check_outputs([out], [controls if isinstance(controls, str | os.PathLike) else None])
    identity = (code.stabilizers, channel, settings.tau.tobytes(), settings.omega_c.tobytes(), job.shots, counts, exact)
    with Journal(out, identity, seed) as journal:
        tables = job.tables(journal, counts, workers)
        if out is None:
            return pa.concat_tables(tables).to_pandas()
        about = {"code": code.name, "channel": channel.name, "parameters": channel.values, "exact": exact}
        write_records(out, tables, about | {"seed": journal.seed})
        return None
