"""Fits the circuits by the moments, and then by the likelihood if that is asked for or the moments misfit."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION
from qec_insitu.dem.levels import Levels
from qec_insitu.dem.mechanisms import holding_any
from qec_insitu.learning.check import check
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.defects import NO_CLASS
from qec_insitu.learning.fitting import CircuitFit, SufficientStatistics, UnpooledClasses
from qec_insitu.learning.misfit import Misfit
from qec_insitu.learning.moments import Moments, at_observed_level, fit_moments, level_variance
from qec_insitu.learning.pooling import Attenuations, Pooled
from qec_insitu.progress import fitting

AUTO = "auto"
MOMENTS = "moments"
LIKELIHOOD = "likelihood"
METHODS = (AUTO, MOMENTS, LIKELIHOOD)

_GROSS_LEVEL_VARIANCE = 0.1
"""A standard deviation of a third. Two errors then come together a tenth more often than by chance."""
_LEAST_EXPLAINED = 0.8
"""Below this, the correlation that is left is half as large as that which the model has."""


class FitOptions(NamedTuple):
    method: str
    pool: bool
    counter: ShotCounter


def fit_circuits(circuits: Sequence[SufficientStatistics], options: FitOptions) -> list[CircuitFit]:
    """The moments come first. `AUTO` goes on to the likelihood if any circuit's model then fails its check."""
    usable = [statistics.usable for statistics in circuits if statistics.usable is not None]
    if not usable:
        return [_checked(each, Attenuations(np.zeros(0), np.zeros(0)), np.zeros(0, int)) for each in circuits]
    pooled, fits = _by_moments(circuits, options)
    misfit = not all(fit.check.passed for fit in fits)
    first_fits = fits
    if misfit and options.pool:  # Without pooling, it is the inversion alone that was asked for.
        circuits = [each.allowing_for(fit.check) for each, fit in zip(circuits, fits, strict=True)]
        pooled, fits = _by_moments(circuits, options, rescaled=True)
    if options.method == LIKELIHOOD or (options.method == AUTO and options.pool and misfit):
        is_gross = misfit and any(map(_is_gross, circuits, first_fits))
        start = pooled.without_small_groups() if misfit else pooled
        return _by_likelihood(circuits, start, options, misfit=misfit, is_gross=is_gross)
    return fits


def _by_moments(
    circuits: Sequence[SufficientStatistics], options: FitOptions, *, rescaled: bool = False
) -> tuple[Pooled, list[CircuitFit]]:
    pooled = fit_moments([each.usable for each in circuits if each.usable is not None], pool=options.pool)
    models = map(Attenuations, _by_circuit(circuits, pooled.value), _by_circuit(circuits, pooled.stderr))
    models = map(_with_all_the_noise, circuits, models) if rescaled else models
    return pooled, list(map(_checked, circuits, models, _by_circuit(circuits, pooled.group)))


def _by_likelihood(
    circuits: Sequence[SufficientStatistics], pooled: Pooled, options: FitOptions, *, misfit: bool, is_gross: bool
) -> list[CircuitFit]:
    """If the moments `misfit`, noisy shots get levels. For what those leave unexplained, the shots count as fewer.

    Only a gross misfit gets levels in the mechanisms' own fit. A mild one is best left for them to take up, since its
    errors are real, and a decoder should expect them.
    """
    from qec_insitu.learning.likelihood.fit import LikelihoodFit, fit_levels  # It loads SciPy.

    fitted = [each for each in circuits if each.usable is not None]
    usable = [each.usable for each in fitted if each.usable is not None]
    causes = [each.causes() for each in fitted] if options.pool else None
    level_may_vary = misfit and any(map(_has_distant_detectors, usable))
    groups = _by_circuit(circuits, pooled.group)
    levels: list[Levels | None] = [None] * len(circuits)
    dispersion = 1.0

    def checked(together: Attenuations) -> list[CircuitFit]:
        fits = []
        values, stderrs = (_by_circuit(circuits, column) for column in together)
        for circuit, value, stderr, group, own_levels in zip(circuits, values, stderrs, groups, levels, strict=True):
            model = Attenuations(value, stderr)
            model = _with_all_the_noise(circuit, model) if misfit else model
            at_level = _with_quiet_level(circuit, model, own_levels)
            fits.append(_checked(circuit, model, group, at_level, LIKELIHOOD, dispersion))
        return fits

    with fitting("fitting the likelihood"), ThreadPoolExecutor(options.counter.threads) as threads:
        likelihood = LikelihoodFit(
            usable, causes, pooled, options.counter, threads, with_levels=level_may_vary and is_gross
        )
        if level_may_vary:
            rough = likelihood.attenuation
            levels = [
                None if each.usable is None else fit_levels(each.usable, own, options.counter, threads)
                for each, own in zip(circuits, _by_circuit(circuits, rough), strict=True)
            ]
            dispersion = float(np.mean([fit.check.dispersion for fit in checked(Attenuations(rough, 0 * rough))]))
        return checked(likelihood.fitted(dispersion))


def _is_gross(statistics: SufficientStatistics, by_moments: CircuitFit) -> bool:
    """Whether whole shots differ much in their level, or much of the correlation is unexplained, as by bad regions."""
    whole, failed = statistics.whole, by_moments.check
    if failed.passed:
        return False
    explained = Misfit.of(failed, whole.layout, whole.inversion.shots).explained
    return level_variance(whole, failed) > _GROSS_LEVEL_VARIANCE or explained < _LEAST_EXPLAINED


def _has_distant_detectors(moments: Moments) -> bool:
    """Whether two errors cannot reach from some detector to every other.

    In a shorter shot, a high level of noise cannot be told from one error that brings on the next.
    """
    detectors = moments.mechanisms.detectors
    is_reached = np.arange(moments.mechanisms.width) == detectors[0, 0]
    for _ in range(2):
        is_reached = np.isin(np.arange(len(is_reached)), detectors[holding_any(detectors, is_reached)])
    return not is_reached[detectors[:, 0]].all()


def _with_all_the_noise(statistics: SufficientStatistics, model: Attenuations) -> Attenuations:
    """Scaled to the shots' mean number of detection events. A decoder cares for little but the ratios."""
    factor = 1 if statistics.usable is None else at_observed_level(statistics.usable, model.value)
    return Attenuations(*(np.minimum(factor * column, LARGEST_ATTENUATION) for column in model))


def _with_quiet_level(statistics: SufficientStatistics, model: Attenuations, levels: Levels | None) -> Levels | None:
    """The one at which the model has the shots' mean number of detection events with these levels too."""
    if levels is None or statistics.usable is None:
        return None
    return replace(levels, quiet=levels.quiet * at_observed_level(statistics.usable, model.value, levels))


def _by_circuit(circuits: Sequence[SufficientStatistics], together: Array) -> list[Array]:
    """From the usable mechanisms of each circuit in turn."""
    sizes = [0 if statistics.usable is None else len(statistics.usable.mechanisms) for statistics in circuits]
    return np.split(together, np.cumsum(sizes)[:-1])


def _checked(
    statistics: SufficientStatistics,
    usable: Attenuations,
    group: Array,
    levels: Levels | None = None,
    method: str = MOMENTS,
    dispersion: float = 1.0,
) -> CircuitFit:
    """From the usable mechanisms to all. Error bars that the misfit has widened must not excuse it."""
    model = statistics.whole_model(usable)
    verdict = check(statistics.whole.inversion, model._replace(stderr=model.stderr / dispersion**0.5), levels)
    return CircuitFit(
        method, model, levels, np.append(group, NO_CLASS)[statistics.label], UnpooledClasses.of(statistics), verdict
    )
