"""What `best` costs on quiet shots beside correlated PyMatching, and whether it loses anything to the full sum."""

import time
from collections.abc import Callable

import numpy as np
import pymatching

import qec_insitu as qi
from benchmarks.measure import claim
from qec_insitu.arrays import Array
from qec_insitu.decoding.decoders import compile_decoder
from tests.devices import generated


def seconds(decode: Callable[[Array], Array], dets: Array) -> float:
    decode(dets[:2000])
    start = time.process_time()
    decode(dets)
    return time.process_time() - start


def compare(distance: int, p: float, timed: int, summed: int) -> None:
    circuit = generated(distance, distance, p)
    sampler = circuit.compile_detector_sampler(seed=distance)
    dets, obs = sampler.sample(max(timed, summed), separate_observables=True, bit_packed=True)
    best = compile_decoder("best", qi.load_model(circuit).dem)
    name = f"d = {distance}, p = {p}"
    if timed:
        dem = circuit.detector_error_model(decompose_errors=True)
        matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
        theirs = seconds(
            lambda shots: matching.decode_batch(shots, bit_packed_shots=True, enable_correlations=True), dets
        )
        ours = seconds(best, dets)
        detail = f"{1e6 * ours / len(dets):.1f} µs against {1e6 * theirs / len(dets):.1f}"
        claim(f"{name}: best's time over correlated PyMatching's", ours / theirs, detail, most=15)
    assert best.clear_shots is not None
    dets, obs = dets[:summed], obs[:summed]
    matched, is_clear = best.clear_shots(dets)
    full = best.decode(dets).predictions
    detail = f"of {is_clear.sum():,} clear ones in {summed:,}; the full sum makes {np.sum(full != obs)} errors"
    claim(f"{name}: shots on which it differs from the full sum", np.sum((matched != full)[is_clear]), detail, most=1)


def main() -> None:
    compare(7, 0.001, timed=200_000, summed=30_000)
    compare(11, 0.001, timed=50_000, summed=5_000)
    compare(7, 0.003, timed=0, summed=100_000)
    compare(11, 0.003, timed=0, summed=5_000)
