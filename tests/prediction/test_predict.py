"""Predictions, against Stim's samples of circuits whose noise is really changed."""

import numpy as np
import pymatching
import pytest
import stim

import qec_insitu as qi
from tests.devices import generated, matchers_model, phenomenological, rescaled
from tests.leaky import leaky_experiment

MEMORY = generated(3, 3, 0.006)
SHOTS = 400_000


def failure_rate(dets, obs, dem):
    matching = pymatching.Matching.from_detector_error_model(dem)
    return (matching.decode_batch(dets, bit_packed_shots=True, bit_packed_predictions=True) != obs).mean()


def stims_rate(device, dem):
    dets, obs = device.compile_detector_sampler(seed=1).sample(SHOTS, separate_observables=True, bit_packed=True)
    return failure_rate(dets, obs, dem)


def assert_predicted(row, before, after):
    of_counting = np.sqrt(2 / (SHOTS * before))
    assert 1 - after / before == pytest.approx(row["halving_gain"], abs=4 * np.hypot(of_counting, row["stderr"]))
    assert row["halving_gain"] > 8 * of_counting  # So that predicting nothing would fail.


def row_of(prediction, source):
    return next(row for row in prediction.sources if row["source"] == source)


def test_the_rate_and_the_gain_from_halving_a_kind_of_operation():
    dem = matchers_model(MEMORY)
    prediction = qi.predict(MEMORY, decoder="pymatching", shots=SHOTS)
    before = stims_rate(MEMORY, dem)
    assert prediction.rate == pytest.approx(before, abs=4 * np.sqrt(2 * before / SHOTS))
    assert_predicted(
        row_of(prediction, "two-qubit gates"), before, stims_rate(rescaled(MEMORY, lambda qubits: 1 / len(qubits)), dem)
    )
    for family in ("place", "cause"):
        assert sum(row["share"] for row in prediction.sources if row["family"] == family) == pytest.approx(1)

    without = qi.predict(MEMORY, decoder="pymatching", without=["two-qubit gates"], shots=SHOTS)
    after = stims_rate(rescaled(MEMORY, lambda qubits: 2 - len(qubits)), dem)
    assert without.rate == pytest.approx(after, abs=4 * np.sqrt(2 * after / SHOTS))


def test_the_gain_from_halving_leakage():
    twin = qi.Twin(MEMORY, [qi.HiddenState(qubits=[10], rate=0.04, lifetime=3)])
    prediction = qi.predict(twin, decoder="pymatching", shots=SHOTS)
    runs = (leaky_experiment(MEMORY, {10: (rate, 3)}, SHOTS, seed=2) for rate in (0.04, 0.02))
    before, after = (failure_rate(run.detection_events(), run.observables(), twin.dem) for run in runs)
    assert_predicted(row_of(prediction, "leakage"), before, after)
    assert next(row["source"] for row in prediction.sources if row["family"] == "place") == "qubit 10"


def test_a_bare_model_names_stabilizers_and_its_circuit_names_qubits():
    device = rescaled(MEMORY, lambda qubits: 8 if qubits == [10] else 1)
    dem = device.detector_error_model(decompose_errors=True)
    bare, named = (qi.predict(dem, circuit=circuit, shots=50_000) for circuit in (None, MEMORY.without_noise()))
    assert all(row["source"].startswith("stabilizer D") for row in bare.sources if row["family"] == "place")
    assert next(row["source"] for row in named.sources if row["family"] == "place") == "qubit 10"


def test_a_learned_models_interval_holds_its_doubt(tmp_path):
    dem = MEMORY.detector_error_model(decompose_errors=True)
    qi.learn(qi.sample_circuit(MEMORY, shots=3000, seed=3)).write_dem(tmp_path / "few.dem")
    exact, learned = (
        qi.predict(model, decoder="pymatching", shots=SHOTS).interval for model in (dem, tmp_path / "few.dem")
    )
    assert np.ptp(learned) > 2 * np.ptp(exact)
    assert learned[0] < stims_rate(MEMORY, stim.DetectorErrorModel.from_file(tmp_path / "few.dem")) < learned[1]


