"""A posterior that a lab can feed a round at a time, or a billion rounds at once."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import TrackedBelief, check_posterior
from qec_insitu.channels.estimate.bayes.particles import Cloud, MeanAndSd, modes, resample
from qec_insitu.channels.estimate.bayes.trackers import History, JointTracker, SettingKey, setting_key
from qec_insitu.channels.estimate.optimize.priors import Normal, Prior, Priors, Uniform
from qec_insitu.channels.estimate.optimize.solution import MleSolution
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, space_before_data
from qec_insitu.channels.estimate.result import Fit, FitDetails, PosteriorSample, cancelling_controls
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import Readout, split_readout, with_readout
from qec_insitu.channels.model.settings import Rotation, Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.channels.records.reading import count_records
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import naming_file, refusing_damage, whole
from qec_insitu.files.columns import spare_heading
from qec_insitu.files.json_files import read_json, write_json
from qec_insitu.files.outputs import PathLike


class Posterior(TrackedBelief):
    """A particle posterior over the parameters that `channel` leaves unset.

    Time is in any one unit that you choose: tau is in it, omega and omega_c in radians per that unit, and gamma per
    that unit.

    Args:
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are held fixed.
        priors: By parameter: a `Normal`, a `Uniform`, or text such as "normal:1,0.1". A parameter with none gets a wide
            one, as in `fit`: it suits the first rounds, and widens if later ones are much shorter.
        particles: How many. More are more accurate, and slower.
        drift: The standard deviation by which each rotation rate walks in a round, in radians per unit of time.
        exact: Keep the coherences that the Pauli twirl drops.
        readout: The probability that each bit of a syndrome is misread, or "fit" to estimate it as the parameter
            `readout`. By default it is taken to be 0, and `estimate` says where that assumption matters.
        seed: Makes the results repeatable.

    Raises:
        InputError: The channel leaves nothing to estimate, a prior does not suit it, or there is `drift` and no
            rotation to estimate.

    Examples:
        >>> posterior = Posterior("repetition:3", "flips", priors={"p": "uniform:0,0.5"}, seed=1)
        >>> for syndrome in ["00"] * 73 + ["01", "10", "11"] * 9:
        ...     posterior.update(syndrome)
        >>> round(posterior.mean["p"], 1)
        0.1
    """

    def __init__(
        self,
        code: Code | str,
        channel: Channel | str,
        *,
        priors: Priors | None = None,
        particles: int = 2000,
        drift: float = 0.0,
        exact: bool = False,
        readout: Readout = None,
        seed: int | None = None,
    ) -> None:
        code = as_code(code)
        channel = with_readout(channel, readout, estimable=True)
        space = space_before_data(channel, code.qubits, priors)
        space.check_estimable(drift)
        likelihood = Likelihood(code, channel, exact)
        rng = np.random.default_rng(parallel.root_seed(seed))
        self._joint = JointTracker(likelihood, space, particles, drift, rng)
        self._readout_is_stated = readout is not None
        super().__init__(self._joint)

    @property
    def rounds(self) -> int:
        """How many it has taken in."""
        return self._joint.rounds

    @rounds.setter
    def rounds(self, rounds: int) -> None:
        self._joint.rounds = rounds

    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        """Takes in one round. A round that is refused leaves the posterior as it was.

        Args:
            syndrome: Text of 0 and 1, with a bit for each stabilizer.
            tau: The round's length, in your unit of time. A channel of probabilities alone needs none.
            omega_c: Its counter-rotation, in radians per that unit: one about x, a list by qubit, or rows of (x, y, z).

        Raises:
            InputError: The syndrome or a control is malformed, or the syndrome is impossible under the channel.
        """
        self._joint.update(syndrome, tau, omega_c)

    def update_records(self, records: Table) -> None:
        """Takes in any number of rounds at once. The parameters are taken to be steady during them.

        It warns if the posterior does not fit its rounds, or a prior seems to exclude them.

        Args:
            records: A file or a DataFrame of records.

        Raises:
            InputError: The records are malformed, or impossible under the channel and its priors.
        """
        counts = count_records(records, self.code).acting_on(self.channel, self.code.qubits)
        self._joint.update_counts(counts)
        check_posterior(self._joint)

    def estimate(self) -> Fit:
        """Sums up the posterior as it stands, and tests it against its own rounds.

        It warns if it does not fit them, if a prior seems to exclude them, or if readout error explains them better.
        With `drift`, it does not look into readout error.

        Returns:
            The means, covariance, credible intervals, modes, log evidence and goodness of fit.
            Later rounds do not change it.
        """
        cloud = self._joint.cloud
        sample = PosteriorSample(cloud.points.copy(), cloud.weights.copy(), cloud.log_evidence)
        validation = check_posterior(self._joint)
        identifiable = self._joint.is_identifiable()
        remarks = () if self._readout_is_stated else self._joint.readout_remarks()
        summary = summarize(
            self._joint.space, sample, method="smc", rounds=self.rounds, identifiable=identifiable, remarks=remarks
        )
        return dataclasses.replace(summary, validation=validation)

    def save(self, path: PathLike) -> None:
        """Writes the whole state. After `load`, the same rounds give the same results.

        Args:
            path: The JSON file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        write_json(path, _state_of(self._joint, readout_is_stated=self._readout_is_stated))

    @classmethod
    def load(cls, path: PathLike) -> Posterior:
        """Resumes a saved posterior.

        Args:
            path: A file that `save` wrote.

        Returns:
            The posterior as it was, with the state of its random numbers.

        Raises:
            InputError: The file is no saved posterior, or a later release wrote it.
        """
        state = read_json(Path(path))
        with naming_file(path), refusing_damage(f"{path} is not a saved posterior, or is damaged"):
            limits.check_version(state.get("format_version", limits.FORMAT_VERSION), path)
            priors = {name: _prior_in(fields) for name, fields in state["priors"].items()}
            channel = Channel.parse(state["channel"]["name"], **state["channel"]["values"])
            particles = len(state["cloud"]["weights"])
            code = Code(**state["code"])
            options = state["options"] | {"drift": float(_numbers("drift", state["options"].get("drift", 0), low=0))}
            posterior = cls(code, channel, priors=priors, particles=particles, **options)
            _restore(posterior._joint, state)
        return posterior


