"""Runs the closed loop on many simulated devices, and sums up what was learned and what it cost."""

import copy
import itertools
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.errors import InputError, warn, whole
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.estimate.bayes.posterior import Posterior
from qec_insitu.estimate.bayes.qubit_posteriors import QubitPosteriors
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.priors import Normal, Uniform
from qec_insitu.estimate.optimize.space import Priors
from qec_insitu.feedback.loop import as_settings, steps
from qec_insitu.feedback.risk_budget import RiskBudget
from qec_insitu.feedback.strategies import Strategy, as_strategy
from qec_insitu.files.columns import Columns
from qec_insitu.model.channels import TURNS, Channel, as_channel, terms_of, with_values
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.physics import has_pairs, physics_of
from qec_insitu.model.risk import risk as round_risk
from qec_insitu.model.settings import Settings
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel
from qec_insitu.simulate.devices import CircuitDevice, LikelihoodDevice, true_physics

DEVICES = {"likelihood": LikelihoodDevice, "circuit": CircuitDevice}
_KEPT_VALUES = 3 * 10**7
_PIECE = 4096


@dataclass(frozen=True, repr=False, eq=False)
class ControlRuns(Result):
    """Against the round: each squared error's median and quartiles, and the chance of no uncorrectable error."""

    strategy: str
    runs: int
    rounds: int
    median_squared_error: dict[str, float]
    """After the last round."""
    mean_risk: float
    priors: dict[str, str]
    _curves: Columns

    @property
    def finding(self) -> str:
        name, error = next(iter(self.median_squared_error.items()))
        return (
            f"After {self.rounds:,} rounds of the strategy {self.strategy}, the median squared error of {name} over "
            f"{self.runs:,} devices is {error:.2g}, at a mean risk of {self.mean_risk:.2g} a round."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        survival, low, high = (self._curves[f"survival{part}"][-1] for part in ("", "_low", "_high"))
        return (f"The chance of no uncorrectable error in all the rounds is {survival:.2g} ({low:.2g} to {high:.2g}).",)

    def _columns(self) -> Columns:
        return self._curves

    def _brief(self) -> Columns:
        parts = {"median squared error": "median", "lower quartile": "q1", "upper quartile": "q3"}
        names = list(self.median_squared_error)
        return {"parameter": names} | {
            title: [self._curves[f"{n}_{part}"][-1] for n in names] for title, part in parts.items()
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.feedback.figures import control_panels

        return control_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        names = ("strategy", "runs", "rounds", "median_squared_error", "mean_risk", "priors")
        shown = np.unique(np.geomspace(1, len(self._curves["round"]), 60).round().astype(int)) - 1
        return {n: getattr(self, n) for n in names} | {
            "curves": {n: values[shown] for n, values in self._curves.items()}
        }


def control(
    strategy: Strategy | str = "unitary",
    *,
    rounds: int = 10_000,
    runs: int = 100,
    risk: float | None = None,
    tau: float | None = None,
    code: Code | str = "repetition:3",
    channel: Channel | str = "bitflip",
    priors: Priors | None = None,
    per_qubit: bool = False,
    drift: float = 0.0,
    method: str = "smc",
    device: str = "likelihood",
    particles: int = 2000,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> ControlRuns:
    """The closed loop on `runs` simulated devices. The defaults are the paper's setting.

    Values that `channel` sets are the devices' true ones, which the loop is not told; the rest are drawn from the
    priors. With `per_qubit`, each qubit has its own parameters and counter-rotation.
    """
    code, truth = as_code(code), as_channel(channel)
    if method not in ("smc", "qinfer") or device not in DEVICES:
        raise InputError(
            f"the method is smc or qinfer, and the device {' or '.join(DEVICES)}; not {method} and {device}."
        )
    if per_qubit and has_pairs(truth):
        raise InputError(f"controls per qubit need a channel of single-qubit errors, and {truth.name} has pairs.")
    if per_qubit and method == "qinfer":
        raise InputError("controls per qubit need the method smc: QInfer keeps one cloud for all parameters.")
    defaults = {
        name: Normal(1, 0.1) if term.is_rotation else Uniform(0, 0.1) if term.is_probability else Normal(0.01, 0.001)
        for name, term in terms_of(truth).items()
    }
    stated = {**defaults, **(priors or {})}
    space = ChannelSpace(type(truth)(), code.qubits, Settings.one(1.0), stated, per_qubit)
    space.check(drift)
    physics_of(truth, code.qubits)
    rounds, runs, root = whole("rounds", rounds), whole("runs", runs), parallel.root_seed(seed)
    # Every round is reported, unless that would take too much memory.
    stride = rounds * runs * (len(space.names) + 1) // _KEPT_VALUES + 1
    job = _Job(
        code, truth, space, stated, as_strategy(strategy, tau, risk), rounds, stride, drift, method, device, particles
    )
    results = []
    with parallel.progress("steering", runs * rounds, "rounds") as advance:
        for result in parallel.run(job.run, ((parallel.chunk_seed(root, index),) for index in range(runs)), workers):
            results.append(result)
            advance(rounds)
    errors, survival, risks = map(np.array, zip(*results, strict=True))
    curves: Columns = {"round": np.flatnonzero(job.kept(np.arange(rounds))) + 1}
    for name, quartiles in zip(
        space.names, np.quantile(errors, [0.5, 0.25, 0.75], axis=0).transpose(2, 0, 1), strict=True
    ):
        curves |= {f"{name}_{part}": row for part, row in zip(("median", "q1", "q3"), quartiles, strict=True)}
    mean = survival.mean(axis=0)
    margin = Z95 * survival.std(axis=0) / np.sqrt(max(runs - 1, 1))
    curves |= {
        "survival": mean,
        "survival_low": np.maximum(mean - margin, 0),
        "survival_high": np.minimum(mean + margin, 1),
    }
    if isinstance(job.strategy, RiskBudget) and risks.mean() > 1.5 * job.strategy.risk:
        warn(f"the mean risk of {risks.mean():.2g} is beyond the budget. Are the true values within the priors?")
    return ControlRuns(
        strategy if isinstance(strategy, str) else type(strategy).__name__,
        runs,
        rounds,
        {name: float(curves[f"{name}_median"][-1]) for name in space.names},
        float(risks.mean()),
        space.described(space.priors),
        curves,
    )


@dataclass(frozen=True)
class _Job:
    code: Code
    truth: Channel
    space: ChannelSpace
    priors: Priors
    strategy: Strategy
    rounds: int
    stride: int
    drift: float
    method: str
    device: str
    particles: int

    def kept(self, index: Array) -> Array:
        return np.asarray((self.rounds - 1 - index) % self.stride == 0)

    def run(self, seed: int) -> tuple[Array, Array, float]:
        """One device's squared errors and chance of survival against the round, and its mean risk."""
        rng, space, code = np.random.default_rng(seed), self.space, self.code
        drawn = space.physics(space.draw(1, rng))[0]
        values = {name: drawn[:, term].tolist() for name, term in terms_of(self.truth).items()}
        channel = with_values(self.truth, values | self.truth.values)
        device = DEVICES[self.device](code, channel, drift=self.drift, seed=parallel.chunk_seed(seed, 0))
        errors, risks, start = [], [], true_physics(device)
        context, posterior = self._engine(parallel.chunk_seed(seed, 1))
        loop = steps(device, posterior, copy.deepcopy(self.strategy), self.rounds, rng)
        with context:
            for first, last in parallel.spans(0, self.rounds, _PIECE):
                taus, rotations, means, path = [], [], [], [true_physics(device)]
                for tau, omega_c, _ in itertools.islice(loop, last - first):
                    taus.append(tau)
                    rotations.append(omega_c)
                    means.append(posterior._moments[0].tolist())
                    if self.drift:
                        path.append(true_physics(device))
                physics = np.array(path[:-1] or path)
                felt = as_settings(taus, rotations).acting_on(channel, code.qubits)
                # A rotation that has walked away is the first one with its control moved back.
                moved = Settings(felt.tau, felt.omega_c - (physics - start)[..., TURNS])
                risks.append(round_risk(code, start[None], moved)[0])
                errors.append(((np.array(means) - space.points(physics)) ** 2)[self.kept(np.arange(first, last))])
        risk = np.concatenate(risks)
        return np.concatenate(errors), np.cumprod(1 - risk)[self.kept(np.arange(self.rounds))], float(risk.mean())

    def _engine(self, seed: int) -> tuple[AbstractContextManager[None], Belief]:
        code, channel = self.code, self.space.channel
        if self.method == "qinfer":
            from qec_insitu.estimate.bayes.qinfer import QInferPosterior, seeded

            return seeded(seed), QInferPosterior(code, channel, self.priors, self.particles, self.drift, seed)
        if self.space.per_qubit:
            return nullcontext(), QubitPosteriors(code, channel, self.priors, self.particles, self.drift, seed)
        return nullcontext(), Posterior(
            code, channel, priors=self.priors, particles=self.particles, drift=self.drift, seed=seed
        )
