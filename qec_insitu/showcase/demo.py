"""The whole story on a simulated device with hidden noise."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.channels.estimate.fitting.records import fit
from qec_insitu.channels.estimate.result import Fit
from qec_insitu.channels.estimate.validation import validate
from qec_insitu.channels.model.channels import BitFlip
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.simulate.circuits import circuit
from qec_insitu.channels.simulate.records import sample
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.data.shots.folders import MANIFEST
from qec_insitu.decoding.bench import bench
from qec_insitu.decoding.decode import decode
from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.stim_files import file_text
from qec_insitu.device.budget.fit import error_budget
from qec_insitu.device.learner import learn_twin
from qec_insitu.device.states import HiddenState
from qec_insitu.device.twin import Twin
from qec_insitu.files.outputs import PathLike, new_folder, write_text
from qec_insitu.learning.learner import learn
from qec_insitu.prediction.predict import predict
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Result
from qec_insitu.showcase.story import Story
from qec_insitu.simulate.experiments import earlier_sample, sample_circuit

# Enough data for clear results, in a few seconds.
_ROUNDS = 10**6
_SHOTS = 200_000

_NOMINAL_NOISE = 0.003
_GATE_SPREAD = 0.6
"""Each gate's noise is its nominal one times a log-normal factor of this width."""
_BAD_GATE_FACTOR = 15
"""Far outside that spread, so that the error budget has one clear culprit to find."""

_LEAKY_SHOTS = 40_000
_PREDICTED_SHOTS = 100_000
_LEAK_RATE = 0.01
_LEAK_LIFETIME = 4

_EXPERIMENT = "surface_code"


class _UnevenDevice(NamedTuple):
    circuit: stim.Circuit
    bad_gate: str


class _RecordsChapter(NamedTuple):
    rows: list[dict[str, str]]
    fit: Fit


class _ShotsChapter(NamedTuple):
    rows: list[dict[str, str]]
    results: tuple[Result, ...]
    saved_share: float
    """Of the logical errors, by decoding with the learned model."""


class _TwinChapter(NamedTuple):
    rows: list[dict[str, str]]
    results: tuple[Result, ...]


def demo(out: PathLike = "demo", *, seed: int = 1) -> Story:
    """Samples, validates and fits a small code; learns a surface code's noise and decodes; and twins a leaky one.

    Args:
        out: The folder for its files and its report.html.
        seed: Picks the devices' hidden noise, and their samples.

    Returns:
        What each step found, beside the hidden truth.

    Raises:
        InsituError: The folder cannot be written.
    """
    rng = np.random.default_rng(parallel.root_seed(seed))
    folder = Path(out)
    # A draw from the paper's prior, rounded to print well.
    hidden = BitFlip(omega=round(rng.normal(1, 0.1), 4), gamma=round(rng.normal(0.01, 0.001), 5))
    nominal = circuit(Code.surface(5), BitFlip(), tau=0, rounds=5, noise=_NOMINAL_NOISE)
    device = _uneven(nominal, rng)
    with new_folder(folder, earlier_sample(folder / _EXPERIMENT), MANIFEST) as draft:
        records = _fit_small_code(hidden, draft, seed)
        shots = _learn_surface_code(nominal, device, draft, seed)
        twin = _twin_leaky_code(rng, draft, seed)
        story = Story(
            headline=(
                f"From syndromes alone, the device's noise was learned well enough to save {shots.saved_share:.0%} "
                "of its logical errors."
            ),
            rows=records.rows + shots.rows + twin.rows,
            folder=folder,
            remarks=(),
            results=(records.fit, *shots.results, *twin.results),
        )
        story.write_report(draft / "report.html")
    return replace(story, remarks=(f"Report: {folder.resolve() / 'report.html'}",))


