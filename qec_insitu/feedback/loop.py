"""The closed loop: a strategy picks the controls, a device gives a syndrome, and the posterior takes it in."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qec_insitu import parallel
from qec_insitu.errors import whole
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.feedback.strategies import Strategy, as_strategy
from qec_insitu.model.settings import Rotation, Settings
from qec_insitu.simulate.devices import Device

if TYPE_CHECKING:
    import pandas as pd


def steps(
    device: Device, posterior: Belief, strategy: Strategy, rounds: int, rng: np.random.Generator
) -> Iterator[tuple[float, Rotation, str]]:
    for _ in range(rounds):
        tau, omega_c = strategy.choose(posterior, rng)
        syndrome = device.round(tau, omega_c)
        posterior.update(syndrome, tau=tau, omega_c=omega_c)
        yield tau, omega_c, syndrome


def as_settings(taus: Sequence[float], rotations: Sequence[Rotation]) -> Settings:
    if all(type(rotation) is float for rotation in rotations):
        return Settings.from_columns({"tau": taus, "omega_c": rotations}, 1)
    return Settings.join(list(map(Settings.one, taus, rotations)))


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
    """Steers one device, real or simulated. It updates `posterior` as it goes, and returns the rounds as records.

    `risk` is what `budget` may spend a round. `tau` is the round's length, or the longest if the strategy varies it.
    """
    import pandas as pd

    chosen = as_strategy(strategy, tau, risk)
    rng = np.random.default_rng(parallel.root_seed(seed))
    taus, rotations, syndromes = zip(*steps(device, posterior, chosen, whole("rounds", rounds), rng), strict=True)
    return pd.DataFrame(
        {"syndrome": syndromes, **as_settings(taus, rotations).columns(), "round": np.arange(len(taus))}
    )
