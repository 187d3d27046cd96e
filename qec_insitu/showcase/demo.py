"""The whole chain on a simulated chip with hidden noise, and then the paper's loop."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.channels.estimate.fitting.records import fit
from qec_insitu.channels.estimate.validation import validate
from qec_insitu.channels.feedback.runs import control
from qec_insitu.channels.model.channels import BitFlip
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.simulate.records import sample
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.data.shots.folders import MANIFEST
from qec_insitu.decoding.bench import bench
from qec_insitu.decoding.decode import decode
from qec_insitu.dem.faults import GATE2
from qec_insitu.dem.stim_files import file_text
from qec_insitu.device.gates.characterize import characterize
from qec_insitu.device.gates.model import GateModel
from qec_insitu.files.outputs import PathLike, new_folder, write_text
from qec_insitu.learning.learner import learn
from qec_insitu.prediction.forecasting.forecast import forecast
from qec_insitu.prediction.forecasting.result import Forecast
from qec_insitu.prediction.predict import predict
from qec_insitu.report.numbers import with_error, with_interval
from qec_insitu.report.result import Result
from qec_insitu.showcase.chip import SimulatedChip
from qec_insitu.showcase.story import Story
from qec_insitu.simulate.experiments import earlier_sample
from qec_insitu.steering.simulation import steer

# Enough data for clear results, in a few seconds each.
_SHOTS = 100_000
_FORECAST_PRECISION = 0.06
_EPOCHS = 150
_RECORDS = 10**6
_DEVICES = 10
_ROUNDS = 2000

_EXPERIMENT = "surface_code"


class _Chapter(NamedTuple):
    rows: list[dict[str, str]]
    results: tuple[Result, ...]


def demo(out: PathLike = "demo", *, seed: int = 1) -> Story:
    """Goes from a simulated chip's shots to each gate's noise, what to fix, the larger code and steering.

    It ends with the paper's loop, which estimates a rotation of three qubits and cancels it.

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
    chip = SimulatedChip.drawn(rng)
    with new_folder(folder, earlier_sample(folder / _EXPERIMENT), MANIFEST) as draft:
        run = _laboratorys_shots(chip, draft / _EXPERIMENT, seed)
        model = characterize(run, seed=seed)
        model.save(draft / "chip.json")
        larger = forecast(model, distances=[3, 5], precision=_FORECAST_PRECISION, seed=seed)
        suppression = with_interval(larger.lambda_, larger.lambda_interval, ".2g")
        chapters = [
            _each_gate(model, chip),
            _what_to_fix(model, chip, run.circuit, draft, seed),
            _larger_code(larger),
            _steering(seed),
            _decoding(run, draft),
            _papers_loop(rng, draft, seed),
        ]
        story = Story(
            headline=f"From syndromes alone: fix {_worst_coupler(model)} first, and expect a Λ of {suppression}.",
            rows=[row for chapter in chapters for row in chapter.rows],
            folder=folder,
            remarks=(),
            results=tuple(result for chapter in chapters for result in chapter.results),
        )
        story.write_report(draft / "report.html")
    return replace(story, remarks=(f"Report: {folder.resolve() / 'report.html'}",))


def _laboratorys_shots(chip: SimulatedChip, folder: Path, seed: int) -> Experiment:
    """With the noiseless circuit, as a laboratory would have them, and never the chip's own noise."""
    chip.twin.sample(shots=_SHOTS, seed=seed, out=folder)
    write_text(folder / "circuit.stim", file_text(chip.twin.circuit.without_noise()))
    return Experiment.from_folder(folder)


def _worst_coupler(model: GateModel) -> str:
    return next(f"coupler {' '.join(row['qubits'])}" for row in model.operations if row["kind"] == GATE2)