def _fit_small_code(hidden: BitFlip, folder: Path, seed: int) -> _RecordsChapter:
    code = Code.repetition(3)
    records = folder / "records.parquet"
    sample(code, hidden, tau=[0.3, 0.6], omega_c=[0.7, 1.3], shots=_ROUNDS, out=records, seed=seed)
    validation = validate(records, code, hidden)
    fitted = fit(records, code, BitFlip())

    verdict = "agrees" if validation.agrees else "disagrees"
    rows = [
        _row("sample", f"{fitted.rounds:,} rounds of {code.name}, at four settings"),
        _row("validate", f"the likelihood {verdict} (p = {validation.p_value:.2g})"),
    ]
    for name, estimate in fitted.parameters.items():
        rows.append(_row("fit", f"{name} = {with_error(*estimate)}", truth=f"{hidden.values[name]:g}"))
    return _RecordsChapter(rows, fitted)


def _learn_surface_code(nominal: stim.Circuit, device: _UnevenDevice, folder: Path, seed: int) -> _ShotsChapter:
    # The learner gets the shots and the nominal circuit, as a lab would have them, and never the device's own.
    sample_circuit(device.circuit, shots=_SHOTS, out=folder / _EXPERIMENT, seed=seed)
    write_text(folder / _EXPERIMENT / "circuit.stim", file_text(nominal))
    experiment = Experiment.from_folder(folder / _EXPERIMENT)
    learned = learn(experiment)
    scores = bench(experiment)
    errors_by_location = error_budget(learned)
    learned.write_dem(folder / "learned.dem")
    learned.write_table(folder / "mechanisms.csv")
    scores.write_csv(folder / "logical_errors.csv")

    before, after = (row["errors"] for row in scores.results if row["decoder"] == "correlated")
    worst = errors_by_location.to_frame()["locations"][0]
    rows = [
        _row("learn", f"{len(learned.table):,} mechanisms of a distance-5 surface code"),
        _row("budget", f"the worst location is {worst}", truth=device.bad_gate),
        _row("bench", f"{before:,} logical errors with the nominal model, {after:,} with the learned"),
    ]
    return _ShotsChapter(rows, results=(learned, errors_by_location, scores), saved_share=1 - after / before)


def _twin_leaky_code(rng: np.random.Generator, folder: Path, seed: int) -> _TwinChapter:
    code = Code.surface(3)
    memory = circuit(code, BitFlip(), tau=0, rounds=6, noise=_NOMINAL_NOISE)
    leak = HiddenState(qubits=[int(rng.integers(code.qubits))], rate=_LEAK_RATE, lifetime=_LEAK_LIFETIME)
    device = Twin(memory, [leak])
    shots = device.sample(shots=_LEAKY_SHOTS, seed=seed)
    learned = learn_twin(Experiment(memory.without_noise(), dets=shots.detection_events(), name="a leaky code"))
    learned.twin.save(folder / "twin.json")
    foretold = predict(learned.twin, shots=_PREDICTED_SHOTS, seed=seed)
    # What really happens is counted on other shots, with the same decoder.
    happened = decode(device.sample(shots=_PREDICTED_SHOTS, seed=seed + 1), learned.twin.dem, decoder=foretold.decoder)

    found = [
        f"{state.name}, at a rate of {state.rate:.2g} for {state.lifetime:.2g} rounds"
        for state in learned.twin.hidden_states
    ]
    low, high = foretold.interval
    rows = [
        _row(
            "twin",
            "; ".join(found) or "no hidden state",
            truth=f"qubit {leak.qubits[0]}, {leak.rate:g}, {leak.lifetime:g}",
        ),
        _row(
            "predict",
            f"{low:.4f} to {high:.4f} logical errors a shot, from syndromes alone",
            truth=f"{(happened.errors or 0) / happened.shots:.4f}",
        ),
    ]
    return _TwinChapter(rows, results=(learned, foretold))


def _row(step: str, found: str, truth: str = "") -> dict[str, str]:
    return {"step": step, "found": found, "hidden truth": truth}


def _uneven(nominal: stim.Circuit, rng: np.random.Generator) -> _UnevenDevice:
    """A device whose gates all differ from their nominal rate, with one two-qubit gate that is really bad."""
    noise = CircuitNoise(nominal)
    names = noise.table.operations
    scales = rng.lognormal(0, _GATE_SPREAD, len(names))
    bad = rng.choice([place for place, name in enumerate(names) if len(name.qubits) == 2])
    scales[bad] = _BAD_GATE_FACTOR
    return _UnevenDevice(noise.scaled(scales[noise.table.operation[noise.table.use]]), str(names[bad]))