# A posterior's whole state as JSON values. The keys are a stored format: files of earlier releases must still open.

_State: TypeAlias = dict[str, Any]

_MOST_ROUNDS = 2**62
"""Counts of rounds are added up in 64 bits."""


def _state_of(tracker: JointTracker, *, readout_is_stated: bool) -> _State:
    space = tracker.space
    cloud = tracker.cloud
    history = tracker.history
    channel, readout = split_readout(space.channel)
    if readout is None and readout_is_stated:
        readout = 0.0  # That leaves no mark on the channel.
    return {
        "format_version": limits.FORMAT_VERSION,
        "code": {"stabilizers": tracker.code.stabilizers, "name": tracker.code.name},
        "channel": {"name": channel.name, "values": channel.values},
        "priors": {name: dataclasses.asdict(prior) for name, prior in zip(space.names, space.priors, strict=True)},
        "options": {"drift": tracker.drift, "exact": tracker.likelihood.exact, "readout": readout},
        "rounds": tracker.rounds,
        "time_unit": tracker.time_unit,
        "unsettled": tracker.unsettled,
        "settings": list(history.settings),
        "cloud": {
            "columns": cloud.columns,
            "weights": cloud.weights,
            "moments": [cloud.moments.mean, cloud.moments.sd],
            "anchor": [cloud.anchor.mean, cloud.anchor.sd],
            "log_evidence": cloud.log_evidence,
        },
        "generator": cloud.rng.bit_generator.state,
        "recent": [[*kind, count] for kind, count in history.singles.items()],
        "whole": history.is_whole,
        "history": None if history.batches is None else _state_of_counts(history.batches),
    }


def _state_of_counts(counts: Counts) -> _State:
    return {
        "settings": {"tau": counts.settings.tau, "omega_c": counts.settings.omega_c},
        "setting": counts.setting,
        "syndromes": counts.syndromes,
        "count": counts.count,
    }


def _prior_in(fields: _State) -> Prior:
    return Normal(**fields) if "sd" in fields else Uniform(**fields)


def _restore(tracker: JointTracker, state: _State) -> None:
    """Brings a fresh tracker of the same setup to the saved state. Raises ValueError for one that none could reach."""
    tracker.rounds = int(_numbers("rounds", whole("rounds", state["rounds"], least=0), 0, _MOST_ROUNDS))
    # Files without these keys come from a release whose defaults all suited rounds of length 1.
    unit = state.get("time_unit", 1.0)
    tracker.time_unit = None if unit is None else float(_numbers("time_unit", unit, 1 / limits.LARGEST_NUMBER))
    tracker.unsettled = [name for name in tracker.space.names if name in state.get("unsettled", ())]
    _restore_cloud(tracker.cloud, state["cloud"])
    tracker.cloud.rng.bit_generator.state = state["generator"]
    _restore_history(tracker.history, state, len(tracker.code.stabilizers))


def _numbers(name: str, values: Any, low: float = -limits.LARGEST_NUMBER, high: float = limits.LARGEST_NUMBER) -> Array:
    numbers = np.array(values, float)
    strays = numbers[~((low <= numbers) & (numbers <= high))]
    if strays.size:
        raise ValueError(f"its {name} must be between {low:g} and {high:g}, not {strays[0]:g}")
    return numbers


