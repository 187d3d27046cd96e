"""Gate models of chips that are simulated apart from the package."""

import numpy as np
import pandas as pd
import pytest
import stim

import qec_insitu as qi
from tests.chips import Chip
from tests.devices import DEVICES, experiment, generated

MEMORIES = [generated(3, 5, 0, f"surface_code:rotated_memory_{basis}") for basis in "xz"]


def runs_of(chip, seed=0, circuits=MEMORIES, shots=1e5):
    return [experiment(each, chip.noisy(each), shots, 2 * seed + number) for number, each in enumerate(circuits)]


def row_of(model, kind, *qubits):
    return next(row for row in model.operations if (row["kind"], set(row["qubits"])) == (kind, set(qubits)))


@pytest.fixture(scope="module")
def known():
    chip = Chip(1)
    return chip, qi.characterize(runs_of(chip), plain=True)


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
def test_rates_are_found_and_their_intervals_cover():
    chip = Chip(2)
    circuits = [generated(5, 5, 0, f"surface_code:rotated_memory_{basis}") for basis in "xz"]
    model = qi.characterize(runs_of(chip, circuits=circuits), plain=True)
    errors = chip.errors(model.operations)
    assert model.agrees
    assert all(np.median(errors[kind][0]) < 0.08 for kind in ("gate2", "measure", "idle"))
    assert 0.88 < np.concatenate([covered for _, covered in errors.values()]).mean() < 0.99


def test_a_search_that_stops_short_says_so_once(monkeypatch):
    monkeypatch.setattr("qec_insitu.learning.likelihood.posterior._MOST_STEPS", 1)
    for name, steps in {"_STEPS": 1, "_SPREAD_STEPS": (1,)}.items():
        monkeypatch.setattr(f"qec_insitu.device.gates.rates.{name}", steps)
    with pytest.warns(qi.InsituWarning) as caught:
        qi.characterize(runs_of(Chip(1)), plain=True)
    assert sum("maximum did not converge" in str(each.message) for each in caught) == 1


def test_qubits_are_matched_by_their_coordinates(known):
    chip, model = known
    relabelled = stim.Circuit()
    for line in MEMORIES[1].flattened():
        targets = [40 - each.value if each.is_qubit_target else each for each in line.targets_copy()]
        relabelled.append(line.name, targets, line.gate_args_copy())
    first, second = runs_of(chip)
    shots = np.unpackbits(second.detection_events(), axis=1, count=relabelled.num_detectors, bitorder="little")
    other = qi.characterize([first, qi.Experiment(relabelled, dets=shots)], plain=True)
    assert len(other.operations) == len(model.operations)
    assert row_of(other, "idle", "3,3")["rate"] == pytest.approx(row_of(model, "idle", "3,3")["rate"], rel=0.01)


def test_an_outlier_that_may_be_its_look_alike_has_both_intervals_cover():
    chip = Chip(3)
    chip.rates["reset", frozenset(["2,2"])] = 0.08
    model = qi.characterize(runs_of(chip), plain=True)
    readout, reset = row_of(model, "measure", "2,2"), row_of(model, "reset", "2,2")
    assert {"kind": "reset", "qubits": ["2,2"]}.items() <= max(readout["tied_to"], key=lambda tie: tie["kind"]).items()
    truth = chip.rate("measure", ["2,2"])
    assert readout["tied_sum"] == pytest.approx(truth + 0.08, rel=0.15)
    assert readout["interval"][0] < 1.5 * truth
    assert reset["interval"][1] > 0.08 / 1.5


def test_intervals_cover_where_one_qubit_gates_are_far_worse_than_is_usual():
    rates = {"after_clifford_depolarization": 0.004, "before_measure_flip_probability": 0.01}
    devices = [stim.Circuit.generated(f"surface_code:rotated_memory_{b}", distance=3, rounds=8, **rates) for b in "xz"]
    model = qi.characterize([experiment(each, each, 1e5, seed=1) for each in devices], plain=True)
    low, high = np.array([row["interval"] for row in model.operations if row["kind"] == "measure"]).T
    assert ((low < 0.01) & (high > 0.01)).mean() > 0.85


def test_a_bias_is_found():
    chip = Chip(4)
    devices = [stim.Circuit(str(chip.noisy(each)).replace("DEPOLARIZE1", "Z_ERROR")) for each in MEMORIES]
    model = qi.characterize(
        [experiment(*pair, 1e5, seed=5) for pair in zip(MEMORIES, devices, strict=True)], plain=True
    )
    assert row_of(model, "idle", "3,3")["bias"]["Z"] > 0.9


