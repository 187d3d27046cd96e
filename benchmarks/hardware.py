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


def held_out(run: qi.Experiment, name: str) -> int:
    """The errors as `bench --decoder best` counts them for the learned model. It also reports the model's events."""
    errors, models = 0, [qi.learn(run[parity::2]) for parity in (0, 1)]
    for parity, learned in enumerate(models):
        shots = recording_of(run[1 - parity :: 2])
        job = Job(Recorded(shots.dets, shots.obs), [BEST.with_model(learned.dem)])
        errors += collect([job], "decoding", workers=None)[0]["errors"].item()
    claim(
        f"{name}: the samples' events over the other shots'", events_ratio(models[0], run[1::2]), least=0.97, most=1.03
    )
    return errors


def events_ratio(learned: qi.LearnedModel, shots: qi.Experiment) -> float:
    samples = qi.load_model(learned).sample(shots=200_000, seed=1)
    ours, theirs = (np.bitwise_count(each.detection_events()).sum() / each.shots for each in (samples, shots))
    return float(ours / theirs)


def sycamore(folders: Path, most_of_network: float | None) -> None:
    total: Counter[str] = Counter()
    for folder in sorted(folders.iterdir()):
        run = qi.Experiment.from_folder(folder, circuit=folder / "circuit_ideal.stim")
        rows = qi.bench(run, decoders=["correlated"], tune=True, workers=None).results[1:]
        errors = {f"{row['decoder']} {row['model']}": row["errors"] for row in rows}
        errors |= {"best learned": held_out(run, folder.name)} | googles(folder, run)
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
    for method, most in (("auto", 56_000), ("moments", None)):
        errors = [row["errors"] for row in qi.bench(runs, decoders=["best"], method=method).results]
        given, learned = np.reshape(errors, (-1, 2)).T
        worse = (learned > 1.1 * given).sum()
        detail = f"against {given.sum():,} with no learning; {worse} of {len(runs)} circuits are over a tenth worse"
        claim(f"ibm_hanoi: best, learned by {method}", learned.sum(), detail, most=most)

    events, predicted = [], []
    for run in runs:
        learned = qi.learn(run[::2])
        shots = recording_of(run[1::2])
        seen = collect([Job(Recorded(shots.dets, shots.obs), [BEST.with_model(learned.dem)])], "decoding", workers=1)
        rate = qi.predict(learned, decoder="best", shots=500_000, seed=1, workers=1).rate
        predicted.append(rate * shots.dets.count / seen[0]["errors"].item())
        events.append(events_ratio(learned, run[1::2]))
    within = int((abs(np.log(predicted)) < np.log(1.5)).sum())
    detail = f"least {min(predicted):.2f}, median {np.median(predicted):.2f}, most {max(predicted):.2f}"
    claim("ibm_hanoi: circuits that `predict` has within a factor of 1.5", within, detail, least=50)
    claim("ibm_hanoi: the samples' events over the other shots', at worst", max(events, key=lambda each: abs(each - 1)))


def main() -> None:
    if (data := data_folder()) is None:
        return
    sycamore(data / "sycamore", most_of_network=0.97)
    sycamore(data / "sycamore_long", most_of_network=None)

    ibm_hanoi(data / "ibm_hanoi")

    ibm = qi.Experiment.from_folder(Path(data, "ibm_repetition"), registers=["syndrome", "final_state"])
    held_out(ibm, "ibm_repetition")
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
