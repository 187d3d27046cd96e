import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import experiment, generated, rescaled
from tests.oracle import mechanisms_of


@pytest.mark.parametrize("noiseless", [False, True])
def test_the_budget_finds_a_bad_gate_and_groups_what_it_cannot_split(noiseless):
    nominal = generated(5, 5)
    device = rescaled(nominal, lambda qubits: 5 if qubits == [41, 40] else 1)
    budget = qi.error_budget(
        qi.learn(experiment(nominal.without_noise() if noiseless else nominal, device, 2e5, seed=11))
    )
    table = budget.to_frame()
    assert (table["locations"][0], table["probability"][0]) == ("CX 41 40", pytest.approx(0.015, rel=0.1))
    (group,) = table[table["locations"].str.contains(r"\bH 46\b")].itertuples()
    assert "MR 46" in group.locations
    assert np.isnan(group.probability)
    fitted, truth = (mechanisms_of(circuit.detector_error_model()) for circuit in (budget.circuit, device))
    assert {name: fitted.get(name, 0) for name in truth} == pytest.approx(truth, abs=0.002)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_fault_of_one_pauli_heads_the_budget_of_the_noiseless_circuit(seed):
    device = qi.circuit("surface:3", qi.Flips(p=[0, 0, 0.03, 0, 0.01, 0, 0, 0, 0]), rounds=5, noise=0.005)
    budget = qi.error_budget(qi.learn(experiment(qi.circuit("surface:3", qi.Flips(), rounds=5), device, 5e4, seed)))
    worst = budget.to_frame().iloc[0]
    assert budget.fits
    assert "idle 2" in worst["locations"].split("; ")
    # The first of its five errors comes straight after its reset.
    assert worst["errors_per_shot"] == pytest.approx(4 * 0.03, abs=0.02)
    assert worst["noise"].startswith("X ")
    fitted, truth = (mechanisms_of(circuit.detector_error_model()) for circuit in (budget.circuit, device))
    assert {name: fitted.get(name, 0) for name in truth} == pytest.approx(truth, abs=0.003)


def test_noise_that_no_location_can_cause_is_said_first():
    nominal = generated(3, 5)
    hyperedge = next(name for name in mechanisms_of(nominal.detector_error_model()) if name.count(" ") == 3)
    extra = stim.DetectorErrorModel("error(0.03) " + " ".join(f"D{d}" for d in hyperedge.split()))
    learned = qi.learn(experiment(nominal, nominal.detector_error_model() + extra, 1e5, seed=4))
    with pytest.warns(qi.InsituWarning, match="only rough"):
        budget = qi.error_budget(learned)
    assert not budget.fits
    assert budget.finding.startswith("Noise at the circuit's locations does not explain the shots")


def test_the_circuits_own_noise_goes_by_its_own_name():
    circuit = stim.Circuit("MPAD(0.1) 0\nR 0\nX_ERROR[heating](0.02) 0\nM 0\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    table = qi.error_budget(qi.learn(qi.sample_circuit(circuit, shots=10**5, seed=5))).to_frame()
    assert table["locations"].tolist() == ["MPAD", "X_ERROR[heating] 0"]
    assert table["probability"].tolist() == pytest.approx([0.1, 0.02], abs=0.004)


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
@pytest.mark.parametrize("distance", [3, 5])
def test_a_fault_that_other_locations_match_only_by_negative_noise_is_fitted(distance):
    # The first qubit idles three times a round, and only one of those is bad.
    code = f"repetition:{distance}"
    device = qi.circuit(code, qi.Flips(p=[0.04] + [0] * (distance - 1)), rounds=5, noise=0.002)
    budget = qi.error_budget(qi.learn(experiment(qi.circuit(code, qi.Flips(), rounds=5), device, 1e5, seed=1)))
    assert budget.to_frame()["locations"][0].startswith("idle 0")
    fitted, truth = (mechanisms_of(circuit.detector_error_model()) for circuit in (budget.circuit, device))
    # Five standard errors of a probability of 0.05.
    assert {name: fitted.get(name, 0) for name in truth} == pytest.approx(truth, abs=5 * (0.05 / 1e5) ** 0.5)


@pytest.mark.parametrize(("first", "second"), [(0.025, 0.005), (0.005, 0.005)])
def test_the_error_of_a_row_allows_for_what_can_be_traded(first, second):
    """The pair's noise fires either detector alike, so it can stand in for both qubits until the quieter has none."""

    def circuit(on_first, on_second, on_pair):
        noise = (
            f"X_ERROR({on_first}) 0\nX_ERROR({on_second}) 1\nPAULI_CHANNEL_2({on_pair},0,0,{on_pair}{',0' * 11}) 0 1"
        )
        return stim.Circuit(f"{noise}\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]")

    device = circuit(first, second, 0)
    nominal = circuit(0.01, 0.01, 0.001)
    table = qi.error_budget(qi.learn(experiment(nominal, device, 2e6, seed=1))).to_frame()
    row = table[table["locations"].str.contains("M 0")].iloc[0]
    truth = first + second * ("M 1" in row["locations"])
    assert row["errors_per_shot"] == pytest.approx(truth, abs=3 * row["stderr"])
    assert row["stderr"] > 5 * (truth / 2e6) ** 0.5  # Far more than counting alone would give.


def repetition(misread, noiseless):
    lines = ["R 0 1 2 3 4", "TICK"]
    for number in range(6):
        lines += [f"CX {pairs} \n DEPOLARIZE2(0.002) {pairs} \n TICK" for pairs in ("0 1 2 3", "2 1 4 3")]
        lines += [f"M({misread[0]}) 1", f"M({misread[1]}) 3", "TICK", "R 1 3", "TICK"]
        lines += [f"DETECTOR({at}, {number}) rec[{at}]" + f" rec[{at - 2}]" * bool(number) for at in (-2, -1)]
    lines += ["M(0.01) 0 2 4", "DETECTOR(-2, 6) rec[-2] rec[-3] rec[-5]", "DETECTOR(-1, 6) rec[-1] rec[-2] rec[-4]"]
    device = stim.Circuit("\n".join(lines))
    return qi.learn(experiment(device.without_noise() if noiseless else device, device, 2e5, seed=2))


def test_a_readout_has_the_error_that_a_calibration_would_quote():
    table = qi.error_budget(repetition((0.02, 0.02), noiseless=False)).to_frame().set_index("locations")
    assert table.loc["M 1", "probability"] == pytest.approx(0.02, rel=0.05)


def test_a_bad_readout_stands_apart_from_good_ones_and_may_be_its_reset():
    worst = qi.error_budget(repetition((0.01, 0.08), noiseless=True)).to_frame().iloc[0]
    assert worst["locations"] == "M 3; R 3"
    assert worst["errors_per_shot"] == pytest.approx(6 * 0.08, rel=0.1)
    assert worst["first_at_least"] < 0.5
