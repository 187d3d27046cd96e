import numpy as np
import pandas as pd
import pytest
import stim

import qec_insitu as qi
from tests.steering.helpers import memory

CIRCUIT = memory()
ROW = {"name": "a", "gate": "CX", "qubits": "0 1", "value": 1.0, "scale": 0.1}
OTHER = ROW | {"name": "b", "gate": "MR", "qubits": 3}


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([], "needs the columns"),
        ([{key: ROW[key] for key in list(ROW)[:-1]}], "lacks scale"),
        ([OTHER, ROW | {"scale": 0}], r"row 2 of the controls \('a'\) has the scale 0"),
        ([ROW | {"value": np.nan}], "has no value"),
        ([ROW | {"value": np.inf}], "must be finite"),
        ([ROW | {"value": "high"}], "no number"),
        ([ROW | {"step": -1}], "has the step -1"),
        ([ROW | {"gate": "FLUX"}], "Stim does not know"),
        ([ROW | {"qubits": "1 0"}], "does not have. On those qubits it has CX 0 1"),
        ([ROW | {"qubits": "0 9"}], "does not have"),
        ([ROW | {"qubits": "q0 q1"}], "Give their indices"),
        ([ROW | {"low": 2}], "outside its bounds"),
        ([ROW, ROW], "two rows for one gate"),
        ([ROW, ROW | {"qubits": "2 3", "value": 2}], "has the values 1.0, 2.0"),
    ],
)
def test_a_bad_table_is_refused(rows, words):
    with pytest.raises(qi.InputError, match=words):
        qi.Steering(CIRCUIT, pd.DataFrame(rows))


def test_other_bad_arguments():
    table = pd.DataFrame([ROW])
    for circuit, controls, budget, words in [
        (stim.Circuit("CX 0 1"), table, 0.1, "no detectors"),
        (CIRCUIT, [ROW], 0.1, "DataFrame or a CSV file"),
        (CIRCUIT, table, 5, "from 0 to 1"),
    ]:
        with pytest.raises(qi.InputError, match=words):
            qi.Steering(circuit, controls, budget=budget)
    steering = qi.Steering(CIRCUIT, table)
    with pytest.raises(qi.InputError, match="at least 2"):
        steering.ask(1)
    with pytest.raises(qi.InsituError, match="no gate model until"):
        steering.gate_model()


def test_a_spreadsheets_file_is_the_same_table(tmp_path):
    (tmp_path / "controls.csv").write_text("Name;Gate;Qubits;Value;Scale;High\na;cx;0 1;1;0,1;1,01\nb;MR;3;1;0,1;\n")
    tables = (tmp_path / "controls.csv", pd.DataFrame([ROW | {"high": 1.01}, OTHER]))
    first, second = (qi.Steering(CIRCUIT, table, seed=1).ask(20) for table in tables)
    assert np.array_equal(first, second)
    assert first[:, 0].max() <= 1.01 < first[:, 1].max()


def test_a_gate_that_no_detector_sees_is_named_and_never_probed():
    with pytest.warns(qi.InsituWarning, match="no detector sees the gates of b"):
        steering = qi.Steering(CIRCUIT + stim.Circuit("H 0"), pd.DataFrame([ROW, OTHER | {"gate": "H", "qubits": 0}]))
    assert (steering.ask(20)[:, 1] == 1).all()
    assert steering.report().unsteered == {"b": "unseen"}


def test_a_bad_batch_is_refused_and_changes_nothing():
    steering, untouched = (qi.Steering(CIRCUIT, pd.DataFrame([ROW, OTHER]), seed=1) for _ in range(2))
    settings, _ = steering.ask(6), untouched.ask(6)
    dets = np.random.default_rng(1).random((6, 100, CIRCUIT.num_detectors)) < 0.05
    for bad_settings, bad_dets, words in [
        (settings[:, :1], dets, r"shape \(6, 1\)"),
        (settings[:1], dets[:1], "at least two settings"),
        (settings * [1, np.nan], dets, "has nan for 'b'"),
        (settings * 1e9, dets, "Give the value that ran"),
        (pd.DataFrame(settings, columns=["a", "c"]), dets, "no column for b"),
        ("settings", dets, "table of numbers"),
        (settings, dets[:5], "has 5 settings"),
        (settings, dets[0], "has the shape"),
        (settings, None, "has the shape"),
        (settings, dets[:, :0], "has no shots"),
        (settings, dets.transpose(0, 2, 1), "has the shape"),
        (settings, np.packbits(dets, axis=-1), "bitorder='little'"),
        (settings, 1 - 2 * dets.astype(int), "holds -1"),
        (settings, np.where(dets, np.nan, 0), "holds nan"),
        (settings, dets.astype(str), "holds <U5"),
    ]:
        with pytest.raises(qi.InputError, match=words):
            steering.tell(bad_settings, bad_dets)
    steering.tell(pd.DataFrame(settings[:, ::-1], columns=["b", "a"]), dets.astype(np.uint8))
    untouched.tell(settings, dets)
    assert np.array_equal(steering.ask(6), untouched.ask(6))
    assert steering.report().to_dict() == untouched.report().to_dict()


def test_a_damaged_or_later_file_is_refused(tmp_path):
    path = tmp_path / "state.npz"
    qi.Steering(CIRCUIT, pd.DataFrame([ROW])).save(path)
    with np.load(path) as stored:
        arrays = dict(stored)
    for change, words in [
        ({"format_version": 99}, "format version 99"),
        ({"state.tracking.drift.filters": np.zeros(3)}, "does not fit"),
        ({"mechanisms": arrays["mechanisms"] + 1000}, "does not fit"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(qi.InputError, match=words):
            qi.Steering.load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(qi.InputError, match="cannot read"):
        qi.Steering.load(path)
