"""Takes shots or samples, decodes them and counts what happened: in chunks, on any workers, and resumably."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import Shots
from qec_insitu.decoding.decoders import Decoded, DecoderSpec, shots_per_chunk
from qec_insitu.decoding.postselection import BINS, by_failure_probability
from qec_insitu.device.sampler import Batch, Sampler
from qec_insitu.files.journal import Journal

_FIRST_SAMPLES = 1024
"""Chunks of samples start at this size and double, since a noisy model may soon have given enough errors."""


class Recorded(NamedTuple):
    """An experiment's shots."""

    dets: Shots
    obs: Shots | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.dets.count

    @property
    def width(self) -> int:
        return self.dets.width

    def spans(self, size: int) -> Iterator[tuple[int, int]]:
        return parallel.spans(0, self.count, size)

    def chunk(self, start: int, stop: int) -> Callable[[], Batch]:
        return partial(Batch, self.dets.read(start, stop), None if self.obs is None else self.obs.read(start, stop))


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
    directions: scipy.sparse.csr_array | None = None
    """[cause of a sampler's events, direction]: relative changes of their rates, to measure the gradient along."""


def empty_counts(decoders: int, directions: int = 0) -> Array:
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
        ("score", float, (2, directions)),  # Its sum over the failed shots, and that of its square.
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
    enough_errors: float = math.inf,
) -> list[Array]:
    """The counts of each job. It stops after the chunk in which the last job's first decoder has enough errors."""
    totals = [empty_counts(len(job.decoders), 0 if job.directions is None else job.directions.shape[1]) for job in jobs]
    chunks = (
        (number, span)
        for number, job in enumerate(jobs)
        for span in job.shots.spans(shots_per_chunk(job.decoders, job.shots.width))
    )
    owners, to_run = itertools.tee(chunks)
    tasks = ((jobs[number].shots.chunk(*span), *jobs[number][1:]) for number, span in to_run)
    on_threads = all(spec.is_maximum_likelihood for job in jobs for spec in job.decoders)
    results = (journal or Journal(None, None, seed=0)).run(_count, tasks, workers, threads=on_threads)
    with parallel.progress(label, sum(job.shots.count for job in jobs)) as advance:
        for (number, (start, stop)), counts in zip(owners, results, strict=False):
            add_counts(totals[number], counts)
            advance(stop - start)
            if totals[-1]["errors"][0] >= enough_errors:
                break
    return totals


def counts_of(decoded: Sequence[Decoded], obs: Array | None, directions: int = 0) -> Array:
    """Of what several decoders say of the same shots. With no logical outcomes, none counts as failed."""
    counts = empty_counts(len(decoded), directions)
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
    directions: scipy.sparse.csr_array | None,
) -> Array:
    batch = chunk()
    kept = np.ones(len(batch.dets), bool) if postselection is None else ~(batch.dets & postselection).any(axis=1)
    dets, obs = batch.dets[kept], None if batch.obs is None else batch.obs[kept]
    decoded, seconds = zip(*(_timed(spec, dets) for spec in decoders), strict=True)
    counts = counts_of(decoded, obs, 0 if directions is None else directions.shape[1])
    counts["seconds"] = seconds
    for name in ("shots", "discards"):
        counts[name] += (~kept).sum()
    if directions is not None:
        counts["score"] = [batch.score(each.failed(obs), directions) for each in decoded]
    return counts


def _timed(spec: DecoderSpec, dets: Array) -> tuple[Decoded, float]:
    compiled = spec.compiled
    if spec.foreign is None:
        compiled.decode(dets[:1])  # Tables are built on first use, which is no part of a shot's time.
    started = time.perf_counter()
    return compiled.decode(dets), time.perf_counter() - started
