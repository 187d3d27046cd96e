"""Offers every likely hidden state, fits them together, and keeps those that held-out shots support."""

import numpy as np
import scipy.sparse

from qec_insitu.arrays import Array
from qec_insitu.twin.fitting.model import WHOLE_DEVICE, Guess, Model
from qec_insitu.twin.fitting.problem import Problem

_LEAST_SUPPORT = 15
"""In log-likelihood, over all shots. A qubit's chain has some twenty parameters, which gain up to ten from noise."""
_LEAST_HELD_OUT = 0.5
"""And this much of it must come from the held-out shots, on which a chain that fits only noise loses."""
_LEAST_GAIN = 10
"""All the states together must raise the held-out log-likelihood by this, or there are none."""

_FAINT = 1 / 10
"""A chain with less than this share of a neighbour's support may only be doing some of that one's work."""

# Steps of the climb. New chains soon change their scale, so their first stage is short.
_WITH_EVEN_EFFECTS = (10, 20)
_WITH_FREE_EFFECTS = 15
_WITH_FEWER = 20
_AT_LAST = 30


def chosen_model(problem: Problem, detection_rate: float) -> Model:
    """The first guesses scale with the share of detectors that fire. They are only where the climbs begin."""
    effects = problem.effects
    training = problem.training
    plain = problem.roughly_fitted(problem.plain, _WITH_FEWER)

    model = plain
    leak = Guess(attenuation=0.4, spread=1.5, rate=detection_rate / 100, lifetime=3, start=detection_rate / 100)
    for qubit, caused in effects.by_cause.items():
        model = model.plus(qubit, caused, leak)
    everything = list(range(len(effects.names)))
    slow = Guess(attenuation=detection_rate / 10, spread=1, rate=0.002, lifetime=30, start=0.2)
    brief = Guess(attenuation=detection_rate / 5, spread=1, rate=0.03, lifetime=1.2, start=0.03)
    model = model.plus(WHOLE_DEVICE, everything, slow).plus(WHOLE_DEVICE, everything, brief)
    # With effects of its own choosing, a qubit's chain can pass for its neighbour's. So they are all alike at first.
    even = problem.roughly_fitted(model.with_fixed_shapes(), *_WITH_EVEN_EFFECTS)
    model, _ = _supported(problem, problem.roughly_fitted(model.at(even.point.vector()), _WITH_FREE_EFFECTS))
    if not len(model.owner):
        return problem.fitted(plain, problem.all_counts, _AT_LAST)

    # A qubit's first chain has taken whatever it shows most. If that lasts, the qubit may have bursts as well.
    model = problem.fitted(model, training, _WITH_FEWER)
    lasting = model.owner[(model.owner != WHOLE_DEVICE) & (model.chains.stay > 1 / 2)]
    for qubit in lasting.tolist():
        model = model.plus(qubit, effects.by_cause[qubit], leak._replace(lifetime=1))
    model = _simplified(problem, *_supported(problem, problem.fitted(model, training, _WITH_FEWER)))
    if problem.height(model).held_out < problem.height(plain).held_out + _LEAST_GAIN:
        model = plain
    return problem.fitted(model, problem.all_counts, _AT_LAST)


def _supported(problem: Problem, model: Model) -> tuple[Model, Array]:
    """With only the chains that the shots support, and by how much they do."""
    training, held_out = problem.support(model)
    total = training + held_out
    kept = (held_out > _LEAST_HELD_OUT) & (total > _LEAST_SUPPORT)
    return model.only(kept), total[kept]


def _simplified(problem: Problem, model: Model, support: Array) -> Model:
    """Without the chains that are faint beside a neighbour, if the others can do their work."""
    has_effect = scipy.sparse.csr_array(
        (np.ones(len(model.chain)), (model.chain, model.effect)), shape=(len(support), len(problem.effects.names))
    )
    are_neighbours = (has_effect @ has_effect.T).toarray() > 0
    is_faint = support < _FAINT * (are_neighbours * support).max(axis=1, initial=0)
    if not is_faint.any():
        return model
    whole = problem.fitted(model, problem.training, _WITH_FEWER)
    needed = sum(problem.height(whole)) - _LEAST_SUPPORT * is_faint.sum()
    return _climbed_to(needed, problem, model.only(~is_faint)) or _supported(problem, whole)[0]


def _climbed_to(needed: float, problem: Problem, model: Model) -> Model | None:
    """The model at that height. It climbs on for as long as one more gain like its last would get it there."""
    height = sum(problem.height(model))
    while True:
        model = problem.fitted(model, problem.training, _WITH_FEWER)
        before, height = height, sum(problem.height(model))
        if height >= needed:
            return model
        if not height - before > needed - height:
            return None
