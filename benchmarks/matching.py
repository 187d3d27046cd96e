"""Correlated matching on a model with its parts joined, beside PyMatching's on Stim's own decomposition."""

import pymatching

import qec_insitu as qi
from benchmarks.measure import claim
from tests.devices import experiment, generated


def main() -> None:
    for distance, p, shots, most in ((3, 0.001, 4e6, 0.7), (5, 0.002, 4e6, 0.9)):
        circuit = generated(distance, distance, p)
        run = experiment(circuit, circuit, shots, seed=1)
        stims = circuit.detector_error_model(decompose_errors=True)
        theirs = {}
        for correlated in (False, True):
            matching = pymatching.Matching.from_detector_error_model(stims, enable_correlations=correlated)
            found = matching.decode_batch(run.detection_events(), bit_packed_shots=True, enable_correlations=correlated)
            theirs[correlated] = int((found != run.observables()).sum())
        ours = qi.decode(run, stims, decoder="correlated", workers=None).errors
        detail = f"{ours:,} against {theirs[True]:,}; plain matching {theirs[False]:,}"
        claim(f"d = {distance}, p = {p}: logical errors over PyMatching's", ours / theirs[True], detail, most=most)
