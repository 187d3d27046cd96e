import pytest
import stim

from qec_insitu.dem.text import ErrorList
from tests.devices import generated

LOOPS = """
error[a %s D3 }](0.125) D0 ^ D10 L1
repeat[two words] 3 {
    error(0.25) D1 D0
    detector(1, 2) D0
    repeat 2 {
        shift_detectors[x y](0, 1) 2
        error(0.5) L0
        repeat 0 {
            repeat 5 {
                error(0.375) D7
            }
            shift_detectors 100
        }
    }
    error(0.0625)
    shift_detectors 1
}
error(0.03125) D4
"""


@pytest.mark.parametrize(
    "dem", [stim.DetectorErrorModel(LOOPS), generated(3, 30).detector_error_model(decompose_errors=True)]
)
def test_loops_unroll_as_they_do_in_stim(dem):
    ours = ErrorList.of(dem).dem()
    errors, expected = ([item for item in each if item.type == "error"] for each in (ours, dem.flattened()))
    assert errors == expected
    assert ours.get_detector_coordinates() == dem.get_detector_coordinates()
    assert ours.num_observables == dem.num_observables
