"""Google's Sycamore data and IBM's repetition code. benchmarks/hardware.py has the slower decoders."""

import numpy as np
import pytest

import qec_insitu as qi


@pytest.fixture(scope="module")
def sycamore(hardware):
    folders = sorted((hardware / "sycamore").iterdir())
    assert len(folders) == 4
    return folders


@pytest.fixture(scope="module")
def ibm(hardware):
    return qi.Experiment.from_folder(hardware / "ibm_repetition", registers=["syndrome", "final_state"])


def test_sycamores_measurements_give_its_detection_events(sycamore):
    for folder in sycamore:
        run = qi.Experiment.from_folder(folder, measurements=folder / "measurements.b8")
        assert run.detection_events().tobytes() == (folder / "detection_events.b8").read_bytes()


def test_the_ideal_circuit_is_enough_to_match_googles_fit(sycamore):
    runs = [qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim") for folder in sycamore]
    results = qi.bench(runs, decoders=["correlated"]).results
    assert sum(row["errors"] for row in results if row["model"] == "learned") <= 1.01 * 38_717


def test_sycamores_budget_and_its_leakage(sycamore):
    learned = qi.learn(sycamore[1], discover=True)
    assert learned.discovered
    assert qi.error_budget(learned).to_frame()["share"].sum() == pytest.approx(1)


def test_ibms_result_as_it_was_saved(ibm):
    fired = np.unpackbits(ibm.detection_events(), axis=1, count=12, bitorder="little").sum(axis=0)
    assert fired.tolist() == [
        85313,
        62236,
        206790,
        307833,
        193248,
        303140,
        191981,
        305209,
        192765,
        309432,
        197721,
        305424,
    ]
    assert ibm.observables().sum() == 280_421


def test_ibms_change_and_its_logical_errors(ibm):
    assert min(abs(np.array(qi.learn(ibm, drift=True).change_points) - 692_000)) < 2000
    steady, drifting = (qi.bench(ibm, decoders=["best"], drift=drift).results[1]["errors"] for drift in (False, True))
    assert drifting < steady <= 140_000


def test_the_default_model_of_ibm_hanoi_beats_no_learning(hardware):
    # On this line of qubits the moments' model makes over twice the errors of standard noise.
    folder = hardware / "ibm_hanoi/patch_06_plus"
    run = qi.Experiment(qi.annotate(folder / "circuit.qasm", "code_bit[0]"), measurements=folder / "result.json")
    given, learned = qi.bench(run, decoders=["best"]).results
    assert (learned["method"], learned["errors"] < given["errors"]) == ("likelihood", True)
    assert "--discover" not in str(qi.learn(run))


def test_the_exact_sum_makes_the_tensor_networks_errors(hardware):
    folder = hardware / "sycamore/surface_code_bZ_d3_r05_center_3_5"
    run = qi.Experiment.from_folder(folder)
    fits = [folder / f"pij_from_{name}.dem" for name in ("odd_for_even", "even_for_odd")]
    errors = sum(qi.decode(run[parity::2], fit).errors for parity, fit in enumerate(fits))
    assert errors == pytest.approx(6244, rel=0.005)
