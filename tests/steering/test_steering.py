import warnings

import numpy as np
import pandas as pd
import pytest
import stim
from matplotlib.figure import Figure

import qec_insitu as qi
from qec_insitu.steering.history import Snapshot, extended
from tests.steering.helpers import loop, memory, steered

PRODUCTS = """
R 0 1 2
MPP Z0*Z1 Z1*Z2
REPEAT 5 {
    TICK
    X 0 1 2
    TICK
    MPP Z0*Z1 Z1*Z2
    DETECTOR rec[-1] rec[-3]
    DETECTOR rec[-2] rec[-4]
}
"""
NO_RESETS = """
R 0 1 2 3 4
M 1 3 1 3
REPEAT 6 {
    TICK
    H 1 3
    TICK
    CZ 1 0 3 2
    TICK
    CZ 2 1 4 3
    TICK
    H 1 3
    TICK
    M 1 3
    DETECTOR rec[-1] rec[-5]
    DETECTOR rec[-2] rec[-6]
}
"""


@pytest.fixture(scope="module")
def walked():
    device = qi.DriftingDevice(memory(distance=5), each=2, speed=1.5, seed=2)
    steering = steered(device)
    return device, steering, loop(device, steering, 100)


def test_it_follows_a_walk_and_knows_how_well(walked):
    device, steering, run = walked
    assert run.ran[-50:].mean() < run.alone[-50:].mean() / 3
    report = steering.report()
    assert report.history().excess[-50:].mean() == pytest.approx(run.ran[-50:].mean(), rel=0.3)
    table = report.to_frame()
    scores = ((table.value - device.optimum) / table.stderr).dropna()
    assert 0.6 < scores.std() < 1.5
    assert report.trouble is None


def test_it_learns_the_curvatures_and_the_drifts(walked):
    device, steering, _ = walked
    table = steering.report().to_frame()[device.controls.gate.isin(["CX", "MR"])]
    width = device._width[table.index]
    learned, guessed = (np.log(each / width) for each in (table.scale, device.controls.scale[table.index]))
    assert learned.std() < 0.75 * guessed.std()
    assert 0.6 < np.median(table.drift / (1.5 * 0.05 * width * device._pace[table.index])) < 1.6


def test_the_gate_model_is_the_device_now():
    device = qi.DriftingDevice(memory("surface_code:rotated_memory_z", rounds=4), each=1, seed=1)
    steering = steered(device)
    loop(device, steering, 20)
    now, floor = (
        {tuple(row["qubits"]): row for row in model.operations if row["kind"] == "gate2"}
        for model in (steering.gate_model(), steering.gate_model(floor=True))
    )
    places = device.circuit.get_final_qubit_coordinates()
    true = {
        tuple(sorted(f"{x:g},{y:g}" for x, y in map(places.get, qubits))): rate
        for (gate, qubits), rate in zip(device._template.gates, device._floor, strict=True)
        if gate == "CX"
    }
    low, high = np.transpose([floor[pair]["interval"] for pair in true])
    rates = np.array(list(true.values()))
    assert np.sum((low < rates) & (rates < high)) >= 20  # Of 24, which 95% intervals fail once in 170 times.
    assert np.median(high / low) < 2  # The floors' own spread would give 3.2.
    assert all(floor[pair]["rate"] < now[pair]["rate"] for pair in true)
    ours, truth = (
        each.compile_detector_sampler(seed=1).sample(10**5).sum(axis=1).mean()
        for each in (qi.apply(steering.gate_model(), device.circuit).circuit, device.noisy_circuit(steering.values))
    )
    assert ours == pytest.approx(truth, rel=0.05)


def test_the_report(walked, tmp_path):
    _, steering, _ = walked
    report, name = steering.report(), steering.names[20]
    path = report.paths(name)
    assert path.epoch.tolist() == list(range(1, 101))
    assert path.value.iloc[-1] == pytest.approx(steering.values[20], rel=1e-6)
    assert len(report.paths()) == 100 * len(steering.names)
    left, right = Figure().subplots(2)
    assert report.plot(left) is left
    assert [line.get_label() for line in report.plot_paths([name], right).lines] == [name]
    with pytest.raises(qi.InputError, match="no control is called nothing"):
        report.paths("nothing")


def test_a_calibrated_device_is_hardly_disturbed():
    device = qi.DriftingDevice(memory(), each=2, drift="none", seed=1)
    assert loop(device, steered(device), 100).ran[-30:].mean() < 0.02


@pytest.mark.parametrize("budget", [0, 0.02])
def test_the_budget_caps_exploring(budget):
    device = qi.DriftingDevice(memory(), speed=3, seed=1)
    with warnings.catch_warnings(action="ignore", category=qi.InsituWarning):
        run = loop(device, steered(device, budget=budget), 40)
    assert budget / 3 - 1e-12 <= np.mean((run.ran - run.values) / (1 + run.ran)) <= budget + 1e-12


