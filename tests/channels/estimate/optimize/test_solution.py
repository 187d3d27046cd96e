import numpy as np
import pytest

from qec_insitu.channels.estimate.optimize.search import maximize_globally
from qec_insitu.channels.estimate.optimize.solution import hidden_directions, name_directions, profile_width, solve
from tests.channels.estimate.optimize.shapes import FREE, POSITIVE, Binomial, Quadratic, Ripples, space_of

INFORMATION = np.array([[400, 300], [300, 900]])
ONLY_A_PLUS_2B = [[400, 800, 0], [800, 1600, 0], [0, 0, 2500]]


def solved(objective):
    return solve(objective, maximize_globally(objective))


def stderr_of(solution):
    return np.sqrt(np.diag(solution.covariance))


def test_the_covariance_is_the_inverse_of_the_information():
    solution = solved(Quadratic(space_of(FREE, FREE), [1, -2], INFORMATION))
    assert solution.covariance == pytest.approx(np.linalg.inv(INFORMATION))
    assert (solution.rank, solution.undetermined.any(), len(solution.alternatives)) == (2, False, 0)


def test_other_maxima_are_alternatives():
    solution = solved(Ripples())
    assert stderr_of(solution) == pytest.approx([1 / 40])
    assert solution.alternatives[0] == pytest.approx([0.2 - np.pi / 2], abs=1e-4)


def test_a_ridge_leaves_its_own_parameters_open_and_no_others():
    solution = solved(Quadratic(space_of(FREE, FREE, FREE), [1, 0, 0.5], ONLY_A_PLUS_2B))
    assert solution.undetermined.tolist() == [True, True, False]
    assert solution.rank == 2
    assert abs(solution.hidden[:, 0]) == pytest.approx(np.array([2, 1, 0]) / np.sqrt(5))
    assert name_directions(solution.hidden, ("a", "b", "c")) == ["a trade between a, b"]
    shown = np.array([1, 2, 0])
    assert shown @ solution.covariance @ shown == pytest.approx(1 / 400)
    assert stderr_of(solution)[2] == pytest.approx(1 / 50)


@pytest.mark.parametrize(("priors", "expected"), [(None, [0.2, 0.4]), ({"a": "normal:3,0.01"}, [3, -1])])
def test_the_preferred_point_of_a_ridge_is_reported(priors, expected):
    # On a + 2b = 1: the point nearest to zero, or to the prior.
    solution = solved(Quadratic(space_of(FREE, FREE, FREE, priors=priors), [1, 0, 0.5], ONLY_A_PLUS_2B))
    a, b, c = solution.point
    assert (a + 2 * b, c) == pytest.approx((1, 0.5), abs=1e-6)
    # The fit is promised exactly, and the preference nearly: the last step back to the ridge is not at right angles.
    assert solution.point @ solution.point == pytest.approx(np.dot(expected, expected) + 0.25, rel=1e-3)


def test_a_direction_is_hidden_or_not_whatever_the_unit():
    information = np.diag([1e-14, 1e4])
    assert hidden_directions(information, scale=np.ones(2)).shape == (2, 1)
    assert hidden_directions(information, scale=np.array([1e9, 1])).shape == (2, 0)


def test_the_profile_of_a_quadratic_has_the_marginal_width():
    objective = Quadratic(space_of(FREE, FREE), [1, -2], INFORMATION)
    # With b held still it would be 1/20.
    assert profile_width(objective, objective.centre, 0, guess=1) == pytest.approx(1 / np.sqrt(300), rel=1e-4)


def test_at_a_bound_the_width_comes_from_the_profile():
    # The peak is 1 σ below zero, so the fall is 1.96 σ where (a/σ + 1)² − 1 = 1.96².
    solution = solved(Quadratic(space_of(POSITIVE), [-0.01], [[1e4]]))
    assert solution.point == [0]
    assert stderr_of(solution) == pytest.approx([0.01 * (np.hypot(1.96, 1) - 1) / 1.96], rel=0.02)


def test_no_hits_give_the_interval_of_the_likelihood_ratio():
    upper_end = 1 - np.exp(-(1.96**2) / 2 / 1000)
    # Interpolating a square root between steps that grow threefold is off by up to 7%.
    assert 1.96 * stderr_of(solved(Binomial(0, 1000))) == pytest.approx([upper_end], rel=0.07)


def test_a_parameter_that_is_vaguer_than_its_scale_is_undetermined():
    solution = solved(Quadratic(space_of(FREE, FREE), [1, 1], np.diag([400, 0.5])))
    assert solution.undetermined.tolist() == [False, True]
    assert solution.rank == 2
