"""Calibrations, coordinates, edited files and shots that a gate model must take or refuse."""

import json

import numpy as np
import pandas as pd
import pytest
import stim

import qec_insitu as qi
from qec_insitu.device.gates.calibration import reported_rates
from tests.devices import experiment, generated

COUPLER = {"kind": "gate2", "qubits": [0, 1], "rate": 0.01}


def table(tmp_path, rows):
    (tmp_path / "table.csv").write_text(f"gate,qubits,error\n{rows}\n")
    return tmp_path / "table.csv"


def model_file(tmp_path, row):
    (tmp_path / "chip.json").write_text(json.dumps({"operations": [row]}))
    return tmp_path / "chip.json"


@pytest.mark.parametrize("qubits", ["0 1", '"0,1"', '"(1,0)"', "0-1", "q0_q1", '"[0, 1]"'])
def test_a_coupler_is_read_however_its_qubits_are_joined(tmp_path, qubits):
    assert reported_rates(table(tmp_path, f"CZ,{qubits},1%")) == {("gate2", ("0", "1")): 0.01}


def test_a_frame_may_hold_indices_as_floats():
    frame = pd.DataFrame({"gate": ["readout"], "qubit": [3.0], "error": [0.02]})
    assert reported_rates(frame) == {("measure", ("3",)): 0.02}


def test_times_are_not_taken_for_errors(tmp_path):
    with pytest.warns(qi.InsituWarning, match="T1, readout_length"):
        rates = reported_rates(table(tmp_path, "T1,0,1e-4\nreadout_length,0,800\nsx,0,3e-4"))
    assert rates == {("gate1", ("0",)): 3e-4}


@pytest.mark.parametrize("rows", ["cx,0,0.01", "cx,1 1,0.01", "measure,0 1,0.01", ",0,0.01", "x,,0.01", ""])
def test_a_table_of_impossible_operations_or_none_is_refused(tmp_path, rows):
    with pytest.raises(qi.InputError, match="no operation" if rows else "no errors"):
        reported_rates(table(tmp_path, rows))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"qubits": [0]}, "different names"),
        ({"qubits": [[3, 3], [4, 4]]}, "different names"),
        ({"interval": 0.1}, "interval of coupler 0 1"),
        ({"bias": "X"}, "bias of coupler 0 1"),
    ],
)
def test_a_bad_edit_is_named(tmp_path, edit, message):
    with pytest.raises(qi.InputError, match=message):
        qi.GateModel.load(model_file(tmp_path, COUPLER | edit))


def test_an_edited_rate_lies_within_its_interval(tmp_path):
    model = qi.GateModel.load(model_file(tmp_path, COUPLER | {"interval": [0.001, 0.002], "bias": None}))
    assert model.operations[0]["interval"] == (0.001, 0.01)


def test_an_empty_circuit_is_refused(tmp_path):
    with pytest.raises(qi.InputError, match="no gate"):
        qi.apply(model_file(tmp_path, COUPLER), stim.Circuit())


def test_noiseless_shots_show_no_dead_qubit_and_no_other_chip():
    circuit = generated(3, 3, 0)
    with pytest.warns(qi.InsituWarning) as warnings:
        model = qi.characterize(experiment(circuit, circuit, 20_000, 1), plain=True)
    assert model.dead_qubits == ()
    assert not any("one chip" in str(each.message) for each in warnings)


def test_coordinates_given_to_annotate_name_the_qubits(cli, tmp_path):
    (tmp_path / "bare.stim").write_text("R 0 1 2 3 4\n" + "CX 0 1 2 3\nCX 2 1 4 3\nMR 1 3\n" * 3 + "M 0 2 4")
    (tmp_path / "places.csv").write_text("qubit,x,y\n" + "".join(f"{q},7,{q + 2}\n" for q in range(5)))
    cli("annotate bare.stim --observable rec[-1] --coordinates places.csv --out placed.stim")
    model = model_file(tmp_path, COUPLER | {"qubits": ["7,2", "7,3"]})
    guessed = qi.apply(model, tmp_path / "placed.stim").guessed
    couplers = {tuple(row["qubits"]) for row in guessed if row["kind"] == "gate2"}
    assert couplers == {("7,3", "7,4"), ("7,4", "7,5"), ("7,5", "7,6")}


@pytest.mark.parametrize(("places", "message"), [([(0, 0)], "qubit 1"), ([(0, 0)] * 2, "same"), ([1, 2], "x and y")])
def test_coordinates_must_tell_every_qubit_apart(places, message):
    with pytest.raises(qi.InputError, match=message):
        qi.annotate(stim.Circuit("R 0 1\nCX 0 1\nMR 1\nCX 0 1\nMR 1\nM 0"), "rec[-1]", coordinates=places)


@pytest.mark.filterwarnings("ignore:.*mechanisms are new")
def test_a_short_twin_is_carried_to_more_rounds():
    short, long = (generated(5, each, task="repetition_code:memory") for each in (2, 9))
    carried = qi.Twin(short, []).on(long.without_noise())
    found, true = (
        each.compile_sampler(seed=1).sample(100_000)[0] for each in (carried.errors, long.detector_error_model())
    )
    assert np.mean(found, axis=0) == pytest.approx(np.mean(true, axis=0), rel=0.15)


def test_a_twin_of_one_round_names_the_waits_that_it_has_not_seen():
    short, long = (generated(5, each, task="repetition_code:memory") for each in (1, 9))
    with pytest.raises(qi.InputError, match="no counterpart: idling of 0"):
        qi.Twin(short, []).on(long)
