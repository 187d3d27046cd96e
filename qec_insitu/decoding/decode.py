"""Decodes an experiment's shots under a model. It needs no logical outcomes."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from qec_insitu import parallel
from qec_insitu.arrays import unpack
from qec_insitu.data.records.writing import write_records
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, files_of, identity_of, recording_of
from qec_insitu.data.shots.packed import WORD_SHOTS, Shots
from qec_insitu.data.shots.writing import STIM_FORMATS, write_observables
from qec_insitu.decoding.calibration import Calibration
from qec_insitu.decoding.chunks import Contender
from qec_insitu.decoding.decoded import Decoded
from qec_insitu.decoding.decoders import OUR_DECODERS, decoder_identity, one_decoder
from qec_insitu.decoding.decoding import Decoding, Totals
from qec_insitu.decoding.models import check_size, read_model, was_learned_from
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs, is_path
from qec_insitu.files.streams import format_of, is_gzip

_TABLE_FORMATS = ("csv", "tsv", "parquet")


def decode(
    experiment: Experiment | PathLike,
    dem: Structure | PathLike,
    *,
    decoder: str = "best",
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
        dem: A detector error model or a noisy circuit, or its file.
        decoder: best, belief, pymatching, correlated, one of sinter's, or `module:function`.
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
    model = read_model(dem)
    check_size(model, dem if is_path(dem) else "the model", run.circuit, run.name)
    contender = Contender(one_decoder(decoder, beam), str(model), beam)
    error_sum = contender.compiled.error_sum
    if out is not None:
        _check_format(Path(out), run.shots)
        check_outputs([out], [dem if is_path(dem) else None, *files_of([run])])
    if is_path(dem) and recording.obs is not None and was_learned_from(dem, run):
        warn(f"{dem} was learned from these very shots, so its count of errors flatters it. `bench` holds shots out.")
    if not recording.dets.ordered:
        warn("counts have no order, so the rows stand in a random one.")

    totals = Totals()
    table = None
    job = None if out is None else (identity_of(run), contender, decoder_identity(contender.decoder))
    with Journal(out, job, seed) as journal:
        chunks = contender.decode_shots(recording.dets, workers, journal)
        if error_sum is not None and not error_sum.is_exact:
            calibration = Calibration.of(contender, run.shots, journal.seed, workers, journal.next_snapshot())
            chunks = _calibrated(chunks, calibration)
        chunks = _counted(chunks, totals, run.shots, recording.obs)
        tables = (_as_table(chunk, model.num_observables, may_discard=decoder not in OUR_DECODERS) for chunk in chunks)
        if out is None:
            table = pa.concat_tables(tables).to_pandas()
        elif format_of(Path(out)) in _TABLE_FORMATS:
            write_records(out, tables, {"decoder": decoder})
        else:
            write_observables(out, (np.ascontiguousarray(chunk.predictions) for chunk in chunks), model.num_observables)
            if totals.discards:
                warn(f"{out} cannot show the {totals.discards:,} shots that were discarded. A table can.")
    if totals.unexplained:
        warn(f"for {totals.unexplained:,} shots no errors of the model were found that give their detection events.")
    return Decoding(totals, table, decoder=contender.decoder, exact=error_sum is not None and error_sum.is_exact)


def _check_format(out: Path, shots: int) -> None:
    form = format_of(out)
    if form not in (*_TABLE_FORMATS, *STIM_FORMATS) or (form == "parquet" and is_gzip(out)):
        known = ", ".join(f".{name}" for name in (*_TABLE_FORMATS, *STIM_FORMATS))
        raise InputError(f"{out} has no extension that predictions are written with. Choose from {known}.")
    if form == "ptb64" and shots % WORD_SHOTS:
        raise InputError(f"ptb64 holds shots in groups of {WORD_SHOTS}, and there are {shots:,}.")


def _calibrated(chunks: Iterable[Decoded], calibration: Calibration) -> Iterator[Decoded]:
    for chunk in chunks:
        is_explained = np.isfinite(chunk.log_likelihood)
        yield chunk._replace(doubt=np.where(is_explained, calibration(chunk.doubt), chunk.doubt))


def _counted(chunks: Iterable[Decoded], totals: Totals, shots: int, obs: Shots | None) -> Iterator[Decoded]:
    with parallel.progress("decoding", shots) as advance:
        for chunk in chunks:
            size = len(chunk.doubt)
            totals.add(chunk, None if obs is None else obs.read(totals.shots, totals.shots + size))
            advance(size)
            yield chunk


def _as_table(chunk: Decoded, observables: int, *, may_discard: bool) -> pa.Table:
    digits = unpack(chunk.predictions, observables) + ord("0")
    texts = digits.view(f"S{observables}").ravel() if observables else [b""] * len(digits)
    columns = {
        "prediction": pa.array(texts, pa.binary()).cast(pa.string()),
        "confidence": pa.array(1 - chunk.doubt, from_pandas=True),  # That makes NaN an empty cell.
        "log_likelihood": pa.array(np.ascontiguousarray(chunk.log_likelihood), from_pandas=True),
    }
    return pa.table(columns | {"discarded": chunk.discarded.tolist()} if may_discard else columns)