def test_a_dead_qubit_is_named_and_spoils_no_distant_rate():
    chip = Chip(5)
    chip.rates["measure", frozenset(["2,2"])] = 0.5
    with pytest.warns(qi.InsituWarning, match="half the time"):
        model = qi.characterize(runs_of(chip), plain=True)
    assert model.dead_qubits == ("2,2",)
    assert row_of(model, "idle", "5,5")["rate"] == pytest.approx(chip.rate("idle", ["5,5"]), rel=0.15)


def test_leakage_is_found_on_its_qubit_and_a_plain_model_says_that_it_misfits():
    chip = Chip(6)
    state = qi.HiddenState(qubits=[10], rate=0.02, lifetime=4, effect=0.3)
    runs = [qi.Twin(chip.noisy(each), [state]).sample(shots=50_000, seed=7) for each in MEMORIES]
    plain = qi.characterize(runs, plain=True)
    assert not plain.agrees
    assert plain.finding.startswith("The model does not fit")
    model = qi.characterize(runs)
    worst = max(model.hidden_states, key=lambda state: state["rate"] * state["lifetime"] * state["effect"])
    assert (worst["qubits"], worst["rate"]) == (["3,3"], pytest.approx(0.02, rel=0.3))
    assert model.agrees
    assert isinstance(model.on(generated(3, 9, 0)), qi.Twin)


@pytest.mark.parametrize("name", DEVICES)
def test_other_circuits_are_reproduced(name):
    device = DEVICES[name]()
    model = qi.characterize(experiment(device.without_noise(), device, 5e4, seed=8), plain=True)
    ours, theirs = (
        circuit.compile_detector_sampler(seed=9).sample(50_000).mean()
        for circuit in (qi.apply(model, device).circuit, device)
    )
    assert ours == pytest.approx(theirs, rel=0.03)


def test_a_file_keeps_the_model(known, tmp_path):
    _, model = known
    model.save(tmp_path / "chip.json")
    loaded = qi.GateModel.load(tmp_path / "chip.json")
    ours, theirs = (each.to_frame().set_index(["kind", "qubits"]).sort_index() for each in (loaded, model))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)
    assert loaded.origin == model.origin


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        ('{"kind": "cz", "qubits": ["0", "1"], "rate": 0.1}', "unknown kind"),
        ('{"kind": "gate2", "qubits": ["0", "1"], "rate": 2}', "must be a probability"),
        ('{"kind": "idle", "qubits": ["0"], "rate": 0.1, "bias": {"W": 1}}', "must give shares"),
        ('{"kind": "idle", "rate": 0.1}', "list of its qubits"),
    ],
)
def test_a_bad_file_is_refused_by_its_fault(tmp_path, operation, message):
    (tmp_path / "chip.json").write_text(f'{{"operations": [{operation}]}}')
    with pytest.raises(qi.InputError, match=message):
        qi.GateModel.load(tmp_path / "chip.json")


def test_apply_gives_a_longer_circuit_the_chips_noise_and_names_its_guesses(known):
    chip, model = known
    longer = generated(3, 12, 0)
    applied = qi.apply(model, longer)
    assert applied.guessed == []
    ours, theirs = (
        each.compile_detector_sampler(seed=1).sample(10**5) for each in (applied.circuit, chip.noisy(longer))
    )
    assert ours.mean(axis=0) == pytest.approx(theirs.mean(axis=0), abs=0.008)
    guessed = {(row["kind"], *row["qubits"]) for row in qi.apply(model, generated(5, 3, 0)).guessed}
    assert ("idle", "9,9") in guessed
    assert ("idle", "3,3") not in guessed


def test_predict_ranks_couplers_and_agrees_with_the_chip():
    chip = Chip(7, spread=0.1)
    chip.rates["gate2", frozenset(["3,3", "4,4"])] = 0.06
    model = qi.characterize(runs_of(chip), plain=True)
    longer = generated(3, 8, 0)
    prediction = qi.predict(model, circuit=longer, decoder="pymatching", shots=100_000)
    assert next(row["qubits"] for row in prediction.sources if row["kind"] == "gate2") == ["3,3", "4,4"]
    measured = qi.decode(experiment(longer, chip.noisy(longer), 1e5, seed=3), model, decoder="pymatching")
    assert prediction.rate == pytest.approx(measured.errors / 1e5, rel=0.05)
    with pytest.raises(qi.InputError, match="Give the circuit"):
        qi.predict(model)


