"""QInfer as an engine. It is AGPL and optional, so this module alone imports it."""

import types
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError
from qec_insitu.estimate.bayes.belief import Belief
from qec_insitu.estimate.bayes.one_round import OneRound
from qec_insitu.estimate.bayes.particles import Cloud, particle_count, tempering_step
from qec_insitu.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.estimate.optimize.counts_objective import CountsObjective, ImpossibleData
from qec_insitu.estimate.optimize.space import Priors
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import rotation_axes
from qec_insitu.model.settings import Rotation, Settings


def _view(module: types.ModuleType, **extras: Any) -> types.ModuleType:
    """A module with some names added, for QInfer's eyes only."""
    view = types.ModuleType(module.__name__)
    vars(view).update(extras, __getattr__=lambda name: getattr(module, name))
    return view


def _import_qinfer() -> Any:
    """QInfer 1.0 uses names that NumPy and SciPy have since removed. No other code sees them come back."""
    missing = not hasattr(scipy.integrate, "cumtrapz")
    vars(scipy.integrate).setdefault("cumtrapz", scipy.integrate.cumulative_trapezoid)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of each optional package of its own.
            import qinfer
    except ImportError:
        raise InputError(
            'this needs QInfer, an extra. In a clone of qec-insitu, run: pip install ".[qinfer]"'
        ) from None
    finally:
        if missing:
            del vars(scipy.integrate)["cumtrapz"]
    qinfer.domains.np = qinfer.distributions.np = _view(np, int=int, float=float, trapz=np.trapezoid)
    qinfer.resamplers.la = _view(scipy.linalg, sqrtm=lambda matrix, disp: (_root(matrix), 0.0))
    return qinfer


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


qinfer = _import_qinfer()
_Model: Any = qinfer.FiniteOutcomeModel
_Distribution: Any = qinfer.Distribution


class QInferModel(_Model):
    """Any code and channel as a `qinfer.Model`, for QInfer's updaters, heuristics and plots.

    Its parameters are those that the channel leaves unset. An outcome is the syndrome read as a binary number.
    An experiment has the fields `tau` and `omega_c`, and with a rotation about y or z `omega_cy` and `omega_cz` too.
    """

    def __init__(self, code: Code | str, channel: Channel | str, *, exact: bool = False) -> None:
        self._likelihood = Likelihood(as_code(code), as_channel(channel), exact)
        self._space = ChannelSpace(self._likelihood.channel, self._likelihood.code.qubits, Settings.one(1.0))
        self._rounds: dict[int, OneRound] = {}
        super().__init__()

    @property
    def n_modelparams(self) -> int:
        return len(self._space.names)

    @property
    def modelparam_names(self) -> list[str]:
        return list(self._space.names)

    @property
    def expparams_dtype(self) -> list[tuple[str, str]]:
        others = ["omega_cy", "omega_cz"] if any(rotation_axes(self._space.channel)) else []
        return [(name, "float") for name in ("tau", "omega_c", *others)]

    @property
    def is_n_outcomes_constant(self) -> bool:
        return True

    def n_outcomes(self, expparams: Any) -> int:
        return 1 << len(self._likelihood.code.stabilizers)

    def are_models_valid(self, modelparams: Array) -> Array:
        return self._space.valid(modelparams)

    def likelihood(self, outcomes: Any, modelparams: Array, expparams: Array) -> Array:
        """[outcome, model, experiment]."""
        super().likelihood(outcomes, modelparams, expparams)
        if len(modelparams) not in self._rounds:
            self._rounds = {len(modelparams): OneRound(self._likelihood, self._space, len(modelparams))}
        one = self._rounds[len(modelparams)]
        columns = np.ascontiguousarray(modelparams.T, float)
        table = np.empty((np.size(outcomes), len(modelparams), len(expparams)))
        for row, outcome in enumerate(np.ravel(outcomes).tolist()):
            syndrome = format(int(outcome), f"0{len(self._likelihood.code.stabilizers)}b")
            for column, (tau, *rotation) in enumerate(expparams[[name for name, _ in self.expparams_dtype]].tolist()):
                table[row, :, column] = one.likelihoods(
                    columns, syndrome, tau, [rotation] if rotation[1:] else rotation[0]
                )
        return table

    def prior(self, priors: Priors | None = None, *, seed: int | None = None) -> Any:
        """A `qinfer.Distribution` of this model's parameters."""
        space = ChannelSpace(self._space.channel, self._likelihood.code.qubits, self._space.settings, priors)
        return _Prior(space, np.random.default_rng(seed))


