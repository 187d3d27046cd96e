"""Planning: how long a round may be, how large a code, and which controls reveal the channel."""

import math

import numpy as np
from scipy.optimize import brentq

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.design import Design, choose_settings
from qec_insitu.channels.estimate.optimize.objective import TINY
from qec_insitu.channels.estimate.optimize.time_unit import unit_of_values
from qec_insitu.channels.model.channels import RATES, TURNS, Channel, Term, as_channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.physics import is_timed, physics_of
from qec_insitu.channels.model.risk import risk as round_risk
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.planning.code_length import bit_flips, shortest_code, shortest_code_by_chernoff
from qec_insitu.channels.planning.plans import Plan
from qec_insitu.errors import InputError
from qec_insitu.files.columns import to_rows

# The scan for the longest round runs from where the fastest rate has done next to nothing to where the slowest has long
# since done all it can. More lengths are less likely to step over a narrow peak of the risk.
_SCAN_START = 1e-9
_SCAN_END = 100
_SCAN_LENGTHS = 3000

# More settings than parameters leave some to test the model with.
_SETTINGS_PER_PARAMETER = 2
_SPARE_SETTINGS = 2

# The figure's range, around the round lengths that the plan names.
_CURVE_BELOW = 10
_CURVE_ABOVE = 3
_CURVE_POINTS = 300


def plan(code: Code | str, channel: Channel | str, *, risk: float = 0.05, tau: float | None = None) -> Plan:
    """Plans rounds for a channel whose values are known or guessed.

    Args:
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. A parameter that is not set is 0. Its gamma is per any one unit of time, and
            its omega in radians per that unit.
        risk: The chance of an uncorrectable error that a round may have.
        tau: The round length, in that unit, at which to size codes and near which to choose settings. By default the
            longest that keeps the risk, or if there is no such limit 1/ω or 0.01/γ, whichever is shorter.

    Returns:
        The longest round, the shortest repetition code, and settings that identify the channel.

    Raises:
        InputError: `risk` is not between 0 and 1, or `tau` is not above 0.

    Examples:
        >>> from qec_insitu import BitFlip
        >>> round(plan("repetition:3", BitFlip(omega=1, gamma=0.01), risk=0.05).longest_round, 6)
        0.721735
    """
    code = as_code(code)
    channel = as_channel(channel)
    if not 0 < risk < 1:
        raise InputError(f"risk must be between 0 and 1, not {risk}.")
    if tau is not None and not 0 < tau < math.inf:
        raise InputError(f"tau must be above 0, not {tau}.")
    physics = physics_of(channel, code.qubits)
    cancelled = physics.copy()
    cancelled[:, TURNS] = 0
    longest = longest_round(code, physics, risk)
    longest_cancelled = longest_round(code, cancelled, risk)
    if tau is None:
        tau = longest if 0 < longest < math.inf else unit_of_values(channel) or 1.0

    design = _identifying_settings(code, channel, physics, tau)
    flips = bit_flips(physics, tau)
    longest_shown = max(tau, longest_cancelled) if longest_cancelled < math.inf else tau
    lengths = np.geomspace(tau / _CURVE_BELOW, _CURVE_ABOVE * longest_shown, _CURVE_POINTS)
    return Plan(
        {"tau": lengths, "risk": risk_at(code, physics, lengths), "cancelled": risk_at(code, cancelled, lengths)},
        risk=risk,
        longest_round=longest,
        longest_round_cancelled=longest_cancelled,
        tau=tau,
        shortest_code=shortest_code(flips, risk),
        shortest_code_chernoff=shortest_code_by_chernoff(flips, risk),
        settings=to_rows(design.settings.columns()),
        hidden=design.hidden,
    )


def _identifying_settings(code: Code, channel: Channel, physics: Array, tau: float) -> Design:
    """For all of the channel's parameters, with its values as the guess."""
    all_unset = type(channel)()
    space = ChannelSpace(all_unset, code.qubits, Settings.one(tau))
    (guess,) = space.points(physics[None])
    # No control moves a channel of probabilities alone.
    count = _SETTINGS_PER_PARAMETER * len(space.names) + _SPARE_SETTINGS if is_timed(channel) else 1
    return choose_settings(Likelihood(code, channel), space, guess, tau, count=count)


def risk_at(code: Code, physics: Array, tau: Array) -> Array:
    """The risk of rounds of each length, from physics[qubit, Term], with no counter-rotation."""
    return np.asarray(round_risk(code, physics[None], Settings(tau, np.zeros((len(tau), 1, 3))))[0])


def longest_round(code: Code, physics: Array, risk: float) -> float:
    """The first length at which the risk is reached. A rotation may bring it back down later; that is of no use."""
    lengths = _lengths_to_scan(physics)
    too_risky = risk_at(code, physics, lengths) > risk
    if too_risky[0]:
        return 0.0
    if not too_risky.any():
        return math.inf

    def surplus(tau: float) -> float:
        return float(risk_at(code, physics, np.array([tau]))[0] - risk)

    first = too_risky.argmax()
    # With no absolute tolerance, the root is as precise in any unit of time.
    return float(brentq(surplus, lengths[first - 1], lengths[first], xtol=TINY))


def _lengths_to_scan(physics: Array) -> Array:
    all_rates = [*physics[:, RATES].ravel(), physics[0, Term.PAIR_RATE], *abs(physics[:, TURNS]).ravel()]
    rates = [rate for rate in all_rates if rate] or [1.0]
    return np.append(0, np.geomspace(_SCAN_START / max(rates), _SCAN_END / min(rates), _SCAN_LENGTHS))
