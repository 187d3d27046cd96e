"""Runs the closed loop on many simulated devices, and sums up what was learned and what it cost."""

import numpy as np

from qec_insitu import parallel
from qec_insitu.errors import InputError, warn, whole
from qec_insitu.estimate.optimize.channel_space import UNIT_ROUND, ChannelSpace
from qec_insitu.estimate.optimize.priors import Normal, Prior, Priors, Uniform
from qec_insitu.feedback.control_runs import ControlRuns
from qec_insitu.feedback.curves import error_curves, survival_curves
from qec_insitu.feedback.risk_budget import RiskBudget
from qec_insitu.feedback.simulation import DEVICES, Run, Simulation
from qec_insitu.feedback.strategies import Strategy, as_strategy
from qec_insitu.model.channels import Channel, Term, as_channel, terms_of
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.physics import has_pairs, physics_of

_MOST_VALUES_KEPT = 3 * 10**7
"""240 MB. Every round is reported, unless the curves of all the runs would take more."""
_OVERSPENT = 1.5
"""A mean risk of this many times the risk budget is taken for more than the error of the strategy's approximations."""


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
        risk: For "budget": the chance of an uncorrectable error that a round may have. By default 0.0025.
        tau: For a named strategy: the round's length, or the longest if the strategy varies it. By default 0.718, or
            at most 100.
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are the devices' true ones, which the loop is not
            told. The rest are drawn from the priors for each device.
        priors: By parameter: a `Normal`, a `Uniform`, or its text. By default a rotation rate has "normal:1,0.1", any
            other rate "normal:0.01,0.001", and a probability "uniform:0,0.1".
        per_qubit: Give each qubit its own parameters and counter-rotation.
        drift: The standard deviation by which each rotation rate walks in a round. The loop is told it.
        method: "smc" for our own particles, or "qinfer" for QInfer's.
        device: "likelihood" draws syndromes from the likelihood, and "circuit" runs the code's Stim circuit.
        particles: How many the posterior has, or with `per_qubit` each qubit.
        seed: Makes the result repeatable.
        workers: How many workers run the devices, or an executor, or None for a worker on each core.

    Returns:
        The squared errors and the chance of survival against the round, and the mean risk.

    Raises:
        InputError: A name is unknown, `risk` or `tau` does not suit the strategy, a prior does not suit the channel, or
            `per_qubit` is asked of QInfer or of a channel with pairs.

    Examples:
        >>> result = control("budget", risk=0.01, rounds=200, runs=3, particles=200, seed=1)
        >>> round(result.mean_risk, 2)
        0.01
    """
    code = as_code(code)
    truth = as_channel(channel)
    _check_engines(method, device, per_qubit, truth)
    all_priors = {name: _default_prior(term) for name, term in terms_of(truth).items()} | dict(priors or {})
    all_unset = type(truth)()
    space = ChannelSpace(all_unset, code.qubits, UNIT_ROUND, all_priors, per_qubit)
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
        strategy=as_strategy(strategy, tau, risk),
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
        **error_curves(space.names, np.array([run.squared_errors for run in results])),
        **survival_curves(np.array([run.survival for run in results])),
    }
    mean_risk = float(np.mean([run.mean_risk for run in results]))
    if isinstance(simulation.strategy, RiskBudget) and mean_risk > _OVERSPENT * simulation.strategy.risk:
        warn(f"the mean risk of {mean_risk:.2g} is beyond the budget. Are the true values within the priors?")
    return ControlRuns(
        curves,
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
    if per_qubit and has_pairs(channel):
        raise InputError(f"controls per qubit need a channel of single-qubit errors, and {channel.name} has pairs.")
    if per_qubit and method == "qinfer":
        raise InputError("controls per qubit need the method smc: QInfer keeps one cloud for all parameters.")


def _default_prior(term: Term) -> Prior:
    """The paper's."""
    if term.is_rotation:
        return Normal(1, 0.1)
    if term.is_probability:
        return Uniform(0, 0.1)
    return Normal(0.01, 0.001)


def _run_all(simulation: Simulation, runs: int, root_seed: int, workers: parallel.Workers) -> list[Run]:
    tasks = ((parallel.chunk_seed(root_seed, index),) for index in range(runs))
    results = []
    with parallel.progress("steering", runs * simulation.rounds, "rounds") as advance:
        for run in parallel.run(simulation.run, tasks, workers):
            results.append(run)
            advance(simulation.rounds)
    return results
