import itertools
import warnings

import numpy as np
import pymatching
import pytest
import scipy.sparse
import sinter
import stim

import qec_insitu as qi
from qec_insitu.decoding.decoders import compile_decoder
from qec_insitu.decoding.propagation import Tanner, propagate
from tests.devices import experiment, generated, matchers_model, rescaled, shots_of, uneven


def errors(result):
    return {(row["decoder"], row["model"]): row["errors"] for row in result.results}


def failures(dem, dets, obs, correlated=True):
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=correlated)
    options = {"bit_packed_shots": True, "bit_packed_predictions": True, "enable_correlations": correlated}
    return (matching.decode_batch(dets, **options) != obs).any(axis=1)


@pytest.fixture(scope="module")
def run():
    nominal = generated(3, 5, 0.006)
    return experiment(nominal, uneven(nominal, seed=1, spread=0.9), 40_001, seed=1)


def test_counts_and_differences_are_pymatchings_own_on_held_out_shots(run):
    result = qi.bench(run)
    dets = run.detection_events()
    obs = run.observables()
    given = matchers_model(run.circuit)
    before, after = failures(given, dets, obs), np.empty(run.shots, bool)
    for parity in (0, 1):
        after[parity::2] = failures(qi.learn(run[1 - parity :: 2]).dem, dets[parity::2], obs[parity::2])
    # Merging a model's errors in another order moves a weight by a rounding, and so may break a few ties.
    assert errors(result)["correlated", "given"] == pytest.approx(before.sum(), abs=5)
    assert errors(result)["correlated", "learned"] == pytest.approx(after.sum(), abs=5)
    assert errors(result)["pymatching", "given"] == pytest.approx(failures(given, dets, obs, False).sum(), abs=5)
    (change,) = (d for d in result.differences if d["decoder"] == d["against_decoder"] == "correlated")
    reach = 1.96 * np.std(after.astype(int) - before) * run.shots**0.5
    assert change["high"] - change["difference"] == pytest.approx(reach, rel=0.02)
    assert change["difference"] == pytest.approx(after.sum() - before.sum(), abs=10)


def test_learning_never_sees_the_logical_outcomes(run):
    scrambled = qi.Experiment(run.circuit, dets=run.detection_events(), obs=run.observables()[::-1])
    assert qi.learn(scrambled, discover=True, drift=True).dem == qi.learn(run, discover=True, drift=True).dem


def test_best_and_tuning_beat_correlated_matching():
    circuit = generated(5, 3, 0.01)
    dem = circuit.detector_error_model(decompose_errors=True)
    dets, obs = shots_of(circuit, 15_000, seed=2)
    plain = failures(dem, dets, obs)
    for better in (
        (compile_decoder("best", dem)(dets) != obs).any(axis=1),
        (compile_decoder("belief", dem)(dets) != obs).any(axis=1),
        failures(qi.tune(dem, shots=20_000), dets, obs),
    ):
        assert plain.sum() - better.sum() > 2 * np.sqrt((plain != better).sum())


def test_best_is_maximum_likelihood_on_a_small_model():
    rng = np.random.default_rng(3)
    flips, probabilities, joint = rng.random((9, 6)) < 0.5, rng.uniform(0.02, 0.3, 9), np.zeros(64)
    for on in itertools.product((0, 1), repeat=9):
        joint[on @ flips % 2 @ 2 ** np.arange(6)] += np.where(on, probabilities, 1 - probabilities).prod()
    names = np.array(["D0", "D1", "D2", "D3", "L0", "L1"])
    dem = stim.DetectorErrorModel(
        "\n".join(f"error({p}) {' '.join(names[row])}" for p, row in zip(probabilities, flips, strict=True))
    )
    assert (
        compile_decoder("best", dem)(np.arange(16, dtype=np.uint8)[:, None])[:, 0].tolist()
        == joint.reshape(4, 16).argmax(axis=0).tolist()
    )


