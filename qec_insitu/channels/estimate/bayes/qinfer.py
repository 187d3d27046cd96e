"""Our likelihoods and priors in the forms that QInfer takes, and its updater in place of our own.

QInfer is AGPL and optional, so no other module imports it.
"""

import types
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.belief import Tracker
from qec_insitu.channels.estimate.bayes.one_round import OneRound
from qec_insitu.channels.estimate.bayes.particles import (
    Cloud,
    MeanAndSd,
    check_some_survive,
    particle_count,
    tempering_step,
)
from qec_insitu.channels.estimate.optimize.objective import CountsObjective
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.space import ChannelSpace, space_before_data
from qec_insitu.channels.estimate.result import PosteriorSample
from qec_insitu.channels.model.channels import Channel, as_channel, rotation_axes
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Rotation, Settings
from qec_insitu.errors import InputError

# QInfer 1.0 uses names that NumPy and SciPy have since removed. It gets them back, and no other code sees them.


def _import_qinfer() -> Any:
    try:
        with _lending_cumtrapz(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of each optional package of its own.
            import qinfer
    except ImportError:
        raise InputError(
            'this needs QInfer, an extra. In a clone of qec-insitu, run: pip install ".[qinfer]"'
        ) from None
    old_numpy = _with_names(np, int=int, float=float, trapz=np.trapezoid)
    qinfer.domains.np = old_numpy
    qinfer.distributions.np = old_numpy
    qinfer.resamplers.la = _with_names(scipy.linalg, sqrtm=_old_sqrtm)
    return qinfer


@contextmanager
def _lending_cumtrapz() -> Iterator[None]:
    """QInfer imports it by name, so SciPy itself must have it for that moment."""
    was_missing = not hasattr(scipy.integrate, "cumtrapz")
    vars(scipy.integrate).setdefault("cumtrapz", scipy.integrate.cumulative_trapezoid)
    try:
        yield
    finally:
        if was_missing:
            del vars(scipy.integrate)["cumtrapz"]


def _with_names(module: types.ModuleType, **extras: Any) -> types.ModuleType:
    """A view of a module with some names added."""
    view = types.ModuleType(module.__name__)
    vars(view).update(extras, __getattr__=lambda name: getattr(module, name))
    return view


def _old_sqrtm(covariance: Array, disp: bool) -> tuple[Array, float]:
    """The square root and its error, as QInfer expects of `sqrtm`. It stays real for a singular matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T, 0.0


qinfer = _import_qinfer()
FiniteOutcomeModel: Any = qinfer.FiniteOutcomeModel
Distribution: Any = qinfer.Distribution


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


# The model and the prior.


class QInferModel(FiniteOutcomeModel):
    """Any code and channel as a `qinfer.Model`, for QInfer's updaters, heuristics and plots.

    Its parameters are those that the channel leaves unset. An outcome is the syndrome read as a binary number.
    An experiment has the fields `tau` and `omega_c`, and with a rotation about y or z `omega_cy` and `omega_cz` too.
    tau is in any one unit of time, and the counter-rotations in radians per that unit.

    Args:
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are held fixed.
        exact: Keep the coherences that the Pauli twirl drops.

    Raises:
        InputError: The code or the channel is unknown, or the code is too large for `exact`.

    Examples:
        >>> QInferModel("repetition:3", "bitflip").modelparam_names
        ['omega', 'gamma']
    """

    def __init__(self, code: Code | str, channel: Channel | str, *, exact: bool = False) -> None:
        self._likelihood = Likelihood(as_code(code), as_channel(channel), exact)
        self._space = space_before_data(self._likelihood.channel, self._likelihood.code.qubits)
        self._latest_round: dict[int, OneRound] = {}
        super().__init__()

    @property
    def n_modelparams(self) -> int:
        """How many parameters the channel leaves unset."""
        return len(self._space.names)

    @property
    def modelparam_names(self) -> list[str]:
        """Their names, in the order of a model's columns."""
        return list(self._space.names)

    @property
    def expparams_dtype(self) -> list[tuple[str, str]]:
        """The fields of an experiment."""
        names = ["tau", "omega_c"]
        if any(axis > 0 for axis in rotation_axes(self._space.channel)):
            names += ["omega_cy", "omega_cz"]
        return [(name, "float") for name in names]

    @property
    def is_n_outcomes_constant(self) -> bool:
        """True: every experiment has the same syndromes."""
        return True

    def n_outcomes(self, expparams: Any) -> int:
        """Counts the syndromes.

        Args:
            expparams: The experiments, which make no difference.

        Returns:
            Two to the power of the number of stabilizers.
        """
        return 1 << len(self._likelihood.code.stabilizers)

    def are_models_valid(self, modelparams: Array) -> Array:
        """Says which models are physically possible.

        Args:
            modelparams: [model, parameter].

        Returns:
            [model]: whether its rates and probabilities are within their bounds.
        """
        return self._space.valid(modelparams)

    def likelihood(self, outcomes: Any, modelparams: Array, expparams: Array) -> Array:
        """The probabilities of syndromes.

        Args:
            outcomes: Syndromes, each read as a binary number.
            modelparams: [model, parameter].
            expparams: [experiment], with the fields of `expparams_dtype`.

        Returns:
            [outcome, model, experiment].

        Raises:
            InputError: An outcome is no syndrome of this code, or a control is out of range.
        """
        super().likelihood(outcomes, modelparams, expparams)  # QInfer counts the calls.
        one_round = self._one_round_for(len(modelparams))
        columns = np.ascontiguousarray(modelparams.T, float)
        width = len(self._likelihood.code.stabilizers)
        experiments = expparams[[name for name, _ in self.expparams_dtype]].tolist()
        table = np.empty((np.size(outcomes), len(modelparams), len(expparams)))
        for row, outcome in enumerate(np.ravel(outcomes).tolist()):
            syndrome = format(int(outcome), f"0{width}b")
            for place, (tau, *rotation) in enumerate(experiments):
                omega_c: Rotation = rotation[0] if len(rotation) == 1 else [rotation]
                table[row, :, place] = one_round.likelihoods(columns, syndrome, tau, omega_c)
        return table

    def prior(self, priors: Priors | None = None, *, tau: float | None = None, seed: int | None = None) -> Any:
        """Makes a prior for QInfer's updaters.

        Args:
            priors: By parameter: a `Normal`, a `Uniform`, or text such as "normal:1,0.1". A parameter with none gets a
                wide one that suits rounds of length `tau`.
            tau: A typical round's length, in your unit of time. By default, what the other priors imply, or 1.
            seed: Makes its samples repeatable.

        Returns:
            A `qinfer.Distribution` of this model's parameters.

        Raises:
            InputError: A prior is malformed, or is on no parameter of this model.
        """
        space = space_before_data(self._space.channel, self._likelihood.code.qubits, priors, unit=tau)
        return PriorDistribution(space, np.random.default_rng(seed))

    def _one_round_for(self, models: int) -> OneRound:
        """Its buffers suit one number of models, so the latest is kept."""
        if models not in self._latest_round:
            self._latest_round = {models: OneRound(self._likelihood, self._space, models)}
        return self._latest_round[models]


class PriorDistribution(Distribution):
    """A space's priors."""

    def __init__(self, space: ChannelSpace, rng: np.random.Generator) -> None:
        self._space = space
        self._rng = rng

    @property
    def n_rvs(self) -> int:
        return len(self._space.names)

    def sample(self, n: int = 1) -> Array:
        return self._space.draw(n, self._rng)


# The updater: a round at a time, or for all the counts at once.


class QInferTracker(Tracker):
    """QInfer's own updater and resampler. Run it within `seeded`."""

    def __init__(self, code: Code, channel: Channel, priors: Priors, particles: int, drift: float, seed: int) -> None:
        super().__init__(code, space_before_data(channel, code.qubits, priors), drift)
        model = QInferModel(code, channel)
        self._fields = model.expparams_dtype
        self._updater = qinfer.SMCUpdater(model, particle_count(particles), model.prior(priors, seed=seed))
        self._cached_moments: MeanAndSd | None = None

    def update(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        rotation = [omega_c, 0, 0] if isinstance(omega_c, float) else Settings.one(tau, omega_c).omega_c[0, 0]
        controls = (tau, *rotation)[: len(self._fields)]
        self._updater.update(int(syndrome, 2), np.array([controls], self._fields))
        if self.drift:
            points = self._updater.particle_locations
            points += self.drift * self.space.is_rotation * np.random.standard_normal(points.shape)
        self._cached_moments = None

    def moments(self) -> MeanAndSd:
        if self._cached_moments is None:
            variance = abs(np.diag(self._updater.est_covariance_mtx()))  # Rounding can make it negative.
            self._cached_moments = MeanAndSd(mean=self._updater.est_mean(), sd=np.sqrt(variance))
        return self._cached_moments

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self._updater.sample(count))


def sample_with_qinfer(objective: CountsObjective, particles: int, seed: int) -> PosteriorSample:
    """QInfer's weights are linear, and survive only a small power of the likelihood at a time."""
    space = objective.space
    rng = np.random.default_rng(seed)
    model = _GivenLikelihoods(objective)
    cloud = Cloud(space, particles, rng)
    power_left = 1.0
    log_evidence = 0.0

    def log_density_so_far(points: Array) -> Array:
        return space.log_prior(points) + (1 - power_left) * objective.log_likelihood(points)

    def resampler(_model: Any, weights: Array, points: Array, **_options: Any) -> tuple[Array, Array]:
        """QInfer's default, Liu and West's, drops modes and biases the evidence over its many steps."""
        cloud.place(points, weights)
        cloud.renew(log_density_so_far)
        return cloud.weights.copy(), cloud.points.copy()

    with seeded(seed):
        updater = qinfer.SMCUpdater(model, len(cloud.weights), PriorDistribution(space, rng), resampler=resampler)
        while power_left > 0:
            logs = objective.log_likelihood(updater.particle_locations)
            check_some_survive(logs)
            step = tempering_step(np.log(updater.particle_weights), logs, most=power_left)
            power_left -= step
            # The largest likelihood is scaled to 1, and that factor goes straight into the evidence.
            model.likelihoods = np.exp(step * (logs - logs.max()))
            updater.update(0, np.zeros(1, model.expparams_dtype), check_for_resample=False)
            log_evidence += step * logs.max() + np.log(np.ravel(updater.normalization_record[-1])[0])
            if power_left > 0:
                updater.resample()
    return PosteriorSample(updater.particle_locations, updater.particle_weights, float(log_evidence))


class _GivenLikelihoods(QInferModel):
    """A model of one datum, whose likelihoods[particle] the caller sets before each update."""

    def __init__(self, objective: CountsObjective) -> None:
        super().__init__(objective.likelihood.code, objective.space.channel)
        self._space = objective.space
        self.likelihoods = np.empty(0)

    def n_outcomes(self, expparams: Any) -> int:
        return 1

    def likelihood(self, outcomes: Any, modelparams: Array, expparams: Array) -> Array:
        return self.likelihoods[None, :, None]
