"""Decodes an experiment's shots under a model. It needs no logical outcomes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from scipy.special import expit

from qec_insitu import parallel
from qec_insitu.arrays import Array, unpack
from qec_insitu.data.shots.experiment import Experiment, checked_experiment, files_of, identity_of, recording_of
from qec_insitu.data.shots.formats import STIM_FORMATS, write_observables
from qec_insitu.data.shots.packed import WORD_SHOTS, Shots
from qec_insitu.decoding.collector import Job, Sampled, add_counts, collect, counts_of, empty_counts
from qec_insitu.decoding.decoders import Decoded, DecoderLike, DecoderSpec, shots_per_chunk, spec_of
from qec_insitu.decoding.postselection import ERRORS, EXPECTED_ERRORS, LOG_ODDS, SHOTS, log_odds, postselection_curve
from qec_insitu.device.loader import Model, model_for, name_of
from qec_insitu.device.model import check_size, was_learned_from
from qec_insitu.device.sampler import Sampler
from qec_insitu.errors import InputError, either, warn
from qec_insitu.files.columns import Columns
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs, is_path
from qec_insitu.files.streams import format_of, is_gzip
from qec_insitu.files.tables import write_records
from qec_insitu.progress import progress
from qec_insitu.report.result import Panel, Result

if TYPE_CHECKING:
    import pandas as pd

_TABLE_FORMATS = ("csv", "tsv", "parquet")

_SHARES_SHOWN = (0, 0.01, 0.1, 0.5)
"""The brief table has the first row that discards at least each of these."""
_MISCOUNT_SIGMAS = 4
_MISCOUNT_SHARE = 0.1
"""Errors are unlike those predicted if they differ by this many standard deviations, and by this share."""

_ENOUGH_ERRORS = 1500
"""For calibration. This many errors fix their rate to about 2%."""
_FEWEST_SAMPLES = 1000
"""Otherwise there are no more samples than shots to decode, so calibration at most doubles the work."""

# The coefficients are an offset, a slope, and the log odds of a shot whose other classes were all pruned.
_PRIOR_MEAN = np.array([0.0, 1.0, -15.0])
_PRIOR_SD = np.array([0.5, 0.2, 4.0])
"""With few errors among the samples, the sum's own odds stand."""
_NEWTON_STEPS = 50
_LONGEST_STEP = 1.0
"""In prior standard deviations. A logistic likelihood is so flat in its tails that a full step would overshoot."""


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
        model: Anything that `load_model` takes. Of a twin, the decoder is given the moment-matched model.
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
    noise = model_for(source, run.circuit)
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
    with progress("decoding", shots) as advance:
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