def _each_gate(model: GateModel, chip: SimulatedChip) -> _Chapter:
    rate = max(row["rate"] for row in model.operations if row["kind"] == GATE2)
    leaks = [f"{row['kind']} of {' '.join(row['qubits'])} at {row['rate']:.1%} a round" for row in model.hidden_states]
    rows = [
        _row("characterize", f"{_worst_coupler(model)} at {rate:.1%}", f"{chip.bad_coupler} at {chip.bad_rate:.1%}"),
        _row("twin", "; ".join(leaks) or "no hidden state", f"leakage of {chip.leaky_qubit} at {chip.leak_rate:.1%}"),
    ]
    return _Chapter(rows, (model,))


def _what_to_fix(model: GateModel, chip: SimulatedChip, circuit: stim.Circuit, folder: Path, seed: int) -> _Chapter:
    on_circuit = model.on(circuit)
    on_circuit.save(folder / "twin.json")
    foretold = predict(model, circuit=circuit, shots=2 * _SHOTS, seed=seed)
    # What really happens is counted on other shots, with the same decoder.
    happened = decode(chip.twin.sample(shots=2 * _SHOTS, seed=seed + 1), on_circuit, decoder=foretold.decoder)
    first = next(row for row in foretold.sources if row["kind"] == GATE2)
    rate = with_interval(foretold.rate, foretold.interval, ".2%")
    rows = [
        _row("predict", f"{rate} of the shots fail", f"{(happened.errors or 0) / happened.shots:.2%}"),
        _row("predict", f"halving {first['source']} saves {first['halving_gain']:.0%} of those"),
    ]
    return _Chapter(rows, (foretold,))


def _larger_code(found: Forecast) -> _Chapter:
    small, large = (row["error_per_round"] for row in found.distances)
    return _Chapter([_row("forecast", f"{large:.3%} errors a round at distance 5, and {small:.2%} at 3")], (found,))


def _steering(seed: int) -> _Chapter:
    run = steer(epochs=_EPOCHS, seed=seed)
    steered, alone = run.excess.values()
    return _Chapter([_row("steer", f"drift adds {steered:.0%} detection events, and {alone:.0%} if left")], (run,))


def _decoding(run: Experiment, folder: Path) -> _Chapter:
    learned = learn(run)
    scores = bench(run, decoders=["correlated"])
    learned.write_dem(folder / "learned.dem")
    learned.write_table(folder / "mechanisms.csv")
    scores.write_csv(folder / "logical_errors.csv")
    before, after = (row["errors"] for row in scores.results)
    rows = [
        _row("learn", f"{len(learned.table):,} mechanisms for a decoder"),
        _row("bench", f"{after:,} logical errors with those, and {before:,} without"),
    ]
    return _Chapter(rows, (scores,))


def _papers_loop(rng: np.random.Generator, folder: Path, seed: int) -> _Chapter:
    # A draw from the paper's prior, rounded to print well.
    hidden = BitFlip(omega=round(rng.normal(1, 0.1), 4), gamma=round(rng.normal(0.01, 0.001), 5))
    code = Code.repetition(3)
    records = folder / "records.parquet"
    sample(code, hidden, tau=[0.3, 0.6], omega_c=[0.7, 1.3], shots=_RECORDS, out=records, seed=seed)
    validation = validate(records, code, hidden)
    fitted = fit(records, code, BitFlip())
    loop, no_loop = (
        control(strategy, channel=hidden, runs=_DEVICES, rounds=_ROUNDS, seed=seed) for strategy in ("unitary", "none")
    )

    verdict = "agrees" if validation.agrees else "disagrees"
    rows = [
        _row("sample", f"the paper's {code.name}, for {fitted.rounds:,} rounds"),
        _row("validate", f"the likelihood {verdict} (p = {validation.p_value:.2g})"),
        *(
            _row("fit", f"{name} = {with_error(*estimate)}", f"{hidden.values[name]:g}")
            for name, estimate in fitted.parameters.items()
        ),
        _row("control", f"a round fails at {loop.mean_risk:.2%} with feedback, and {no_loop.mean_risk:.1%} without"),
    ]
    return _Chapter(rows, (fitted, loop))


def _row(step: str, found: str, truth: str = "") -> dict[str, str]:
    return {"step": step, "found": found, "hidden truth": truth}
