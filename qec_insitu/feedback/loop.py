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
    """Each round's tau, omega_c and syndrome, after the posterior has taken it in. A plain tuple is the quickest."""
    for _ in range(rounds):
        tau, omega_c = strategy.choose(posterior, rng)
        syndrome = device.round(tau, omega_c)
        posterior.update(syndrome, tau=tau, omega_c=omega_c)
        yield tau, omega_c, syndrome


def as_settings(taus: Sequence[float], rotations: Sequence[Rotation]) -> Settings:
    """A setting for each round. Plain numbers are converted all at once, which is far quicker."""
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
    """Steers one device, real or simulated, and updates `posterior` as it goes.

    Args:
        device: Anything with the method `round(tau, omega_c)` of a `Device`.
        posterior: The running estimate, such as a `Posterior`.
        strategy: A `Strategy`, or the name of one: "none", "unitary", "tau", "unitary_tau" or "budget".
        rounds: How many to run.
        risk: For "budget": the chance of an uncorrectable error that a round may have. By default 0.0025.
        tau: For a named strategy: the round's length in the device's unit of time, or the longest if the strategy
            varies it. By default 0.718, or at most 100.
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

    chosen = as_strategy(strategy, tau, risk)
    rng = np.random.default_rng(parallel.root_seed(seed))
    loop = steps(device, posterior, chosen, whole("rounds", rounds), rng)
    taus, rotations, syndromes = zip(*loop, strict=True)
    controls = as_settings(taus, rotations).columns()
    return pd.DataFrame({"syndrome": syndromes, **controls, "round": np.arange(len(taus))})
