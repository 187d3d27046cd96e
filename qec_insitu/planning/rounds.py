"""Planning: how long a round may be, how large a code, and which controls reveal the channel."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError
from qec_insitu.estimate.optimize import design
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.files.columns import Columns, to_columns, to_rows, write_table
from qec_insitu.files.outputs import PathLike
from qec_insitu.model.channels import RATES, TURNS, Channel, Term, as_channel
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import is_timed, physics_of
from qec_insitu.model.qubit import pair_errors, pauli_errors
from qec_insitu.model.risk import excess
from qec_insitu.model.risk import risk as round_risk
from qec_insitu.model.settings import Settings
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """Round lengths and code sizes that keep a risk, and controls that identify the channel."""

    risk: float
    longest_round: float
    """Infinite if no round is too long, and 0 if none is short enough."""
    longest_round_cancelled: float
    """With the rotation cancelled."""
    tau: float
    """The round length at which codes are sized."""
    shortest_code: int | None
    """The length of the shortest repetition code that keeps the risk of bit flips."""
    shortest_code_chernoff: int | None
    settings: Sequence[Mapping[str, float]]
    """Controls that identify the channel. `sample` takes them as `controls`."""
    hidden: Sequence[str]
    """What no control can reveal."""
    _curves: Columns

    @property
    def finding(self) -> str:
        if not 0 < self.longest_round < math.inf:
            return f"{'Every' if self.longest_round else 'No'} round length keeps the risk within {self.risk:g}."
        found = f"Rounds up to {self.longest_round:.6g} keep the risk within {self.risk:g}"
        gain = self.longest_round_cancelled / self.longest_round
        more = f"; cancelling the rotation allows {self.longest_round_cancelled:.6g}, {gain:.3g} times as long"
        return found + ("; cancelling the rotation allows any length" if gain == math.inf else more * (gain > 1)) + "."

    @property
    def notes(self) -> tuple[str, ...]:
        size, bound = (f"length {n}" if n else "none" for n in (self.shortest_code, self.shortest_code_chernoff))
        return (
            *(
                ["The settings above identify the channel, whatever their risk. --out saves them for sample."]
                if self.settings
                else []
            ),
            *(f"No control can reveal {direction}." for direction in self.hidden),
            f"The shortest repetition code that keeps the mean bit flips within that risk at tau={self.tau:.6g}: "
            f"{size}; by the Chernoff bound, "
            f"{bound}.",
        )

    def write_settings(self, path: PathLike) -> None:
        write_table(path, self._columns() | {"format_version": [limits.FORMAT_VERSION] * len(self.settings)})

    def _columns(self) -> Columns:
        return to_columns(self.settings)

    def _panels(self) -> list[Panel]:
        from qec_insitu.planning.figures import plan_panels

        return plan_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def plan(code: Code | str, channel: Channel | str, *, risk: float = 0.05, tau: float | None = None) -> Plan:
    """Plans for a channel whose values are known or guessed. Codes are sized at `tau`, by default the longest round.

    >>> from qec_insitu import BitFlip
    >>> round(plan("repetition:3", BitFlip(omega=1, gamma=0.01), risk=0.05).longest_round, 6)
    0.721735
    """
    code, channel = as_code(code), as_channel(channel)
    if not 0 < risk < 1:
        raise InputError(f"risk must be between 0 and 1, not {risk}.")
    if tau is not None and not 0 < tau < math.inf:
        raise InputError(f"tau must be above 0, not {tau}.")
    physics = physics_of(channel, code.qubits)
    cancelled = physics.copy()
    cancelled[:, TURNS] = 0
    longest, longer = longest_round(code, physics, risk), longest_round(code, cancelled, risk)
    tau = tau or (longest if 0 < longest < math.inf else 1.0)
    space = ChannelSpace(type(channel)(), code.qubits, Settings.one(tau))
    count = 2 * len(space.names) + 2 if is_timed(channel) else 1
    chosen, hidden = design.choose(Likelihood(code, channel), space, space.points(physics[None])[0], tau, count=count)
    lengths = np.geomspace(tau / 10, 3 * max(tau, longer if longer < math.inf else 0), 300)
    curves = {"tau": lengths, "risk": risk_at(code, physics, lengths), "cancelled": risk_at(code, cancelled, lengths)}
    return Plan(
        risk, longest, longer, tau, *_shortest_codes(physics, tau, risk), to_rows(chosen.columns()), hidden, curves
    )


def risk_at(code: Code, physics: Array, tau: Array) -> Array:
    return np.asarray(round_risk(code, physics[None], Settings(tau, np.zeros((len(tau), 1, 3))))[0])


def longest_round(code: Code, physics: Array, risk: float) -> float:
    """The first length at which the risk is reached. A rotation may bring it back down later; that is of no use."""
    rates = [*physics[:, RATES].ravel(), physics[0, Term.PAIR_RATE], *abs(physics[:, TURNS]).ravel()]
    fastest, slowest = max(rates) or 1.0, min((rate for rate in rates if rate), default=1.0)
    lengths = np.append(0, np.geomspace(1e-9 / fastest, 100 / slowest, 3000))
    beyond = risk_at(code, physics, lengths) > risk
    if not beyond.any() or beyond[0]:
        return 0.0 if beyond[0] else math.inf
    first = beyond.argmax()
    return float(
        brentq(lambda t: risk_at(code, physics, np.array([t]))[0] - risk, *lengths[first - 1 : first + 1], xtol=1e-300)
    )


def _shortest_codes(physics: Array, tau: float, risk: float) -> tuple[int | None, int | None]:
    """Exactly, and by the paper's bound. Both count the errors that such a code sees, X and Y, at their mean."""
    setting, allowed = Settings.one(tau), risk * (1 + 1e-9)
    flip = float(pauli_errors(physics[None], setting)[0, 0, :, 1:3].sum(axis=1).mean())
    errors, pair = np.array([[1 - flip, flip, 0, 0]]), pair_errors(physics[None], setting)[0, 0]
    lengths = np.arange(1, limits.CODE_QUBITS.most + 1)
    odd = lengths[::2].tolist()  # An even code is worse than the odd one below it, since a tie is a failure.
    place = (
        0
        if flip <= allowed and not pair
        else bisect.bisect(odd, False, 1, key=lambda n: float(excess(errors, pair, n, n // 2)) <= allowed)
    )
    # R ≤ exp(−(M′/2)(1 − x)²/(1 + x)), with M′ the length rounded up to even, and x = 2PM/M′.
    even = lengths + lengths % 2
    x = 2 * flip * lengths / even
    bounded = lengths[(x < 1) & (np.exp(-even / 2 * (1 - x) ** 2 / (1 + x)) <= risk) & (not pair)]
    return odd[place] if place < len(odd) else None, int(bounded[0]) if len(bounded) else None
