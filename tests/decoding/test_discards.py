"""Postselection on detectors, against counts made with NumPy and PyMatching."""

import numpy as np
import pymatching
import pytest
import sinter
import stim

import qec_insitu as qi
from tests.devices import generated, matchers_model

MARKED = [0, 1, 2, 3]


@pytest.fixture(scope="module")
def run():
    text = str(generated(3, 3, 0.01).flattened())
    circuit = stim.Circuit(text.replace(", 0) rec", ", 0, 1) rec"))  # The first round's detectors.
    dets, obs = circuit.compile_detector_sampler(seed=1).sample(5000, separate_observables=True)
    return qi.Experiment(circuit, dets=dets, obs=obs), dets, obs


@pytest.mark.parametrize("chosen", [True, MARKED, lambda _, coordinates: coordinates[2] == 0])
def test_discards_and_errors_among_the_shots_kept(run, chosen, tmp_path):
    experiment, dets, obs = run
    kept = ~dets[:, MARKED].any(axis=1)
    matching = pymatching.Matching(matchers_model(experiment.circuit))
    errors = (matching.decode_batch(dets[kept]) != obs[kept]).sum()
    given, learned = qi.bench(experiment, decoders=["pymatching"], postselect=chosen, out=tmp_path / "out.csv").results
    assert given["discards"] == learned["discards"] == (~kept).sum()
    assert (given["shots"], given["errors"], given["rate"]) == (5000, errors, errors / kept.sum())
    assert {stats.discards for stats in sinter.read_stats_from_csv_files(tmp_path / "out.csv")} == {(~kept).sum()}


def test_sinter_does_not_add_postselected_rows_to_others(run, tmp_path):
    qi.bench(run[0], decoders=["pymatching"], out=tmp_path / "all.csv")
    qi.bench(run[0], decoders=["pymatching"], out=tmp_path / "some.csv", postselect=True)
    assert len(sinter.read_stats_from_csv_files(tmp_path / "all.csv", tmp_path / "some.csv")) == 4


def test_the_flags(run, cli, tmp_path):
    experiment, dets, obs = run
    experiment.circuit.to_file(tmp_path / "circuit.stim")
    np.save(tmp_path / "detection_events.npy", dets)
    np.save(tmp_path / "obs_flips_actual.npy", obs)
    for flag in ("--postselect 0,1:4", "--postselect_detectors_with_non_zero_4th_coord"):
        rows = cli(f"bench . --decoder best --workers 1 --json {flag}").json["results"]
        assert {row["discards"] for row in rows} == {dets[:, MARKED].any(axis=1).sum()}
    assert "no detector 24" in cli("bench . --postselect 24", status=2).err
    assert "range such as" in cli("bench . --postselect 4:2", status=2).err


def test_choosing_no_detector_or_keeping_no_shot():
    circuit = generated(3, 2, 0.01)
    loud = qi.Experiment(circuit, dets=np.tile(np.arange(16) == 0, (10, 1)), obs=np.zeros((10, 1), bool))
    with pytest.raises(qi.InputError, match="fourth coordinate"):
        qi.bench(loud, postselect=True)
    with pytest.warns(qi.InsituWarning) as said:
        result = qi.bench(loud, postselect=[0])
    assert any("every shot" in str(warning.message) for warning in said)
    assert "discards" in str(result)
