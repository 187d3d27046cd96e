"""The whole story on a simulated device with hidden noise."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.data.shots.experiment import Experiment
from qec_insitu.decoding.bench import bench
from qec_insitu.dem.locations import Locations
from qec_insitu.dem.stim_files import file_text
from qec_insitu.estimate.checking.validate import validate
from qec_insitu.estimate.fitting.records import fit
from qec_insitu.files.outputs import PathLike, new_folder, write_text
from qec_insitu.learning.error_budgets.assignment import error_budget
from qec_insitu.learning.learner import learn
from qec_insitu.model.channels import BitFlip
from qec_insitu.model.codes import Code
from qec_insitu.report.numbers import with_error
from qec_insitu.showcase.story import Story
from qec_insitu.simulate.circuits import circuit
from qec_insitu.simulate.experiments import earlier_sample, sample_circuit
from qec_insitu.simulate.records import sample

_ROUNDS = 10**6
_SHOTS = 200_000


def demo(out: PathLike = "demo", *, seed: int = 1) -> Story:
    """Samples, validates and fits a small code; then learns a surface code's noise and decodes with it.

    Its files and a report go to the folder `out`.
    """
    rng = np.random.default_rng(parallel.root_seed(seed))
    code = Code.repetition(3)
    folder = Path(out)
    hidden = BitFlip(omega=round(rng.normal(1, 0.1), 4), gamma=round(rng.normal(0.01, 0.001), 5))
    nominal = circuit(Code.surface(5), BitFlip(), tau=0, rounds=5, noise=0.003)
    device, worst = _uneven(nominal, rng)
    with new_folder(folder, earlier_sample(folder / "surface_code")) as draft:
        records = draft / "records.parquet"
        sample(code, hidden, tau=[0.3, 0.6], omega_c=[0.7, 1.3], shots=_ROUNDS, out=records, seed=seed)
        validation, fitted = validate(records, code, hidden), fit(records, code, BitFlip())
        # The learner gets the shots and the nominal circuit, as a lab would have them, and never the device's own.
        sample_circuit(device, shots=_SHOTS, out=draft / "surface_code", seed=seed)
        write_text(draft / "surface_code" / "circuit.stim", file_text(nominal))
        experiment = Experiment.from_folder(draft / "surface_code")
        learned, scores = learn(experiment), bench(experiment)
        budget = error_budget(learned)
        learned.write_dem(draft / "learned.dem")
        learned.write_table(draft / "mechanisms.csv")
        scores.write_csv(draft / "logical_errors.csv")

        before, after = (row["errors"] for row in scores.results if row["decoder"] == "correlated")
        estimate = {name: with_error(*value) for name, value in fitted.parameters.items()}
        steps = [
            ("sample", f"{fitted.rounds:,} rounds of {code.name}, at four settings", ""),
            (
                "validate",
                f"the likelihood {'agrees' if validation.agrees else 'disagrees'} (p = {validation.p_value:.2g})",
                "",
            ),
            *(("fit", f"{name} = {estimate[name]}", f"{hidden.values[name]:g}") for name in estimate),
            ("learn", f"{len(learned.table):,} mechanisms of a distance-5 surface code", ""),
            ("budget", f"the worst location is {budget.to_frame()['locations'][0]}", worst),
            ("bench", f"{before:,} logical errors with the nominal model, {after:,} with the learned", ""),
        ]
        story = Story(
            f"From syndromes alone, the device's noise was learned well enough to save {1 - after / before:.0%} "
            "of its logical errors.",
            [dict(zip(("step", "found", "hidden truth"), step, strict=True)) for step in steps],
            folder,
            (),
            (fitted, learned, budget, scores),
        )
        story.write_report(draft / "report.html")
    return replace(story, remarks=(f"Report: {folder.resolve() / 'report.html'}",))


def _uneven(nominal: stim.Circuit, rng: np.random.Generator) -> tuple[stim.Circuit, str]:
    """A device whose gates all differ from their nominal rate, and the name of its one really bad gate."""
    locations = Locations(nominal)
    scales, names = rng.lognormal(0, 0.6, len(locations.index)), list(locations.index)
    bad = rng.choice([place for place, name in enumerate(names) if len(name.qubits) == 2])
    scales[bad] = 15
    return locations.circuit(scales), str(names[bad])
