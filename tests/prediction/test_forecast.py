"""Forecasts, against Stim's own larger circuits and their samples."""

import json

import numpy as np
import pymatching
import pytest
import sinter
import stim
from matplotlib.figure import Figure

import qec_insitu as qi
from qec_insitu.dem.operations import CircuitOperations
from qec_insitu.prediction.forecasting.chips import MeasuredChip
from qec_insitu.prediction.forecasting.circuits import SurfaceMemory
from tests.chips import MEANS, Chip
from tests.devices import generated

ROUNDS = 3
RATES = {kind: rate / 2 for kind, rate in MEANS.items()}


def memory(distance, basis="z", rounds=ROUNDS):
    return generated(distance, rounds, 0, f"surface_code:rotated_memory_{basis}")


def even(circuit, **factors):
    return Chip(0, 0, {kind: rate * factors.get(kind, 1) for kind, rate in RATES.items()}).noisy(circuit)


def sampled(device, shots=100_000):
    """The error per round, and its relative standard error."""
    dets, obs = device.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)
    matching = pymatching.Matching.from_detector_error_model(device.detector_error_model(decompose_errors=True))
    errors = (matching.decode_batch(dets) != obs).sum()
    return sinter.shot_error_rate_to_piece_error_rate(errors / shots, pieces=ROUNDS), errors**-0.5


def mechanisms(circuit):
    """They are the same for two circuits that differ only in their numbering and their observable's place."""
    errors = (each for each in even(circuit).detector_error_model(flatten_loops=True) if each.type == "error")
    return sorted(
        (sum(t.is_relative_detector_id() for t in each.targets_copy()), round(each.args_copy()[0], 9))
        for each in errors
    )


@pytest.mark.parametrize(("basis", "old", "new"), [("x", (3, 3), (7, 4)), ("z", (5, 6), (3, 3))])
def test_a_grown_memory_is_stims_own(basis, old, new):
    grown = SurfaceMemory.of(memory(old[0], basis, old[1])).circuit(*new)
    assert mechanisms(grown) == mechanisms(memory(new[0], basis, new[1]))
    assert len(even(grown).shortest_graphlike_error()) == new[0]


def test_a_small_patch_of_sycamore_grows_into_its_large_code(hardware):
    small, large = (
        stim.Circuit.from_file(hardware / f"sycamore_chip/surface_code_bX_{name}/circuit_ideal.stim")
        for name in ("d3_r11_center_5_3", "d5_r03_center_5_5")
    )
    assert mechanisms(SurfaceMemory.of(small).circuit(5, 3)) == mechanisms(large)


@pytest.fixture(scope="module")
def found():
    return qi.forecast(even(memory(3)), distances=[3, 5], rounds=ROUNDS, decoder="pymatching", precision=0.012)


def test_the_errors_and_lambda_are_those_of_direct_sampling(found):
    truths = [sampled(even(memory(distance))) for distance in (3, 5)]
    for row, (truth, stderr) in zip(found.distances, truths, strict=True):
        assert row["error_per_round"] == pytest.approx(truth, rel=4 * np.hypot(stderr, 0.012))
    assert found.lambda_ == pytest.approx(truths[0][0] / truths[1][0], rel=0.15)
    assert found.lambda_interval[0] > 1.4

    distance = found.distance_for_target
    at_target = found.distances[-1]["error_per_round"] / found.lambda_ ** ((distance - 5) / 2)
    assert at_target <= 1e-9 < at_target * found.lambda_
    assert found.qubits_for_target == 2 * distance**2 - 1


def test_halving_a_kind_gains_what_the_budget_says(found):
    assert sum(row["share"] for row in found.budget) == pytest.approx(1)
    (row,) = (row for row in found.budget if row["kind"] == "gate2")
    (small, _), (large, stderr) = (sampled(even(memory(distance), gate2=0.5), 200_000) for distance in (3, 5))
    tolerance = 3 * np.hypot(stderr, row["stderr"])
    assert row["lambda_if_halved"] == pytest.approx(small / large, rel=tolerance)
    assert found.lambda_ != pytest.approx(small / large, rel=tolerance)


def test_tables_and_figures(found):
    assert list(found.to_frame()["distance"]) == [3, 5]
    assert set(found.to_frame("budget")["kind"]) == set(RATES)
    left, right = Figure().subplots(1, 2)
    assert found.plot(left).get_xlabel() == "code distance"
    assert len(found.plot(right, figure="budget").patches) == len(RATES)
    with pytest.raises(qi.InputError, match="Error against distance"):
        found.plot(left, figure="map")


