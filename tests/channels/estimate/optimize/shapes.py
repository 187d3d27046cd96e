"""Objectives whose maxima and widths are known in closed form."""

import numpy as np
from scipy.special import xlogy

from qec_insitu.channels.estimate.optimize.objective import Derivatives, Objective
from qec_insitu.channels.estimate.optimize.space import ParameterSpace
from qec_insitu.channels.model.channels import Term
from qec_insitu.channels.model.settings import Settings

FREE, POSITIVE, PROBABILITY = Term.TURN_X, Term.RATE_X, Term.FLIP_X


def space_of(*terms, priors=None):
    """Parameters a, b, ... whose scale is 1, and whose rotations have the period π."""
    return ParameterSpace("abc"[: len(terms)], terms, priors, Settings.one(1.0))


class Quadratic(Objective):
    def __init__(self, space, centre, information):
        self.space = space
        self.centre = np.array(centre, float)
        self.information = np.array(information, float)

    def log_likelihood(self, points):
        offset = points - self.centre
        return -np.einsum("pk,kl,pl->p", offset, self.information, offset) / 2

    def derivatives(self, points):
        return Derivatives(
            (self.centre - points) @ self.information, np.repeat(self.information[None], len(points), axis=0)
        )


class Ripples(Objective):
    """100 cos 4(a − 0.2) + tilt × a: maxima that are π/2 apart, with the curvature 1600."""

    def __init__(self, tilt=0.0, priors=None):
        self.space = space_of(FREE, priors=priors)
        self.tilt = tilt

    def log_likelihood(self, points):
        return 100 * np.cos(4 * (points[:, 0] - 0.2)) + self.tilt * points[:, 0]

    def derivatives(self, points):
        return Derivatives(self.tilt - 400 * np.sin(4 * (points - 0.2)), np.full((len(points), 1, 1), 1600.0))


class Binomial(Objective):
    def __init__(self, hits, trials):
        self.space = space_of(PROBABILITY)
        self.hits = hits
        self.trials = trials

    def log_likelihood(self, points):
        return xlogy(self.hits, points[:, 0]) + xlogy(self.trials - self.hits, 1 - points[:, 0])

    def derivatives(self, points):
        p = np.clip(points, 1e-12, 1 - 1e-12)
        return Derivatives((self.hits - self.trials * p) / (p * (1 - p)), (self.trials / (p * (1 - p)))[..., None])
