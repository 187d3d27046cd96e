"""Learning by likelihood, on simulated devices."""

import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import experiment, generated, shots_of, uneven
from tests.learning.test_defects import assert_same_rates, sampled, with_defects
from tests.oracle import mechanisms_of

NOMINAL = generated(3, 4, 0.006)


def errors_of(learned, device):
    """In probability, and in standard errors."""
    table = learned.table
    errors = table["probability"] - table["detectors"].map(mechanisms_of(device)).fillna(0)
    return errors.to_numpy(), (errors / table["stderr"]).to_numpy()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    "nominal", [NOMINAL, generated(3, 3, 0.004, "color_code:memory_xyz")], ids=["surface", "colour"]
)
def test_it_beats_the_moments_and_its_bars_cover(nominal):
    by_moments, by_likelihood, sigmas = [], [], []
    for seed in range(8):  # Pooling ties the errors of one device together, so it takes several to show a share.
        device = uneven(nominal, seed).detector_error_model()
        run = experiment(nominal, device, 30_000, seed)
        by_moments += [*errors_of(qi.learn(run), device)[0]]
        errors, in_sigmas = errors_of(qi.learn(run, method="likelihood"), device)
        by_likelihood += [*errors]
        sigmas += [*in_sigmas]
    assert rms(by_likelihood) < rms(by_moments)
    assert 0.90 < np.mean(np.abs(sigmas) < 1.96) < 0.98


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize(("p", "shots"), [(0.006, 100), (0.00003, 20_000), (0.0005, 20_000)])
def test_few_or_quiet_shots_lose_nothing_to_the_moments(p, shots):
    nominal = generated(3, 4, p)
    errors = {"moments": [], "likelihood": []}
    for seed in range(4):
        device = uneven(nominal, seed).detector_error_model()
        for method, found in errors.items():
            found += [*errors_of(qi.learn(experiment(nominal, device, shots, seed), method=method), device)[0]]
    # The RMS of n errors is itself uncertain by a share 1/√(2n).
    assert rms(errors["likelihood"]) < rms(errors["moments"]) * (1 + (2 * len(errors["moments"])) ** -0.5)


def test_without_pooling_it_is_close_to_the_truth():
    device = uneven(NOMINAL, 1).detector_error_model()
    run = experiment(NOMINAL, device, 50_000, seed=1)
    plain, refined = (
        errors_of(qi.learn(run, method=method, pool=False), device)[0] for method in ("moments", "likelihood")
    )
    assert rms(refined) < rms(plain)


def heavy_model(probabilities):
    """A row of 100 detectors. Most errors flip seven that lie far apart, as in a qLDPC code."""
    rng = np.random.default_rng(0)
    heavy = {tuple(sorted(rng.choice(100, 7, replace=False).tolist())) for _ in range(1000)}
    sets = [*((one,) for one in range(100)), *((one, one + 1) for one in range(99)), *sorted(heavy)]
    lines = (f"error({p}) D{' D'.join(map(str, each))}" for each, p in zip(sets, probabilities, strict=False))
    return stim.DetectorErrorModel("\n".join(lines))


@pytest.mark.parametrize("pool", [True, False])
def test_errors_that_no_window_holds_lose_nothing_to_the_moments(pool):
    device = heavy_model(3e-4 * np.random.default_rng(1).lognormal(size=1200))
    run = experiment(heavy_model([0.001] * 1200), device, 500_000, seed=1)
    (by_moments, _), (errors, sigmas) = (
        errors_of(qi.learn(run, method=method, pool=pool), device) for method in ("moments", "likelihood")
    )
    assert rms(errors) < rms(by_moments) * (1 + (2 * len(errors)) ** -0.5)
    assert np.mean(np.abs(sigmas) < 1.96) > 0.9


def test_a_search_that_stops_short_says_so(monkeypatch):
    for name, steps in {"_FIRST_STEPS": 1, "_ROUGH_STEPS": 1, "_SPREAD_STEPS": (), "_MOST_LAST_STAGES": 1}.items():
        monkeypatch.setattr(f"qec_insitu.learning.likelihood.fit.{name}", steps)
    with pytest.warns(qi.InsituWarning, match="did not converge"):
        qi.learn(experiment(NOMINAL, uneven(NOMINAL, 1), 100_000, seed=1), method="likelihood")


def test_with_discovery_and_drift():
    before = NOMINAL.detector_error_model() + stim.DetectorErrorModel("error(0.01) D1 D30")
    after = before + stim.DetectorErrorModel("error(0.03) D9")
    dets = np.vstack([shots_of(device, 30_000, seed)[0] for seed, device in enumerate((before, after))])
    learned = qi.learn(qi.Experiment(NOMINAL, dets=dets), method="likelihood", discover=True, drift=True)
    assert (1, 30) in learned.discovered
    first, second = (mechanisms_of(segment.dem) for segment in learned.stretches)
    assert first["1 30"] == pytest.approx(0.01, abs=0.003)
    assert second["9"] - first["9"] == pytest.approx(0.03, abs=0.008)


def test_several_experiments_gain_from_each_other():
    devices = [uneven(generated(3, rounds, 0.006), 2).detector_error_model() for rounds in (3, 5)]
    runs = [
        experiment(generated(3, 3, 0.006), devices[0], 3000, 1),
        experiment(generated(3, 5, 0.006), devices[1], 50_000, 2),
    ]
    together, _ = qi.learn_together(runs, method="likelihood")
    alone = qi.learn(runs[0], method="likelihood")
    assert rms(errors_of(together, devices[0])[0]) < 0.8 * rms(errors_of(alone, devices[0])[0])


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("probability", [0.5, 0.8])
def test_with_a_dead_or_inverted_ancilla(probability):
    run, dets = sampled(with_defects(generated(3, 4), [("X_ERROR", (2, 2), probability)]), 40_000)
    assert_same_rates(qi.learn(run, method="likelihood").dem, dets)


def test_the_flag(cli):
    qi.sample_circuit(generated(3, 2, 0.01), shots=5000, seed=1, out="run")
    cli("learn run --method likelihood --out model.dem --workers 1")
    assert stim.DetectorErrorModel.from_file("model.dem").approx_equals(
        qi.learn("run", method="likelihood").dem, atol=1e-12
    )
    assert len(cli("bench run --method likelihood --decoder best --beam 16 --workers 1 --json").json["results"]) == 2
