"""The default model of devices with the habits of real ones."""

import numpy as np
import pytest
import scipy.stats
import stim

import qec_insitu as qi
from qec_insitu.decoding.maximum_likelihood.decoder import MaximumLikelihoodDecoder
from tests.chips import Chip
from tests.devices import generated
from tests.habits import Habits, without_resets
from tests.oracle import mechanisms_of
from tests.remote import Remote

MEANS = {"gate1": 0.0003, "gate2": 0.004, "measure": 0.004, "reset": 0.002, "idle": 0.008, "gate_idle": 0.0003}
SURFACE = generated(3, 6, 0)
CHAIN = generated(5, 8, 0, "repetition_code:memory")
TENTH_IS_NOISY = Habits(levels={1: 0.9, 5: 0.1})


def run_of(habits, circuit, shots, seed=1):
    dets, obs = habits.sample(Chip(seed, 0.5, MEANS).noisy(circuit), shots, seed)
    return qi.Experiment(circuit, dets=dets, obs=obs)


def events(run):
    return np.bitwise_count(run.detection_events()).sum(axis=1)


def errors_of(run, model):
    flips = MaximumLikelihoodDecoder(qi.load_model(model).dem, beam=8)(run.detection_events()).flips
    return (flips != run.observables()).sum()


@pytest.fixture(scope="module")
def with_levels():
    run = run_of(TENTH_IS_NOISY, SURFACE, 60_000)
    return run, qi.learn(run[::2], workers=1)


def test_levels_are_found_and_explain_the_shots(with_levels):
    _, learned = with_levels
    fields = learned.to_dict()
    assert (learned.method, learned.fits, fields["misfit"]) == ("likelihood", True, [])
    assert "level of noise varies" in str(learned)


def test_the_samples_have_the_mean_and_the_spread_of_other_shots(with_levels):
    run, learned = with_levels
    held_out, sampled = events(run[1::2]), events(qi.load_model(learned).sample(shots=100_000, seed=1))
    by_stim = learned.dem.compile_sampler(seed=1).sample(100_000)[0].sum(axis=1)
    assert [sampled.mean(), by_stim.mean()] == pytest.approx([held_out.mean()] * 2, rel=0.03)
    assert sampled.var() == pytest.approx(held_out.var(), rel=0.1)
    assert by_stim.var() < 0.7 * held_out.var()


def test_the_mechanisms_keep_their_proportions(with_levels):
    truth = mechanisms_of(Chip(1, 0.5, MEANS).noisy(SURFACE).detector_error_model())
    table = with_levels[1].table
    ratio = np.log(table["probability"] / table["detectors"].map(truth))
    by_weight = ratio.groupby(table["detectors"].str.count(" ")).median()
    assert np.ptp(by_weight) < 0.2


def test_the_prediction_is_of_the_device(with_levels):
    run, learned = with_levels
    seen = qi.bench(run[1::2], decoders=["pymatching"], models={"m": learned}, method="moments").results[-1]
    prediction = qi.predict(learned, decoder="pymatching", shots=100_000, seed=1, workers=1)
    assert prediction.rate == pytest.approx(seen["errors"] / seen["shots"], rel=0.12)
    assert "noisy shots" in str(prediction)


@pytest.mark.parametrize("name", ["model.dem", "model.json"])
def test_a_file_keeps_the_levels(with_levels, tmp_path, name):
    model = qi.load_model(with_levels[1])
    model.save(tmp_path / name)
    variances = [events(each.sample(shots=50_000, seed=1)).var() for each in (model, qi.load_model(tmp_path / name))]
    assert variances[1] == pytest.approx(variances[0], rel=0.06)


@pytest.mark.parametrize("levels", ["", "0.5 0.1", "-1 0 0 0 0 0 0 0", "1 2 0 0 0 0 0 0", "1 nan 0 0 0 0 0 0", "a b"])
def test_damaged_levels_are_refused(tmp_path, levels):
    (tmp_path / "model.dem").write_text(f"# levels of noise: {levels}\nerror(0.1) D0\n")
    with pytest.raises(qi.InputError, match="levels must be"):
        qi.load_model(tmp_path / "model.dem")


def test_levels_in_a_file_written_by_hand(tmp_path):
    # A quarter of the shots are at three times the quiet level, which is half of the stated attenuation.
    (tmp_path / "model.dem").write_text("# levels of noise: 0.5 0 0.25 0 0 0 0 0\nerror(0.18) D0\n")
    rate = 0.75 * (1 - 0.64**0.5) / 2 + 0.25 * (1 - 0.64**1.5) / 2
    assert events(qi.load_model(tmp_path / "model.dem").sample(shots=400_000, seed=1)).mean() == pytest.approx(
        rate, abs=0.002
    )


