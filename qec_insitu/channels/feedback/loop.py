"""The closed loop: a strategy picks the controls, a device gives a syndrome, and the posterior takes it in."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qec_insitu import parallel
from qec_insitu.channels.estimate.bayes.belief import Belief, TrackedBelief, tracker_of
from qec_insitu.channels.estimate.bayes.self_test import checked
from qec_insitu.channels.estimate.optimize.time_unit import guessed_unit
from qec_insitu.channels.feedback.risk_budget import RiskBudget
from qec_insitu.channels.feedback.spending import least_risk_spent
from qec_insitu.channels.feedback.strategies import STRATEGIES, Strategy, as_strategy
from qec_insitu.channels.model.physics import is_timed
from qec_insitu.channels.model.settings import Rotation, settings_of_rounds
from qec_insitu.channels.simulate.devices import Device
from qec_insitu.errors import warn, whole

if TYPE_CHECKING:
    import pandas as pd

_FIRST_LOOK = 1024
"""The spending is checked after so many rounds, whenever they have doubled, and at the end."""
_OVERSPENT = 1.1
"""The risk that is sure to have been spent may pass the budget by this factor, for the strategy's approximations."""
_SETTINGS_FOR_MIX = 12
"""The latest so many give the mix of errors: both sides of each of three axes, twice."""


def steps(
    device: Device, posterior: Belief, strategy: Strategy, rounds: int, rng: np.random.Generator
) -> Iterator[tuple[float, Rotation, str]]:
    """Each round's tau, omega_c and syndrome, after the posterior has taken it in. A plain tuple is the quickest."""
    for _ in range(rounds):
        tau, omega_c = strategy.choose(posterior, rng)
        syndrome = device.round(tau, omega_c)
        posterior.update(syndrome, tau=tau, omega_c=omega_c)
        yield tau, omega_c, syndrome


def closed_loop(
    device: Device,
    posterior: Belief,
    strategy: Strategy | str = "budget",
    *,
    rounds: int,
    risk: float | None = None,
    tau: float | None = None,
    seed: int | None = None,
) -> "pd.DataFrame":
    """Steers one device, real or simulated, and updates `posterior` as it goes.

    It warns as soon as the syndromes show more risk than `risk` allows, and at the end if the posterior does not fit.

    Args:
        device: Anything with the method `round(tau, omega_c)` of a `Device`.
        posterior: The running estimate, such as a `Posterior`.
        strategy: A `Strategy`, or the name of one: "none", "unitary", "tau", "unitary_tau" or "budget".
        rounds: How many to run.
        risk: For "budget": the chance of an uncorrectable error that a round may have. By default 0.0025.
        tau: For a named strategy: the round's length in the device's unit of time, or the longest if the strategy
            varies it. By default 0.718, or at most 100, in a unit that suits the priors: 1/ω or 0.01/γ, whichever is
            shorter.
        seed: Makes the strategy's random choices repeatable.

    Returns:
        The rounds as records: their `syndrome`, their controls and their `round`.

    Raises:
        InputError: The strategy is unknown, `risk` or `tau` does not suit it, no round is short enough for the risk, or
            the posterior refuses a syndrome.

    Examples:
        >>> from qec_insitu import BitFlip, LikelihoodDevice, Posterior
        >>> device = LikelihoodDevice("repetition:3", BitFlip(omega=1.1, gamma=0.01), seed=1)
        >>> priors = {"omega": "normal:1,0.1", "gamma": "normal:0.01,0.001"}
        >>> posterior = Posterior("repetition:3", "bitflip", priors=priors, seed=1)
        >>> records = closed_loop(device, posterior, "budget", rounds=10_000, seed=1)
        >>> round(posterior.mean["omega"], 1)
        1.1
    """
    import pandas as pd

    rounds = whole("rounds", rounds)
    rng = np.random.default_rng(parallel.root_seed(seed))
    chosen = as_strategy(strategy, tau, risk)
    if isinstance(strategy, str) and is_timed(posterior.channel):
        chosen = as_strategy(strategy, tau, risk, _settle_time_unit(posterior, strategy, tau))

    loop = steps(device, posterior, chosen, rounds, rng)
    done: list[tuple[float, Rotation, str]] = []
    is_within_budget = True
    while len(done) < rounds:
        done += itertools.islice(loop, max(len(done), _FIRST_LOOK))
        if is_within_budget and isinstance(chosen, RiskBudget):
            is_within_budget = _check_spending(posterior, done, chosen.risk)
    if isinstance(posterior, TrackedBelief):
        checked(tracker_of(posterior))

    taus, rotations, syndromes = zip(*done, strict=True)
    controls = settings_of_rounds(taus, rotations).columns()
    return pd.DataFrame({"syndrome": syndromes, **controls, "round": np.arange(len(taus))})


def _settle_time_unit(posterior: Belief, strategy: str, tau: float | None) -> float:
    """From the posterior's priors or its earlier rounds, or else from `tau`."""
    tracker = tracker_of(posterior)
    unit = tracker.time_unit
    if unit is None and tau is not None:
        unit = tau / STRATEGIES[strategy].default_tau
    if unit is None:
        guess = guessed_unit(tracker.space)
        unknown = "nothing says what unit time is in" if guess is None else "nothing says how fast the rotation is"
        unit = guess or 1.0
        warn(f"{unknown}, so rounds of about {unit:.2g} are assumed. State the priors, or give tau.")
    tracker.settle(unit)
    return unit


def _check_spending(posterior: Belief, done: Sequence[tuple[float, Rotation, str]], budget: float) -> bool:
    """Whether the rounds so far may have kept to the risk budget. Warns if not."""
    taus, rotations, syndromes = zip(*done, strict=True)
    latest = settings_of_rounds(taus[-_SETTINGS_FOR_MIX:], rotations[-_SETTINGS_FOR_MIX:])
    spent = least_risk_spent(tracker_of(posterior), syndromes, latest)
    if spent <= _OVERSPENT * budget:
        return True
    warn(
        f"the loop overspends: the syndromes of its first {len(done):,} rounds show a risk of at least {spent:.2g} a "
        f"round, and the budget is {budget:g}."
    )
    return False
