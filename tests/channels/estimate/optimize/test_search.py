import numpy as np
import pytest

from qec_insitu.channels.estimate.optimize.objective import finite_differences
from qec_insitu.channels.estimate.optimize.search import (
    LocalMaxima,
    distinct_maxima,
    maximize_globally,
    maximize_locally,
)
from tests.channels.estimate.optimize.shapes import FREE, POSITIVE, PROBABILITY, Binomial, Quadratic, Ripples, space_of

INFORMATION = [[400, 300], [300, 900]]
SETTLED = 1e-4  # A search stops within a thousandth of a standard error, and those here are below 0.1.


def test_every_start_reaches_the_top_of_a_quadratic():
    starts = np.array([[0.0, 0.0], [50.0, -30.0], [1.0, -2.0]])
    maxima = maximize_locally(Quadratic(space_of(FREE, FREE), [1, -2], INFORMATION), starts)
    assert maxima.points == pytest.approx(np.tile([1, -2], (3, 1)), abs=SETTLED)
    assert maxima.log_likelihoods == pytest.approx(0, abs=1e-6)
    assert starts[1].tolist() == [50, -30]


def test_a_search_stops_at_a_bound_with_the_other_parameter_at_its_best():
    # With b held 0.3 above its centre, a is best at 1 − 0.3 × 300/400.
    maxima = maximize_locally(Quadratic(space_of(FREE, POSITIVE), [1, -0.3], INFORMATION), np.array([[0.0, 0.5]]))
    assert maxima.best_point[0] == pytest.approx(0.775, abs=SETTLED)
    assert maxima.best_point[1] == 0
    assert maximize_locally(Quadratic(space_of(PROBABILITY), [1.2], [[400]]), np.array([[0.5]])).best_point == [1]


def test_a_pinned_parameter_stays_even_from_a_start_that_is_far_behind():
    objective = Quadratic(space_of(FREE, FREE), [1, -2], INFORMATION)
    maxima = maximize_locally(objective, np.array([[0.0, -2.0], [0.0, 2.0]]), pinned=np.array([False, True]))
    assert maxima.points == pytest.approx(np.array([[1, -2], [1 - 4 * 300 / 400, 2]]), abs=SETTLED)


def test_a_start_where_the_data_are_impossible_stays_and_spoils_nothing():
    maxima = maximize_locally(Binomial(3, 1000), np.array([[0.0], [0.9]]))
    assert maxima.log_likelihoods[0] == -np.inf
    assert maxima.points[:, 0] == pytest.approx([0, 0.003], abs=2e-6)


def test_all_equal_maxima_are_found_once_each_and_the_smallest_comes_first():
    objective = Ripples()
    found = distinct_maxima(objective, maximize_globally(objective))[:, 0]
    assert found[:4] == pytest.approx(0.2 + np.pi / 2 * np.array([0, -1, 1, -2]), abs=SETTLED)
    assert np.diff(np.sort(found)) == pytest.approx(np.pi / 2, abs=2 * SETTLED)


def test_a_prior_chooses_among_equal_maxima_even_outside_the_usual_window():
    objective = Ripples(priors={"a": "normal:8,0.5"})
    assert distinct_maxima(objective, maximize_globally(objective))[0, 0] == pytest.approx(
        0.2 + 5 * np.pi / 2, abs=SETTLED
    )


@pytest.mark.parametrize(("tilt", "count"), [(1.5, 2), (2.5, 1)])
def test_a_maximum_is_a_rival_only_within_three_of_the_best(tilt, count):
    objective = Ripples(tilt)  # Neighbours differ by tilt × π/2, which is 2.4 or 3.9.
    assert len(distinct_maxima(objective, maximize_locally(objective, np.array([[0.1], [0.3], [1.7]])))) == count


def test_ends_with_no_valley_between_them_are_one_maximum():
    objective = Quadratic(space_of(FREE), [1], [[1]])
    ends = np.array([[0.0], [1.0], [2.5]])
    assert distinct_maxima(objective, LocalMaxima(ends, objective.log_likelihood(ends))).tolist() == [[1]]


def test_finite_differences_stay_within_the_bounds():
    def function(points):
        assert space.valid(points).all()
        return np.sin(points[:, 0]) + points[:, 1] ** 2

    space = space_of(FREE, PROBABILITY)
    derivatives = finite_differences(function, np.array([[0.0, 1.0], [2.0, 0.0]]), space)
    assert derivatives.value == pytest.approx([1, np.sin(2)])
    assert derivatives.jacobian == pytest.approx(np.array([[1, 2], [np.cos(2), 0]]), abs=1e-5)