@pytest.mark.filterwarnings("ignore:no detector sees")
@pytest.mark.parametrize(
    "circuit", [stim.Circuit(PRODUCTS), stim.Circuit(NO_RESETS), memory("color_code:memory_xyz", rounds=3)]
)
def test_other_circuits(circuit):
    device = qi.DriftingDevice(circuit, each=1, offset=1.5, drift="none", seed=1)
    run = loop(device, steered(device), 25)
    assert run.values[-1] < run.alone[-1] / 5


def test_one_control_on_several_gates_and_one_on_idling():
    # The shared one is best at 1 for two couplers that are alike and at 0 for none. Idling is best at -1.
    rows = [("flux", "cnot", pair, 0, 1) for pair in ("0 1", (4, 3))] + [("echo", "I", 2, 0, 1)]
    circuit = memory()
    steering = qi.Steering(circuit, pd.DataFrame(rows, columns=["name", "gate", "qubits", "value", "scale"]), seed=1)
    assert steering.names == ["flux", "echo"]

    def noisy(flux, echo):
        text = str(circuit).replace("MR 1 3", f"MR(0.005) 1 3\nDEPOLARIZE1({0.005 * (1 + (echo + 1) ** 2)}) 2")
        for line, pair in (("CX 0 1 2 3", "0 1"), ("CX 2 1 4 3", "4 3")):
            text = text.replace(line, f"{line}\nDEPOLARIZE2({0.004 * (1 + (flux - 1) ** 2)}) {pair}")
        return stim.Circuit(text)

    for epoch in range(30):
        settings = steering.ask(10)
        samplers = [noisy(*row).compile_detector_sampler(seed=10 * epoch + k) for k, row in enumerate(settings)]
        steering.tell(settings, [sampler.sample(3000 + 100 * k) for k, sampler in enumerate(samplers)])
    assert steering.values == pytest.approx([1, -1], abs=0.2)


def test_the_units_do_not_matter():
    runs = []
    for unit in (1, 2.0**-30):
        device = qi.DriftingDevice(memory(), offset=1, seed=1)
        table = device.controls.assign(value=device.controls.value * unit, scale=device.controls.scale * unit)
        steering = steered(device, table)
        for _ in range(5):
            settings = steering.ask(8)
            steering.tell(settings, device.run(settings / unit, 500))
        runs.append(steering.values / unit)
    assert np.array_equal(*runs)


@pytest.mark.parametrize("epochs", [0, 6])
def test_a_saved_state_resumes_exactly(epochs, tmp_path):
    device = qi.DriftingDevice(memory(), offset=1, seed=1)
    first = steered(device, budget=0.05)
    if epochs:
        loop(device, first, epochs)
    settings = first.ask(8)  # Saved between asking and telling, too.
    first.save(tmp_path / "state.npz")
    second = qi.Steering.load(tmp_path / "state.npz")
    for _ in range(4):
        dets = device.run(settings, 500)
        for each in (first, second):
            each.tell(settings, dets)
        settings = first.ask(8)
        assert np.array_equal(settings, second.ask(8))
    assert first.report().to_dict() == second.report().to_dict()
    pd.testing.assert_frame_equal(first.report().paths(), second.report().paths())


def test_a_long_history_is_thinned_evenly():
    history, many = (), np.zeros(2**16, np.float32)
    for epoch in range(1, 1001):
        history = extended(history, Snapshot(epoch, 0, 0, 0, many, many))
    assert [each.epoch for each in history] == [*range(1, 1000, 16), 1000]


def test_the_devices_excess_is_that_of_its_shots():
    device = qi.DriftingDevice(memory("surface_code:rotated_memory_x", rounds=3), offset=2, drift="none", seed=1)
    off, best = device.run([device.controls.value, device.optimum], 10**5).sum(axis=(1, 2))
    # There are about 1e5 events at the optimum, in clusters of two or so.
    assert off / best == pytest.approx(1 + device.excess(device.controls.value), rel=0.025)


def test_the_command(cli):
    line = "steer --offset 1 --epochs 12 --settings 16 --shots 1000 --seed 1"
    found = cli(f"{line} --json --out run.csv --state state.npz --report run.html").json
    assert found["excess"]["steering"] < found["excess"]["no_steering"] / 2
    assert pd.read_csv("run.csv").steering[3:].mean() == pytest.approx(found["excess"]["steering"])
    assert qi.Steering.load("state.npz").epochs == 12
    assert "speed and offset must be" in cli("steer --speed -1", status=2).err