def test_the_command_on_circuits_tells_a_device_above_threshold(cli, tmp_path):
    for distance in (3, 5):
        memory(distance).to_file(f"d{distance}.stim")
    even(memory(3)).to_file("device.stim")
    line = "forecast --model device.stim --circuit d5.stim --circuit d3.stim --scale all=5 --precision 0.03"
    fields = cli(f"{line} --decoder pymatching --workers 1 --json").json
    truth, _ = sampled(even(memory(5), **dict.fromkeys(RATES, 5)), 10_000)
    assert fields["distances"][1]["error_per_round"] == pytest.approx(truth, rel=0.2)
    assert (fields["lambda_interval"][1] < 1, fields["distance_for_target"]) == (True, None)
    assert "above threshold" in fields["finding"]


def test_rare_bursts_set_a_floor():
    device = even(memory(3), **dict.fromkeys(RATES, 0.7))
    qubits = list(device.get_final_qubit_coordinates())
    twin = qi.Twin(device, [qi.HiddenState(qubits=qubits, rate=1e-7, lifetime=1)])
    result = qi.forecast(twin, distances=[3, 5], rounds=ROUNDS, decoder="pymatching", precision=0.1)
    assert result.floor == pytest.approx(1e-7 / 2, rel=0.2)  # After a burst, the decoder guesses.
    assert result.distance_for_target is None
    assert "floor" in result.finding


def test_new_qubits_are_dealt_the_measured_ones_rates_and_leakage():
    chip = Chip(1)
    device = chip.noisy(memory(3))
    measured = MeasuredChip.of(qi.Twin(device, [qi.HiddenState(qubits=[10], rate=0.01, lifetime=4)]))
    drawn = measured.drawn_for(CircuitOperations.of(memory(9)), np.random.default_rng(0), keeps_known=False).noise
    for kind in ("gate2", "idle"):
        ours = [rate for each, rate in zip(drawn.rates.operations, drawn.rates.rate, strict=True) if each.kind == kind]
        theirs = [rate for (own, _), rate in chip.rates.items() if own == kind]
        assert (np.mean(ours), np.std(ours)) == pytest.approx((np.mean(theirs), np.std(theirs)), rel=0.02)
    leaking = [drawn.qubits[state.qubits[0]] for state in drawn.states]
    assert len(leaking) == 81 // 9
    assert all(int(name.split(",")[0]) % 2 for name in leaking)  # They are data qubits, as the measured one is.


def test_a_gate_models_file_may_hold_the_circuit_to_follow(tmp_path):
    operations = [{"kind": "gate2", "qubits": ["0", "1"], "rate": 0.02}]
    notes = []
    for more in ({}, {"circuits": [str(memory(3))]}):
        (tmp_path / "chip.json").write_text(json.dumps({"operations": operations} | more))
        notes.append(" ".join(qi.forecast(tmp_path / "chip.json", distances=[3], precision=0.3).notes))
    assert "Stim's CX schedule" in notes[0]
    assert "the device's own circuit" in notes[1]
    assert "The model has no gate1" in notes[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distances": [3, 4]}, "odd"),
        ({"target": 0}, "between 0 and 1"),
        ({"like": generated(3, 3, 0, "repetition_code:memory")}, "cannot be grown"),
        ({"like": memory(3, rounds=2)}, "fewer than 3 rounds"),
        ({"circuits": [memory(3)], "distances": [3, 5]}, "2 distances for 1 circuits"),
        ({"circuits": [stim.Circuit("M 0")]}, "no memory"),
        ({"scale": {"qubit 3,3": 0.5}}, "give circuits"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(qi.InputError, match=message):
        qi.forecast(even(memory(3)), **arguments)


def test_a_gate_model_keeps_the_schedule_that_it_was_learned_from(tmp_path):
    run = qi.sample_circuit(generated(3, 3, 0.004), shots=5000, seed=1)
    qi.characterize(run, plain=True, workers=1).save(tmp_path / "chip.json")
    found = qi.forecast(tmp_path / "chip.json", distances=[3, 5], precision=0.3, seed=1, workers=1)
    assert "schedule of the device's own circuit" in str(found)
