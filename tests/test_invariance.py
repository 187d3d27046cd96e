"""How a circuit is spelled changes no result."""

import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import DEVICES, experiment
from tests.oracle import mechanisms_of

pytestmark = pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")

SPLIT = ("H", "CX", "CZ", "M", "MR", "R", "DEPOLARIZE1", "DEPOLARIZE2", "X_ERROR")


def split(circuit):
    """Stim would join the lines again, so a line that does nothing stands between them."""
    out = stim.Circuit()
    for line in circuit.flattened():
        for targets in line.target_groups() if line.name in SPLIT else [line.targets_copy()]:
            out.append(line.name, targets, line.gate_args_copy())
            out.append("SHIFT_COORDS", [], [0])
    return out


def swapped(circuit):
    out = stim.Circuit()
    for line in circuit.flattened():
        turns = line.name in ("CZ", "DEPOLARIZE2")
        targets = [target for pair in line.target_groups() for target in pair[::-1]] if turns else line.targets_copy()
        out.append(line.name, targets, line.gate_args_copy())
    return out


@pytest.fixture(params=DEVICES)
def device(request):
    return DEVICES[request.param]()


@pytest.fixture(params=[stim.Circuit.flattened, split, swapped], ids=["flattened", "split", "swapped"])
def respelled(request):
    return request.param


@pytest.mark.parametrize("noiseless", [False, True])
def test_the_model_and_its_budget(device, respelled, noiseless):
    circuit = device.without_noise() if noiseless else device
    one, other = (qi.learn(experiment(form, device, 50_000, seed=1)) for form in (circuit, respelled(circuit)))
    tables = [learned.table.set_index("detectors").sort_index() for learned in (one, other)]
    assert tables[1].to_numpy() == pytest.approx(tables[0].to_numpy(), rel=1e-3)

    def rows(learned):
        table = qi.error_budget(learned).to_frame()
        names = (frozenset(locations.split("; ")) for locations in table["locations"])
        return dict(zip(names, table["errors_per_shot"], strict=True))

    assert rows(other) == pytest.approx(rows(one), rel=1e-2, abs=1e-5)


def test_the_sources_of_logical_errors(device, respelled):
    def shares(circuit):
        return {row["source"]: row for row in qi.predict(circuit, decoder="pymatching", shots=100_000).sources}

    one, other = shares(device), shares(respelled(device))
    assert one.keys() == other.keys()
    for name, row in one.items():
        assert other[name]["share"] == pytest.approx(row["share"], abs=5 * np.sqrt(2) * row["stderr"])


def test_a_twin(device, respelled):
    state = qi.HiddenState(qubits=[2], rate=0.02, lifetime=3)
    one, other = (mechanisms_of(qi.Twin(form, [state]).dem) for form in (device, respelled(device)))
    assert other == pytest.approx(one, rel=1e-6)


def test_a_twins_effect_names_a_cz_either_way_round():
    device = DEVICES["CZ"]()
    state = qi.HiddenState(qubits=[2], rate=0.02, lifetime=3, effect={"X 2 after CZ 2 1": 0.3})
    one, other = (mechanisms_of(qi.Twin(form, [state]).dem) for form in (device, swapped(device)))
    assert other == pytest.approx(one, rel=1e-6)


def test_a_loop_whose_first_turn_differs_from_the_others():
    # Qubit 1 is busy before the first TICK, and idles at each of the other eight.
    circuit = stim.Circuit(
        "R 0 1\nREPEAT 3 {\nTICK\nH 0\nTICK\nH 0\nTICK\nMR 0\nDETECTOR rec[-1]\n}\nM 1\nDETECTOR rec[-1]"
    )
    given = qi.learn(qi.Experiment(circuit, dets=np.zeros((100, 4), bool))).table.set_index("detectors")["given"]
    assert 1 - 2 * given["3"] == pytest.approx((1 - 4 * 0.001 / 3) ** 8 * (1 - 2 * 0.001) ** 3)
