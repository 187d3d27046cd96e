"""`best` on a colour code and a bicycle code, beside Tesseract's short beam on the same shots."""

import time

import numpy as np
import stim
import tesseract_decoder

from benchmarks.measure import claim, data_folder
from qec_insitu.decoding.decoders import compile_decoder

CODES = ("colour_d5_p002", "bicycle_72_p003")
MOST_SHOTS = 3000
PEER_SECONDS = 900
"""Tesseract takes seconds for a shot of the bicycle code, so both decode only those that it reaches in this time."""


def main() -> None:
    if (data := data_folder()) is None:
        return
    short_beam = tesseract_decoder.make_tesseract_sinter_decoders_dict()["tesseract-short-beam"]
    for name in CODES:
        dem = stim.Circuit.from_file(data / f"codes/{name}.stim").detector_error_model()
        dets, obs, _ = dem.compile_sampler(seed=1).sample(MOST_SHOTS, bit_packed=True)
        peer = short_beam.compile_decoder_for_dem(dem=dem)
        theirs = []
        started = time.process_time()
        while len(theirs) < MOST_SHOTS and time.process_time() - started < PEER_SECONDS:
            theirs += [*peer.decode_shots_bit_packed(bit_packed_detection_event_data=dets[len(theirs)][None])]
        peer_seconds = time.process_time() - started
        shots = len(theirs)
        obs = obs[:shots]

        best = compile_decoder("best", dem)
        best(dets[:1])
        started = time.process_time()
        ours = best(dets[:shots])
        seconds = time.process_time() - started

        failed, peer_failed = ((predictions != obs).any(axis=1) for predictions in (ours, theirs))
        paired_error = np.sqrt((failed != peer_failed).sum())
        counts = f"{failed.sum()} against {peer_failed.sum()} in {shots:,} shots"
        claim(f"{name}: errors beyond Tesseract's", int(failed.sum() - peer_failed.sum()), counts, most=paired_error)
        times = f"{1000 * peer_seconds / shots:.3g} ms against {1000 * seconds / shots:.3g} ms"
        claim(f"{name}: Tesseract's time over ours", peer_seconds / seconds, times, least=10)
