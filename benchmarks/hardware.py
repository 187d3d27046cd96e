"""Held-out logical errors on Google's and IBM's data, beside Google's own models and decoders."""

from collections import Counter
from pathlib import Path

import numpy as np
import pymatching
import stim

import qec_insitu as qi
from benchmarks.measure import claim, data_folder
from qec_insitu.data.shots.experiment import recording_of
from qec_insitu.decoding.collector import Job, Recorded, collect
from qec_insitu.decoding.decoders import BEST, compile_decoder


def googles(folder: Path, run: qi.Experiment) -> dict[str, int]:
    """Its fit, if it has one, under PyMatching's correlated matching and ours; and the predictions that it ships."""
    dets, obs, errors = run.detection_events(), run.observables(), {"fit": 0, "fit, parts joined": 0}
    for parity, name in enumerate(("odd_for_even", "even_for_odd")):
        if not (folder / f"pij_from_{name}.dem").exists():
            continue
        fit = stim.DetectorErrorModel.from_file(folder / f"pij_from_{name}.dem")
        shots, flips = dets[parity::2].copy(), obs[parity::2]
        matching = pymatching.Matching.from_detector_error_model(fit, enable_correlations=True)
        errors["fit"] += int(
            (matching.decode_batch(shots, bit_packed_shots=True, enable_correlations=True) != flips).sum()
        )
        errors["fit, parts joined"] += int((compile_decoder("correlated", fit)(shots) != flips).sum())
    for name in ("belief_matching", "tensor_network_contraction"):
        errors[name] = int((np.loadtxt(folder / f"obs_flips_predicted_by_{name}.01") != obs[:, 0]).sum())
    return errors


def held_out_errors(run: qi.Experiment) -> int:
    """As `bench --decoder best` counts them for the learned model, which is all that is needed."""
    errors = 0
    for parity in (0, 1):
        dem = qi.learn(run[parity::2]).dem
        shots = recording_of(run[1 - parity :: 2])
        job = Job(Recorded(shots.dets, shots.obs), [BEST.with_model(dem)])
        errors += collect([job], "decoding", workers=None)[0]["errors"].item()
    return errors


def sycamore(folders: Path, most_of_network: float | None) -> None:
    total: Counter[str] = Counter()
    for folder in sorted(folders.iterdir()):
        run = qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")
        rows = qi.bench(run, decoders=["correlated"], tune=True, workers=None).results[1:]
        errors = {f"{row['decoder']} {row['model']}": row["errors"] for row in rows}
        errors |= {"best learned": held_out_errors(run)} | googles(folder, run)
        print(f"  {folder.name}: {errors}", flush=True)
        total.update(errors)
    for ours, theirs, most in (
        ("correlated learned", "fit", 1.015),
        ("correlated learned", "fit, parts joined", 1.015),
        ("correlated tuned", "fit", 0.97),
        ("best learned", "tensor_network_contraction", most_of_network),
    ):
        if not total[theirs]:
            continue
        detail = f"{total[ours]:,} against {total[theirs]:,}"
        claim(f"{folders.name}: {ours} over Google's {theirs}", total[ours] / total[theirs], detail, most=most)


def ibm_hanoi(folders: Path) -> None:
    runs = [
        qi.Experiment(qi.annotate(folder / "circuit.qasm", "code_bit[0]"), measurements=folder / "result.json")
        for folder in sorted(folders.glob("patch_*"))
    ]
    for method, most in (("auto", 57_000), ("moments", None)):
        errors = [row["errors"] for row in qi.bench(runs, decoders=["best"], method=method).results]
        given, learned = np.reshape(errors, (-1, 2)).T
        worse = (learned > 1.1 * given).sum()
        detail = f"against {given.sum():,} with no learning; {worse} of {len(runs)} circuits are over a tenth worse"
        claim(f"ibm_hanoi: best, learned by {method}", learned.sum(), detail, most=most)


def main() -> None:
    if (data := data_folder()) is None:
        return
    sycamore(data / "sycamore", most_of_network=0.98)
    sycamore(data / "sycamore_long", most_of_network=None)

    ibm_hanoi(data / "ibm_hanoi")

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
