import itertools
import re

import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import experiment, generated, rescaled, shots_of, uneven
from tests.oracle import mechanisms_of


def misses(learned, device):
    """Each mechanism's error, and its standard error."""
    truth = mechanisms_of(device.detector_error_model() if isinstance(device, stim.Circuit) else device)
    table = learned.table
    return (table["probability"] - table["detectors"].map(truth).fillna(0)).to_numpy(), table["stderr"].to_numpy()


def rms(learned, device):
    return np.sqrt(np.mean(misses(learned, device)[0] ** 2))


def test_inversion_is_exact_on_the_exact_distribution():
    # Every combination of four errors of probability 1/4, each as often as it is due.
    sets = [[0, 1, 2], [1, 2], [2], [0]]
    flips = np.array([np.isin(range(3), members) for members in sets], int)
    dets = (np.array(list(itertools.product([1, 0, 0, 0], repeat=4))) @ flips % 2).repeat(400, axis=0)
    dem = stim.DetectorErrorModel("\n".join("error(0.01) " + " ".join(f"D{d}" for d in members) for members in sets))
    assert qi.learn(qi.Experiment(dem, dets=dets), pool=False).table["probability"].tolist() == pytest.approx(
        [0.25] * 4
    )


@pytest.mark.parametrize("noiseless", [False, True])
def test_pooling_halves_the_error_with_honest_bars(noiseless):
    nominal = generated(5, 9)
    device = uneven(nominal, seed=1)
    run = experiment(nominal.without_noise() if noiseless else nominal, device, 1e4, seed=1)
    pooled = qi.learn(run)
    error, stderr = misses(pooled, device)
    assert rms(pooled, device) <= 0.5 * rms(qi.learn(run, pool=False), device) * (1.2 if noiseless else 1)
    assert 0.90 <= np.mean(abs(error) < 1.96 * stderr) <= 0.98
    assert pooled.table["probability"].min() > 0


def test_a_fault_in_one_round_stays_there():
    nominal = generated(5, 9)
    device = uneven(nominal, seed=2).detector_error_model() + stim.DetectorErrorModel("error(0.08) D90 D114")
    learned = qi.learn(experiment(nominal, device, 1e4, seed=2))
    found, truth = learned.table.set_index("detectors")["probability"], mechanisms_of(device)
    assert found["90 114"] == pytest.approx(truth["90 114"], rel=0.2)
    assert max(found["66 90"] - truth["66 90"], found["114 138"] - truth["114 138"]) < 0.003


@pytest.mark.parametrize(
    "device",
    [
        generated(5, 4, 0.002, "color_code:memory_xyz"),
        stim.DetectorErrorModel(
            "error(0.02) D0 D1 D2 D3 D4 D5 D6 D7 D8\nerror(0.01) D0 D1 D2 D3 D4 D5\nerror(0.03) D4 D5\nerror(0.05) D8"
        ),
    ],
    ids=["colour code", "weight nine"],
)
def test_heavy_mechanisms(device):
    given = device.without_noise() if isinstance(device, stim.Circuit) else device
    learned = qi.learn(experiment(given, device, 3e5, seed=3), pool=False)
    error, stderr = misses(learned, device)
    assert learned.table["detectors"].str.count(" ").max() + 1 >= 6
    assert np.mean(abs(error) < 3 * stderr) > 0.98
    assert abs(error).max() < 0.003


def test_the_model_keeps_observables_decomposition_and_ratios():
    given = stim.DetectorErrorModel("""
        error(0.01) D0 D0 D1 L0
        error(0.03) D1
        error(0.2) L1
        error(0) D5
        repeat 2 {
            error[tag](0.01) D0 D2 ^ D2 D3 L0 ^ D1
            shift_detectors(1) 1
        }
        detector D4
    """)
    device = stim.DetectorErrorModel(
        "error(0.1) D1\nerror(0.05) D0 D1 D3\nerror(0.02) D1 D2 D4\nerror(0.04) D5\ndetector D6\nlogical_observable L1"
    )
    with pytest.warns(qi.InsituWarning, match="never fire: D6"):
        learned = qi.learn(experiment(given, device, 2e5, seed=4)).dem
    errors = [e for e in learned.flattened() if e.type == "error"]
    # The likelier of the two errors on D1 leads, and what cancels is left out.
    assert [(str(e).partition(") ")[2], e.tag) for e in errors] == [
        *((targets, "") for targets in ("D1", "D1 L0", "L1", "D5")),
        ("D0 D2 ^ D2 D3 L0 ^ D1", "tag"),
        ("D1 D3 ^ D3 D4 L0 ^ D2", "tag"),
    ]
    assert (learned.num_detectors, learned.num_observables) == (7, 2)
    assert mechanisms_of(learned) == pytest.approx(mechanisms_of(device), abs=0.003)
    second, first, unseen = (e.args_copy()[0] for e in errors[:3])
    assert (np.log1p(-2 * first) / np.log1p(-2 * second), unseen) == pytest.approx((np.log(0.98) / np.log(0.94), 0.2))


