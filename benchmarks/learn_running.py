"""The running learner on one core, beside Stim's sampling of the shots that it takes in."""

from functools import partial

import numpy as np

import qec_insitu as qi
from benchmarks.measure import claim, timed
from qec_insitu.arrays import Array
from tests.devices import generated, uneven

SHOTS = 2 * 10**6
GIVEN = generated(7, 7)


def fed(dets: Array, batch: int, half_life: int | None) -> qi.RunningLearner:
    """Its time includes setting it up. Counting uses one thread."""
    learner = qi.RunningLearner(GIVEN, half_life=half_life)
    for start in range(0, len(dets), batch):
        learner.add(dets[start : start + batch])
    return learner


def main() -> None:
    sampling, _ = timed(partial(GIVEN.compile_detector_sampler().sample, SHOTS, bit_packed=True), 2)
    dets = uneven(GIVEN, seed=1).compile_detector_sampler(seed=1).sample(SHOTS, bit_packed=True)
    for batch, half_life in ((1000, 10**5), (1000, None), (10**5, None)):
        seconds, learner = timed(partial(fed, dets, batch, half_life), 3)
        rates = f"{SHOTS / seconds:,.0f} shots a second against {SHOTS / sampling:,.0f}"
        claim(f"batches of {batch:,}, half-life {half_life}: speed over Stim's", sampling / seconds, rates, least=2)
    seconds, model = timed(learner.model, 2)
    claim("seconds to read the model", seconds)
    whole = qi.learn(qi.Experiment(GIVEN, dets=dets)).table
    gaps = abs(model.table["probability"] - whole["probability"]) / whole["stderr"]
    # Their blocks of shots differ, so a mechanism at the edge of its pooling group can fall on either side.
    detail = f"of {len(gaps):,}; the median gap is {np.median(gaps):.2g} of one, and the largest {gaps.max():.2g}"
    claim("percent within a standard error of `learn`'s", 100 * np.mean(gaps < 1), detail, least=99)