def test_a_calibration_flags_what_is_far_worse_than_reported():
    chip = Chip(8)
    reported = chip.noisy(MEMORIES[0])
    chip.rates["gate2", frozenset(["3,3", "4,4"])] *= 6
    model = qi.characterize(runs_of(chip), plain=True, calibration=reported)
    assert [row["qubits"] for row in model.operations if row["far_worse"]] == [["3,3", "4,4"]]
    assert row_of(model, "idle", "1,1")["reported"] == pytest.approx(chip.rate("idle", ["1,1"]), rel=1e-3)

    table = pd.DataFrame({"gate": ["cx", "cx"], "qubits": ["4,4 3,3", "0,0 9,9"], "error": [0.001, 0.01]})
    model = qi.characterize(runs_of(chip, shots=1e4), plain=True, calibration=table)
    assert row_of(model, "gate2", "3,3", "4,4")["far_worse"]
    assert "no experiment has: coupler 0,0 9,9" in str(model)


def test_changes_finds_a_doubled_coupler_and_nothing_else(known):
    _, before = known
    chip = Chip(1)
    assert qi.changes(before, runs_of(chip, seed=1)).changes == []
    chip.rates["gate2", frozenset(["3,3", "4,4"])] *= 2
    first = qi.changes(before, runs_of(chip, seed=2)).changes[0]
    assert (first["kind"], first["qubits"]) == ("gate2", ["3,3", "4,4"])
    assert first["after"] / first["before"] == pytest.approx(2, rel=0.2)


def test_experiments_that_cannot_be_of_one_chip_are_named(known):
    chip, model = known
    line = generated(3, 3, 0.01, "repetition_code:memory")
    by_index = experiment(line, line, 1e4, seed=1)
    with pytest.raises(qi.InputError, match="cannot be matched"):
        qi.characterize([runs_of(chip, shots=1e3)[0], by_index], plain=True)
    with pytest.raises(qi.InputError, match="no operation in common"):
        qi.changes(model, by_index)
    quiet, loud = (generated(3, rounds, p) for rounds, p in ((4, 0.001), (5, 0.01)))
    with pytest.warns(qi.InsituWarning, match="of one chip at one time"):
        qi.characterize([experiment(each, each, 2e4, seed=2) for each in (quiet, loud)], plain=True)


def test_the_commands(cli, tmp_path):
    for name, seed in (("monday", 1), ("tuesday", 2)):
        qi.sample_circuit(Chip(1).noisy(MEMORIES[1]), shots=20_000, seed=seed, out=tmp_path / name)
    generated(3, 7, 0).to_file(tmp_path / "long.stim")
    found = cli("characterize monday --plain --out chip.json --table chip.csv --report chip.html --json").json
    assert {"kind", "qubits", "rate", "interval", "tied_to"} <= found["operations"][0].keys()
    assert found["agrees"]
    assert len(pd.read_csv(tmp_path / "chip.csv")) == len(found["operations"])
    assert cli("changes chip.json tuesday --json").json["changes"] == []
    assert cli("apply chip.json long.stim --out noisy.stim --json").json["guessed"] == []
    assert stim.Circuit.from_file(tmp_path / "noisy.stim").without_noise().flattened() == generated(3, 7, 0).flattened()
    assert cli("predict --model chip.json --circuit long.stim --shots 20000 --json").json["rate"] > 0
    assert cli("validate tuesday --model chip.json --json").json["agrees"]
    assert "chip.json" in {row["model"] for row in cli("bench tuesday --model chip.json --json").json["results"]}


def test_a_model_with_leakage_gives_the_plain_rates_too_and_says_what_a_change_leaves():
    memory = qi.circuit("repetition:5", qi.Flips(), rounds=8, noise=0.005)
    run = qi.Twin(memory, [qi.HiddenState(qubits=[2], rate=0.01, lifetime=4)]).sample(shots=20_000, seed=1)
    model, plain = (qi.characterize(run, plain=each) for each in (False, True))
    assert sorted(row["plain_rate"] for row in model.operations) == sorted(row["rate"] for row in plain.operations)
    assert ("plain rate" in str(model), "plain rate" in str(plain)) == (True, False)
    findings = [
        qi.predict(each, circuit=memory, scale={source: 0.5}, shots=20_000).finding
        for each, source in ((model, "cz"), (model, "leakage"), (plain, "cz"))
    ]
    assert ["left as they are" in finding for finding in findings] == [True, False, False]
