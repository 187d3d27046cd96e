"""The noise that a noiseless circuit is taken to have."""

import pytest
import stim

import qec_insitu as qi
from qec_insitu.dem.standard_noise import with_standard_noise
from tests.devices import experiment
from tests.oracle import mechanisms_of


def test_standard_noise_follows_each_gate_of_a_line():
    noisy = with_standard_noise(stim.Circuit("CX 0 1 2 3 1 2"), 0.01)
    assert noisy == stim.Circuit("CX 0 1 2 3\nDEPOLARIZE2(0.01) 0 1 2 3\nCX 1 2\nDEPOLARIZE2(0.01) 1 2")


def four_qubit_code(pair, start):
    """Its checks are measured as products, with every kind of noise around each."""
    checks = [("MPP(0.01) X0*X1*X2*X3", "DEPOLARIZE1(0.01) 0 1 2 3")]
    checks += [(pair.format(a, b), f"DEPOLARIZE2(0.01) {a} {b}") for a, b in ((0, 1), (2, 3), (1, 2))]
    one_round = "".join(f"{noise}\n{check}\n{noise}\n" for check, noise in checks)
    first = "".join(f"DETECTOR rec[-{back}]\n" for back in (1, 2, 3))
    later = "".join(f"DETECTOR rec[-{back}] rec[-{back + 4}]\n" for back in (1, 2, 3, 4))
    return stim.Circuit(f"{start}\n{one_round}{first}REPEAT 2 {{\n{one_round}{later}}}")


@pytest.mark.parametrize("pair", ["MPP(0.01) Z{}*Z{}", "MZZ(0.01) {} {}"])
@pytest.mark.parametrize("start", ["", "R 0 1 2 3"])
def test_it_has_every_mechanism_of_a_device_that_measures_products(pair, start):
    device = four_qubit_code(pair, start)
    learned = qi.learn(experiment(device.without_noise(), device, 200_000, seed=1))
    truth = mechanisms_of(device.detector_error_model())
    assert set(learned.table["detectors"]) >= truth.keys()
    assert learned.fits


def test_a_product_has_the_same_noise_under_either_name():
    for products, pairs in (("MPP X0*X1", "MXX 0 1"), ("SPP Z0*Z1", "SQRT_ZZ 0 1")):
        for idling in (False, True):
            ours, theirs = (with_standard_noise(stim.Circuit(text), 0.01, idling=idling) for text in (products, pairs))
            assert [step.gate_args_copy() for step in ours] == [step.gate_args_copy() for step in theirs]
            assert (ours[-1], ours[-2].gate_args_copy()) == (theirs[-1], [0.01] if ours.num_measurements else [])
