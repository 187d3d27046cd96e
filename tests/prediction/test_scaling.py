"""The distance for a target, from errors per round that are given outright."""

import numpy as np
import pytest

from qec_insitu.prediction.forecasting.result import Forecast
from qec_insitu.prediction.forecasting.scaling import Point, Scaling


def forecast_with_bursts(at_three, stderr):
    """Bursts cause 1e-3 per round at distance 5, and the rest falls tenfold with each step."""
    none = np.zeros((2, 0))
    points = [
        Point(distance, rest + bursts, (0, 1), 1e-3, 0, none, none, (bursts, error))
        for distance, rest, bursts, error in ((3, 1e-1, at_three, stderr), (5, 1e-2, 1e-3, 0))
    ]
    memories = [{"distance": d, "qubits": 2 * d**2 - 1, "rounds": d, "method": "sampling"} for d in (3, 5)]
    about = {"memories": memories, "decoder": "pymatching", "scale": {}, "fits": True, "assumptions": ()}
    return Forecast(points, Scaling(points, []), target=1e-6, **about)


def test_a_floor_that_the_samples_leave_in_doubt_is_said_to_be():
    # They may fall by 1.5 + 1.96 × 0.3 = 2.09 a step, which takes ten steps to fall a thousandfold.
    finding = forecast_with_bursts(1.5e-3, stderr=3e-4).finding
    assert "may set a floor of 0.001" in finding
    assert "distance 25 or more" in finding


def test_a_floor_that_is_well_measured_is_stated():
    assert "No distance reaches" in forecast_with_bursts(1e-3, stderr=1e-5).finding


@pytest.mark.parametrize(("stderr", "span"), [(3e-4, "(21 to 47)"), (5e-4, "(19 or more, if any)")])
def test_the_distance_is_as_uncertain_as_the_fall_of_the_bursts(stderr, span):
    # A factor f takes ⌈ln 1000 / ln f⌉ steps of two, and f is 2 ± 1.96 × stderr / 1e-3.
    assert f"Distance 25 {span}" in forecast_with_bursts(2e-3, stderr).finding