def test_errors_that_are_no_edges_go_to_the_sum_over_errors():
    assert (
        qi.predict(stim.DetectorErrorModel("error(0.3) D0 D1 D2\nerror(0.2) D0 D1 D2 L0"), shots=10**4).decoder
        == "best"
    )
    with pytest.raises(qi.InputError, match="no observable"):
        qi.predict(stim.DetectorErrorModel("error(0.3) D0"))


def test_shares_of_operations_are_called_rough_unless_the_circuits_own_noise_gives_them():
    own = qi.predict(MEMORY, shots=20_000)
    assert not any(row["rough"] for row in own.sources)
    assert "rough" not in str(own)

    guessed = qi.predict(MEMORY.detector_error_model(), circuit=MEMORY.without_noise(), shots=20_000)
    rough = {row["source"] for row in guessed.sources if row["rough"] and row["family"] != "operation"}
    assert rough == {row["source"] for row in guessed.sources if row["family"] == "cause"}
    assert "±" not in next(line for line in str(guessed).splitlines() if "two-qubit gates" in line)
    assert "A rough share" in guessed.notes[-1]


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("family", ["cause", "place"])
def test_without_every_source_of_a_family_no_error_is_left(family):
    device = generated(3, 3, 0.03, "repetition_code:memory")
    every = [row["source"] for row in qi.predict(device, shots=20_000).sources if row["family"] == family]
    assert qi.predict(device, shots=20_000, without=every).rate == 0


def test_perfect_gates_cause_no_logical_errors():
    sources = qi.predict(phenomenological(3, 5), shots=30_000).sources
    assert {row["source"] for row in sources if row["family"] == "cause"} == {"idling", "measurements"}


def test_scaling_a_kind_gives_the_rate_of_the_changed_circuit():
    dem = matchers_model(MEMORY)
    before = stims_rate(MEMORY, dem)
    for factor, words in ((0.5, "fewer than"), (2, "times as many")):
        found = qi.predict(MEMORY, decoder="pymatching", scale={"gate2": factor}, shots=100_000)
        after = stims_rate(rescaled(MEMORY, lambda qubits, f=factor: f if len(qubits) == 2 else 1), dem)
        low, high = found.gain_interval
        assert 1 - after / before == pytest.approx(found.gain, abs=high - low)
        assert high - low < abs(found.gain) / 3
        assert words in found.finding


def test_the_gain_of_one_coupler_is_clear_of_the_sampling_noise():
    found = qi.predict(MEMORY, decoder="pymatching", scale={"gate2 3,3 2,2": 0.5}, shots=100_000)
    expected = row_of(qi.predict(MEMORY, decoder="pymatching", shots=100_000, seed=1), "coupler 2,2 3,3")
    low, high = found.gain_interval
    assert found.scale == {"coupler 2,2 3,3": 0.5}
    assert 0 < low < high < low + 0.02  # Two runs of 2,000 failures each would leave 0.12.
    assert expected["halving_gain"] == pytest.approx(found.gain, abs=high - low)


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("shots", [10, 3000])
def test_few_failures_show_no_gain(shots):
    found = qi.predict(MEMORY, without=["qubit 1,1"], shots=shots)
    assert "fewer than" not in found.finding
    assert "nan" not in found.finding


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scale": {"leakage": 0.5}}, "no source here. Choose from all, "),
        ({"scale": {"gate2": -1}}, "0 or more"),
        ({"scale": {"gate2": 0.5, "cz": 2}}, "two factors"),
        ({"scale": {"gate2": 0.5}, "without": ["gate2"]}, "both taken away and scaled"),
        ({"precision": 0}, "relative standard error"),
    ],
)
def test_bad_changes_are_refused(arguments, message):
    with pytest.raises(qi.InputError, match=message):
        qi.predict(MEMORY, **arguments)


def test_a_gate_models_interval_widens_with_its_misfit():
    memory = generated(3, 4, 0.01, "repetition_code:memory")
    honest, leaking = (
        qi.characterize(leaky_experiment(memory, leaks, 20_000, seed=1), plain=True) for leaks in ({}, {2: (0.03, 8)})
    )
    doubts = [qi.predict(model, circuit=memory, shots=200_000).doubt for model in (honest, leaking)]
    assert (honest.agrees, leaking.agrees) == (True, False)
    assert doubts[1] > 2 * doubts[0]
