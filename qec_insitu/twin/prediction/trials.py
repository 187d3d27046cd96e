"""Samples and decodes, and counts what happened in the shots that failed.

If a source gives a Poisson number n of errors, then ∂ Pr(fail) / ∂ ln(its rate) = Cov(fail, n). So one batch of decoded
samples gives every source's part in the logical errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.decoding.chunks import Contender
from qec_insitu.twin.prediction.sources import CAUSE, Sources
from qec_insitu.twin.sampler import Events, Sampler


class Counts(NamedTuple):
    """They add. The sums are over the failed shots, of each source's events beyond their mean; the last is of all."""

    shots: int
    errors: int
    sums: Array
    squares: Array

    def plus(self, other: Counts) -> Counts:
        return Counts(
            self.shots + other.shots, self.errors + other.errors, self.sums + other.sums, self.squares + other.squares
        )

    @property
    def slopes(self) -> Array:
        """∂ ln Pr(fail) / ∂ ln(rate)."""
        return np.asarray(self.sums / max(self.errors, 1))

    @property
    def slope_stderr(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.squares - self.sums * self.slopes, 0)) / max(self.errors, 1))


@dataclass(frozen=True, eq=False)
class Trials:
    sampler: Sampler
    contender: Contender
    sources: Sources

    def without(self, removed: list[int]) -> Trials:
        """The decoder keeps its weights."""
        of_errors, of_chains = self.sources.left_without(removed)
        sampler = self.sampler
        return replace(
            self, sampler=replace(sampler, mean=sampler.mean * of_errors, chains=sampler.chains.scaled(of_chains))
        )

    def run(self, shots: int, enough_errors: float, seed: int, workers: parallel.Workers) -> Counts:
        """It stops after the first chunk that brings the errors to `enough_errors`."""
        size = min(self.contender.chunk_shots(self.sampler.detectors), self.sampler.batch_shots)
        spans = enumerate(parallel.spans(0, shots, size))
        tasks = ((stop - start, parallel.chunk_seed(seed, chunk)) for chunk, (start, stop) in spans)
        total = Counts(0, 0, np.zeros(()), np.zeros(()))
        with parallel.progress("predicting", shots) as advance:
            for counts in parallel.run(self.chunk, tasks, workers):
                total = total.plus(counts)
                advance(counts.shots)
                if total.errors >= enough_errors:
                    break
        return total

    def chunk(self, shots: int, seed: int) -> Counts:
        sampler = self.sampler
        batch = sampler.batch(shots, np.random.default_rng(seed))
        decoded = self.contender.compiled.decode(np.ascontiguousarray(batch.dets))
        failed = decoded.failed(batch.obs)
        surplus = _surplus(batch.errors, failed, sampler.mean, self.sources.of_errors)
        if sampler.rounds:
            # A chain that begins on cannot begin so twice, which makes its onsets rarer than a Poisson count.
            weights = self.sources.of_chains / np.maximum(1 - sampler.chains.start, 1e-9)[:, None]
            surplus += _surplus(batch.onsets, failed, sampler.chains.mean_onsets(sampler.rounds), weights)
        is_cause = [source.family == CAUSE for source in self.sources.sources]
        surplus = np.column_stack([surplus, surplus @ is_cause])
        return Counts(
            shots - int(decoded.discarded.sum()), int(failed.sum()), surplus.sum(axis=0), (surplus**2).sum(axis=0)
        )


def _surplus(events: Events, failed: Array, mean: Array, weights: scipy.sparse.sparray) -> Array:
    """[failed shot, source]: its events beyond their mean."""
    kept = failed[events.shot]
    row = (np.cumsum(failed) - 1)[events.shot[kept]]
    happened = scipy.sparse.csr_array((np.ones(len(row)), (row, events.what[kept])), (failed.sum(), len(mean)))
    return np.asarray((happened @ weights).toarray() - mean @ weights)
