"""The prior of a learned model: each mechanism is what its causes give it, times a factor of its own.

The causes are the errors of the circuit's operations. They tie the heavy mechanisms to the light ones, so that neither
can take the other's share. Without a circuit, a mechanism is its own cause, and has terms in common with those that are
like it or near it. The shots decide how widely the own factors spread, and so how far a mechanism may leave its causes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import stim
from scipy.sparse import csr_array

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import SMALLEST_ATTENUATION
from qec_insitu.dem.mechanisms import PADDING, Mechanisms, membership
from qec_insitu.dem.operations import possible_noise
from qec_insitu.learning.likelihood.cholesky import FrontalCholesky
from qec_insitu.learning.likelihood.parameters import LikelihoodParameters
from qec_insitu.learning.likelihood.posterior import FisherInformation, Preconditioner
from qec_insitu.learning.likelihood.prior import ALL_NOISE, FIRST_SPREAD, OF_KIND, Hierarchy, Term, terms_of
from qec_insitu.learning.moments import Moments
from qec_insitu.learning.pooling import Attenuations

_FIRST_OWN_SPREAD = 0.1
"""Of the mechanisms about their causes, until the shots say otherwise. It rises more readily than it falls."""
_UNPOOLED_WIDTH = 2.0
"""A factor of seven says next to nothing. Without pooling, the prior only settles what the shots leave open."""
_PROBES = 12
"""They give each mechanism's information to within a half, which is enough to choose coordinates by."""


class Causes(NamedTuple):
    """Of one circuit's mechanisms. Circuits share the causes that have the same terms."""

    attenuation: csr_array
    """[mechanism, cause]: what it gives, at the centre of the prior."""
    terms: list[tuple[Term, ...]]
    """[cause]."""

    @classmethod
    def of_operations(cls, circuit: stim.Circuit, mechanisms: Mechanisms, label: Array) -> Causes:
        """For the classes of these mechanisms, in relative units. One whose label is negative is in no class."""
        operations, pattern, _ = possible_noise(circuit)
        by_class = membership(label, label.max() + 1) @ operations.design(mechanisms.detectors) * pattern
        return cls(csr_array(by_class), [terms_of(component) for component in operations.components])

    @classmethod
    def none(cls, mechanisms: int) -> Causes:
        return cls(csr_array((mechanisms, 0)), [])

    @property
    def has_cause(self) -> Array:
        """[mechanism]."""
        return np.asarray(self.attenuation.sum(axis=1) > 0)

    def completed(self, moments: Moments, value: Array) -> Causes:
        """With a cause for each mechanism that has none, and all at the level of these attenuations."""
        has_cause = self.has_cause
        others = np.flatnonzero(~has_cause)
        given = np.maximum(moments.prior[others], SMALLEST_ATTENUATION)
        detectors = moments.mechanisms.detectors[others]
        terms = []
        for members, octave in zip(detectors, np.round(np.log2(given)).tolist(), strict=True):
            sites = moments.layout.site[members[members != PADDING]].tolist()
            near = (Term(site, "site", FIRST_SPREAD) for site in sorted(set(sites)))
            terms.append((ALL_NOISE, Term((len(sites), octave), None, OF_KIND), *near))
        own = csr_array((given, (others, np.arange(len(others)))), (len(value), len(others)))
        parts = [
            part * (value[rows].sum() / max(part.sum(), SMALLEST_ATTENUATION))
            for part, rows in ((self.attenuation, has_cause), (own, ~has_cause))
        ]
        return Causes(csr_array(scipy.sparse.hstack(parts)), self.terms + terms)


