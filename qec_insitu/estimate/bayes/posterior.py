"""A posterior that a lab can feed a round at a time, or a billion rounds at once."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from qec_insitu import limits, parallel
from qec_insitu.arrays import Array
from qec_insitu.data.records.counts import Counts
from qec_insitu.data.records.reading import count_records
from qec_insitu.data.records.tables import Table
from qec_insitu.errors import InputError, gist, warn
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.estimate.bayes.one_round import OneRound
from qec_insitu.estimate.bayes.particles import Cloud, LogLikelihood
from qec_insitu.estimate.bayes.summary import summarize
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.counts_objective import CountsObjective
from qec_insitu.estimate.optimize.design import information
from qec_insitu.estimate.optimize.priors import Normal, Uniform
from qec_insitu.estimate.optimize.space import Priors
from qec_insitu.estimate.optimize.uncertainty import generic, hidden_directions
from qec_insitu.estimate.results.fit import Fit
from qec_insitu.files.json_files import read_json, write_json
from qec_insitu.files.outputs import PathLike
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.settings import Rotation, Settings

_REMEMBERED = 32
"""The most distinct rounds that `update` keeps for exact moves. Adaptive controls soon pass it."""


class Posterior(Belief):
    """A particle posterior over the parameters that `channel` leaves unset.

    With `drift`, each rotation rate is taken to walk at random by that much a round. A parameter with no prior gets a
    wide one that suits rounds of length 1.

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
        seed: int | None = None,
    ) -> None:
        self.code, self.channel = as_code(code), as_channel(channel)
        self._space = ChannelSpace(self.channel, self.code.qubits, Settings.one(1.0), priors)
        self._space.check(drift)
        self._likelihood, self._drift = Likelihood(self.code, self.channel, exact), drift
        self._cloud = Cloud(self._space, particles, np.random.default_rng(parallel.root_seed(seed)))
        self._round = OneRound(self._likelihood, self._space, len(self._cloud.weights))
        self.rounds = 0
        self._settings: set[tuple[Any, Any]] = set()
        """The first different ones, to say whether they determine the parameters."""
        self._history: Counts | None = None
        self._recent: Counter[tuple[str, float | None, float]] | None = None if drift else Counter()
        """Rounds that are not yet in the history; None once the past is no longer kept."""

    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        """Takes in one round: its syndrome as text, and its controls."""
        cloud = self._cloud
        worn = cloud.weigh(self._round.likelihoods(cloud.columns, syndrome, tau, omega_c))
        self.rounds += 1
        if len(self._settings) < _REMEMBERED:
            plain = isinstance(omega_c, float | int)
            self._settings.add((tau, omega_c) if plain else _key(self._round.setting(tau, omega_c)))
        if self._recent is not None:
            if isinstance(omega_c, float | int) and len(self._recent) <= _REMEMBERED:
                self._recent[syndrome, tau, omega_c] += 1
            else:
                self._recent = self._history = None
        if worn:
            cloud.renew(self._log_density())
        if self._drift:
            cloud.diffuse(self._drift)

    def update_records(self, records: Table) -> None:
        """Takes in any number of rounds at once. The parameters are taken to be steady during them."""
        counts = count_records(records, self.code).acting_on(self.channel, self.code.qubits)
        objective = CountsObjective(self._likelihood, self._space, counts)
        objective.check_possible(self._cloud.points[:: len(self._cloud.weights) // 4])
        self._cloud.temper(objective.log_likelihood, self._log_density())
        self.rounds += counts.rounds
        for index in range(min(len(counts.settings), _REMEMBERED)):
            self._settings.add(_key(counts.settings[index : index + 1]))
        self._warn_of_prior()
        if self._recent is not None:
            self._history = counts if self._history is None else self._history + counts
        if self._drift:
            self._cloud.diffuse(self._drift * math.sqrt(counts.rounds))

    def estimate(self) -> Fit:
        """The current means, covariance, credible intervals, modes and log evidence."""
        cloud = self._cloud
        fit = summarize(self._space, cloud.points.copy(), cloud.weights.copy(), cloud.log_evidence, "smc", self.rounds)
        self._warn_of_prior()
        if not self._settings:
            return dataclasses.replace(fit, identifiable=False)
        space, settings = self._space, Settings.join([self._round.setting(*key) for key in self._settings])
        known = information(self._likelihood, space, generic(space, cloud.moments[0]), settings).sum(axis=0)
        return dataclasses.replace(fit, identifiable=not hidden_directions(known, space.scale).size)

    def save(self, path: PathLike) -> None:
        """Writes the whole state as JSON. After `load`, the same rounds give the same results."""
        cloud, history = self._cloud, self._history
        state = {
            "format_version": limits.FORMAT_VERSION,
            "code": {"stabilizers": self.code.stabilizers, "name": self.code.name},
            "channel": {"name": self.channel.name, "values": self.channel.values},
            "priors": {n: dataclasses.asdict(p) for n, p in zip(self._space.names, self._space.priors, strict=True)},
            "options": {"drift": self._drift, "exact": self._likelihood.exact},
            "rounds": self.rounds,
            "settings": list(self._settings),
            "cloud": {name: getattr(cloud, name) for name in ("columns", "weights", "moments", "log_evidence")},
            "generator": cloud.rng.bit_generator.state,
            "recent": None if self._recent is None else [[*key, count] for key, count in self._recent.items()],
            "history": history and {**vars(history), "settings": vars(history.settings)},
        }
        write_json(path, state)

    @classmethod
    def load(cls, path: PathLike) -> Posterior:
        state = read_json(Path(path))
        try:
            limits.check_version(state.get("format_version", limits.FORMAT_VERSION), path)
            priors = {name: (Normal if "sd" in p else Uniform)(**p) for name, p in state["priors"].items()}
            channel = Channel.parse(state["channel"]["name"], **state["channel"]["values"])
            size = len(state["cloud"]["weights"])
            self = cls(Code(**state["code"]), channel, priors=priors, particles=size, **state["options"])
            for name in ("columns", "weights", "moments"):
                getattr(self._cloud, name)[...] = np.reshape(state["cloud"][name], getattr(self._cloud, name).shape)
            self._cloud.log_evidence = float(state["cloud"]["log_evidence"])
            self.rounds = int(state["rounds"])
            self._cloud.rng.bit_generator.state = state["generator"]
            self._settings = {
                _key(Settings.one(*key)) if isinstance(key[1], list) else tuple(key) for key in state["settings"]
            }
            recent, history = state["recent"], state["history"]
            self._recent = None if recent is None else Counter({(s, tau, w): count for s, tau, w, count in recent})
            if history:
                settings = Settings(**{name: np.array(values, float) for name, values in history["settings"].items()})
                rows = (np.array(history[name], kind) for name, kind in _HISTORY)
                self._history = Counts.of(settings, *rows)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
            raise InputError(f"{path} is not a saved posterior ({gist(error)}).") from None
        return self

    def _log_density(self) -> LogLikelihood | None:
        """Of the posterior so far, if its rounds were kept."""
        if self._recent is None:
            return None
        parts = [] if self._history is None else [self._history]
        for (syndrome, tau, omega_c), count in self._recent.items():
            setting, bits = self._round.setting(tau, omega_c), self._round.bits(syndrome)
            parts.append(Counts(setting, np.zeros(1, int), bits, np.array([count])))
        if not parts:
            return self._space.log_prior
        return CountsObjective(self._likelihood, self._space, Counts.total(parts)).log_posterior

    def _warn_of_prior(self) -> None:
        """Data that the prior excludes press the particles against its edge, or far into its tail."""
        space = self._space
        for name, prior, mean, sd, *bounds in zip(
            space.names, space.priors, *self._moments, space.low, space.high, strict=True
        ):
            low, high = prior._range
            margin = min(2 * sd, (high - low) / 20) * (sd < (high - low) / 50)
            if (mean < low + margin and low > bounds[0]) or (mean > high - margin and high < bounds[1]):
                warn(f"the prior {name}={prior} seems to exclude the data: the posterior is pressed against its edge.")

    @property
    def _moments(self) -> Array:
        return self._cloud.moments

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(rng.choice(self._cloud.points, count, p=self._cloud.weights))


def _key(setting: Settings) -> tuple[float, tuple[tuple[float, ...], ...]]:
    return float(setting.tau[0]), tuple(map(tuple, setting.omega_c[0].tolist()))


_HISTORY = (("setting", np.int64), ("syndromes", np.uint8), ("count", np.int64))
