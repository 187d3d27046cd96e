import numpy as np
import pytest
from scipy import integrate, stats

from qec_insitu.learning.pooling import (
    ErrorCounts,
    UnpooledEstimates,
    fitted_spread,
    neighbour_covariates,
    pool,
    predicted_ratios,
    shrink,
    steady_groups,
)


def poisson(seen, expected):
    seen = np.array(seen, float)
    return ErrorCounts(seen, seen, np.broadcast_to(expected, seen.shape).astype(float))


def estimates(seen, expected, keys):
    """With two shots, an attenuation is its number of events."""
    events = poisson(seen, expected)
    ones = np.ones(len(events), int)
    no_neighbours = np.zeros((len(events), 1, 1), np.uint64)
    return UnpooledEstimates(
        events.seen, events.variance, 2 * ones, events.expected, ones, np.array(keys), no_neighbours
    )


def test_ample_counts_are_left_as_they_are():
    ratios = shrink(poisson([1e6, 2e6, 5e5], 1e6))
    assert ratios.mean == pytest.approx([1, 2, 0.5], rel=1e-4)
    assert ratios.variance == pytest.approx([1e-6, 2e-6, 5e-7], rel=0.01)


def test_small_counts_get_the_posterior_that_scipy_integrates():
    events = poisson([0, 2, 3, 5, 9, 30], 4)
    spread = fitted_spread(events)
    ratios = shrink(events)
    for seen, mean, variance in zip(events.seen, *ratios, strict=True):

        def moment(power, seen=seen):
            def density(x):
                prior = stats.t.pdf(x, 4, -(spread**2) / 2, spread)
                return prior * stats.poisson.pmf(seen, 4 * np.exp(x)) * np.exp(power * x)

            return integrate.quad(density, -11, 5, points=[0, 2])[0]

        assert mean == pytest.approx(moment(1) / moment(0), rel=0.02)
        assert variance == pytest.approx(moment(2) / moment(0) - (moment(1) / moment(0)) ** 2, rel=0.05)


@pytest.mark.parametrize("spread", [0.1, 0.5])
def test_the_spread_of_the_ratios_is_found(spread):
    rng = np.random.default_rng(0)
    ratios = np.exp(spread * rng.standard_t(4, 1000) - spread**2 / 2)
    # The spreads that are tried stand a factor of 1.47 apart.
    assert spread / 1.47 < fitted_spread(poisson(rng.poisson(1000 * ratios), 1000)) < spread * 1.47


def test_equal_rounds_share_their_mean_and_its_error():
    seen = np.random.default_rng(1).poisson(10_000, 25)
    pooled = pool(estimates(seen, 7000, np.zeros(25, int)))
    assert pooled.value == pytest.approx(np.full(25, seen.mean()), abs=2)  # A tenth of that mean's error.
    assert pooled.stderr == pytest.approx(np.full(25, np.sqrt(seen.mean() / 25)), rel=0.03)


def test_rounds_that_differ_follow_the_normal_formula():
    # Between rounds, and within one, the standard deviation is 10. So each goes half way to the mean.
    rng = np.random.default_rng(2)
    seen = rng.poisson(rng.normal(100, 10, 4000))
    pooled = pool(estimates(seen, 100, np.zeros(4000, int)))
    ordinary = abs(seen - 100) < 50
    assert pooled.value[ordinary] == pytest.approx((seen[ordinary] + seen.mean()) / 2, abs=0.3)
    assert pooled.stderr[ordinary] == pytest.approx(np.sqrt(50), rel=0.02)


def test_a_fault_in_one_round_leaves_its_group_and_mere_noise_does_not():
    seen = np.array([990, 1020, 1000, 960, 1030, 1010] * 5)
    assert len(set(steady_groups(poisson(seen, 1000), np.zeros(30, int)).label)) == 1
    seen[7] = 2000
    label = steady_groups(poisson(seen, 1000), np.zeros(30, int)).label
    assert np.flatnonzero(label != label[0]).tolist() == [7]


def test_a_covariate_is_the_weighted_mean_of_the_neighbours_alone():
    # With ample counts, each of the neighbours weighs as much as the prior belief that there is no excess.
    keys = np.array([5, 5, 5, 9, 0], np.uint64).reshape(5, 1, 1)
    covariates = neighbour_covariates(poisson([1.3e9, 1.6e9, 1e9, 2e9, 2e9], 1e9), keys)
    assert covariates[:, 0] == pytest.approx([0.6 / 3, 0.3 / 3, 0.9 / 3, 0, 0], abs=1e-6)


def test_covariates_count_only_as_far_as_they_prove_right():
    rng = np.random.default_rng(3)
    covariates = rng.normal(0, 0.2, (4000, 2))
    ratios = 1 + 0.8 * covariates[:, 0]
    assert predicted_ratios(poisson(1e9 * ratios, 1e9), covariates) == pytest.approx(ratios, abs=0.005)
