import numpy as np
import pytest

from qec_insitu.channels.estimate.optimize.objective import finite_differences
from qec_insitu.channels.estimate.optimize.search import Climbs, climb, explore, maxima
from tests.channels.estimate.optimize.shapes import CHANCE, FREE, POSITIVE, Binomial, Quadratic, Ripples, space_of

INFORMATION = [[400, 300], [300, 900]]
SETTLED = 1e-4  # A climb stops within a thousandth of a standard error, and those here are below 0.1.


def test_every_climb_reaches_the_top_of_a_quadratic():
    starts = np.array([[0.0, 0.0], [50.0, -30.0], [1.0, -2.0]])
    climbs = climb(Quadratic(space_of(FREE, FREE), [1, -2], INFORMATION), starts)
    assert climbs.ends == pytest.approx(np.tile([1, -2], (3, 1)), abs=SETTLED)
    assert climbs.heights == pytest.approx(0, abs=1e-6)
    assert starts[1].tolist() == [50, -30]


def test_a_climb_stops_at_a_bound_with_the_other_parameter_at_its_best():
    # With b held 0.3 above its centre, a is best at 1 − 0.3 × 300/400.
    climbs = climb(Quadratic(space_of(FREE, POSITIVE), [1, -0.3], INFORMATION), np.array([[0.0, 0.5]]))
    assert climbs.best_end[0] == pytest.approx(0.775, abs=SETTLED)
    assert climbs.best_end[1] == 0
    assert climb(Quadratic(space_of(CHANCE), [1.2], [[400]]), np.array([[0.5]])).best_end == [1]


def test_a_pinned_parameter_stays_even_in_a_climb_that_is_far_behind():
    objective = Quadratic(space_of(FREE, FREE), [1, -2], INFORMATION)
    climbs = climb(objective, np.array([[0.0, -2.0], [0.0, 2.0]]), pinned=np.array([False, True]))
    assert climbs.ends == pytest.approx(np.array([[1, -2], [1 - 4 * 300 / 400, 2]]), abs=SETTLED)


def test_a_start_where_the_data_are_impossible_stays_and_spoils_nothing():
    climbs = climb(Binomial(3, 1000), np.array([[0.0], [0.9]]))
    assert climbs.heights[0] == -np.inf
    assert climbs.ends[:, 0] == pytest.approx([0, 0.003], abs=2e-6)


def test_all_equal_maxima_are_found_once_each_and_the_smallest_comes_first():
    objective = Ripples()
    found = maxima(objective, explore(objective))[:, 0]
    assert found[:4] == pytest.approx(0.2 + np.pi / 2 * np.array([0, -1, 1, -2]), abs=SETTLED)
    assert np.diff(np.sort(found)) == pytest.approx(np.pi / 2, abs=2 * SETTLED)


def test_a_prior_chooses_among_equal_maxima_even_outside_the_usual_window():
    objective = Ripples(priors={"a": "normal:8,0.5"})
    assert maxima(objective, explore(objective))[0, 0] == pytest.approx(0.2 + 5 * np.pi / 2, abs=SETTLED)


@pytest.mark.parametrize(("tilt", "count"), [(1.5, 2), (2.5, 1)])
def test_a_maximum_is_a_rival_only_within_three_of_the_best(tilt, count):
    objective = Ripples(tilt)  # Neighbours differ by tilt × π/2, which is 2.4 or 3.9.
    assert len(maxima(objective, climb(objective, np.array([[0.1], [0.3], [1.7]])))) == count


def test_ends_with_no_valley_between_them_are_one_maximum():
    objective = Quadratic(space_of(FREE), [1], [[1]])
    ends = np.array([[0.0], [1.0], [2.5]])
    assert maxima(objective, Climbs(ends, objective.log_likelihood(ends))).tolist() == [[1]]


def test_finite_differences_stay_within_the_bounds():
    def function(points):
        assert space.valid(points).all()
        return np.sin(points[:, 0]) + points[:, 1] ** 2

    space = space_of(FREE, CHANCE)
    derivatives = finite_differences(function, np.array([[0.0, 1.0], [2.0, 0.0]]), space)
    assert derivatives.value == pytest.approx([1, np.sin(2)])
    assert derivatives.slope == pytest.approx(np.array([[1, 2], [np.cos(2), 0]]), abs=1e-5)
