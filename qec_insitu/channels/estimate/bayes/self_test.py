"""A running posterior's test of itself."""

from qec_insitu.channels.estimate.bayes.tracker import Tracker
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.estimate.optimize.priors import Normal, Prior, extent_of
from qec_insitu.errors import warn

_TAIL_SIGMAS = 4
"""If a normal prior is right, the posterior mean gets so far from its centre less than once in 10,000 times."""
_NARROW_PARTS = 50
"""A posterior is narrow once its standard deviation is below one part in so many of the prior's extent."""
_PRESSED_SIGMAS = 2
"""A narrow posterior whose mean is this near to the prior's edge is pressed against it."""


def checked(tracker: Tracker) -> Validation | None:
    """Its goodness of fit. Warns if that fails, or if a prior seems to exclude the data."""
    validation = tracker.validation()
    if validation is not None and not validation.agrees:
        warn(
            f"the posterior does not fit its own rounds (p = {validation.p_value:.1g}). Do the priors allow for the "
            "true values, and is the channel the right one?"
        )
    space = tracker.space
    mean, sd = tracker.moments()
    for index, (name, prior) in enumerate(zip(space.names, space.priors, strict=True)):
        if tracker.drift and space.is_rotation[index] and isinstance(prior, Normal):
            continue  # That prior is of where the walk began, and holds nothing back.
        if _is_pressed_against(prior, mean[index], sd[index], space.low[index], space.high[index]):
            warn(f"the prior {name}={prior} seems to exclude the data: the posterior is pressed against its edge.")
        elif isinstance(prior, Normal) and (sigmas := abs(mean[index] - prior.mean) / prior.sd) > _TAIL_SIGMAS:
            warn(f"the data have drawn {name} {sigmas:.1f} σ into the tail of its prior {prior}, which holds it back.")
    return validation


def _is_pressed_against(prior: Prior, mean: float, sd: float, lowest: float, highest: float) -> bool:
    """Data that a prior excludes press the particles against its edge, or far into its tail.

    An edge at the parameter's own bound, `lowest` or `highest`, excludes nothing.
    """
    low, high = extent_of(prior)
    is_narrow = sd < (high - low) / _NARROW_PARTS
    margin = _PRESSED_SIGMAS * sd if is_narrow else 0.0
    pressed_down = mean < low + margin and low > lowest
    pressed_up = mean > high - margin and high < highest
    return pressed_down or pressed_up
