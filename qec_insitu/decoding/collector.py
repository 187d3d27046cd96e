"""Takes shots or samples, decodes them and counts what happened: in chunks, on any workers, and resumably."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.decoding.decoders import Decoded, DecoderSpec, shots_per_chunk
from qec_insitu.decoding.postselection import BINS, by_failure_probability
from qec_insitu.device.sampler import Batch, Perturbations, Sampler
from qec_insitu.files.journal import Journal
from qec_insitu.progress import progress

_FIRST_SAMPLES = 1024
"""Chunks of samples start at this size and double, since a noisy model may soon have given enough errors."""


class Recorded(NamedTuple):
    """An experiment's shots."""

    dets: Shots
    obs: Shots | None = None
    predictions: Sequence[Shots] = ()
    """Of decoders that have run already. Their counts follow those of a job's own decoders."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.dets.count

    @property
    def width(self) -> int:
        return self.dets.width

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        return parallel.spans(0, self.count, size)

    def chunk(self, start: int, stop: int) -> Callable[[], Batch]:
        obs = None if self.obs is None else self.obs.read(start, stop)
        predictions = [each.read(start, stop) for each in self.predictions]
        return partial(Batch, self.dets.read(start, stop), obs, predictions=predictions)


class Sampled(NamedTuple):
    """Samples of a model. Each worker draws its own, and jobs with one seed and one size of chunk get the same."""

    sampler: Sampler
    count: int  # type: ignore[assignment]
    seed: int

    @property
    def width(self) -> int:
        return self.sampler.detectors

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        start = 0
        while start < self.count:
            stop = min(start + min(max(start, _FIRST_SAMPLES), size, self.sampler.batch_shots), self.count)
            yield start, stop
            start = stop

    def chunk(self, start: int, stop: int) -> Callable[[], Batch]:
        return partial(self.sampler.batch, stop - start, np.random.default_rng(parallel.chunk_seed(self.seed, start)))


class Job(NamedTuple):
    """Some decoders, each with its model, on the same shots."""

    shots: Recorded | Sampled
    decoders: Sequence[DecoderSpec]
    postselection: Array | None = None
    """[byte]: the detectors that discard a shot if they fire."""
    perturbations: Perturbations | None = None
    """Of a sampler's noise, to measure on the shots that fail."""

    def empty_counts(self) -> Array:
        answers = len(self.decoders) + len(self.shots.predictions if isinstance(self.shots, Recorded) else ())
        return empty_counts(answers, 0 if self.perturbations is None else self.perturbations.count)


def empty_counts(decoders: int, perturbations: int = 0) -> Array:
    """[decoder]: what chunks add up to. It is one array with named fields, since that is what a journal keeps."""
    fields = [
        ("shots", np.int64),
        ("discards", np.int64),  # Shots set aside or left unanswered, which count neither for it nor against it.
        ("errors", np.int64),
        ("together", np.int64, (decoders,)),  # The shots on which it and each other decoder both failed.
        ("seconds", float),
        ("by_failure_probability", float, (BINS, 3)),
        ("log_likelihood", float),  # Summed over the shots that were `explained`.
        ("explained", np.int64),
        ("unexplained", np.int64),  # Shots for which no errors were found.
        ("perturbations", float, (2, perturbations)),  # Their `sums` over the failed shots.
    ]
    return np.zeros(decoders, fields)


def add_counts(total: Array, counts: Array) -> None:
    for name in counts.dtype.names or ():
        total[name] += counts[name]


def collect(
    jobs: Sequence[Job],
    label: str,
    workers: parallel.Workers,
    journal: Journal | None = None,
    is_done: Callable[[Array], bool] | None = None,
) -> list[Array]:
    """The counts of each job. It stops after the chunk that makes the last job's counts `is_done`."""
    totals = [job.empty_counts() for job in jobs]
    chunks = (
        (number, span)
        for number, job in enumerate(jobs)
        for span in job.shots.spans(shots_per_chunk(job.decoders, job.shots.width))
    )
    owners, to_run = itertools.tee(chunks)
    tasks = ((jobs[number].shots.chunk(*span), *jobs[number][1:]) for number, span in to_run)
    on_threads = all(spec.is_maximum_likelihood for job in jobs for spec in job.decoders)
    results = (journal or Journal(None, None, seed=0)).run(_count, tasks, workers, threads=on_threads)
    with progress(label, sum(job.shots.count for job in jobs)) as advance:
        for (number, (start, stop)), counts in zip(owners, results, strict=False):
            add_counts(totals[number], counts)
            advance(stop - start)
            if is_done is not None and is_done(totals[-1]):
                break
    return totals


def counts_of(decoded: Sequence[Decoded], obs: Array | None, perturbations: int = 0) -> Array:
    """Of what several decoders say of the same shots. With no logical outcomes, none counts as failed."""
    counts = empty_counts(len(decoded), perturbations)
    failed = np.array([np.zeros(len(each.discarded)) if obs is None else each.failed(obs) for each in decoded], float)
    counts["shots"] = failed.shape[1]
    counts["errors"] = failed.sum(axis=1)
    counts["together"] = failed @ failed.T
    for own, each, its_failures in zip(counts, decoded, failed, strict=True):
        is_explained = np.isfinite(each.log_likelihood)
        own["discards"] = each.discarded.sum()
        own["by_failure_probability"] = by_failure_probability(each.failure_probability, its_failures)
        own["log_likelihood"] = each.log_likelihood[is_explained].sum()
        own["explained"] = is_explained.sum()
        own["unexplained"] = np.isneginf(each.log_likelihood).sum()
    return counts


def _count(
    chunk: Callable[[], Batch],
    decoders: Sequence[DecoderSpec],
    postselection: Array | None,
    perturbations: Perturbations | None,
) -> Array:
    batch = chunk()
    kept = np.ones(len(batch.dets), bool) if postselection is None else ~(batch.dets & postselection).any(axis=1)
    dets, obs = batch.dets[kept], None if batch.obs is None else batch.obs[kept]
    answers = [_timed(spec, dets) for spec in decoders] + [(_given(each[kept]), 0.0) for each in batch.predictions]
    decoded, seconds = zip(*answers, strict=True)
    counts = counts_of(decoded, obs, 0 if perturbations is None else perturbations.count)
    counts["seconds"] = seconds
    for name in ("shots", "discards"):
        counts[name] += (~kept).sum()
    if perturbations is not None:
        assert batch.events is not None
        assert batch.sampler is not None
        mean = batch.sampler.cause_mean
        counts["perturbations"] = [perturbations.sums(batch.events, each.failed(obs), mean) for each in decoded]
    return counts


def _given(predictions: Array) -> Decoded:
    unknown = np.full(len(predictions), np.nan)
    return Decoded(predictions, np.zeros(len(predictions), bool), unknown, unknown)


def _timed(spec: DecoderSpec, dets: Array) -> tuple[Decoded, float]:
    compiled = spec.compiled
    compiled.warm_up(dets)
    started = time.perf_counter()
    return compiled.decode(dets), time.perf_counter() - started
