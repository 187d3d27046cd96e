"""Learning a twin of a device whose leakage is simulated apart from the twin's own sampler."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.sparse

import qec_insitu as qi
from qec_insitu.data.shots.experiment import recording_of
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.effects import Effects
from qec_insitu.device.fitting.windows import twin_windows
from qec_insitu.learning.counting import ShotCounter
from qec_insitu.learning.likelihood.merging import MergedWindows, WindowedShots
from tests.devices import experiment, generated, uneven
from tests.leaky import leaky_experiment


def test_leaky_qubits_are_found_with_their_rates_and_lifetimes():
    # A data qubit in the middle, one on an edge, and an ancilla.
    leaks = {27: (0.005, 4), 3: (0.01, 2.5), 48: (0.004, 3)}
    learned = qi.learn_twin(leaky_experiment(uneven(generated(5, 6, 0.002), 1), leaks, 100_000, seed=1))
    assert sorted(state["qubits"] for state in learned.hidden_states) == [[qubit] for qubit in sorted(leaks)]
    for state in learned.hidden_states:
        for name, truth in zip(("rate", "lifetime"), leaks[state["qubits"][0]], strict=True):
            assert state[name] == pytest.approx(truth, rel=0.25)
            assert abs(state[name] - truth) < 5 * state[f"{name}_stderr"] < truth / 2
    assert learned.fits


@pytest.mark.parametrize(
    "circuit", [generated(3, 6, 0.01), generated(7, 10, 0.01, "repetition_code:memory")], ids=["surface", "line"]
)
def test_a_device_without_leakage_gets_no_hidden_state(circuit):
    learned = qi.learn_twin(experiment(circuit.without_noise(), uneven(circuit, 2), 50_000, seed=2))
    assert (learned.hidden_states, learned.fits) == ([], True)


def test_a_device_that_is_worse_in_some_shots_gets_a_slow_state():
    good, bad = (generated(5, 8, noise, "repetition_code:memory") for noise in (0.01, 0.03))
    dets = np.vstack(
        [experiment(good, device, shots, 3).detection_events() for device, shots in ((good, 32_000), (bad, 8000))]
    )
    learned = qi.learn_twin(qi.Experiment(good.without_noise(), dets=dets))
    slowest = max(learned.twin.hidden_states, key=lambda state: state.start)
    assert (slowest.kind, len(slowest.qubits)) == ("slow states", good.num_qubits)
    assert slowest.start == pytest.approx(0.2, abs=0.05)
    assert learned.events["model_variance"] == pytest.approx(learned.events["variance"], rel=0.05)


def test_the_commands(cli):
    memory = generated(5, 6, 0.01, "repetition_code:memory")
    qi.Twin(memory, [qi.HiddenState(qubits=[4], rate=0.02, lifetime=3)]).sample(shots=20_000, seed=4, out="run")
    said = cli("learn run --twin twin.json --out plain.dem --workers 1 --json").json
    assert [state["qubits"] for state in said["hidden_states"]] == [[4]]
    assert (said["shots"], sorted(said["files"])) == (20_000, ["plain.dem", "twin.json"])

    predicted = cli("predict --twin twin.json --shots 1e5 --workers 1 --json").json
    low, high = predicted["interval"]
    assert low < predicted["rate"] < high
    assert {"leakage", "qubit 4", "measurements"} <= {row["source"] for row in predicted["sources"]}
    assert cli("predict --twin twin.json --without leakage --shots 1e5 --workers 1 --json").json["rate"] < low
    assert "A device with leakage fails more often" in cli("predict --dem plain.dem --shots 1e4 --workers 1").out
    assert "is no source" in cli("predict --twin twin.json --without luck", status=2).err
    assert "no circuit" in cli("learn run --circuit plain.dem --twin other.json", status=2).err


def test_sycamores_twin_fails_as_often_as_sycamore(hardware):
    folder = hardware / "sycamore/surface_code_bZ_d3_r05_center_3_5"
    run = qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")
    samples = qi.learn_twin(run[::2]).twin.sample(shots=200_000, seed=1)
    decoded = qi.decode(samples, folder / "pij_from_even_for_odd.dem", decoder="correlated")
    assert decoded.errors / decoded.shots == pytest.approx(6915 / 50_000, rel=0.08)
    ours, theirs = (np.bitwise_count(each.detection_events()).sum(axis=1).var() for each in (samples, run[1::2]))
    assert ours == pytest.approx(theirs, rel=0.05)


def test_a_slow_state_of_a_region_is_named_by_that_region():
    memory = generated(13, 8, 0.005, "repetition_code:memory")
    device = qi.Twin(memory, [qi.HiddenState(qubits=range(11), rate=0.005, lifetime=30, start=0.1, effect=0.01)])
    (state,) = qi.learn_twin(device.sample(shots=50_000, seed=1)).twin.hidden_states
    # Qubit 11 is a partner of qubit 10, and an error on it looks much like one on qubit 12.
    assert set(range(11)) <= set(state.qubits) <= set(range(13))
    assert state.start == pytest.approx(0.1, rel=0.25)


def test_processes_give_the_twin_that_threads_give(tmp_path):
    memory = generated(3, 4, 0.01, "repetition_code:memory")
    device = qi.Twin(memory, [qi.HiddenState(qubits=[2], rate=0.03, lifetime=3)])
    device.sample(shots=5000, seed=1, out=tmp_path / "run")
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        by_processes = qi.learn_twin(tmp_path / "run", workers=pool)
    by_threads = qi.learn_twin(tmp_path / "run", workers=2)
    assert by_threads.hidden_states
    assert (by_processes.hidden_states, by_processes.twin.errors) == (by_threads.hidden_states, by_threads.twin.errors)


def test_a_long_memory_has_no_more_windows_to_fit_than_a_shorter_one():
    def merged_windows(rounds):
        circuit = generated(3, rounds, 0.01, "repetition_code:memory")
        run = qi.sample_circuit(circuit, shots=200, seed=1)
        structure, effects = CircuitStructure(circuit), Effects.of(circuit, rounds)
        mechanisms, layout = structure.mechanisms, structure.layout
        windows, weight = twin_windows(mechanisms.detectors, mechanisms.given, layout, effects)
        design = scipy.sparse.csr_array(mechanisms.given[:, None])
        shots = recording_of(run).dets
        experiment = WindowedShots(shots, layout.position, windows, mechanisms.detectors, design, None, weight, effects)
        return len(MergedWindows([experiment], ShotCounter(1)).size)

    assert merged_windows(240) < 1.2 * merged_windows(48)
