"""Decodes an experiment's shots under a model. It needs no logical outcomes."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from qec_insitu import parallel
from qec_insitu.arrays import Array, unpack
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, files_of, identity_of, recording_of
from qec_insitu.data.shots.packed import WORD_SHOTS, Shots
from qec_insitu.data.shots.writing import STIM_FORMATS, write_observables
from qec_insitu.decoding.calibration import Calibration
from qec_insitu.decoding.collector import add_counts, counts_of, empty_counts
from qec_insitu.decoding.decoders import Decoded, DecoderLike, DecoderSpec, shots_per_chunk, spec_of
from qec_insitu.decoding.decoding import Decoding
from qec_insitu.errors import InputError, either, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs, is_path
from qec_insitu.files.streams import format_of, is_gzip
from qec_insitu.files.tables import write_records
from qec_insitu.twin.loader import Model, load_model, name_of
from qec_insitu.twin.model import check_size, was_learned_from
from qec_insitu.twin.sampler import Sampler

_TABLE_FORMATS = ("csv", "tsv", "parquet")


def decode(
    experiment: Experiment | PathLike,
    dem: Model | None = None,
    *,
    model: Model | None = None,
    decoder: DecoderLike = "best",
    beam: int | None = None,
    out: PathLike | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Decoding:
    """Predicts each shot's observable flips. `best` also gives its confidence, and the shot's log-likelihood.

    Where the sum over errors is pruned, its confidences are calibrated on samples of the model. They are as good as
    the model is: `validate` tests that.

    Args:
        experiment: The shots, or their folder. If it has logical outcomes, they serve only to count the errors.
        dem: Another name for `model`.
        model: Anything that `load_model` takes. Of a twin, the decoder is given the nearest plain model.
        decoder: best, belief, pymatching, correlated, one of sinter's, `module:function`, or a `sinter.Decoder`.
        beam: The most states that `best` keeps where it is pruned, by default 256. More are slower and more accurate.
        out: A file to stream the rows to, in constant memory: .csv, .tsv or .parquet for a table, or one of Stim's
            formats for the predictions alone. A stopped run then resumes.
        seed: Makes the calibration repeatable. None takes a fresh seed.
        workers: A number of local workers, an executor, or None for a worker on each core.

    Returns:
        The totals, and without `out` a table of the shots.

    Raises:
        InputError: The model is of another size, the decoder is unknown or cannot represent it, or `out` has another
            extension.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=0.05), rounds=2, noise=0.01)
        >>> decoding = qi.decode(qi.sample_circuit(memory, shots=1000, seed=1), memory)
        >>> list(decoding.table.columns), decoding.exact
        (['prediction', 'confidence', 'log_likelihood'], True)
    """
    run = checked_experiment(experiment)
    recording = recording_of(run)
    source = either(model=model, dem=dem)
    noise = load_model(source)
    check_size(noise, name_of(source), run.circuit, run.name)
    spec = spec_of(decoder, beam).with_model(noise.dem)
    is_exact = spec.compiled.is_exact
    if out is not None:
        _check_format(Path(out), run.shots)
        check_outputs([out], [source if is_path(source) else None, *files_of([run])])
    if recording.obs is not None and was_learned_from(noise, run):
        warn(
            f"{name_of(source)} was learned from these very shots, so its count of errors flatters it. "
            "`bench` holds shots out."
        )
    if not recording.dets.ordered:
        warn("counts have no order, so the rows stand in a random one.")

    counts = empty_counts(1)
    observables = noise.dem.num_observables
    table = None
    with Journal(out, None if out is None else (identity_of(run), spec.identity()), seed) as journal:
        chunks = _decoded(spec, recording.dets, workers, journal)
        if spec.is_maximum_likelihood and not is_exact:
            chunks = _calibrated(chunks, Calibration.of(spec, Sampler.of(noise.dem), run.shots, workers, journal))
        chunks = _counted(chunks, counts, run.shots, recording.obs)
        tables = (_as_table(chunk, observables, may_discard=spec.foreign is not None) for chunk in chunks)
        if out is None:
            table = pa.concat_tables(tables).to_pandas()
        elif format_of(Path(out)) in _TABLE_FORMATS:
            write_records(out, tables, {"decoder": spec.name})
        else:
            write_observables(out, (np.ascontiguousarray(chunk.predictions) for chunk in chunks), observables)
            if discards := counts["discards"].item():
                warn(f"{out} cannot show the {discards:,} shots that were discarded. A table can.")
    if unexplained := counts["unexplained"].item():
        warn(f"for {unexplained:,} shots no errors of the model were found that give their detection events.")
    return Decoding(counts[0], recording.obs is not None, table, decoder=spec.name, exact=is_exact)


def _decoded(spec: DecoderSpec, shots: Shots, workers: parallel.Workers, journal: Journal) -> Iterator[Decoded]:
    """In order. Shots whose results the journal holds are not read."""
    done = 0
    for rows in journal.replay():
        done += len(rows)
        yield Decoded(*(rows[name] for name in Decoded._fields))
    spans = parallel.spans(done, shots.count, shots_per_chunk([spec], shots.width))
    tasks = ((spec, shots.read(*span)) for span in spans)
    for rows in journal.recorded(parallel.run(_decode, tasks, workers, threads=spec.is_maximum_likelihood)):
        yield Decoded(*(rows[name] for name in Decoded._fields))


def _decode(spec: DecoderSpec, dets: Array) -> Array:
    """A row for each shot. The result is one array, since that is what a journal keeps."""
    decoded = spec.compiled.decode(dets)._asdict()
    rows = np.empty(len(dets), [(name, column.dtype, column.shape[1:]) for name, column in decoded.items()])
    for name, column in decoded.items():
        rows[name] = column
    return rows


def _check_format(out: Path, shots: int) -> None:
    form = format_of(out)
    if form not in (*_TABLE_FORMATS, *STIM_FORMATS) or (form == "parquet" and is_gzip(out)):
        known = ", ".join(f".{name}" for name in (*_TABLE_FORMATS, *STIM_FORMATS))
        raise InputError(f"{out} has no extension that predictions are written with. Choose from {known}.")
    if form == "ptb64" and shots % WORD_SHOTS:
        raise InputError(f"ptb64 holds shots in groups of {WORD_SHOTS}, and there are {shots:,}.")


def _calibrated(chunks: Iterable[Decoded], calibration: Calibration) -> Iterator[Decoded]:
    for chunk in chunks:
        own = chunk.failure_probability
        yield chunk._replace(failure_probability=np.where(np.isfinite(chunk.log_likelihood), calibration(own), own))


def _counted(chunks: Iterable[Decoded], counts: Array, shots: int, obs: Shots | None) -> Iterator[Decoded]:
    with parallel.progress("decoding", shots) as advance:
        for chunk in chunks:
            done, size = counts["shots"].item(), len(chunk.discarded)
            add_counts(counts, counts_of([chunk], None if obs is None else obs.read(done, done + size)))
            advance(size)
            yield chunk


def _as_table(chunk: Decoded, observables: int, *, may_discard: bool) -> pa.Table:
    digits = unpack(chunk.predictions, observables) + ord("0")
    texts = digits.view(f"S{observables}").ravel() if observables else [b""] * len(digits)
    columns = {
        "prediction": pa.array(texts, pa.binary()).cast(pa.string()),
        "confidence": pa.array(1 - chunk.failure_probability, from_pandas=True),  # That makes NaN an empty cell.
        "log_likelihood": pa.array(np.ascontiguousarray(chunk.log_likelihood), from_pandas=True),
    }
    return pa.table(columns | {"discarded": chunk.discarded.tolist()} if may_discard else columns)
