"""Gate models: their accuracy on simulated chips, their agreement on hardware, and their cost."""

import tracemalloc
import warnings
from collections import defaultdict
from pathlib import Path
from time import perf_counter

import numpy as np
import stim

import qec_insitu as qi
from benchmarks.measure import claim, data_folder
from tests.chips import Chip
from tests.devices import experiment, generated

CHIPS = 4
RUNS = 15
"""Each is compared with each of the others, which makes 105 trials."""
LARGE = "surface_code_b{}_d5_r11_center_5_5"


def sampled(chip, circuits, seed, shots=1e5):
    return [experiment(each, chip.noisy(each), shots, 2 * seed + basis) for basis, each in enumerate(circuits)]


def accuracy(circuits) -> None:
    by_kind = defaultdict(list)
    for seed in range(CHIPS):
        chip = Chip(seed)
        for kind, found in chip.errors(qi.characterize(sampled(chip, circuits, seed), plain=True).operations).items():
            by_kind[kind].append(found)
    for kind, found in by_kind.items():
        error, is_covered = np.hstack(found)
        most = 0.08 if kind in ("gate2", "measure", "idle") else None
        claim(f"{kind}: median |ln(found/true)|", np.median(error), f"of {len(error)}", most=most)
        claim(f"{kind}: coverage", is_covered.mean(), "", least=0.88, most=0.99)


def changes(circuits) -> None:
    chip = Chip(CHIPS)
    models = [qi.characterize(sampled(chip, circuits, seed), plain=True) for seed in range(RUNS)]
    quiet = [not qi.changes(a, b).changes for number, a in enumerate(models) for b in models[:number]]
    claim("pairs of runs of one chip with no change", np.mean(quiet), f"of {len(quiet)}", least=0.95)

    couplers = [key for key in chip.rates if key[0] == "gate2"]
    is_first = []
    for seed, number in enumerate(np.random.default_rng(0).choice(len(couplers), 20, replace=False), RUNS):
        chip.rates[couplers[number]] *= 2
        found = qi.changes(models[0], sampled(chip, circuits, seed)).changes
        is_first.append(bool(found) and (found[0]["kind"], frozenset(found[0]["qubits"])) == couplers[number])
        chip.rates[couplers[number]] /= 2
    claim("doubled couplers that head the changes", sum(is_first), f"of {len(is_first)}", least=len(is_first))


def rates_of(model, kind):
    return {tuple(row["qubits"]): row["rate"] for row in model.operations if row["kind"] == kind}


def beside_calibration(name, model) -> None:
    for row in model.agreement:
        detail = f"mean {row['rate']:.4f} against {row['reported']:.4f} reported, of {row['operations']}"
        claim(f"{name}, {row['kind']}: correlation with the calibration", row["correlation"], detail)


def sycamore(data: Path) -> None:
    folders = sorted((data / "sycamore_chip").glob("surface_code_*"))
    calibration = next((data / "sycamore").glob("*bX_d5*")) / "circuit_noisy.stim"
    started = perf_counter()
    whole = qi.characterize(folders, plain=True, calibration=calibration)
    claim(f"seconds for {len(folders)} Sycamore experiments", perf_counter() - started, "", most=60)
    beside_calibration("Sycamore", whole)

    small, large = (
        qi.characterize([each for each in folders if size in each.name], plain=True) for size in ("_d3_", "_d5_")
    )
    for kind in ("gate2", "measure", "idle"):
        ours, theirs = rates_of(small, kind), rates_of(large, kind)
        logarithms = np.log([(ours[key], theirs[key]) for key in ours.keys() & theirs.keys()])
        correlation = np.corrcoef(logarithms.T)[0, 1]
        least = 0.7 if kind == "gate2" else None
        claim(
            f"{kind}: the patches' correlation with the large code", correlation, f"of {len(logarithms)}", least=least
        )
    run = qi.Experiment.from_folder(calibration.parent)
    models = qi.apply(small, run.circuit).circuit, calibration
    ours, theirs = (qi.decode(run, model, decoder="correlated", workers=None).errors for model in models)
    claim(
        "the patches' logical errors over the calibration's", ours / theirs, f"{ours:,} against {theirs:,}", most=1.02
    )


def ibm_hanoi(data: Path) -> None:
    runs = [
        qi.Experiment(
            qi.annotate(each / "circuit.qasm", "code_bit[0]"), measurements=each / "result.json", name=each.name
        )
        for each in sorted(data.glob("patch_*"))
    ]
    beside_calibration("ibm_hanoi", qi.characterize(runs, plain=True, calibration=data / "calibration.csv"))


def cost() -> None:
    first = None
    for distance in (5, 9, 15):
        runs = sampled(Chip(0), [generated(distance, 5, 0)], 0, shots=2e4)
        started = perf_counter()
        qi.characterize(runs, plain=True)
        seconds = perf_counter() - started
        tracemalloc.start()
        qi.characterize(runs, plain=True)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        per_qubit = np.array([seconds, megabytes]) / (2 * distance**2 - 1)
        first = per_qubit if first is None else first
        time, memory = per_qubit / first
        claim(f"d = {distance}: time per qubit over that at d = 5", time, f"{seconds:.1f} s", most=2)
        claim(f"d = {distance}: memory per qubit over that at d = 5", memory, f"{megabytes:.0f} MB", most=2)


def main() -> None:
    warnings.simplefilter("ignore", qi.InsituWarning)
    if (data := data_folder()) is not None:
        folders = [data / "sycamore_chip" / LARGE.format(basis) for basis in "XZ"]
        circuits = [stim.Circuit.from_file(folder / "circuit_ideal.stim") for folder in folders]
        accuracy(circuits)
        changes(circuits)
        sycamore(data)
        ibm_hanoi(data / "ibm_hanoi")
    cost()
