"""Planning: how long a round may be, how large a code, and which controls reveal the channel."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.optimize.design import Design, choose_settings
from qec_insitu.channels.estimate.optimize.objective import TINY
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, unit_of_values
from qec_insitu.channels.model.channels import RATES, TURNS, Channel, Term, as_channel, is_timed, physics_of
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.qubit import pair_errors, pauli_errors
from qec_insitu.channels.model.risk import excess
from qec_insitu.channels.model.risk import risk as round_risk
from qec_insitu.channels.model.settings import Settings
from qec_insitu.errors import InputError
from qec_insitu.files.columns import Columns, to_columns, to_rows, write_table
from qec_insitu.files.outputs import PathLike
from qec_insitu.report.result import Panel, Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan(Result):
    """Round lengths and code sizes that keep a risk, and controls that identify the channel.

    Lengths of time are in the unit that the channel's rates are per.

    Attributes:
        risk: The probability of an uncorrectable error that a round may have.
        longest_round: That keeps it. Infinite if no round is too long, and 0 if none is short enough.
        longest_round_cancelled: The same with the rotation cancelled.
        tau: The round length at which codes are sized.
        shortest_code: The length of the shortest repetition code that keeps the risk of bit flips, if there is one.
        shortest_code_chernoff: The same by the paper's Chernoff bound.
        settings: Controls that identify the channel. `sample` takes `to_frame()` of them as its `controls`.
        hidden: What no control can reveal, in words.
    """

    _curves: Columns = field(kw_only=False)
    risk: float
    longest_round: float
    longest_round_cancelled: float
    tau: float
    shortest_code: int | None
    shortest_code_chernoff: int | None
    settings: Sequence[Mapping[str, float]]
    hidden: Sequence[str]

    @property
    def finding(self) -> str:
        """The longest round, and what cancelling the rotation gains, in one sentence."""
        if not 0 < self.longest_round < math.inf:
            return f"{'Every' if self.longest_round else 'No'} round length keeps the risk within {self.risk:g}."
        found = f"Rounds up to {self.longest_round:.6g} keep the risk within {self.risk:g}"
        gain = self.longest_round_cancelled / self.longest_round
        if gain == math.inf:
            return f"{found}; cancelling the rotation allows any length."
        if gain > 1:
            allowed = f"{self.longest_round_cancelled:.6g}, {gain:.3g} times as long"
            return f"{found}; cancelling the rotation allows {allowed}."
        return f"{found}."

    @property
    def notes(self) -> tuple[str, ...]:
        """What the settings can and cannot reveal, and the shortest code."""
        notes = []
        if self.settings:
            notes.append("The settings above identify the channel, whatever their risk. --out saves them for sample.")
        notes += [f"No control can reveal {direction}." for direction in self.hidden]
        notes.append(
            f"The shortest repetition code that keeps the mean bit flips within that risk at tau={self.tau:.6g}: "
            f"{_length_text(self.shortest_code)}; by the Chernoff bound, {_length_text(self.shortest_code_chernoff)}."
        )
        return tuple(notes)

    def write_settings(self, path: PathLike) -> None:
        """Writes `settings` as a table that `sample` takes as its `controls`.

        Args:
            path: The file to write: CSV, or TSV or Parquet if its name says so.

        Raises:
            InsituError: The file cannot be written.
        """
        write_table(path, self._columns() | {"format_version": [limits.FORMAT_VERSION] * len(self.settings)})

    def _columns(self) -> Columns:
        return to_columns(self.settings)

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.figures import risk_panel

        return [risk_panel(self._curves, self.risk)]

    def _fields(self) -> Mapping[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_curves"}


def _length_text(length: int | None) -> str:
    return f"length {length}" if length else "none"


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
        risk: The probability of an uncorrectable error that a round may have.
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
    single, pair = _bit_flips(physics, tau)
    longest_shown = max(tau, longest_cancelled) if longest_cancelled < math.inf else tau
    lengths = np.geomspace(tau / _CURVE_BELOW, _CURVE_ABOVE * longest_shown, _CURVE_POINTS)
    return Plan(
        {"tau": lengths, "risk": risk_at(code, physics, lengths), "cancelled": risk_at(code, cancelled, lengths)},
        risk=risk,
        longest_round=longest,
        longest_round_cancelled=longest_cancelled,
        tau=tau,
        shortest_code=_shortest_code(single, pair, risk),
        shortest_code_chernoff=_shortest_code_by_chernoff(single, pair, risk),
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


# The shortest repetition code that keeps a risk: exactly, and by the paper's bound.

_X_AND_Y = slice(1, 3)
_ROUNDING = 1e-9
"""At its own longest round a code's risk is the allowed one, and rounding must not rule that code out."""


def _bit_flips(physics: Array, tau: float) -> tuple[float, Array]:
    """What a repetition code sees of physics[qubit, Term]: the mean probability of X or Y, and that of XX on a pair."""
    setting = Settings.one(tau)
    errors = pauli_errors(physics[None], setting)[0, 0]
    return float(errors[:, _X_AND_Y].sum(axis=1).mean()), pair_errors(physics[None], setting)[0, 0]


def _shortest_code(single: float, pair: Array, risk: float) -> int | None:
    """An even code is worse than the odd one below it, since a tie is a failure. So only odd ones are tried."""
    allowed = risk * (1 + _ROUNDING)
    if single <= allowed and not pair:
        return 1
    errors = np.array([[1 - single, single, 0, 0]])

    def keeps_risk(length: int) -> bool:
        return float(excess(errors, pair, length, correctable=length // 2)) <= allowed

    lengths = range(1, limits.CODE_QUBITS.most + 1, 2)
    place = bisect.bisect_right(lengths, False, lo=1, key=keeps_risk)
    return lengths[place] if place < len(lengths) else None


def _shortest_code_by_chernoff(single: float, pair: Array, risk: float) -> int | None:
    """For independent flips, R ≤ exp(−(M′/2)(1 − x)²/(1 + x)), with M′ the length M rounded up to even, x = 2PM/M′."""
    if pair:
        return None
    lengths = np.arange(1, limits.CODE_QUBITS.most + 1)
    even = lengths + lengths % 2
    x = 2 * single * lengths / even
    bound = np.exp(-even / 2 * (1 - x) ** 2 / (1 + x))
    enough = lengths[(x < 1) & (bound <= risk)]
    return int(enough[0]) if len(enough) else None
