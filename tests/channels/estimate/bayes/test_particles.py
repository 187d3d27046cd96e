import numpy as np
import pytest
from scipy.special import betaln, xlogy
from scipy.stats import beta, norm

from qec_insitu.channels.estimate.bayes.particles import Cloud, effective_share, modes, resample, tempering_step
from qec_insitu.channels.estimate.optimize.objective import ImpossibleData
from tests.channels.estimate.optimize.shapes import FREE, PROBABILITY, space_of

PARTICLES = 4000
# Four standard errors, when half of the particles are effective.
MEAN_SIGMAS = 4 / np.sqrt(PARTICLES / 2)
SD_SHARE = MEAN_SIGMAS / np.sqrt(2)
# A step that halves the effective particles adds 1/PARTICLES to the variance of the log evidence; there are at most 16.
LOG_EVIDENCE = 4 * np.sqrt(16 / PARTICLES)


def cloud_of(term, prior, seed):
    return Cloud(space_of(term, priors={"a": prior}), PARTICLES, np.random.default_rng(seed))


def binomial(hits, misses):
    def log_likelihood(points):
        p = np.clip(points[:, 0], 0, 1)
        return xlogy(hits, p) + xlogy(misses, 1 - p)

    return log_likelihood


def has_moments_of(cloud, law):
    (mean,), (sd,) = cloud.moments
    return abs(mean - law.mean()) < MEAN_SIGMAS * law.std() and abs(sd / law.std() - 1) < SD_SHARE


@pytest.mark.parametrize(("hits", "misses"), [(3, 7), (30_000, 970_000)])
def test_tempering_gives_the_beta_posterior_and_its_evidence(hits, misses):
    cloud = cloud_of(PROBABILITY, "uniform:0,1", seed=1)
    cloud.temper(binomial(hits, misses), cloud.space.log_prior)
    assert has_moments_of(cloud, beta(hits + 1, misses + 1))
    assert not has_moments_of(cloud, beta(2 * hits + 1, 2 * misses + 1))  # The data, counted twice.
    assert cloud.log_evidence == pytest.approx(betaln(hits + 1, misses + 1), abs=LOG_EVIDENCE)


def test_a_prior_half_as_wide_doubles_the_evidence():
    cloud = cloud_of(PROBABILITY, "uniform:0,0.5", seed=2)
    cloud.temper(binomial(100, 900), cloud.space.log_prior)
    assert cloud.log_evidence == pytest.approx(betaln(101, 901) + np.log(2), abs=LOG_EVIDENCE)
    assert cloud.log_evidence != pytest.approx(betaln(101, 901), abs=LOG_EVIDENCE)


def test_a_gaussian_prior_pulls_a_gaussian_likelihood():
    cloud = cloud_of(FREE, "normal:0,1", seed=3)
    cloud.temper(lambda points: norm.logpdf(2, points[:, 0], 0.5), cloud.space.log_prior)
    assert has_moments_of(cloud, norm(1.6, np.sqrt(0.2)))
    assert not has_moments_of(cloud, norm(2, 0.5))  # Without the prior.
    assert cloud.log_evidence == pytest.approx(norm.logpdf(2, 0, np.sqrt(1.25)), abs=LOG_EVIDENCE)


def test_weighing_equals_its_numpy_twin():
    cloud = cloud_of(PROBABILITY, "uniform:0,1", seed=4)
    p = cloud.points[:, 0].copy()
    # The effective share is 3/4 for the weights p, and 7/16 for p³.
    assert [cloud.weigh(p), cloud.weigh(p**2)] == [False, True]
    mean = np.average(p, weights=p**3)
    assert cloud.weights == pytest.approx(p**3 / (p**3).sum())
    assert np.ravel(cloud.moments) == pytest.approx([mean, np.average((p - mean) ** 2, weights=p**3) ** 0.5])
    assert cloud.log_evidence == pytest.approx(np.log(np.mean(p**3)))


def test_impossible_data_are_refused_and_change_nothing():
    cloud = cloud_of(PROBABILITY, "uniform:0,1", seed=5)
    with pytest.raises(ImpossibleData, match="syndrome is impossible"):
        cloud.weigh(np.zeros(PARTICLES))
    with pytest.raises(ImpossibleData, match="everywhere in the prior"):
        cloud.temper(lambda points: np.full(len(points), -np.inf), None)
    assert (cloud.weights == 1 / PARTICLES).all()
    assert cloud.log_evidence == 0


