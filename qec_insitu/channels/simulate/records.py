"""Samples records: rounds of a code under a channel, at each of a list of settings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array, distinct_in_any_order, pack, unpack
from qec_insitu.channels.model.channels import Channel, physics_of
from qec_insitu.channels.model.codes import Code, all_syndromes, as_code, syndrome_texts
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import with_readout
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import control_columns
from qec_insitu.channels.records.tables import Table
from qec_insitu.channels.simulate.circuits import noisy_round
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.dem.stim_files import circuit_text
from qec_insitu.errors import InputError, whole
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs, is_path
from qec_insitu.files.tables import records_format, write_records
from qec_insitu.progress import progress
from qec_insitu.simulate import frames

_CHUNK_BYTES = 2**22
_FEWEST_CHUNK_ROUNDS = 2**16
"""A chunk's size: larger chunks cost less overhead, and smaller ones less memory and share out better.

Each chunk has its own seed, so a change here changes what a seed gives.
"""
_ROW_GROUP = 2**20
"""The most rounds in one table, which is one row group in Parquet. As text, they take far more room than packed."""


def chosen_columns(controls: Table | Mapping[str, Any] | None, **lists: Any) -> dict[str, Any]:
    """The settings of a table of controls, or every combination of the lists.

    Lists beside a table multiply it: the next controls from a fit, say, at several round lengths.
    """
    if controls is None:
        return Settings.grid(**lists).columns()
    columns = control_columns(controls)
    given = {name: values for name, values in lists.items() if values is not None}
    for name in given:
        if name in columns:
            raise InputError(f"{name} is given twice: in the table of controls, and by itself.")
    for name, values in given.items():
        columns = _at_each_value(columns, name, values)
    return columns


def _at_each_value(columns: dict[str, Any], name: str, values: Any) -> dict[str, Any]:
    """The table once for each of the values, which make a new column."""
    rows = max(map(np.size, columns.values()), default=1)
    repeated = {key: np.tile(np.resize(column, rows), np.size(values)) for key, column in columns.items()}
    return {**repeated, name: np.repeat(values, rows)}


class _Chunk(NamedTuple):
    """Rounds at one setting that are sampled together."""

    setting: int
    number: int
    """Its place among that setting's chunks."""
    rounds: int


