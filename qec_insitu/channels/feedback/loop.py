"""The closed loop: a strategy picks the controls, a device gives a syndrome, and the posterior takes it in."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Belief, TrackedBelief, Tracker, check_posterior, tracker_of
from qec_insitu.channels.estimate.optimize.space import guessed_unit
from qec_insitu.channels.feedback.strategies import STRATEGIES, RiskBudget, Strategy, as_strategy
from qec_insitu.channels.model.channels import is_timed
from qec_insitu.channels.model.codes import PAULI_I, PAULI_X
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import has_readout
from qec_insitu.channels.model.risk import risk_of_errors
from qec_insitu.channels.model.settings import Rotation, Settings, settings_of_rounds
from qec_insitu.channels.simulate.devices import Device
from qec_insitu.errors import warn, whole

if TYPE_CHECKING:
    import pandas as pd


_FIRST_LOOK = 1024
"""The spending is checked after this many rounds, whenever they have doubled, and at the end."""
_OVERSPENT = 1.1
"""The risk that is sure to have been spent may pass the budget by this factor, for the strategy's approximations."""
_SETTINGS_FOR_MIX = 12
"""This many of the latest give the mix of errors: both sides of each of three axes, twice."""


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
        risk: For "budget": the probability of an uncorrectable error that a round may have. By default 0.0025.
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
        check_posterior(tracker_of(posterior))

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
        f"the loop overspends: the syndromes of its first {len(done):,} rounds show a risk of at least {spent:.2g} "
        f"per round, and the budget is {budget:g}."
    )
    return False


# The risk that a loop really spends, from its syndromes. The loop's own prediction is only as good as its posterior.

_SIGMAS = 3.3
"""The rate at which stabilizers fire is taken this many standard errors below what was seen."""
_FEWEST_FIRINGS = 30
"""Below this, that standard error is itself uncertain."""
_MOST_ERROR = 0.5
"""Beyond this probability of an error, more errors fire no more stabilizers."""


def least_risk_spent(tracker: Tracker, syndromes: Sequence[str], settings: Settings) -> float:
    """A lower bound on the mean risk of these rounds.

    The posterior gives the mix of errors at the settings, and the share of stabilizers that fired gives their size.
    Rounds are taken to be alike, which can only lower the risk, since that is convex in the errors.
    """
    fired = np.array([syndrome.count("1") for syndrome in syndromes])
    if np.count_nonzero(fired) < _FEWEST_FIRINGS:
        return 0.0
    least_fired = fired.mean() - _SIGMAS * fired.std() / np.sqrt(len(fired))

    channel = tracker.space.channel
    likelihood = Likelihood(tracker.code, channel)
    physics = tracker.space.physics(tracker.moments().mean[None])
    predicted = likelihood.errors(physics, settings.acting_on(channel, tracker.code.qubits))[0].mean(axis=0)
    scalable = slice(len(predicted) - has_readout(channel))  # Misread bits are no risk to the qubits.
    largest = (1 - predicted[scalable, PAULI_I]).max()
    if largest <= 0:
        return 0.0

    def errors_at(size: float) -> Array:
        """[column, outcome], scaled so that the likeliest error has this probability."""
        errors = predicted.copy()
        errors[scalable] *= size / largest
        errors[:, PAULI_I] = 1 - errors[:, PAULI_X:].sum(axis=1)
        return np.asarray(errors)

    def surplus(size: float) -> float:
        return float(likelihood.trellis.firing_probabilities(errors_at(size)).sum() - least_fired)

    if surplus(0) >= 0:
        return 0.0
    errors = errors_at(_MOST_ERROR if surplus(_MOST_ERROR) <= 0 else brentq(surplus, 0, _MOST_ERROR))
    of_qubits, pair = likelihood.trellis.split(errors)
    return float(risk_of_errors(tracker.code, of_qubits[None], np.array([pair]))[0])
