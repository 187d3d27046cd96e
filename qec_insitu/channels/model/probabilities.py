"""The likelihood and the risk of one round, for people to read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qec_insitu.channels.model.channels import Channel, physics_of
from qec_insitu.channels.model.codes import Code, all_syndromes, as_code, syndrome_texts
from qec_insitu.channels.model.likelihood import DETECTABLE, Likelihood
from qec_insitu.channels.model.readout import with_readout
from qec_insitu.channels.model.risk import risk
from qec_insitu.channels.model.settings import Rotation, Settings
from qec_insitu.errors import warn
from qec_insitu.files.columns import Columns
from qec_insitu.report.result import Panel, Result

_NEGLIGIBLE_CHI2 = 1e-12
"""A χ² per round below this gets no warning: it would take some 10¹³ rounds to show."""


@dataclass(frozen=True, repr=False)
class Probabilities(Result):
    """The probability of each syndrome, and the risk of an uncorrectable round.

    Attributes:
        probabilities: For each syndrome, as text and in counting order, its probability.
        risk: The probability that more qubits err in a round than the code is sure to correct.
    """

    probabilities: dict[str, float]
    risk: float

    @property
    def finding(self) -> str:
        """The result in one sentence."""
        silent = next(iter(self.probabilities.values()))
        return f"A round is uncorrectable with probability {self.risk:.4g}, and silent with probability {silent:.4g}."

    def _columns(self) -> Columns:
        return {"syndrome": list(self.probabilities), "probability": list(self.probabilities.values())}

    def _brief(self) -> Columns:
        # Rounded, so that probabilities that differ only in their last bits keep their syndromes' order.
        rounded = {syndrome: float(f"{p:.12g}") for syndrome, p in self.probabilities.items()}
        likeliest = sorted(rounded, key=lambda syndrome: -rounded[syndrome])
        return {"syndrome": likeliest, "probability": [f"{self.probabilities[s]:.8g}" for s in likeliest]}

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.figures import syndrome_panels

        return syndrome_panels(self.probabilities)

    def _fields(self) -> Mapping[str, Any]:
        return {"probabilities": self.probabilities, "risk": self.risk}


def probs(
    code: Code | str,
    channel: Channel | str,
    *,
    tau: float | None = None,
    omega_c: Rotation = 0.0,
    exact: bool = False,
    readout: float = 0.0,
) -> Probabilities:
    """Works out the likelihood of one round, and its risk.

    Args:
        code: The code, or its name.
        channel: The channel, or its name. A parameter that is not set is 0.
        tau: The round's length, in any one unit of time. Only a channel that depends on it needs it.
        omega_c: The counter-rotation, in radians per unit of time: a number or a list by qubit, about x; or rows of
            (x, y, z), one for all qubits or one for each.
        exact: Whether to keep the channel's coherences, instead of its Pauli twirl. The risk is always the twirl's.
        readout: The probability that each bit of the syndrome is misread. The risk counts only the qubits' errors.

    Returns:
        The probability of each syndrome, and the risk.

    Raises:
        InputError: `tau` is needed and missing, a list does not fit the code's qubits, or the code is too large to
            list its syndromes, to find its distance or to be exact.

    Examples:
        >>> from qec_insitu import BitFlip
        >>> round(probs("repetition:3", BitFlip(omega=1, gamma=0.01), tau=0.718).probabilities["00"], 8)
        0.65164947
    """
    code = as_code(code)
    channel = with_readout(channel, readout)
    likelihood = Likelihood(code, channel, exact)
    physics = physics_of(channel, code.qubits)
    setting = Settings.one(tau, omega_c).acting_on(channel, code.qubits)
    table = likelihood.table(physics[None], setting)[0, 0]

    (chi2,), largest = likelihood.twirl_distance(physics, setting)
    if chi2 > _NEGLIGIBLE_CHI2:
        warn(
            f"the Pauli twirl is off by up to {largest:.2g} in a syndrome's probability here, which shows after about "
            f"{DETECTABLE / chi2:.2g} rounds. --exact keeps the coherences."
        )

    syndromes = syndrome_texts(all_syndromes(len(code.stabilizers)))
    probabilities = dict(zip(syndromes, table.tolist(), strict=True))
    return Probabilities(probabilities, float(risk(code, physics[None], setting)[0, 0]))
