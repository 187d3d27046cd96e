"""What long shots cost beside short ones, and what a twin costs beside an earlier release's."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import stim

import qec_insitu as qi
from benchmarks.measure import claim, command, data_folder, source_at, timed
from tests.devices import generated, uneven

ALL_ROUNDS = 1_250_000
RELEASE = "32343a8"


def leaky_device(distance: int, rounds: int) -> qi.Twin:
    """An uneven one with a noise of 0.002, in which one data qubit in four leaks."""
    circuit = uneven(generated(distance, rounds, 0.002), seed=1)
    data = [qubit for qubit, (x, _) in circuit.get_final_qubit_coordinates().items() if x % 2]
    return qi.Twin(circuit, [qi.HiddenState(qubits=[qubit], rate=0.003, lifetime=4) for qubit in data[::4]])


def growth(name: str, work: Callable[[int], Callable[[], object]], short: int, long: int, most: float | None) -> None:
    work(4)()  # Loads the kernels.
    low, high = (timed(work(rounds), repeats=2)[0] for rounds in (short, long))
    claim(f"{name}: {long:,} rounds over {short}", high / low, f"{high:.2f} s against {low:.2f} s", most=most)


def fit_of_all_rounds(fit: Callable[[qi.Experiment], object], rounds: int) -> Callable[[], object]:
    return partial(fit, leaky_device(3, rounds).sample(shots=min(ALL_ROUNDS // rounds, 50_000), seed=1))


def validation(rounds: int) -> Callable[[], object]:
    circuit = generated(3, rounds, 0.002)
    return partial(qi.validate_model, qi.sample_circuit(circuit, shots=2000, seed=1), circuit)


def annotation(rounds: int) -> Callable[[], object]:
    lines = str(generated(5, rounds).flattened()).splitlines()
    return partial(qi.annotate, stim.Circuit("\n".join(line for line in lines if not line.startswith("DETECTOR"))))


def large_memory(folder: Path) -> None:
    leaky_device(7, 250).sample(shots=50_000, seed=1, out=folder / "run")
    for flag in ("", "--plain"):
        seconds, memory = command(f"characterize {folder}/run --out {folder}/chip.json {flag}")
        claim(f"characterize {flag} at d = 7, 250 rounds: MB", memory, f"{seconds:.0f} s", most=2000)


def beside_the_release(experiment: Path, folder: Path) -> None:
    line = f"learn {experiment} --circuit {experiment}/circuit_ideal.stim --twin {folder}/twin.json"
    with source_at(RELEASE) as release:
        theirs, _ = command(line, repeats=2, source=release)
    ours, _ = command(line, repeats=2)
    claim(f"Sycamore's twin over that of {RELEASE}", ours / theirs, f"{ours:.1f} s against {theirs:.1f} s", most=1 / 3)


def main() -> None:
    fits = {
        "twin": (qi.learn_twin, 2.5),
        "gate model": (qi.characterize, 2.5),
        "gate model with no hidden states": (partial(qi.characterize, plain=True), None),
        "likelihood": (partial(qi.learn, method="likelihood"), None),
    }
    with warnings.catch_warnings(action="ignore", category=qi.InsituWarning):
        for name, (fit, most) in fits.items():
            growth(name, partial(fit_of_all_rounds, fit), 25, 250, most)
    growth("validate", validation, 100, 1000, most=10)
    growth("annotate", annotation, 100, 1000, most=10)
    with tempfile.TemporaryDirectory() as folder:
        large_memory(Path(folder))
        if (data := data_folder()) is not None:
            beside_the_release(data / "sycamore/surface_code_bX_d5_r11_center_5_5", Path(folder))