def _restore_cloud(cloud: Cloud, state: _State) -> None:
    cloud.columns[...] = _numbers("columns", state["columns"]).reshape(cloud.columns.shape)
    cloud.weights[...] = _numbers("weights", state["weights"], low=0).reshape(cloud.weights.shape)
    if not math.isclose(cloud.weights.sum(), 1):
        raise ValueError(f"its weights add up to {cloud.weights.sum():g}, and not to 1")
    if not cloud.space.valid(cloud.points).all():
        raise ValueError("its columns hold values that the parameters cannot have")
    # Worked out anew, the moments would differ in their last digits, and so would every later control.
    for kept, saved in zip(cloud.moments, _moments_in(state["moments"], cloud), strict=True):
        kept[...] = saved
    cloud.anchor = _moments_in(state.get("anchor", state["moments"]), cloud)
    cloud.log_evidence = float(_numbers("log_evidence", state["log_evidence"]))


def _moments_in(saved: Any, cloud: Cloud) -> MeanAndSd:
    mean, sd = _numbers("moments", saved).reshape(np.shape(cloud.moments))
    return MeanAndSd(mean, _numbers("standard deviations", sd, low=0))


def _restore_history(history: History, state: _State, stabilizers: int) -> None:
    history.settings = {_setting_key_in(*saved) for saved in state["settings"]}
    history.is_whole = bool(state.get("whole", state["recent"] is not None))
    history.singles = {
        (syndrome, *_setting_key_in(tau, omega_c)): whole("a count of rounds", count)
        for syndrome, tau, omega_c, count in state["recent"] or ()
    }
    _numbers("counts", list(history.singles.values()), 0, _MOST_ROUNDS)
    if any(len(syndrome) != stabilizers or syndrome.strip("01") for syndrome, _, _ in history.singles):
        raise ValueError(f"its recent syndromes must each have {stabilizers} bits")
    if state["history"]:
        history.batches = _counts_in(state["history"], stabilizers)
    # These refuse controls that do not suit the channel, which would otherwise show only in a later estimate.
    history.counts()
    if history.settings:
        history.settings_seen()


def _setting_key_in(tau: Any, omega_c: Any) -> SettingKey:
    return setting_key(Settings.one(tau, omega_c)) if isinstance(omega_c, list) else (tau, omega_c)


def _counts_in(state: _State, stabilizers: int) -> Counts:
    tau = np.array(state["settings"]["tau"], float).ravel()
    omega_c = np.array(state["settings"]["omega_c"], float)
    count = _numbers("counts", state["count"], 1, _MOST_ROUNDS).ravel()
    return Counts.of(
        Settings(tau, omega_c.reshape(len(tau), omega_c.shape[1], len("xyz"))),
        _numbers("setting", state["setting"], 0, len(tau) - 1).astype(np.int64).reshape(len(count)),
        _numbers("syndromes", state["syndromes"], 0, 1).astype(np.uint8).reshape(len(count), stabilizers),
        np.array(state["count"], np.int64).ravel(),
    )


# A weighted sample of a posterior, as a result.

_SAME_SOLUTION_SIGMAS = 4
"""A maximum with a particle within this many standard errors of it is part of the posterior."""


def summarize(
    space: ChannelSpace,
    sample: PosteriorSample,
    *,
    method: str,
    rounds: int,
    identifiable: bool,
    remarks: tuple[str, ...] = (),
    solution: MleSolution | None = None,
) -> Fit:
    """The values are the posterior's means. The controls cancel its heaviest mode, since a mean may lie between two."""
    mean = sample.weights @ sample.points
    deviations = sample.points - mean
    covariance = deviations.T * sample.weights @ deviations

    equal_points = sample.points[resample(sample.weights, offset=0.5)]
    groups = sorted(modes(equal_points), key=len, reverse=True)
    centres = [equal_points[members].mean(axis=0) for members in groups]
    weight = spare_heading("weight", space.names)
    alternatives = []
    if len(groups) > 1:
        alternatives = [
            space.named(centre) | {weight: len(members) / len(equal_points)}
            for centre, members in zip(centres, groups, strict=True)
        ]
        remarks = (f"The posterior has {len(groups)} modes, and the values are means over them all.", *remarks)
    if solution is not None and (excluded := _excluded_aliases(solution, equal_points)):
        alternatives += [space.named(point) | {weight: 0.0} for point in excluded]
        remarks = (*remarks, f"Solutions of {weight} 0 fit the data as well. Only the priors rule them out.")

    details = FitDetails(space=space, values=mean, covariance=covariance, remarks=remarks, sample=sample)
    return Fit(
        details,
        method=method,
        rounds=rounds,
        identifiable=identifiable,
        alternatives=alternatives,
        priors=space.prior_texts(),
        log_evidence=sample.log_evidence,
        controls=cancelling_controls(space, centres[0]),
    )


def _excluded_aliases(solution: MleSolution, particles: Array) -> list[Array]:
    """Among several maxima that the data cannot choose between, those that the priors have left with no particle."""
    aliases = [solution.point, *solution.alternatives] if len(solution.alternatives) else []
    reach = _SAME_SOLUTION_SIGMAS * solution.stderr
    return [point for point in aliases if not (abs(particles - point) <= reach).all(axis=1).any()]
