"""Runs the closed loop on many simulated devices, and sums up what was learned and what it cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.trackers import unstated
from qec_insitu.channels.estimate.optimize.priors import Normal, Prior, Priors, Uniform, priors_in_words
from qec_insitu.channels.estimate.optimize.space import implied_unit, space_before_data, unit_of_values
from qec_insitu.channels.feedback.simulation import DEVICES, LoopRun, Simulation
from qec_insitu.channels.feedback.strategies import GAMMA_PRIOR, OMEGA_PRIOR, RiskBudget, Strategy, as_strategy
from qec_insitu.channels.model.channels import Channel, Term, as_channel, has_pairs, physics_of, terms_of
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.readout import has_readout
from qec_insitu.errors import InputError, listing, warn, whole
from qec_insitu.files.columns import Columns
from qec_insitu.progress import progress
from qec_insitu.report.numbers import Z95
from qec_insitu.report.result import Panel, Result

_ROWS_IN_JSON = 60
ROWS_IN_FIGURES = 250


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ControlRuns(Result):
    """What a strategy learned, and what it cost.

    `to_frame()` has, against the `round`, the median and the quartiles of each parameter's squared error (NAME_median,
    NAME_q1 and NAME_q3), and the probability of no uncorrectable error so far (`survival`) with its 95% interval.

    Attributes:
        strategy: Its name.
        runs: How many devices were simulated.
        rounds: How many rounds each ran.
        median_squared_error: Of each parameter's posterior mean after the last round, over the devices.
        mean_risk: The probability of an uncorrectable error in a round, averaged over the rounds and the devices.
        priors: As text, by parameter.
        failures: How the loop failed, if it did: it overspent its risk budget, or its posteriors missed the truth.
    """

    _curves: Columns = field(kw_only=False)
    _family_of: Mapping[str, str] = field(kw_only=False)
    failures: tuple[str, ...]
    strategy: str
    runs: int
    rounds: int
    median_squared_error: dict[str, float]
    mean_risk: float
    priors: dict[str, str]

    @property
    def finding(self) -> str:
        """The first parameter's error and the mean risk, in one sentence. A failure comes first."""
        failed = f"The loop failed: {', and '.join(self.failures)}. " if self.failures else ""
        name, error = next(iter(self.median_squared_error.items()))
        return (
            f"{failed}After {self.rounds:,} rounds of the strategy {self.strategy}, the median squared error of "
            f"{name} over {self.runs:,} devices is {error:.2g}, at a mean risk of {self.mean_risk:.2g} per round."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The probability of surviving all the rounds, and the priors."""
        survival, low, high = map(self._last, ("survival", "survival_low", "survival_high"))
        return (
            f"The probability of no uncorrectable error in all the rounds is {survival:.2g} ({low:.2g} to {high:.2g}).",
            f"Priors: {priors_in_words(self.priors)}.",
        )

    def _last(self, column: str) -> float:
        return float(self._curves[column][-1])

    def _columns(self) -> Columns:
        return self._curves

    def _brief(self) -> Columns:
        names = list(self.median_squared_error)
        return {
            "parameter": names,
            "median squared error": [self._last(f"{name}_median") for name in names],
            "lower quartile": [self._last(f"{name}_q1") for name in names],
            "upper quartile": [self._last(f"{name}_q3") for name in names],
        }

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.figures import control_panels

        return control_panels(thinned(self._curves, ROWS_IN_FIGURES), self._family_of)

    def _fields(self) -> Mapping[str, Any]:
        return {
            "strategy": self.strategy,
            "runs": self.runs,
            "rounds": self.rounds,
            "median_squared_error": self.median_squared_error,
            "mean_risk": self.mean_risk,
            "priors": self.priors,
            "failures": self.failures,
            "curves": thinned(self._curves, _ROWS_IN_JSON),
        }


_MOST_VALUES_KEPT = 3 * 10**7
"""240 MB. Every round is reported, unless the curves of all the runs would take more."""
_OVERSPENT = 1.5
"""A mean risk of this many times the risk budget is more than the strategy's approximations and sampling noise."""
_OTHER_UNIT = 100
"""True values that are off the default priors' scale by this factor are taken to be in another unit of time."""
_MISSED_SHARE = 0.05
"""Where the likelihood has many modes, the particles now and then lose the true one. More misses are a failure."""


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
    """Runs the closed loop on simulated devices. The defaults are the paper's setting.

    Time is in any one unit that you choose: tau is in it, omega in radians per that unit, and gamma per that unit.

    Args:
        strategy: A `Strategy`, or the name of one. "none" and "tau" apply no counter-rotation, and "unitary" and
            "unitary_tau" cancel the estimate; those with "tau" draw each round's length at random. "budget" learns the
            most that `risk` allows.
        rounds: How many each device runs.
        runs: How many devices.
        risk: For "budget": the probability of an uncorrectable error that a round may have. By default 0.0025.
        tau: For a named strategy: the round's length, or the longest if the strategy varies it. By default 0.718, or
            at most 100, in a unit that suits the priors: 1/ω or 0.01/γ, whichever is shorter.
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are the devices' true ones, which the loop is not
            told. The rest are drawn from the priors for each device.
        priors: By parameter: a `Normal`, a `Uniform`, or its text. By default a rotation rate has "normal:1,0.1", any
            other rate "normal:0.01,0.001", and a probability "uniform:0,0.1". With a prior on a rotation rate, the
            other defaults scale with it.
        per_qubit: Give each qubit its own parameters and counter-rotation.
        drift: The standard deviation by which each rotation rate walks in a round. The loop is told it.
        method: "smc" for our own particles, or "qinfer" for QInfer's.
        device: "likelihood" draws syndromes from the likelihood, and "circuit" runs the code's Stim circuit.
        particles: How many the posterior has, or with `per_qubit` each qubit.
        seed: Makes the result repeatable.
        workers: How many workers run the devices, or an executor, or None for a worker on each core.

    Returns:
        The squared errors and the probability of survival against the round, and the mean risk.

    Raises:
        InputError: A name is unknown, `risk` or `tau` does not suit the strategy, a prior does not suit the channel,
            `per_qubit` is asked of QInfer or of a channel with pairs, or the true values are in another unit of time
            than the default priors.

    Examples:
        >>> result = control("budget", risk=0.01, rounds=200, runs=3, particles=200, seed=1)
        >>> round(result.mean_risk, 2)
        0.01
    """
    code = as_code(code)
    truth = as_channel(channel)
    _check_engines(method, device, per_qubit, truth)
    all_unset = type(truth)()
    all_priors = _with_defaults(priors or {}, truth, code, per_qubit)
    space = space_before_data(all_unset, code.qubits, all_priors, per_qubit)
    space.check_estimable(drift)
    physics_of(truth, code.qubits)  # Refuses a list of the wrong length here, and not in a worker.
    rounds = whole("rounds", rounds)
    runs = whole("runs", runs)
    root_seed = parallel.root_seed(seed)
    values_per_round = runs * (len(space.names) + 1)
    simulation = Simulation(
        code=code,
        truth=truth,
        space=space,
        priors=all_priors,
        strategy=as_strategy(strategy, tau, risk, implied_unit(space) or 1.0),
        rounds=rounds,
        stride=rounds * values_per_round // _MOST_VALUES_KEPT + 1,
        drift=drift,
        method=method,
        device=device,
        particles=particles,
    )

    results = _run_all(simulation, runs, root_seed, workers)
    curves = {
        "round": np.flatnonzero(simulation.is_reported) + 1,
        **_error_curves(space.names, np.array([run.squared_errors for run in results])),
        **_survival_curves(np.array([run.survival for run in results])),
    }
    mean_risk = float(np.mean([run.mean_risk for run in results]))
    failures = _failures(simulation.strategy, results, mean_risk)
    for failure in failures:
        stated = priors_in_words(space.prior_texts())
        warn(f"{failure}. Are the true values within the priors? Those are {stated}, and --prior changes them.")
    return ControlRuns(
        curves,
        dict(zip(space.names, space.families, strict=True)),
        failures=failures,
        strategy=strategy if isinstance(strategy, str) else type(strategy).__name__,
        runs=runs,
        rounds=rounds,
        median_squared_error={name: float(curves[f"{name}_median"][-1]) for name in space.names},
        mean_risk=mean_risk,
        priors=space.prior_texts(),
    )


def _check_engines(method: str, device: str, per_qubit: bool, channel: Channel) -> None:
    if method not in ("smc", "qinfer") or device not in DEVICES:
        raise InputError(
            f"the method is smc or qinfer, and the device {' or '.join(DEVICES)}; not {method} and {device}."
        )
    if per_qubit and (has_pairs(channel) or has_readout(channel)):
        raise InputError(f"controls per qubit need a channel of single-qubit errors, and {channel.name} has others.")
    if per_qubit and method == "qinfer":
        raise InputError("controls per qubit need the method smc: QInfer keeps one cloud for all parameters.")


def _with_defaults(priors: Priors, truth: Channel, code: Code, per_qubit: bool) -> Priors:
    """The paper's priors for the rest, in the unit of time of those that are stated. The truth must not set them."""
    stated = space_before_data(type(truth)(), code.qubits, priors, per_qubit)
    unit = implied_unit(stated) or 1.0
    true_unit = unit_of_values(truth)
    if (needed := unstated(stated)) and true_unit is not None and true_unit < unit / _OTHER_UNIT:
        raise InputError(
            f"the true values suit rounds of about {true_unit:.1g}, and the default priors rounds of about {unit:.1g}. "
            f"State the priors of {listing(needed)} in your unit of time."
        )
    return {name: _default_prior(term, unit) for name, term in terms_of(truth).items()} | dict(priors)


def _default_prior(term: Term, unit: float) -> Prior:
    if term.is_probability:
        return Uniform(0, 0.1)
    prior = OMEGA_PRIOR if term.is_rotation else GAMMA_PRIOR
    return Normal(prior.mean / unit, prior.sd / unit)


def _failures(strategy: Strategy, results: list[LoopRun], mean_risk: float) -> tuple[str, ...]:
    failures = []
    if isinstance(strategy, RiskBudget) and mean_risk > _OVERSPENT * strategy.risk:
        failures.append(f"the mean risk of {mean_risk:.2g} is beyond the budget of {strategy.risk:g}")
    missed = sum(run.missed for run in results)
    if missed > _MISSED_SHARE * len(results):
        failures.append(f"in {missed:,} of {len(results):,} runs the posterior ended sure of wrong values")
    return tuple(failures)


def _run_all(simulation: Simulation, runs: int, root_seed: int, workers: parallel.Workers) -> list[LoopRun]:
    tasks = ((parallel.chunk_seed(root_seed, index),) for index in range(runs))
    results = []
    with progress("steering", runs * simulation.rounds, "rounds") as advance:
        for run in parallel.run(simulation.run, tasks, workers):
            results.append(run)
            advance(simulation.rounds)
    return results


def _error_curves(names: Sequence[str], squared_errors: Array) -> Columns:
    """Each parameter's median and quartiles over the runs, from squared_errors[run, round, parameter]."""
    median, lower, upper = np.quantile(squared_errors, [0.5, 0.25, 0.75], axis=0)
    columns = {}
    for index, name in enumerate(names):
        columns[f"{name}_median"] = median[:, index]
        columns[f"{name}_q1"] = lower[:, index]
        columns[f"{name}_q3"] = upper[:, index]
    return columns


def _survival_curves(survival: Array) -> Columns:
    """The mean of survival[run, round] over the runs, and its 95% interval."""
    mean = survival.mean(axis=0)
    margin = Z95 * survival.std(axis=0) / np.sqrt(max(len(survival) - 1, 1))
    return {
        "survival": mean,
        "survival_low": np.maximum(mean - margin, 0),
        "survival_high": np.minimum(mean + margin, 1),
    }


def thinned(curves: Columns, most: int) -> Columns:
    """At most `most` of the rows, evenly spaced on a log scale.

    >>> thinned({"round": np.arange(1, 101)}, most=3)
    {'round': array([  1,  10, 100])}
    """
    rows = np.unique(np.geomspace(1, len(curves["round"]), most).round().astype(int)) - 1
    return {name: values[rows] for name, values in curves.items()}