@dataclass(frozen=True)
class RecordJob:
    """`shots` rounds to sample at each setting: from the code's circuit, or if `exact` from its density matrix."""

    code: Code
    channel: Channel
    settings: Settings
    shots: int
    exact: bool

    def __post_init__(self) -> None:
        # Each of these refuses what does not fit, before any work is done.
        limits.ROUNDS.check(self.shots * len(self.settings), "this sample")
        Likelihood(self.code, self.channel, self.exact)
        self.settings.acting_on(self.channel, self.code.qubits)
        physics_of(self.channel, self.code.qubits)

    def counts(self, journal: Journal, workers: parallel.Workers) -> Counts:
        """Samples the rounds, and keeps only how often each syndrome came."""
        by_setting: list[list[Array]] = [[] for _ in range(len(self.settings))]
        for setting, tally in self._results(journal, workers, tallied=True):
            held = by_setting[setting]
            held.append(tally)
            # Merging only once the new rows outnumber the old keeps the work in proportion to the rows.
            if sum(map(len, held[1:])) > len(held[0]):
                by_setting[setting] = [_merged(held)]
        rows = np.concatenate([tally for held in by_setting for tally in held])
        rows_by_setting = [sum(map(len, held)) for held in by_setting]
        setting_of_row = np.repeat(np.arange(len(by_setting)), rows_by_setting)
        return Counts.of(self.settings, setting_of_row, unpack(rows["row"], self._width), rows["count"])

    def count_tables(self, journal: Journal, workers: parallel.Workers) -> Iterator[pa.Table]:
        """Records with a row for each setting and syndrome, as a single table."""
        counts = self.counts(journal, workers)
        texts = np.array(syndrome_texts(counts.syndromes))
        order = np.lexsort((texts, counts.setting))
        controls = counts.settings[counts.setting[order]].columns()
        yield pa.table({"syndrome": texts[order], **controls, "count": counts.count[order]})

    def round_tables(self, journal: Journal, workers: parallel.Workers) -> Iterator[pa.Table]:
        """Records with a row for each round, a table at a time."""
        columns = self.settings.columns()
        done = 0
        for setting, packed in self._results(journal, workers, tallied=False):
            for start, stop in parallel.spans(0, len(packed), _ROW_GROUP):
                rounds = stop - start
                texts = _as_texts(packed[start:stop], self._width)
                controls = {name: np.full(rounds, values[setting]) for name, values in columns.items()}
                yield pa.table({"syndrome": texts, **controls, "round": done + np.arange(rounds)})
                done += rounds

    @property
    def _width(self) -> int:
        return len(self.code.stabilizers)

    @property
    def _chunk_rounds(self) -> int:
        return max(_CHUNK_BYTES // row_bytes(self._width), _FEWEST_CHUNK_ROUNDS)

    def _results(self, journal: Journal, workers: parallel.Workers, tallied: bool) -> Iterator[tuple[int, Array]]:
        """Each chunk's setting, and its packed rows or their tally."""
        total = self.shots * len(self.settings)
        if total <= self._chunk_rounds and isinstance(workers, int | None):
            workers = 1  # Too little work to start processes for.
        from_distribution = _drawn_counts if tallied else _drawn_rows
        from_circuit = _syndrome_counts if tallied else frames.shot_rows
        results = journal.run(from_distribution if self.exact else from_circuit, self._tasks(journal.seed), workers)
        with progress("sampling", total, "rounds") as advance:
            for chunk, result in zip(self._chunks(), results, strict=True):
                advance(chunk.rounds)
                yield chunk.setting, result

    def _chunks(self) -> Iterator[_Chunk]:
        for setting in range(len(self.settings)):
            for number, (start, stop) in enumerate(parallel.spans(0, self.shots, self._chunk_rounds)):
                yield _Chunk(setting, number, rounds=stop - start)

    def _tasks(self, seed: int) -> Iterator[tuple[Array | str, int, int]]:
        """For each chunk: what to sample from, how many rounds, and the seed."""
        sources = self._sources()
        for chunk in self._chunks():
            if chunk.number == 0:
                source = next(sources)
            yield source, chunk.rounds, parallel.chunk_seed(seed, chunk.setting, chunk.number)

    def _sources(self) -> Iterator[Array | str]:
        """For each setting: the exact distribution of syndromes, or the text of the circuit."""
        physics = physics_of(self.channel, self.code.qubits)
        for index in range(len(self.settings)):
            setting = self.settings[index : index + 1].acting_on(self.channel, self.code.qubits)
            if self.exact:
                from qec_insitu.channels.simulate import states  # It loads SciPy, which circuits do without.

                yield states.measured_distribution(self.code, physics, setting)
            else:
                yield circuit_text(noisy_round(self.code, self.channel, setting))


def _as_texts(packed: Array, width: int) -> pa.Array:
    """The syndromes of packed[round, byte]. Each distinct one is spelt out only once."""
    first, label = distinct_in_any_order(packed)
    return pa.array(syndrome_texts(unpack(packed[first], width))).take(label)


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
    readout: float = 0.0,
    out: PathLike | None = None,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> pd.DataFrame | None:
    """Samples records: rounds of a code under a channel, at each combination of the settings.

    Args:
        code: The code, or its name.
        channel: The channel, or its name. A parameter that is not set is 0.
        shots: How many rounds to take at each setting.
        tau: The round's length, or a list of them, in any one unit of time.
        omega_c: The counter-rotation about x, or a list of them, in radians per unit of time.
        controls: Settings with the control columns of records, as a DataFrame, a file or a dictionary; or a
            controls.json. Each is run at every `tau` and `omega_c` given beside it.
        counts: Whether to merge equal rows, with a `count` column in the place of `round`.
        exact: Whether to keep the channel's coherences. The rounds then come from the code's density matrix, instead
            of its Stim circuit.
        readout: The probability that each bit of a syndrome is misread.
        out: A .parquet, .csv or .tsv file to stream the records to. A stopped run then resumes.
        seed: Makes the records repeatable, whatever the workers.
        workers: A number of local processes, None for one a core, or an executor.

    Returns:
        The records, or None if they went to `out`.

    Raises:
        InputError: The settings do not fit the channel or the code, the code is too large to be exact, or `out` has
            another extension or is the file of controls.
        InsituError: The output cannot be written, or the workers keep dying.

    Examples:
        >>> from qec_insitu import Flips
        >>> sample("repetition:3", Flips(p=0), shots=1000, counts=True)
          syndrome  omega_c  count
        0       00      0.0   1000
    """
    code = as_code(code)
    channel = with_readout(channel, readout)
    settings = Settings.from_columns(chosen_columns(controls, tau=tau, omega_c=omega_c), code.qubits)
    job = RecordJob(code, channel, settings, whole("shots", shots), exact)
    felt = settings.acting_on(channel, code.qubits)
    Likelihood(code, channel, exact).warn_of_twirl(physics_of(channel, code.qubits), felt, job.shots)
    if out is not None:
        records_format(out)  # Refuses an unknown extension before the work, not after.
        check_outputs([out], [controls if is_path(controls) else None])

    arrays = (physics_of(channel, code.qubits), settings.tau, settings.omega_c)
    identity = (code.stabilizers, channel, [(each.shape, each.tobytes()) for each in arrays], job.shots, counts, exact)
    with Journal(out, identity, seed) as journal:
        tables = job.count_tables(journal, workers) if counts else job.round_tables(journal, workers)
        if out is None:
            return pa.concat_tables(tables).to_pandas()
        about = {"code": code.name, "channel": channel.name, "parameters": channel.values, "exact": exact}
        write_records(out, tables, about | {"seed": journal.seed})
        return None


# Tallies: distinct packed rows with how often each occurs.
#
# A tally is one structured array with the fields "row" and "count", so that the journal can keep it like any chunk.

_SHUFFLE_STREAM = 1
"""Joined to a chunk's seed, it gives random numbers that are independent of those for the counts."""
_TALLIED_DETECTORS = 8
"""Counting with a set of shots for each syndrome doubles in cost with each detector. Beyond this, rows are sorted."""


def _tally(rows: Array, counts: Array | int = 1) -> Array:
    """The tally of rows[row, byte], each of which occurs `counts` times."""
    first, label = distinct_in_any_order(rows)
    table = np.zeros(len(first), [("row", np.uint8, (rows.shape[1],)), ("count", np.int64)])
    table["row"] = rows[first]
    np.add.at(table["count"], label, counts)
    return table[table["count"] > 0]


def _tally_of_syndromes(counts: Array) -> Array:
    """The tally of counts[syndrome], which has every syndrome in counting order."""
    width = len(counts).bit_length() - 1
    return _tally(pack(all_syndromes(width)), counts)


def _merged(tallies: Sequence[Array]) -> Array:
    """The sum of some tallies."""
    stacked = np.concatenate(tallies)
    return _tally(stacked["row"], stacked["count"])


def _syndrome_counts(text: str, shots: int, seed: int) -> Array:
    """The same shots as `frames.shot_rows` gives, as a tally."""
    detectors = frames.parsed(text).num_detectors
    if detectors > _TALLIED_DETECTORS:
        return _tally(frames.shot_rows(text, shots, seed))
    counts = np.zeros(1 << detectors, np.int64)
    for simulator, size in frames.batches(text, shots, seed):
        *_, dets, _ = simulator.to_numpy(bit_packed=True, output_detector_flips=True)
        counts += _count_by_syndrome(dets.view(np.uint64), _first_shots(size, simulator.batch_size))
    return _tally_of_syndromes(counts)


def _first_shots(size: int, batch_size: int) -> Array | np.uint64:
    """A set of shots as words, with a bit for each. One word of ones stands for the whole batch."""
    if size == batch_size:
        return ~np.uint64(0)
    return pack(np.arange(batch_size) < size).view(np.uint64)


def _count_by_syndrome(fired: Array, counted: Array | np.uint64) -> Array:
    """[syndrome], from fired[detector, word]. Each detector splits every set of shots in two, 64 shots at a time."""
    detectors, words = fired.shape
    sets = np.empty((1 << detectors, words), np.uint64)
    sets[0] = counted
    for bit, shots_that_fired in enumerate(fired[::-1]):  # The last detector is a syndrome's lowest bit.
        silent = sets[: 1 << bit]
        firing = sets[1 << bit : 2 << bit]
        np.bitwise_and(silent, shots_that_fired, out=firing)
        silent ^= firing
    return np.bitwise_count(sets).sum(axis=1, dtype=np.int64)


def _drawn_counts(distribution: Array, shots: int, seed: int) -> Array:
    """A tally of syndromes."""
    return _tally_of_syndromes(np.random.default_rng(seed).multinomial(shots, distribution))


def _drawn_rows(distribution: Array, shots: int, seed: int) -> Array:
    """The same syndromes in a random order, as [round, byte]."""
    tally = _drawn_counts(distribution, shots, seed)
    entry_of_round = np.repeat(np.arange(len(tally)), tally["count"])
    shuffled = np.random.default_rng([seed, _SHUFFLE_STREAM]).permutation(entry_of_round)
    return tally["row"][shuffled]
