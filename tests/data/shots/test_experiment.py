"""An experiment's files, taken together."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stim
from hypothesis import given

import qec_insitu as qi
from tests.data.mutations import EDITS, mutated
from tests.data.shots.examples import FORMATS, measuring, model, random_bits, runtime_result, write, zipped
from tests.devices import generated


def test_observables_of_another_length(tmp_path):
    with pytest.raises(qi.InputError, match=r"holds 100 shots, and .* holds 99"):
        qi.Experiment(model(9), dets=random_bits(100, 9), obs=write(tmp_path / "o.01", random_bits(99, 1)))


def test_measurements_need_their_sweep_bits():
    circuit = stim.Circuit("CX sweep[0] 0\nM(0.1) 0\nDETECTOR rec[-1]")
    with pytest.raises(qi.InputError, match="false detection events"):
        qi.Experiment(circuit, measurements=[[1], [1], [0]])
    assert qi.Experiment(circuit, measurements=[[1], [1], [0]], sweep=[[1], [0], [0]]).detection_events().tolist() == [
        [0],
        [1],
        [0],
    ]


def test_a_folder_gives_way_to_files_that_are_named(tmp_path):
    circuit = generated(3, 2, p=0.02)
    circuit.to_file(tmp_path / "circuit_noisy.stim")
    circuit.without_noise().to_file(tmp_path / "circuit_ideal.stim")
    measured = circuit.compile_sampler(seed=0).sample(70)
    stim.write_shot_data_file(
        data=measured, path=tmp_path / "m.hits", format="hits", num_measurements=measured.shape[1]
    )
    write(tmp_path / "Detection_Events.R8", random_bits(5, circuit.num_detectors))
    assert (qi.Experiment.from_folder(tmp_path).shots, qi.Experiment.from_folder(tmp_path).circuit) == (5, circuit)
    expected = circuit.compile_m2d_converter().convert(measurements=measured, append_observables=False, bit_packed=True)
    assert np.array_equal(
        qi.Experiment.from_folder(tmp_path, measurements=tmp_path / "m.hits").detection_events(), expected
    )


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize(
    "name", [*(f"d.{form}" for form in FORMATS), "d.01.gz", "m.json", "c.stim", "c.dem", "controls.json"]
)
@given(edits=EDITS)
def test_mutated_files_give_a_result_or_our_own_error(name, edits):
    circuit = measuring(11)
    bits = random_bits(64, 11)
    texts = {
        "m.json": json.dumps(runtime_result(c=bits)),
        "c.stim": circuit,
        "c.dem": circuit.detector_error_model(),
        "controls.json": '{"tau": 1, "omega_c": {"0": 2}}',
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        if name in texts:
            path.write_text(str(texts[name]))
        else:
            zipped(write(Path(folder, name.removesuffix(".gz")), bits))
        path.write_bytes(mutated(path.read_bytes(), edits))
        role = {"d": "dets", "m": "measurements", "c": "circuit", "controls": "controls"}[name.partition(".")[0]]
        try:
            learned = qi.learn(
                qi.Experiment(**{"circuit": circuit, "dets": None if role == "measurements" else bits, role: path})
            )
        except qi.InputError:
            return
        assert learned.table["probability"].between(0, 0.5).all()


LONG = 1_500_000
ONE_OBSERVABLE = stim.DetectorErrorModel("error(0.1) D0 L0")


def long_experiment(tmp_path, edit):
    flips = np.random.default_rng(1).random(LONG) < 0.3
    text = np.where(flips, b"1\n", b"0\n").tobytes()
    (tmp_path / "obs.01").write_bytes(edit(text))
    return qi.Experiment(ONE_OBSERVABLE, dets=flips[:, None], obs=tmp_path / "obs.01"), flips


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_a_long_file_of_logical_outcomes_is_read_whole(tmp_path, line_end):
    run, flips = long_experiment(tmp_path, lambda text: text.replace(b"\n", line_end))
    assert np.array_equal(run.observables()[:, 0], flips)
    assert np.array_equal(run[7::3].observables()[:, 0], flips[7::3])


@pytest.mark.parametrize(("fault", "message"), [(b"2", "line 750,001: '2' is neither"), (b"\n", "too few shots")])
def test_its_middle_is_not_read_until_it_is_needed_and_is_checked_then(tmp_path, fault, message):
    run, _ = long_experiment(tmp_path, lambda text: text[:LONG] + fault + text[LONG + 1 :])
    assert qi.learn(run).table["probability"][0] == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / LONG))
    with pytest.raises(qi.InputError, match=message):
        run.observables()


@pytest.mark.parametrize("share", [1e-5, 0.3, 1])
def test_a_mask_keeps_its_shots_with_their_outcomes(share, tmp_path):
    circuit = stim.Circuit.generated(
        "repetition_code:memory", distance=5, rounds=3, before_measure_flip_probability=0.1
    )
    run = qi.sample_circuit(circuit, shots=300_000, seed=1, out=tmp_path / "run")
    mask = np.random.default_rng(1).random(run.shots) < share
    mask[[0, -1]] = True
    kept = run[pd.Series(mask)]
    assert np.array_equal(kept.detection_events(), run.detection_events()[mask])
    assert np.array_equal(kept[1::2].observables(), run.observables()[mask][1::2])
    if share == 0.3:
        assert qi.learn(kept).dem == qi.learn(qi.Experiment(circuit, dets=run.detection_events()[mask])).dem


@pytest.mark.parametrize(
    ("mask", "message"), [([True] * 2, "mask of 3 booleans"), ([0, 1, 1], "type int"), ([False] * 3, "keeps no shot")]
)
def test_a_bad_mask_is_refused(mask, message):
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]"), dets=[[0], [1], [0]])[mask]
