"""Held-out logical errors on Google's and IBM's data, beside Google's own models and decoders."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import stim

import qec_insitu as qi
from benchmarks.measure import claim
from qec_insitu.decoding.decoders import compile_decoder


def googles(folder: Path, run: qi.Experiment) -> dict[str, int]:
    """Its fit, under our correlated matching; and the predictions that it ships."""
    dets, obs, errors = run.detection_events(), run.observables(), {"fit": 0}
    for parity, name in enumerate(("odd_for_even", "even_for_odd")):
        decode = compile_decoder("correlated", stim.DetectorErrorModel.from_file(folder / f"pij_from_{name}.dem"))
        errors["fit"] += int((decode(dets[parity::2].copy()) != obs[parity::2]).sum())
    for name in ("belief_matching", "tensor_network_contraction"):
        errors[name] = int((np.loadtxt(folder / f"obs_flips_predicted_by_{name}.01") != obs[:, 0]).sum())
    return errors


def main() -> None:
    if not (data := os.environ.get("QEC_INSITU_DATA")):
        print("  skipped: QEC_INSITU_DATA does not name the folder of the data")
        return
    total: Counter[str] = Counter()
    slowest = 0.0
    for folder in sorted(Path(data, "sycamore").iterdir()):
        run = qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")
        rows = qi.bench(run, decoders=["correlated"], tune=True, workers=None).results[1:]
        rows += qi.bench(run, decoders=["best"], workers=None).results[1:]
        errors = {f"{row['decoder']} {row['model']}": row["errors"] for row in rows} | googles(folder, run)
        print(f"  {folder.name}: {errors}", flush=True)
        total.update(errors)
        slowest = max(slowest, rows[-1]["seconds_per_shot"])
    for ours, theirs, most in (
        ("correlated learned", "fit", 1.01),
        ("correlated tuned", "fit", 0.97),
        ("best learned", "belief_matching", 1.02),
        ("best learned", "tensor_network_contraction", None),
    ):
        claim(
            f"{ours} over Google's {theirs}",
            total[ours] / total[theirs],
            f"{total[ours]:,} against {total[theirs]:,}",
            most=most,
        )
    claim("best on the largest, ms a shot", 1000 * slowest, most=2)

    ibm = qi.Experiment.from_folder(Path(data, "ibm_repetition"), registers=["syndrome", "final_state"])
    changes = qi.learn(ibm, drift=True).change_points
    claim(
        "IBM: the change point nearest to 692,000",
        min(changes, key=lambda shot: abs(shot - 692_000)),
        f"of {len(changes)}",
    )
    for options in ({}, {"drift": True}, {"discover": True}):
        _, matching, _, best = (
            row["errors"] for row in qi.bench(ibm, decoders=["pymatching", "best"], **options).results
        )
        claim(
            f"IBM {options or ''}: best",
            best,
            f"plain matching {matching:,}",
            most=None if "discover" in options else 140_000,
        )
