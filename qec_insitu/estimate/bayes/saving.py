"""A posterior's whole state as JSON values. The keys are a stored format: files of earlier releases must still open."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qec_insitu import limits
from qec_insitu.data.records.counts import Counts
from qec_insitu.errors import InputError, gist
from qec_insitu.estimate.bayes.joint_tracker import JointTracker
from qec_insitu.estimate.bayes.particles import Cloud, Moments
from qec_insitu.estimate.bayes.past import Past, SettingKey, setting_key
from qec_insitu.estimate.optimize.priors import Normal, Prior, Uniform
from qec_insitu.files.outputs import PathLike
from qec_insitu.model.channels import Channel
from qec_insitu.model.codes import Code
from qec_insitu.model.readout import split_readout
from qec_insitu.model.settings import Settings

State: TypeAlias = dict[str, Any]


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


@contextmanager
def refusing_damage(path: PathLike) -> Iterator[None]:
    """Turns whatever a state of the wrong shape causes into one clear error."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is not a saved posterior ({gist(error)}).") from None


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
        options=state["options"],
    )


def _prior_in(fields: State) -> Prior:
    return Normal(**fields) if "sd" in fields else Uniform(**fields)


def restore(tracker: JointTracker, state: State) -> None:
    """Brings a fresh tracker of the same setup to the saved state."""
    tracker.rounds = int(state["rounds"])
    # Files without these keys come from a release whose defaults all suited rounds of length 1.
    time_unit = state.get("time_unit", 1.0)
    tracker.time_unit = None if time_unit is None else float(time_unit)
    tracker.unsettled = [name for name in tracker.space.names if name in state.get("unsettled", ())]
    _restore_cloud(tracker.cloud, state["cloud"])
    tracker.cloud.rng.bit_generator.state = state["generator"]
    _restore_past(tracker.past, state)


def _restore_cloud(cloud: Cloud, state: State) -> None:
    cloud.columns[...] = np.reshape(state["columns"], cloud.columns.shape)
    cloud.weights[...] = np.reshape(state["weights"], cloud.weights.shape)
    # Worked out anew, the moments would differ in their last digits, and so would every later control.
    mean, sd = np.reshape(state["moments"], np.shape(cloud.moments))
    cloud.moments.mean[...] = mean
    cloud.moments.sd[...] = sd
    cloud.anchor = Moments(*np.array(state.get("anchor", [mean, sd]), float).reshape(np.shape(cloud.moments)))
    cloud.log_evidence = float(state["log_evidence"])


def _restore_past(past: Past, state: State) -> None:
    past.settings = {_setting_key_in(*saved) for saved in state["settings"]}
    past.is_whole = bool(state.get("whole", state["recent"] is not None))
    past.singles = {
        (syndrome, *_setting_key_in(tau, omega_c)): count for syndrome, tau, omega_c, count in state["recent"] or ()
    }
    if state["history"]:
        past.batches = _counts_in(state["history"])


def _setting_key_in(tau: Any, omega_c: Any) -> SettingKey:
    return setting_key(Settings.one(tau, omega_c)) if isinstance(omega_c, list) else (tau, omega_c)


def _counts_in(state: State) -> Counts:
    return Counts.of(
        Settings(**{name: np.array(values, float) for name, values in state["settings"].items()}),
        np.array(state["setting"], np.int64),
        np.array(state["syndromes"], np.uint8),
        np.array(state["count"], np.int64),
    )