@pytest.mark.parametrize("size", [0, 3, 6, 9, 15])
def test_rounds_are_pooled_whatever_the_coordinates(size):
    nominal = generated(3, 20)
    device, given = uneven(nominal, seed=5, spread=0.8), stim.DetectorErrorModel()
    for line in nominal.detector_error_model().flattened():
        if line.type == "detector":
            x, y, t = line.args_copy()
            line = stim.DemInstruction(
                "detector", [c for k in range(size // 3) for c in (x + k, y, t - k % 2)], line.targets_copy()
            )
        given.append(line)
    run = experiment(given, device, 1e5, seed=5)
    assert rms(qi.learn(run), device) < 0.5 * rms(qi.learn(run, pool=False), device)


def test_experiments_on_one_device_help_each_other():
    short, long = (
        experiment(generated(3, r), uneven(generated(3, r), seed=6), n, seed=6) for r, n in ((4, 3000), (12, 2e5))
    )
    device = uneven(generated(3, 4), seed=6)
    assert rms(qi.learn_together([short, long])[0], device) < 0.6 * rms(qi.learn(short), device)
    (joined,) = qi.learn_together([long[:70_001], long[70_001:]])
    assert joined.dem == qi.learn(long).dem


def test_dead_and_saturated_detectors_are_named_and_the_rest_is_learned():
    nominal = generated(3, 6)
    bits = np.unpackbits(shots_of(nominal, 1e5, seed=7)[0], axis=1, count=48, bitorder="little")
    bits[:, 10], bits[:, 20], bits[:, 30] = 0, np.random.default_rng(7).integers(2, size=len(bits)), 1 - bits[:, 30]
    with pytest.warns(qi.InsituWarning) as caught:
        learned = qi.learn(qi.Experiment(nominal, dets=bits))
    assert ["never fire: D10." in str(caught[0].message), "more: D20, D30." in str(caught[1].message)] == [True, True]
    table = learned.table
    assert np.isfinite(table[["probability", "stderr"]]).all(axis=None)
    apart = table["detectors"].map(lambda names: not {"10", "20", "30"} & set(names.split()) and names.count(" ") > 1)
    unseen = stim.DetectorErrorModel(
        re.sub(r"(?<=error)(.*) D10\b", r"\1", str(nominal.detector_error_model().flattened()))
    )
    assert abs(misses(learned, unseen)[0][apart]).max() < 0.001
    assert table.set_index("detectors").loc["20", "stderr"] == 0.25
    modelled = learned.dem.compile_sampler(seed=7).sample(len(bits))[0]
    assert modelled.mean(axis=0) == pytest.approx(bits.mean(axis=0), abs=0.01)


@pytest.mark.parametrize("shots", [1, 2, 300])
def test_few_shots_give_valid_probabilities_wide_bars_and_a_warning(shots):
    with pytest.warns(qi.InsituWarning) as caught:
        table = qi.learn(experiment(generated(3, 3), generated(3, 3), shots, seed=8), discover=True, drift=True).table
    assert f"only {shots} shot" in str(caught[0].message)
    assert table["probability"].between(1e-15, 0.5).all()
    assert (table["stderr"] / table["probability"]).median() > 0.05


def test_planted_mechanisms_are_discovered_and_a_clean_device_gives_nothing():
    nominal = generated(5, 5)
    clean = uneven(nominal, seed=9).detector_error_model()
    steady = qi.learn(experiment(nominal, clean, 1e6, seed=9), discover=True, drift=True)
    assert (steady.discovered, steady.change_points, len(steady.unexplained)) == ([], (), 0)

    planted = [(3, 110), (14, 62), (17, 33), (40, 88), (20, 59, 100)]
    device = clean + stim.DetectorErrorModel("\n".join("error(0.002) " + " ".join(f"D{d}" for d in s) for s in planted))
    run = experiment(nominal, device, 1e6, seed=9)
    assert {"3 110", "14 62", "17 33", "40 88"} <= set(qi.learn(run).unexplained["detectors"])
    learned = qi.learn(run, discover=True)
    assert learned.discovered == planted
    assert learned.table["probability"].tail(5).tolist() == pytest.approx([0.002] * 5, abs=4e-4)
    assert learned.unexplained.empty


def test_change_points_and_a_model_for_each_segment():
    nominal = generated(3, 5)
    worse = rescaled(nominal, lambda qubits: 4 if 10 in qubits else 1)
    dets = np.vstack(
        [shots_of(device, n, seed=n)[0] for device, n in ((nominal, 70_000), (worse, 50_000), (nominal, 80_000))]
    )
    learned = qi.learn(qi.Experiment(nominal, dets=dets), drift=True)
    assert learned.change_points == pytest.approx((70_000, 120_000), abs=1000)
    for segment, device in zip(learned.stretches, (nominal, worse, nominal), strict=True):
        assert mechanisms_of(segment.dem) == pytest.approx(mechanisms_of(device.detector_error_model()), abs=0.004)


def test_the_moments_keep_all_the_noise_of_scrambled_shots():
    nominal, rng = generated(3, 6, 0.01, "repetition_code:memory"), np.random.default_rng(10)
    bits = np.unpackbits(shots_of(nominal, 1e6, seed=10)[0], axis=1, count=14, bitorder="little")
    scrambled = rng.random(len(bits)) < 0.02
    bits[scrambled] = rng.integers(2, size=(scrambled.sum(), 14))
    learned = qi.learn(qi.Experiment(nominal, dets=bits), method="moments")
    assert learned.dem.compile_sampler(seed=1).sample(10**6)[0].mean() == pytest.approx(bits.mean(), rel=0.01)
    assert misses(learned, nominal)[0].min() > -0.003  # Each pair shares 0.005, not to be taken from the singles.
    assert len(learned.unexplained) > 50


def test_a_short_burst_is_a_change():
    dets = np.vstack(
        [shots_of(generated(3, 3, p), n, seed=n)[0] for p, n in ((0.005, 50_000), (0.03, 500), (0.005, 50_001))]
    )
    assert qi.learn(qi.Experiment(generated(3, 3), dets=dets), drift=True).change_points == pytest.approx(
        (50_000, 50_500), abs=200
    )


def test_a_device_that_changes_within_a_run_is_warned_of():
    halves = [generated(3, 3, p).compile_detector_sampler(seed=1).sample(20_000) for p in (0.002, 0.003)]
    with pytest.warns(qi.InsituWarning, match="changed near shot 20000.*`changes`"):
        qi.learn(qi.Experiment(generated(3, 3), dets=np.vstack(halves)), method="moments")


def test_a_fault_that_moves_between_runs_is_warned_of():
    nominal = generated(3, 3)
    devices = [rescaled(nominal, lambda qubits, bad=bad: 10 if qubits == [bad] else 1) for bad in (9, 18)]
    with pytest.warns(qi.InsituWarning, match="stabilizers of .* changed between"):
        qi.learn_together([experiment(nominal, device, 2e4, seed=1) for device in devices], method="moments")


def test_experiments_that_disagree_do_not_drag_each_other():
    quiet = experiment(generated(3, 3, 0.002), generated(3, 3, 0.002), 5e4, seed=12)
    loud = experiment(generated(3, 5, 0.002), generated(3, 5, 0.006), 5e4, seed=12)
    with pytest.warns(qi.InsituWarning, match="differs by a factor of 3"):
        table = qi.learn_together([quiet, loud])[0].table
    assert (table["probability"] / table["given"]).median() == pytest.approx(1, abs=0.05)
    with pytest.warns(qi.InsituWarning, match="one model fits neither"):
        qi.learn_together([quiet, experiment(quiet.circuit, generated(3, 3, 0.006), 5e4, seed=13)])
    with pytest.raises(qi.InputError, match="counted twice"):
        qi.learn_together([quiet, quiet])


def test_shots_in_another_bit_order_are_noticed():
    nominal = generated(5, 5)
    bits = np.unpackbits(shots_of(nominal, 5e4, seed=14)[0], axis=1, bitorder="little")
    with pytest.warns(qi.InsituWarning, match="another order of bits"):
        qi.learn(qi.Experiment(nominal, dets=np.random.default_rng(14).permutation(bits, axis=1)))


def test_an_error_likelier_than_not_stays_as_given():
    dem = stim.DetectorErrorModel("error(0.7) D0 D1\nerror(0.02) D0 L0\nerror(0.03) D2")
    with pytest.warns(qi.InsituWarning, match="half the time"):
        table = qi.learn(experiment(dem, dem, 1e5, seed=15)).table
    assert table["given"].tolist() == pytest.approx([0.7, 0.02, 0.03])
    assert table["probability"].tolist() == pytest.approx([0.7, 0.02, 0.03], abs=0.002)