class _Prior(_Distribution):
    def __init__(self, space: ChannelSpace, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng

    @property
    def n_rvs(self) -> int:
        return len(self._space.names)

    def sample(self, n: int = 1) -> Array:
        return self._space.draw(n, self._rng)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """QInfer draws from NumPy's global state. This lends it a seeded one, and gives the user's back."""
    state = np.random.get_state()
    np.random.seed(seed % 2**32)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qinfer.ApproximationWarning)
            yield
    finally:
        np.random.set_state(state)


class QInferPosterior(Belief):
    """QInfer's own updater, a round at a time. Run it within `seeded`."""

    def __init__(self, code: Code, channel: Channel, priors: Priors, particles: int, drift: float, seed: int) -> None:
        self.code, self.channel, model = code, channel, QInferModel(code, channel)
        self._space, self._drift, self._fields = model._space, drift, model.expparams_dtype
        self._updater = qinfer.SMCUpdater(model, particle_count(particles), model.prior(priors, seed=seed))
        self._known: Array | None = None

    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        rotation = [omega_c, 0, 0] if isinstance(omega_c, float) else Settings.one(tau, omega_c).omega_c[0, 0]
        self._updater.update(int(syndrome, 2), np.array([(tau, *rotation[: len(self._fields) - 1])], self._fields))
        if self._drift:
            points = self._updater.particle_locations
            points += self._drift * self._space.turns * np.random.standard_normal(points.shape)
        self._known = None

    @property
    def _moments(self) -> Array:
        if self._known is None:
            self._known = np.array(
                [self._updater.est_mean(), np.sqrt(abs(np.diag(self._updater.est_covariance_mtx())))]
            )
        return self._known

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self._updater.sample(count))


class _Fraction(QInferModel):
    """A fraction of all the counts as one datum, whose likelihoods the caller has worked out and scaled."""

    def __init__(self, objective: CountsObjective) -> None:
        super().__init__(objective.likelihood.code, objective.likelihood.channel)
        self._space, self.values = objective.space, np.empty(0)
        self._Q = np.ones(self.n_modelparams)

    def likelihood(self, outcomes: Any, modelparams: Array, expparams: Array) -> Array:
        return self.values[None, :, None]


def sample_posterior(objective: CountsObjective, particles: int, seed: int) -> tuple[Array, Array, float]:
    """Points, weights and the log evidence. Linear weights survive only a small share of the counts at a time."""
    model, rng = _Fraction(objective), np.random.default_rng(seed)
    cloud, left, log_evidence = Cloud(objective.space, particles, rng), 1.0, 0.0

    def resampler(_: Any, weights: Array, points: Array, **__: Any) -> tuple[Array, Array]:
        """QInfer's default, Liu and West's, drops modes and biases the evidence over so many steps."""
        cloud.place(points, weights)
        cloud.renew(lambda x: objective.space.log_prior(x) + (1 - left) * objective.log_likelihood(x))
        return cloud.weights.copy(), cloud.points.copy()

    with seeded(seed):
        updater = qinfer.SMCUpdater(model, len(cloud.weights), _Prior(objective.space, rng), resampler=resampler)
        while left > 0:
            logs = objective.log_likelihood(updater.particle_locations)
            if not np.isfinite(logs).any():
                raise ImpossibleData(
                    "the data are impossible everywhere in the prior. Widen it, or choose another channel."
                )
            step = tempering_step(np.log(updater.particle_weights), logs, left, keep=0.5)
            model.values, left = np.exp(step * (logs - logs.max())), left - step
            updater.update(0, np.zeros(1, model.expparams_dtype), check_for_resample=False)
            log_evidence += step * logs.max() + np.log(np.ravel(updater.normalization_record[-1])[0])
            if left > 0:
                updater.resample()
    return updater.particle_locations, updater.particle_weights, float(log_evidence)