class MechanismPrior:
    """Over groups of mechanisms. The parameters are the causes' terms, and then each group's own factor.

    Attributes:
        centre: The prior, and its centre as a point.
    """

    def __init__(self, by_group: csr_array, terms: Sequence[tuple[Term, ...]], own: Sequence[Term]) -> None:
        """by_group[group, cause] is what each cause gives a member. terms[cause] and own[group] are its factors."""
        self._by_group = by_group
        self._terms = terms
        self._own = own
        self.hierarchy = Hierarchy(terms, last=own)
        parts = by_group.tocoo()
        sums = csr_array((np.ones(parts.nnz), (parts.row, np.arange(parts.nnz))), (len(own), parts.nnz))
        loadings = csr_array(scipy.sparse.hstack([self.hierarchy.loadings[parts.col], sums.T]))
        self.centre = replace(self.hierarchy.prior(np.log(parts.data), loadings), sums=sums)

    @classmethod
    def of(cls, circuits: Sequence[Causes], group: Array) -> MechanismPrior:
        """`group` runs through the mechanisms of each circuit in turn."""
        means = csr_array((1 / np.bincount(group)[group], (group, np.arange(len(group)))))
        by_group = csr_array(means @ scipy.sparse.block_diag([each.attenuation for each in circuits], "csr"))
        by_group.eliminate_zeros()
        terms = [own for each in circuits for own in each.terms]
        return cls(by_group, terms, [Term("own", "mechanism", _FIRST_OWN_SPREAD)] * by_group.shape[0])

    @classmethod
    def unpooled(cls, attenuation: Array) -> MechanismPrior:
        by_group = scipy.sparse.diags_array(attenuation, format="csr")
        return cls(by_group, [(ALL_NOISE,)] * len(attenuation), [Term("own", None, _UNPOOLED_WIDTH)] * len(attenuation))

    def with_known(self, is_known: Array, estimate: Attenuations) -> MechanismPrior:
        """With these groups at an estimate of theirs, within its standard error. All three are [group]."""
        if not is_known.any():
            return self
        at_estimate = scipy.sparse.diags_array(estimate.value, format="csc")[:, np.flatnonzero(is_known)]
        by_group = csr_array(scipy.sparse.hstack([self._by_group * ~is_known[:, None], at_estimate]))
        by_group.eliminate_zeros()
        width = np.minimum(estimate.stderr / estimate.value, _UNPOOLED_WIDTH)
        own = [Term("own", None, width[group]) if is_known[group] else term for group, term in enumerate(self._own)]
        return MechanismPrior(by_group, [*self._terms, *[(ALL_NOISE,)] * int(is_known.sum())], own)

    def point_at(self, attenuation: Array) -> LikelihoodParameters:
        """Where the own factors alone give the groups these attenuations."""
        of_terms = self.centre.value[: -len(attenuation)]
        return self.centre.at(np.append(of_terms, np.log(attenuation / self.centre.base)))

    def preconditioner(self, parameters: LikelihoodParameters, information: FisherInformation) -> Preconditioner:
        diagonal = np.mean(information.probe_gradients(_PROBES) ** 2, axis=0)
        return _OwnFactorsEliminated(parameters, diagonal, self.hierarchy.is_shared)


class _OwnFactorsEliminated(Preconditioner):
    """Exact if the shots told of each group by itself, which at low noise they do.

    A term can be traded against the own factors of all its mechanisms, and only the prior resists. So a step in the
    terms takes the own factors along to their best values. What is left is the Schur complement, which is small.
    """

    def __init__(self, parameters: LikelihoodParameters, information: Array, is_shared: Array) -> None:
        """`information` is [parameter]: the diagonal of Fisher's."""
        prior = parameters.prior_precision()
        super().__init__((information + prior) ** -0.5)
        self._terms = slice(len(is_shared))
        self._own = slice(len(is_shared), len(is_shared) + len(parameters.base))
        by_terms = parameters.base_jacobian()[:, self._terms] / parameters.base[:, None]
        determined = (information * self.scale**2)[self._own]
        self._following = csr_array(by_terms * -determined[:, None])
        self._transposed = self._following.T

        scale = prior[self._terms] ** -0.5
        scaled = csr_array(by_terms * scale * np.sqrt(determined * prior[self._own])[:, None])
        precision = csr_array(scaled.T @ scaled + scipy.sparse.eye_array(len(scale)))
        self._of_terms = FrontalCholesky(scale, precision, is_shared)

    def step(self, white: Array) -> Array:
        step = white * self.scale
        step[self._terms] = self._of_terms.step(white[self._terms])
        step[self._own] += self._following @ step[self._terms]
        return np.asarray(step)

    def gradient(self, gradient: Array) -> Array:
        white = gradient * self.scale
        white[self._terms] = self._of_terms.gradient(gradient[self._terms] + self._transposed @ gradient[self._own])
        return np.asarray(white)
