"""`decode`: its rows, its files and its confidences."""

import gzip
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import sinter
import stim

import qec_insitu as qi
from qec_insitu.decoding.decoders import compile_decoder
from tests.devices import experiment, generated
from tests.oracle import joint_distribution, random_model


@pytest.fixture
def small(tmp_path):
    """A folder with no logical outcomes, its model's file, and each shot's row by brute force."""
    dem, flips, probabilities = random_model(np.random.default_rng(1), 8, 2, 14, noise=0.2)
    dets = dem.compile_sampler(seed=1).sample(640, bit_packed=True)[0]
    (tmp_path / "run").mkdir()
    dets.tofile(tmp_path / "run/detection_events.b8")
    for name in ("run/circuit.dem", "model.dem"):
        dem.to_file(tmp_path / name)
    joint = joint_distribution(flips, probabilities, 8)[:, dets[:, 0]]
    return {
        "prediction": np.array(["00", "10", "01", "11"])[joint.argmax(axis=0)].tolist(),
        "confidence": joint.max(axis=0) / joint.sum(axis=0),
        "log_likelihood": np.log(joint.sum(axis=0)),
    }


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_a_table_holds_each_shots_row(cli, small, name):
    said = cli(f"decode run --dem model.dem --out {name} --json").json
    table = pd.read_csv(name, dtype={"prediction": str}) if "csv" in name else pd.read_parquet(name)
    assert table["prediction"].tolist() == small["prediction"]
    for column in ("confidence", "log_likelihood"):
        assert table[column].to_numpy() == pytest.approx(small[column], abs=1e-9)
    assert (said["shots"], said["exact"], said["errors"]) == (640, True, None)
    assert said["expected_errors"] == pytest.approx((1 - small["confidence"]).sum())
    assert said["log_likelihood"] == pytest.approx(small["log_likelihood"].mean())


@pytest.mark.parametrize("form", ["01", "b8", "r8", "hits", "dets", "ptb64", "01.gz"])
def test_stims_formats_hold_the_predictions(cli, small, tmp_path, form):
    cli(f"decode --dets run/detection_events.b8 --dem model.dem --out flips.{form}")
    path = tmp_path / f"flips.{form}"
    if form.endswith(".gz"):
        path.write_bytes(gzip.decompress(path.read_bytes()))
    flips = stim.read_shot_data_file(path=path, format=form.removesuffix(".gz"), num_observables=2)
    assert ["".join(map(str, row)) for row in flips.astype(int).tolist()] == small["prediction"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--out rows.xlsx", "no extension that predictions"),
        ("--out model.dem", "is an input"),
        ("--out a.csv --decoder vacuous --beam 4", "only the decoder best"),
        ("--out a.csv --beam 0", "beam must be"),
        ("--out a.csv --decoder pymatching", "hyperedge"),
    ],
)
def test_refusals(cli, small, more, message):
    assert message in cli(f"decode run --dem model.dem {more}", status=2).err


def test_a_matcher_gives_predictions_alone():
    circuit = generated(3, 3, 0.01)
    run = experiment(circuit, circuit, 2000, seed=2)
    decoding = qi.decode(run, circuit, decoder="pymatching")
    assert decoding.table["confidence"].isna().all()
    assert decoding.errors == (decoding.table["prediction"].astype(int) != run.observables()[:, 0]).sum() < 200
    assert decoding.to_dict()["expected_errors"] is None
    assert "Only the decoder best" in str(decoding)


def test_a_shot_that_the_model_cannot_give_is_answered_and_counted():
    dem = stim.DetectorErrorModel("error(0.1) D0 D1 L0")
    run = qi.Experiment(dem, dets=np.array([[0, 0], [1, 1], [1, 0]], bool))
    with pytest.warns(qi.InsituWarning, match="for 1 shots no errors"):
        decoding = qi.decode(run, dem)
    assert decoding.table["confidence"].tolist() == [1, 1, 0]
    assert (decoding.unexplained, decoding.log_likelihood) == (1, pytest.approx(np.log(0.09) / 2))


def test_calibrated_confidences_predict_the_errors_of_a_narrow_beam():
    circuit = generated(5, 3, 0.014)
    dem = circuit.detector_error_model()
    run = experiment(circuit, dem, 16_000, seed=3)
    decoding = qi.decode(run, dem, beam=4)
    assert not decoding.exact
    assert decoding.expected_errors == pytest.approx(decoding.errors, rel=0.1)
    raw = compile_decoder("best", dem, 4).decode(run.detection_events())
    assert raw.failure_probability.sum() < 0.8 * decoding.errors

    wrong = decoding.table["prediction"].astype(int) != run.observables()[:, 0]
    for _, third in decoding.table.assign(wrong=wrong).groupby(
        pd.qcut(decoding.table["confidence"].rank(), 3, duplicates="drop"), observed=True
    ):
        assert (1 - third["confidence"]).mean() == pytest.approx(third["wrong"].mean(), abs=0.03)


def test_the_result_does_not_depend_on_the_workers():
    circuit = generated(5, 3, 0.01)
    run = experiment(circuit, circuit, 3000, seed=4)
    alone = qi.decode(run, circuit, beam=128).table
    assert qi.decode(run, circuit, beam=128, workers=2).table.equals(alone)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert qi.decode(run, circuit, beam=128, workers=executor).table.equals(alone)


def test_sinter_can_use_our_decoders():
    circuit = generated(3, 3, 0.01)
    dem = circuit.detector_error_model(decompose_errors=True)
    dets, obs = circuit.compile_detector_sampler(seed=5).sample(5000, separate_observables=True)
    offered = pickle.loads(pickle.dumps(qi.sinter_decoders()))
    errors = {
        name: (sinter.predict_observables(dem=dem, dets=dets, decoder=name, custom_decoders=offered) != obs).sum()
        for name in ("best", "belief", "pymatching")
    }
    assert max(errors["best"], errors["belief"]) < errors["pymatching"]


def test_bench_ranks_models_by_likelihood_and_shows_postselection():
    circuit = generated(3, 3, 0.01)
    run = experiment(generated(3, 3, 0.003), circuit, 6000, seed=6)
    truth = {"true": circuit.detector_error_model(decompose_errors=True)}
    for decoder in ("pymatching", "best"):
        scores = qi.bench(run, decoders=[decoder], dems=truth)
        given, learned, true = (row["log_likelihood"] for row in scores.results)
        assert given < learned < true == pytest.approx(qi.decode(run, circuit).log_likelihood)
    curve = scores.postselection[-1]
    assert (curve["shots"][0], curve["errors"][0]) == (6000, scores.results[-1]["errors"])
    assert np.interp(0.3, curve["discarded"], curve["errors"]) < 0.2 * curve["errors"][0]


@pytest.mark.parametrize("decoder", ["best", "belief", "correlated"])
def test_one_shot_of_a_model_with_no_errors(decoder):
    model = stim.DetectorErrorModel("detector D0\ndetector D1\nlogical_observable L0")
    decoding = qi.decode(qi.Experiment(model, dets=[[0, 0]]), model, decoder=decoder)
    assert decoding.table["prediction"].tolist() == ["0"]
    assert decoding.finding.startswith("1 shot was decoded")


def test_the_figure_of_shots_so_quiet_that_no_error_is_expected():
    # Only an error that no detector sees flips the observable, so each shot is wrong with its probability.
    model = stim.DetectorErrorModel("error(0.1) D0\nerror(0.00001) L0")
    (line,) = qi.decode(experiment(model, model, 100, seed=1), model).plot().lines
    assert line.get_xydata().tolist() == [[0, pytest.approx(0.00001)]]
