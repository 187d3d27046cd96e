"""A posterior's whole state as JSON values. The keys are a stored format: files of earlier releases must still open."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qec_insitu import limits
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.joint_tracker import JointTracker
from qec_insitu.channels.estimate.bayes.particles import Cloud, Moments
from qec_insitu.channels.estimate.bayes.past import Past, SettingKey, setting_key
from qec_insitu.channels.estimate.optimize.priors import Normal, Prior, Uniform
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.model.readout import split_readout
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.errors import whole
from qec_insitu.files.outputs import PathLike

State: TypeAlias = dict[str, Any]

_MOST_ROUNDS = 2**62
"""Counts of rounds are added up in 64 bits."""


def state_of(tracker: JointTracker, *, readout_is_stated: bool) -> State:
    space = tracker.space
    cloud = tracker.cloud
    past = tracker.past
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
        "settings": list(past.settings),
        "cloud": {
            "columns": cloud.columns,
            "weights": cloud.weights,
            "moments": [cloud.moments.mean, cloud.moments.sd],
            "anchor": [cloud.anchor.mean, cloud.anchor.sd],
            "log_evidence": cloud.log_evidence,
        },
        "generator": cloud.rng.bit_generator.state,
        "recent": [[*kind, count] for kind, count in past.singles.items()],
        "whole": past.is_whole,
        "history": None if past.batches is None else _state_of_counts(past.batches),
    }


def _state_of_counts(counts: Counts) -> State:
    return {
        "settings": {"tau": counts.settings.tau, "omega_c": counts.settings.omega_c},
        "setting": counts.setting,
        "syndromes": counts.syndromes,
        "count": counts.count,
    }


class Setup(NamedTuple):
    """What makes a fresh posterior like the saved one."""

    code: Code
    channel: Channel
    priors: dict[str, Prior]
    particles: int
    options: dict[str, Any]


def setup_in(state: State, path: PathLike) -> Setup:
    limits.check_version(state.get("format_version", limits.FORMAT_VERSION), path)
    return Setup(
        priors={name: _prior_in(fields) for name, fields in state["priors"].items()},
        channel=Channel.parse(state["channel"]["name"], **state["channel"]["values"]),
        particles=len(state["cloud"]["weights"]),
        code=Code(**state["code"]),
        options=state["options"] | {"drift": float(_numbers("drift", state["options"].get("drift", 0), low=0))},
    )


def _prior_in(fields: State) -> Prior:
    return Normal(**fields) if "sd" in fields else Uniform(**fields)


def restore(tracker: JointTracker, state: State) -> None:
    """Brings a fresh tracker of the same setup to the saved state. Raises ValueError for one that none could reach."""
    tracker.rounds = int(_numbers("rounds", whole("rounds", state["rounds"], least=0), 0, _MOST_ROUNDS))
    # Files without these keys come from a release whose defaults all suited rounds of length 1.
    unit = state.get("time_unit", 1.0)
    tracker.time_unit = None if unit is None else float(_numbers("time_unit", unit, 1 / limits.LARGEST_NUMBER))
    tracker.unsettled = [name for name in tracker.space.names if name in state.get("unsettled", ())]
    _restore_cloud(tracker.cloud, state["cloud"])
    tracker.cloud.rng.bit_generator.state = state["generator"]
    _restore_past(tracker.past, state, len(tracker.code.stabilizers))


def _numbers(name: str, values: Any, low: float = -limits.LARGEST_NUMBER, high: float = limits.LARGEST_NUMBER) -> Array:
    numbers = np.array(values, float)
    strays = numbers[~((low <= numbers) & (numbers <= high))]
    if strays.size:
        raise ValueError(f"its {name} must be between {low:g} and {high:g}, not {strays[0]:g}")
    return numbers


def _restore_cloud(cloud: Cloud, state: State) -> None:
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


def _moments_in(saved: Any, cloud: Cloud) -> Moments:
    mean, sd = _numbers("moments", saved).reshape(np.shape(cloud.moments))
    return Moments(mean, _numbers("standard deviations", sd, low=0))


def _restore_past(past: Past, state: State, stabilizers: int) -> None:
    past.settings = {_setting_key_in(*saved) for saved in state["settings"]}
    past.is_whole = bool(state.get("whole", state["recent"] is not None))
    past.singles = {
        (syndrome, *_setting_key_in(tau, omega_c)): whole("a count of rounds", count)
        for syndrome, tau, omega_c, count in state["recent"] or ()
    }
    _numbers("counts", list(past.singles.values()), 0, _MOST_ROUNDS)
    if any(len(syndrome) != stabilizers or syndrome.strip("01") for syndrome, _, _ in past.singles):
        raise ValueError(f"its recent syndromes must each have {stabilizers} bits")
    if state["history"]:
        past.batches = _counts_in(state["history"], stabilizers)
    # These refuse controls that do not suit the channel, which would otherwise show only in a later estimate.
    past.counts()
    if past.settings:
        past.settings_seen()


def _setting_key_in(tau: Any, omega_c: Any) -> SettingKey:
    return setting_key(Settings.one(tau, omega_c)) if isinstance(omega_c, list) else (tau, omega_c)


def _counts_in(state: State, stabilizers: int) -> Counts:
    tau = np.array(state["settings"]["tau"], float).ravel()
    omega_c = np.array(state["settings"]["omega_c"], float)
    count = _numbers("counts", state["count"], 1, _MOST_ROUNDS).ravel()
    return Counts.of(
        Settings(tau, omega_c.reshape(len(tau), omega_c.shape[1], len("xyz"))),
        _numbers("setting", state["setting"], 0, len(tau) - 1).astype(np.int64).reshape(len(count)),
        _numbers("syndromes", state["syndromes"], 0, 1).astype(np.uint8).reshape(len(count), stabilizers),
        np.array(state["count"], np.int64).ravel(),
    )