@pytest.mark.parametrize("options", [{}, {"method": "moments"}, {"method": "moments", "pool": False}], ids=str)
def test_no_edge_vanishes_with_a_small_error_bar(options):
    circuit = generated(3, 3, 0, "repetition_code:memory")
    run = run_of(Habits(levels={1: 0.95, 40: 0.05}), circuit, 60_000)
    table = qi.learn(run, workers=1, **options).table
    quiet = table["detectors"].map(mechanisms_of(Chip(1, 0.5, MEANS).noisy(circuit).detector_error_model()))
    assert (table["probability"] + 3 * table["stderr"] > quiet.fillna(0) / 3).all()


@pytest.mark.filterwarnings("ignore:the model is a circuit with no noise")
def test_bad_regions_and_decay_do_not_mislead_the_decoder():
    habits = Habits(failure=0.002, at_start=0.02, spread=0.4, decay=0.02, misread=(0.003, 0.01))
    run = run_of(habits, without_resets(generated(3, 6, 0)), 60_000)
    learned, by_moments = (qi.learn(run[::2], method=method, workers=1) for method in ("auto", "moments"))
    assert events(qi.load_model(learned).sample(shots=50_000, seed=1)).mean() == pytest.approx(
        events(run[1::2]).mean(), rel=0.03
    )
    default, *others = (errors_of(run[1::2], each) for each in (learned, by_moments, run.circuit))
    assert default < min(others)


def test_a_cluster_learns_the_levels_too(with_levels):
    run, learned = with_levels
    remote = qi.learn(run[::2], workers=Remote())
    assert (remote.dem, remote.to_dict()) == (learned.dem, learned.to_dict())


def test_a_running_learner_says_what_it_leaves_out(with_levels):
    run, _ = with_levels
    learner = qi.RunningLearner(SURFACE)
    learner.add(run)
    assert "allows for noisy shots" in str(learner.model())


@pytest.mark.parametrize(
    ("habits", "method", "kinds", "advice"),
    [
        (Habits(spread=0.6), "moments", ["noisy shots"], "by default refits"),
        (Habits(failure=0.003), "auto", ["leakage"], "--twin"),
        (Habits(misread=(0.002, 0.02)), "auto", [], "explains every"),
    ],
    ids=["levels", "bad regions", "asymmetric readout"],
)
def test_it_says_what_is_left(habits, method, kinds, advice):
    learned = qi.learn(run_of(habits, CHAIN, 40_000), method=method, workers=1)
    assert learned.to_dict()["misfit"] == kinds
    assert (advice in str(learned), "--discover" in str(learned)) == (True, False)


def test_drift_is_named():
    dets = np.vstack([run_of(Habits(levels={level: 1}), CHAIN, 20_000).detection_events() for level in (1, 3)])
    with pytest.warns(qi.InsituWarning, match="changed near"):
        learned = qi.learn(qi.Experiment(CHAIN, dets=dets), method="moments")
    assert ("drift" in learned.to_dict()["misfit"], "--drift" in str(learned)) == (True, True)


def test_the_share_that_is_explained():
    # Two pairs share equal attenuations, and the model has only one of them.
    known = "error(0.02) D0\nerror(0.02) D1\nerror(0.02) D2\nerror(0.02) D3\nerror(0.03) D0 D1"
    dets = stim.DetectorErrorModel(f"{known}\nerror(0.03) D2 D3").compile_sampler(seed=1).sample(200_000)[0]
    learned = qi.learn(qi.Experiment(stim.DetectorErrorModel(known), dets=dets), method="moments")
    assert learned.to_dict()["explained"] == pytest.approx(0.5, abs=0.03)


def test_discovery_warns_where_the_misfit_is_diffuse():
    with pytest.warns(qi.InsituWarning, match="decoding worse"):
        qi.learn(run_of(Habits(failure=0.003), CHAIN, 40_000), method="moments", discover=True)


def test_a_rate_too_low_to_sample_has_the_levels(tmp_path):
    # A chain of 21 errors fails if over half of them happen. One shot in a hundred is at five times the level.
    errors = ["D0 L0", *(f"D{k} D{k + 1}" for k in range(19)), "D19"]
    text = "\n".join(f"error(0.005) {each}" for each in errors)
    (tmp_path / "model.dem").write_text(f"# levels of noise: 1 0 0 0.01 0 0 0 0\n{text}\n")
    exact = scipy.stats.binom.sf(10, 21, [0.005, (1 - 0.99**5) / 2]) @ [0.99, 0.01]
    prediction = qi.predict(tmp_path / "model.dem", decoder="pymatching", seed=1, workers=1)
    assert prediction.interval[0] < exact < prediction.interval[1] < 4 * exact