@dataclass(frozen=True, repr=False, eq=False)
class Decoding(Result):
    """A decoder's predictions for an experiment's shots.

    `to_frame()` shows postselection: the `shots` and the expected `errors` that are left once the least confident share
    is `discarded`.

    Attributes:
        table: A row for each shot, unless they went to a file: the `prediction` as text of 0 and 1, the `confidence`
            that it is right, and the `log_likelihood` of the detection events. Only `best` fills the last two.
        decoder: Its name.
        exact: Whether the sum over errors was complete, so that no decoder could do better under this model.
    """

    _counts: Array
    _has_outcomes: bool
    table: pd.DataFrame | None
    decoder: str
    exact: bool

    @property
    def shots(self) -> int:
        """How many were decoded."""
        return int(self._counts["shots"])

    @property
    def expected_errors(self) -> float:
        """How many predictions the confidences expect to be wrong. NaN if the decoder gives none."""
        by_bin = self._counts["by_failure_probability"]
        return float(by_bin[:, EXPECTED_ERRORS].sum()) if by_bin.any() else math.nan

    @property
    def errors(self) -> int | None:
        """How many were wrong, if the experiment has logical outcomes."""
        return int(self._counts["errors"]) if self._has_outcomes else None

    @property
    def log_likelihood(self) -> float:
        """The mean over the shots that were explained. Pruning can only lower it. NaN if the decoder gives none."""
        if not self._counts["explained"]:
            return -math.inf if self.unexplained else math.nan
        return float(self._counts["log_likelihood"] / self._counts["explained"])

    @property
    def unexplained(self) -> int:
        """The shots for which no errors were found, even with a wider beam. Their confidence is 0."""
        return int(self._counts["unexplained"])

    @property
    def finding(self) -> str:
        """The errors that are expected, and those that were made, in one sentence."""
        shots = "1 shot was" if self.shots == 1 else f"{self.shots:,} shots were"
        parts = [f"{shots} decoded by {self.decoder}{', exactly' if self.exact else ''}"]
        if not math.isnan(self.expected_errors):
            parts.append(f"the model expects {self.expected_errors:,.1f} logical errors")
        if self.errors is not None:
            parts.append("1 prediction is wrong" if self.errors == 1 else f"{self.errors:,} predictions are wrong")
        return f"{'; '.join(parts)}."

    @property
    def notes(self) -> tuple[str, ...]:
        """The log-likelihood, and anything that speaks against the confidences."""
        if math.isnan(self.expected_errors):
            return ("Only the decoder best gives confidences and log-likelihoods.",)
        bound = "" if self.exact else " or more, since the sum is pruned"
        notes = [f"The mean log-likelihood of a shot is {self.log_likelihood:.4f}{bound}."]
        allowed = max(_MISCOUNT_SIGMAS * (self.expected_errors + 1) ** 0.5, _MISCOUNT_SHARE * self.expected_errors)
        if self.errors is not None and abs(self.errors - self.expected_errors) > allowed:
            notes.insert(0, "The confidences do not predict these shots' errors. `validate` tests the model.")
        return tuple(notes)

    def _columns(self) -> Columns:
        by_bin = self._counts["by_failure_probability"]
        return postselection_curve(by_bin, EXPECTED_ERRORS) if by_bin.any() else {}

    def _brief(self) -> Columns:
        if not (curve := self._columns()):
            return {}
        rows = np.unique(np.searchsorted(curve["discarded"][:-1], _SHARES_SHOWN))
        return {
            "least confident discarded": [f"{share:.1%}" for share in curve["discarded"][rows]],
            "shots left": curve["shots"][rows],
            "errors expected": [f"{errors:,.1f}" for errors in curve["errors"][rows]],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.decoding.figures import postselection_panel

        curve = self._columns()
        return [postselection_panel({"as the model expects": curve}, counted=False)] if curve else []

    def _fields(self) -> Mapping[str, Any]:
        names = ("shots", "decoder", "exact", "expected_errors", "errors", "log_likelihood", "unexplained")
        return {name: getattr(self, name) for name in names} | {"discards": int(self._counts["discards"])}


@dataclass(frozen=True)
class Calibration:
    """Pruning drops more of the unlikely class than of the likely one, so a pruned sum is overconfident.

    Samples of the model show by how much. A logistic regression of their errors on the sum's own log odds corrects it.
    """

    coefficients: Array

    @classmethod
    def of(
        cls, decoder: DecoderSpec, sampler: Sampler, shots: int, workers: parallel.Workers, journal: Journal
    ) -> Calibration:
        """For decoding this many shots."""
        samples = Sampled(sampler, max(shots, _FEWEST_SAMPLES), parallel.chunk_seed(journal.seed))
        ((counts,),) = collect(
            [Job(samples, [decoder])],
            "calibrating",
            workers,
            journal,
            lambda total: total["errors"][0] >= _ENOUGH_ERRORS,
        )
        by_bin = counts["by_failure_probability"]
        return cls(_regression(_features(LOG_ODDS), by_bin[:, ERRORS], by_bin[:, SHOTS]))

    def __call__(self, failure_probability: Array) -> Array:
        """The true one, from the sum's own."""
        return np.asarray(expit(_features(log_odds(failure_probability)) @ self.coefficients))


def _features(odds: Array) -> Array:
    """[shot, coefficient]. The lowest log odds are those of a shot in which pruning left one logical class."""
    has_other_class = odds > LOG_ODDS[-1]
    return np.column_stack([has_other_class, has_other_class * odds, ~has_other_class])


def _regression(features: Array, wrong: Array, total: Array) -> Array:
    """The likeliest coefficients under their prior, by Newton's method."""
    coefficients = _PRIOR_MEAN.copy()
    for _ in range(_NEWTON_STEPS):
        fitted = expit(features @ coefficients)
        gradient = (wrong - total * fitted) @ features - (coefficients - _PRIOR_MEAN) / _PRIOR_SD**2
        information = (features.T * (total * fitted * (1 - fitted))) @ features + np.diag(_PRIOR_SD**-2)
        step = np.linalg.solve(information, gradient)
        coefficients += step / max(abs(step / _PRIOR_SD).max() / _LONGEST_STEP, 1)
    return coefficients
