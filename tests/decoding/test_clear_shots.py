"""The shots that `best` leaves to matching."""

import numpy as np
import pymatching
import pytest
import scipy.sparse
import stim

import qec_insitu as qi
from qec_insitu.decoding.clear_shots import CLEAR_GAP, ClearShots
from qec_insitu.decoding.decoders import compile_decoder
from tests.devices import generated, shots_of, uneven


def gaps_of(dem, dets):
    """By matching twice, with the observable as one more detector. It must lie along a boundary."""
    edges = pymatching.Matching.from_detector_error_model(dem).edges()
    checks = scipy.sparse.lil_matrix((dem.num_detectors + 1, len(edges)), dtype=np.uint8)
    for column, (first, second, data) in enumerate(edges):
        assert second is None or not data["fault_ids"]
        checks[[each for each in (first, -1 if data["fault_ids"] else second) if each is not None], column] = 1
    matching = pymatching.Matching.from_check_matrix(checks, weights=[data["weight"] for *_, data in edges])
    bits = np.unpackbits(dets, axis=1, count=dem.num_detectors, bitorder="little")
    even, odd = (
        matching.decode_batch(np.column_stack([bits, np.full(len(bits), flip)]), return_weights=True)[1]
        for flip in (0, 1)
    )
    return abs(even - odd), odd < even


@pytest.mark.parametrize(
    "circuit",
    [uneven(generated(5, 6, 0.001), 1), generated(7, 3, 0.003), generated(9, 60, 0.008, "repetition_code:memory")],
    ids=["uneven", "short", "long chain"],
)
def test_a_clear_shot_has_a_wide_gap_and_most_such_shots_are_found(circuit):
    dem = qi.load_model(circuit).dem
    dets, _ = shots_of(circuit, 3000, seed=1)
    predictions, is_clear = ClearShots.of(dem)(dets)
    gap, is_flipped = gaps_of(dem, dets)
    assert (gap < CLEAR_GAP).sum() > 20
    assert gap[is_clear].min() > CLEAR_GAP - 0.05
    assert is_clear[gap > CLEAR_GAP].mean() > 0.9
    assert (predictions[:, 0] == is_flipped)[is_clear].all()


def chain(count, first=0, observable=0):
    """A line of detectors whose observable is on its middle edge."""
    inner = [f"D{k} D{k + 1}" + f" L{observable}" * (k == first + count // 2) for k in range(first, first + count - 1)]
    return "\n".join(f"error(0.001) {each}" for each in (f"D{first}", *inner, f"D{first + count - 1}"))


def test_observables_may_lie_within_separate_parts():
    dem = stim.DetectorErrorModel(f"{chain(6)}\n{chain(6, 6, 1)}")
    fired = np.zeros((3, 12), bool)
    fired[0, [3, 4]] = fired[1, [9, 10]] = fired[2, [2]] = True
    predictions, is_clear = ClearShots.of(dem)(np.packbits(fired, axis=1, bitorder="little"))
    assert (predictions[:, 0].tolist(), is_clear.tolist()) == ([1, 2, 0], [True, True, False])


@pytest.mark.parametrize(
    "more",
    [
        "error(0.001) D0 D7",
        "error(0.001) D1 D2 L0",
        "error(0.001) D3 L1",
        "error(0.001) D0 D2 D5",
        "error(0.4) D3\nerror(0.4) D5",
    ],
    ids=["a loop", "parallel edges", "three boundaries", "a hyperedge", "a short cut"],
)
def test_other_models_have_no_clear_shots(more):
    assert ClearShots.of(stim.DetectorErrorModel(chain(8))) is not None
    assert ClearShots.of(stim.DetectorErrorModel(f"{chain(8)}\n{more}")) is None


def test_the_predictions_are_those_of_the_full_sum():
    circuit = generated(5, 5, 0.002)
    decoder = compile_decoder("best", qi.load_model(circuit).dem, beam=16)
    dets, _ = shots_of(circuit, 10_000, seed=1)
    assert 0.3 < decoder.clear_shots(dets)[1].mean() < 0.99
    assert (decoder(dets) == decoder.decode(dets).predictions).all()


def test_bench_still_gives_the_log_likelihood_of_all_kinds_of_shot():
    circuit = generated(5, 5, 0.001)
    run = qi.sample_circuit(circuit, shots=4000, seed=1)
    given = qi.bench(run, decoders=["best"], beam=16, workers=1).results[0]
    summed = compile_decoder("best", qi.load_model(circuit).dem, beam=16).decode(run.detection_events())
    assert given["log_likelihood"] == pytest.approx(summed.log_likelihood.mean(), rel=1e-6)
