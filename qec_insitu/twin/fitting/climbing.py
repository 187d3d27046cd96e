"""The climb to a twin's likeliest parameters, by L-BFGS."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from qec_insitu.arrays import Array
from qec_insitu.twin.fitting.information import Information, lucks
from qec_insitu.twin.fitting.likelihood import Likelihood
from qec_insitu.twin.fitting.model import Model

_SCALE_PROBES = 4
"""The parameters' scales need be right only to a factor of two."""
_WHITENING_PROBES = 6
_REACH = 1.5
"""A rough climb moves no logarithm or log odds further. A new chain would overshoot, to where it has no slopes."""
_SETTLED = 0.05
"""The climb ends once no slope, per standard error, is above this."""


def log_posterior(model: Model, likelihood: Likelihood, counts: Array) -> tuple[float, Array]:
    """And its gradient."""
    height, slopes = likelihood.slopes(model.base, model.chains, counts)
    of_prior, gradient = model.prior()
    return height + of_prior, gradient + slopes @ model.jacobian()


def roughly_climbed(model: Model, likelihood: Likelihood, counts: Array, steps: int) -> Model:
    """With each parameter scaled by itself, which is quick to work out. It suits a model that is far from the top."""
    probes = [likelihood.slopes(model.base, model.chains, counts, luck)[1] for luck in lucks(counts, _SCALE_PROBES)]
    scale = (np.mean((probes @ model.jacobian()) ** 2, axis=0) + model.width.vector() ** -2) ** -0.5
    bounds = scipy.optimize.Bounds(-_REACH / scale, _REACH / scale)
    return _climbed(model, likelihood, counts, steps, scale.__mul__, scale.__mul__, bounds)


def climbed(model: Model, likelihood: Likelihood, counts: Array, steps: int) -> Model:
    """With the parameters whitened, which follows the long valleys in which a chain trades with independent errors."""
    whitening = Information(model, likelihood, counts, _WHITENING_PROBES).whitening()
    return _climbed(model, likelihood, counts, steps, whitening.step, whitening.gradient)


def _climbed(
    model: Model,
    likelihood: Likelihood,
    counts: Array,
    steps: int,
    to_step: Callable[[Array], Array],
    to_slopes: Callable[[Array], Array],
    bounds: scipy.optimize.Bounds | None = None,
) -> Model:
    origin = model.point.vector()

    def cost(point: Array) -> tuple[float, Array]:
        height, gradient = log_posterior(model.at(origin + to_step(point)), likelihood, counts)
        return -height, -to_slopes(gradient)

    options = {"maxfun": steps, "maxiter": steps, "gtol": _SETTLED, "ftol": 0, "maxcor": 20}
    found = scipy.optimize.minimize(
        cost, np.zeros(len(origin)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return model.at(origin + to_step(found.x))