def test_propagation_is_exact_on_a_tree():
    checks, probabilities = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1]]), np.array([0.1, 0.2, 0.05, 0.3, 0.15])
    patterns = np.array(list(itertools.product((0, 1), repeat=5)))
    weights = np.where(patterns, probabilities, 1 - probabilities).prod(axis=1) * (
        patterns @ checks.T % 2 == [1, 0]
    ).all(axis=1)
    tanner = Tanner.of(scipy.sparse.csr_array(checks), probabilities / (1 - probabilities))
    # Neither a wider batch nor one that shares its arrays may leave a trace in the last.
    batches = [np.ones((3, 2), np.uint8), np.array([[0, 1]]), np.array([[1, 0]])]
    *_, (_, found) = propagate(tanner, batches, 2000, 1.0)
    assert found.probability[:, 0] == pytest.approx(weights @ patterns / weights.sum(), abs=1e-3)


@pytest.mark.parametrize("decoder", ["pymatching", "correlated", "belief", "fusion_blossom"])
def test_a_hyperedge_is_refused_and_never_dropped(decoder):
    with pytest.raises(qi.InputError, match="hyperedge D0 D1 D30"):
        compile_decoder(decoder, stim.DetectorErrorModel("error(0.1) D0 D1 D30 L0\nerror(0.1) D0"))


def test_edges_that_pymatching_would_lose():
    dem = stim.DetectorErrorModel("error(0.001) D0\nerror(0.1) D0 L0\nerror(0) D1 L0")
    assert compile_decoder("pymatching", dem)(np.array([[1], [2]], np.uint8)).tolist() == [[1], [1]]


class AlwaysFlipped(sinter.Decoder):
    def decode_via_files(self, *, num_shots, obs_predictions_b8_out_path, **_):
        obs_predictions_b8_out_path.write_bytes(b"\x01" * num_shots)


def mine():
    return {"flipped": AlwaysFlipped(), "quiet": sinter.BUILT_IN_DECODERS["vacuous"]}


def test_sinter_decoders_and_sinters_csv(run, tmp_path):
    result = qi.bench(run, decoders=["vacuous", "tests.decoding.test_bench:mine"], out=tmp_path / "b.csv")
    flips = int(run.observables().sum())
    stats = {
        (s.decoder.rpartition(":")[2], s.json_metadata["model"]): s.errors
        for s in sinter.read_stats_from_csv_files(tmp_path / "b.csv")
    }
    assert stats == {
        (d, m): run.shots - flips if d == "flipped" else flips
        for d in ("vacuous", "flipped", "quiet")
        for m in ("given", "learned")
    }
    assert len(result.results) == 6


def test_error_per_round_from_several_lengths():
    # One bit that flips unseen in each round, and once more at readout.
    def memory(rounds):
        return stim.DetectorErrorModel(
            f"error(0.1) L0\nrepeat {rounds + 1} "
            f"{{\nerror(0.1) D0\nerror(0.01) L0\ndetector(0, 0) D0\nshift_detectors(0, 1) 1\n}}"
        )

    result = qi.bench([experiment(memory(r), memory(r), 1e5, seed=r) for r in (2, 8, 20)], decoders=["vacuous"])
    fit = result.error_per_round[0]
    assert abs(fit["value"] - 0.01) < 4 * fit["stderr"] < 0.001


def test_a_gain_within_the_counting_error_is_called_so():
    nominal = generated(3, 3, 0.005)
    device = rescaled(nominal, lambda qubits: 10 if 10 in qubits else 1)
    for shots in (400, 40_000):
        with warnings.catch_warnings(action="ignore"):
            result = qi.bench(experiment(nominal, device, shots, seed=1), decoders=["pymatching"])
        (gain,) = result.differences
        assert gain["difference"] < 0
        assert ("within the counting error" in result.finding) == (gain["high"] >= 0) == (shots == 400)
