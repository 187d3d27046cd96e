import numpy as np
import stim

from qec_insitu.dem.text import ErrorList, undecomposed

MODEL = stim.DetectorErrorModel("""
    error(0.1234567890123) D0 D0 D1 L2
    repeat 2 {
        error[a tag](0.25) D0 D2 ^ D2 L0
        detector(1, 0) D0
        shift_detectors(0, 1) 1
    }
    detector D9
""")


def test_a_model_survives_its_text():
    again = ErrorList.of(MODEL).dem()
    assert [line for line in again if line.type == "error"] == [e for e in MODEL.flattened() if e.type == "error"]
    assert again.get_detector_coordinates() == MODEL.get_detector_coordinates()


def test_a_model_keeps_its_size_when_its_errors_go():
    emptied = ErrorList.of(MODEL).with_errors(np.zeros(0), []).dem()
    assert (emptied.num_errors, emptied.num_detectors, emptied.num_observables) == (0, 12, 3)


def test_targets_that_two_parts_name_cancel():
    assert undecomposed("D4 D2 L1 ^ D2 L1 L0") == "D4 L0"