@pytest.mark.parametrize("exact", [True, False])
def test_renewing_parts_the_copies_and_keeps_the_posterior(exact):
    cloud = cloud_of(PROBABILITY, "uniform:0,1", seed=6)
    cloud.weigh(cloud.points[:, 0] ** 3 * (1 - cloud.points[:, 0]) ** 7)
    assert len(np.unique(resample(cloud.weights, 0.5))) < 0.6 * PARTICLES
    cloud.renew((lambda points: cloud.space.log_prior(points) + binomial(3, 7)(points)) if exact else None)
    assert len(np.unique(cloud.points)) > 0.8 * PARTICLES
    assert has_moments_of(cloud, beta(4, 8))
    assert not has_moments_of(cloud, beta(3, 7))


def test_two_modes_keep_their_weights():
    def log_likelihood(points):
        a = points[:, 0]
        return np.logaddexp(np.log(0.25) + norm.logpdf(a, -1, 0.01), np.log(0.75) + norm.logpdf(a, 1, 0.01))

    cloud = cloud_of(FREE, "uniform:-2,2", seed=7)
    cloud.temper(log_likelihood, cloud.space.log_prior)
    share = cloud.weights[cloud.points[:, 0] < 0].sum()
    tolerance = MEAN_SIGMAS * np.sqrt(0.25 * 0.75)
    assert share == pytest.approx(0.25, abs=tolerance)
    assert share != pytest.approx(0.5, abs=tolerance)
    assert cloud.log_evidence == pytest.approx(np.log(1 / 4), abs=LOG_EVIDENCE)


def test_drift_adds_its_variance_to_rotations_alone():
    space = space_of(FREE, PROBABILITY, priors={"a": "normal:0,3"})
    cloud = Cloud(space, PARTICLES, np.random.default_rng(8))
    before = cloud.points.copy()
    cloud.diffuse(4)
    assert cloud.points[:, 0].std() == pytest.approx(5, rel=SD_SHARE)
    assert before[:, 0].std() != pytest.approx(5, rel=SD_SHARE)
    assert (cloud.points[:, 1] == before[:, 1]).all()


def test_a_tempering_step_halves_the_effective_particles():
    # For standard normal x, the weights exp(−t x²/2) have the effective share √(1 + 2t)/(1 + t): ½ at t = 3 + 2√3.
    x = norm.ppf((np.arange(PARTICLES) + 0.5) / PARTICLES)
    equal = np.zeros(PARTICLES)
    assert effective_share(-4 * x**2 / 2) == pytest.approx(3 / 5, rel=1e-3)
    assert tempering_step(equal, -1e6 * x**2 / 2, most=1) == pytest.approx((3 + 2 * np.sqrt(3)) / 1e6, rel=2e-3)
    assert tempering_step(equal, -(x**2) / 2, most=0.7) == 0.7
    assert tempering_step(equal, np.where(x > 2, 0, -np.inf), most=1) == 1  # No smaller step would save the others.


@pytest.mark.parametrize("offset", [0, 0.3, 0.999])
def test_resampling_copies_each_particle_within_one_of_its_due(offset):
    weights = np.random.default_rng(9).dirichlet(np.ones(100)) * (np.arange(100) % 3 > 0)
    weights /= weights.sum()
    copies = np.bincount(resample(weights, offset), minlength=100)
    assert abs(copies - 100 * weights).max() < 1
    assert not copies[weights == 0].any()


@pytest.mark.parametrize(("gap", "sizes"), [(30, [200, 300, 500]), (0, [1000])])
def test_modes_are_cut_apart_in_any_parameter_and_one_blob_is_not(gap, sizes):
    centres = gap * np.repeat([[0, 0], [1, 0], [1, 1]], [500, 300, 200], axis=0)
    groups = modes(centres + np.random.default_rng(10).standard_normal(centres.shape))
    assert sorted(map(len, groups)) == sizes
    assert all(len(np.unique(centres[members], axis=0)) == 1 for members in groups)
