"""The likelihood and the risk of one round, for people to read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qec_insitu.errors import warn
from qec_insitu.files.columns import Columns
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, all_syndromes, as_code, syndrome_texts
from qec_insitu.model.likelihood import DETECTABLE, Likelihood
from qec_insitu.model.physics import physics_of
from qec_insitu.model.risk import risk
from qec_insitu.model.settings import Rotation, Settings
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel


@dataclass(frozen=True, repr=False)
class Probabilities(Result):
    """The probability of each syndrome, and the risk of an uncorrectable round."""

    probabilities: dict[str, float]
    risk: float

    @property
    def finding(self) -> str:
        trivial = next(iter(self.probabilities.values()))
        return f"A round is uncorrectable with probability {self.risk:.4g}, and silent with probability {trivial:.4g}."

    def _columns(self) -> Columns:
        return {"syndrome": list(self.probabilities), "probability": list(self.probabilities.values())}

    def _brief(self) -> Columns:
        rows = sorted(self.probabilities.items(), key=lambda row: -float(f"{row[1]:.12g}"))
        return {"syndrome": [s for s, _ in rows], "probability": [f"{p:.8g}" for _, p in rows]}

    def _panels(self) -> list[Panel]:
        from qec_insitu.model.figures import syndrome_panels

        return syndrome_panels(self.probabilities)

    def _fields(self) -> Mapping[str, Any]:
        return {"probabilities": self.probabilities, "risk": self.risk}


def probs(
    code: Code | str, channel: Channel | str, *, tau: float | None = None, omega_c: Rotation = 0.0, exact: bool = False
) -> Probabilities:
    """The analytic likelihood of one round. `exact` keeps the channel's coherences; the risk is always the twirl's.

    >>> from qec_insitu import BitFlip
    >>> round(probs("repetition:3", BitFlip(omega=1, gamma=0.01), tau=0.718).probabilities["00"], 8)
    0.65164947
    """
    code, channel = as_code(code), as_channel(channel)
    likelihood, physics = Likelihood(code, channel, exact), physics_of(channel, code.qubits)
    settings = Settings.one(tau, omega_c).acting_on(channel, code.qubits)
    table = likelihood.table(physics[None], settings)[0, 0]
    (chi2,), largest = likelihood.twirl_distance(physics, settings)
    if chi2 > 1e-12:
        warn(
            f"the Pauli twirl is off by up to {largest:.2g} in a syndrome's probability here, which shows after about "
            f"{DETECTABLE / chi2:.2g} rounds. --exact keeps the coherences."
        )
    texts = syndrome_texts(all_syndromes(len(code.stabilizers)))
    return Probabilities(
        dict(zip(texts, table.tolist(), strict=True)), float(risk(code, physics[None], settings)[0, 0])
    )
