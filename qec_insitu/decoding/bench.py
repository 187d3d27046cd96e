"""Counts logical errors, always on shots that the model was not learned from."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.checking import sample_of
from qec_insitu.data.shots.experiment import (
    Experiment,
    checked_experiments,
    files_of,
    identity_of,
    recording_of,
    structure_of,
)
from qec_insitu.data.shots.measurements import has_pauli_observable
from qec_insitu.data.shots.packed import Shots
from qec_insitu.decoding.collector import Job, Recorded, add_counts, collect, empty_counts
from qec_insitu.decoding.decoders import BEST, DecoderLike, DecoderSpec, specs_of
from qec_insitu.decoding.memories import Memory, basis_of, distance_of, patch_of, qubits_in, stated_distance
from qec_insitu.decoding.postselection import Postselection, postselection_mask
from qec_insitu.decoding.scores import Benchmark, Entry, ExperimentScores
from qec_insitu.decoding.shipped import SHIPPED, Shipped, prediction_files, shipped_predictions
from qec_insitu.decoding.tuning import tuner
from qec_insitu.dem.stim_files import Structure, file_text
from qec_insitu.device.loader import Model, load_model, model_for
from qec_insitu.device.model import NoiseModel, check_size, was_learned_from
from qec_insitu.errors import InputError, InsituWarning, gathering_warnings, listing, warn
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import PathLike, check_outputs, is_path
from qec_insitu.learning.learned import fit_state_of
from qec_insitu.learning.learner import learn
from qec_insitu.progress import outer_progress

_Models: TypeAlias = Model | Sequence[Model] | Mapping[str, Model]

_OUR_MODELS = {"given", "learned", "tuned", SHIPPED}

_LIKELIHOOD_WORK = 2**33
"""Without `best`, a model's likelihood is worked out if it is exact, on as many shots as take about a second."""
_QUIET_LIKELIHOOD_WORK = 2**35
"""The same where `best` was asked for, and sums only the hard shots."""
_NARROW_SITES = 20
"""The sum of a code with more stabilizers than this, and with hyperedges, is taken to be too wide to be exact."""
_LIKELIHOOD_FIELDS = ("log_likelihood", "explained", "unexplained")


def bench(
    experiments: Experiment | PathLike | Iterable[Experiment | PathLike],
    *,
    decoders: DecoderLike | Sequence[DecoderLike] = ("pymatching", "correlated"),
    models: _Models = (),
    dems: _Models = (),
    predictions: Shipped = (),
    beam: int | None = None,
    method: str = "auto",
    discover: bool = False,
    drift: bool = False,
    tune: bool = False,
    postselect: Postselection = False,
    out: PathLike | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Benchmark:
    """Counts each decoder's logical errors with the given model, with the learned one, and with any others.

    A model learned from the even shots decodes the odd ones, and the reverse, so none is scored on its own shots.

    Args:
        experiments: One or more experiments with logical outcomes, or their folders.
        decoders: Names: pymatching, correlated, belief, best, one of sinter's, or `module:function` for a function
            that returns a `sinter.Decoder` or a dictionary of them. Such a decoder or dictionary may be given itself.
        models: Further models to score, each as `load_model` takes it: one, a list, or a dictionary by name.
        dems: Another name for `models`.
        predictions: Others' predictions of the observable flips, to score too. Each is the name of a file in every
            experiment's folder, such as "obs_flips_predicted_by_belief_matching.01" or just "belief_matching". A
            dictionary by name may instead give a list, with a file or an array for each experiment.
        beam: The most states that `best` keeps where it is pruned, by default 256.
        method: As for `learn`.
        discover: As for `learn`.
        drift: As for `learn`. Each segment of shots is then decoded with its own model.
        tune: Whether to score the learned model tuned for each decoder as well.
        postselect: Detectors that discard a shot when they fire: their indices, or a function of a detector's index
            and coordinates, or True for those whose fourth coordinate is not 0, as in sinter. The models are still
            learned from all the shots.
        out: A file for the result, as sinter's CSV. A stopped run with the same arguments then resumes.
        seed: Makes the tuning repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        The errors with their 95% intervals, paired differences, the error per round of a memory of several lengths,
        and Λ for memories of several distances.

    Raises:
        InputError: An experiment has no logical outcomes, a decoder is unknown or cannot represent a model, a
            model or a file of predictions is of another size, or `postselect` chooses no detector.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("repetition:3", qi.Flips(p=0.05), rounds=2, noise=0.01)
        >>> scores = qi.bench(qi.sample_circuit(memory, shots=10**4, seed=1), decoders=["pymatching"])
        >>> [(row["model"], row["shots"]) for row in scores.results]
        [('given', 10000), ('learned', 10000)]
    """
    runs = checked_experiments(experiments)
    specs = specs_of(decoders, beam)
    learning = Learning(method, discover, drift)
    check_outputs([out], [*files_of(runs), *prediction_files(predictions, runs)])
    labels = _labels(runs)
    others = [*_named(models), *_named(dems)]
    chosen = list(postselect) if isinstance(postselect, Iterable) else postselect  # Each experiment reads it.
    parts = [
        HeldOut(run, label, specs, _other_models(others, run), chosen, shipped)
        for run, label, shipped in zip(runs, labels, shipped_predictions(predictions, runs), strict=True)
    ]
    identity = (
        None
        if out is None
        else ([part.identity() for part in parts], [spec.identity() for spec in specs], learning, tune)
    )
    with Journal(out, identity, seed) as journal:
        # Learning repeats exactly, so only the decoding is kept for resuming.
        with gathering_warnings(labels), outer_progress("learning", len(parts), "experiments") as advance:
            for part in parts:
                part.learn(learning, tuning_seed=journal.seed if tune else None, workers=workers)
                advance(1)
        counts = iter(collect([job for part in parts for job in part.jobs()], "decoding", workers, journal))
        result = Benchmark([part.scores(counts) for part in parts])
        if not all(fit["fits"] for fit in result.error_per_round):
            warn("the logical errors do not grow with the rounds as one error per round would make them.")
        if emptied := {row["experiment"] for row in result.results if row["discards"] == row["shots"]}:
            warn(f"every shot of {listing(sorted(emptied))} was discarded, so there is no rate of errors.")
        if out is not None:
            result.write_csv(out)
    return result


def _labels(runs: Sequence[Experiment]) -> list[str]:
    """The experiments' names, numbered where two are the same."""
    times_used = Counter(run.name for run in runs)
    return [run.name if times_used[run.name] == 1 else f"{run.name} ({number})" for number, run in enumerate(runs, 1)]


def _named(models: _Models) -> list[tuple[str, Model]]:
    """A file goes by its own name, or by its path if two share that. Anything else is numbered."""
    if isinstance(models, Mapping):
        return list(models.items())
    listed = list(models) if isinstance(models, Iterable) and not isinstance(models, str | Structure) else [models]
    names = [Path(model).name if is_path(model) else f"model {number}" for number, model in enumerate(listed, 1)]
    return [(name if names.count(name) == 1 else str(model), model) for name, model in zip(names, listed, strict=True)]


def _other_models(named: Sequence[tuple[str, Model]], run: Experiment) -> dict[str, NoiseModel]:
    models: dict[str, NoiseModel] = {}
    for name, source in named:
        if name in _OUR_MODELS:
            raise InputError(f"a model cannot be named {name}: that is one of our own.")
        models[name] = model_for(source, run.circuit)
        if was_learned_from(models[name], run):
            warn(f"{name} was learned from these very shots, so its score flatters it. `learned` is held out.")
    return models


class Learning(NamedTuple):
    """As `learn` takes them."""

    method: str
    discover: bool
    drift: bool


class HeldOut:
    """One experiment's part: each half of its shots is decoded with models learned from the other."""

    def __init__(
        self,
        experiment: Experiment,
        label: str,
        decoders: Sequence[DecoderSpec],
        others: Mapping[str, NoiseModel],
        postselect: Postselection,
        shipped: Mapping[str, Shots],
    ) -> None:
        recording = recording_of(experiment)
        if recording.obs is None:
            why = (
                "Measurements do not hold an observable with Pauli targets. "
                if has_pauli_observable(experiment.circuit)
                else ""
            )
            raise InputError(f"{label} has no logical outcomes to count errors by. {why}Name them with --obs.")
        if experiment.shots < 2:
            raise InputError(f"{label} has one shot, and a model must be learned from some and scored on others.")
        self._experiment = experiment
        self._label = label
        self._decoders = decoders
        self._shipped = shipped
        self._layout = structure_of(experiment).layout
        self._pieces: list[tuple[Recorded, dict[Entry, DecoderSpec]]] = []
        """Some shots, and the decoder and model that each entry stands for on them."""
        self._methods: set[str] = set()
        self._mask = postselection_mask(postselect, experiment.circuit, label)
        self._fingerprint = recording.dets.fingerprint() + recording.obs.fingerprint()
        """Of the shots, and of which are set aside."""
        if self._mask is not None:
            self._fingerprint += self._mask.tobytes().hex()

        given = structure_of(experiment).given_model
        for name, model in others.items():
            check_size(model, name, given, label)
        self._fixed_models = {"given": str(given)} | {name: str(model.dem) for name, model in others.items()}
        for decoder in decoders:
            decoder.with_model(self._fixed_models["given"]).compiled  # noqa: B018 (it refuses what it cannot represent)
        has_likelihood = any(decoder.is_maximum_likelihood for decoder in decoders)
        self._likelihood_stride = (
            None if has_likelihood else _affordable_stride(experiment, self._fixed_models["given"])
        )

    def identity(self) -> object:
        """For resuming."""
        shipped = {name: shots.identity() for name, shots in self._shipped.items()}
        return identity_of(self._experiment), self._fingerprint, self._fixed_models, shipped

    def learn(self, learning: Learning, tuning_seed: int | None, workers: parallel.Workers) -> None:
        """Learns from each half, and with a `tuning_seed` tunes that model for each decoder."""
        for parity in (0, 1):
            half = self._experiment[parity::2]
            half.name = f"{self._label} ({('even', 'odd')[parity]} shots)"
            with warnings.catch_warnings():
                if parity:  # The other half has given the same warnings.
                    warnings.simplefilter("ignore", InsituWarning)
                learned = learn(half, **learning._asdict(), workers=workers)
            state = fit_state_of(learned)
            self._methods |= {segment.method for segment in state.segments} or {state.method}
            tuners = {}
            if tuning_seed is not None:
                tuners = {spec: tuner(load_model(learned), spec, None, tuning_seed, workers) for spec in self._decoders}
            held_out = self._experiment[1 - parity :: 2]
            for start, stop, dem in learned.stretches:
                # The halves may differ by one shot, which goes with the last segment.
                segment = slice(start, stop if stop < learned.shots else None)
                shots = recording_of(held_out[segment])
                shipped = [each[1 - parity :: 2][segment] for each in self._shipped.values()]
                models = {"given": "", "learned": str(dem)} | self._fixed_models
                entries: dict[Entry, DecoderSpec] = {}
                for spec in self._decoders:
                    own = models | {"tuned": str(tuners[spec](dem))} if tuners else models
                    decoder = _for_errors(spec, dem)
                    entries |= {Entry(spec.name, name): decoder.with_model(text) for name, text in own.items()}
                self._pieces.append((Recorded(shots.dets, shots.obs, shipped), entries))

    def jobs(self) -> Iterator[Job]:
        """For each piece, one that counts the errors. Another follows it if the models' likelihoods need one."""
        for shots, entries in self._pieces:
            yield Job(shots, list(entries.values()), self._mask)
            if summed := self._to_sum(entries):
                stride = self._likelihood_stride
                if not all(spec.sums_every_shot for spec in entries.values()):
                    stride = summed[0].compiled.stride_within(_QUIET_LIKELIHOOD_WORK, shots.count, shots.width)
                yield Job(Recorded(shots.dets[::stride]), summed, self._mask)

    def _to_sum(self, entries: Mapping[Entry, DecoderSpec]) -> list[DecoderSpec]:
        """A maximum-likelihood decoder for each model that none of the entries has one for."""
        by_entries = [spec for spec in entries.values() if spec.is_maximum_likelihood]
        if not by_entries and self._likelihood_stride is None:
            return []
        lacking = {spec.model for spec in entries.values()} - {
            spec.model for spec in by_entries if spec.sums_every_shot
        }
        summing = replace(by_entries[0], sums_every_shot=True) if by_entries else BEST
        return [summing.with_model(model) for model in sorted(lacking)]

    def scores(self, results: Iterator[Array]) -> ExperimentScores:
        """Takes the counts of its own jobs."""
        all_entries = [*self._pieces[0][1], *(Entry(name, SHIPPED) for name in self._shipped)]
        total = empty_counts(len(all_entries))
        for _, entries in self._pieces:
            counts = next(results)
            summed = self._to_sum(entries)
            ours = counts[: len(entries)]
            rows = zip([*entries.values(), *summed], [*ours, *(next(results) if summed else ())], strict=True)
            by_model = {spec.model: row for spec, row in rows if spec.is_maximum_likelihood and spec.sums_every_shot}
            for name in _LIKELIHOOD_FIELDS if by_model else ():
                ours[name] = [by_model[spec.model][name] for spec in entries.values()]
            add_counts(total, counts)
        return ExperimentScores(
            self._memory(),
            shots=self._experiment.shots,
            task_ids=[self._task_id(entry) for entry in all_entries],
            entries=all_entries,
            counts=total,
            method=" and ".join(sorted(self._methods, reverse=True)),
            is_postselected=self._mask is not None,
            metadata=self._experiment.metadata,
        )

    def _memory(self) -> Memory:
        layout, run = self._layout, self._experiment
        circuit = run.circuit if isinstance(run.circuit, stim.Circuit) else None
        return Memory(
            self._label,
            layout.rounds,
            layout.stabilizers,
            layout.patch,
            run.circuit.num_observables,
            self._detection_rate(),
            distance=stated_distance(run.metadata) or distance_of(structure_of(run).given_model),
            basis=basis_of(circuit, run.name, run.metadata),
            patch=None if circuit is None else patch_of(circuit),
            qubits=frozenset() if circuit is None else qubits_in(circuit),
        )

    def _detection_rate(self) -> float:
        """Of a detector in the middle rounds, which is the same for memories of any length on one device."""
        time = self._layout.time
        middle = (time > time.min()) & (time < time.max())
        sample = sample_of(recording_of(self._experiment).dets)
        return float(sample[:, middle].mean()) if middle.any() else np.nan

    def _task_id(self, entry: Entry) -> str:
        """Like sinter's own, it covers the circuit, the decoder and its model. Rows that share one are added up."""
        if entry.model == SHIPPED:
            answers: tuple[object, ...] = (self._shipped[entry.decoder].fingerprint(),)
        else:
            specs = [entries[entry] for _, entries in self._pieces]
            answers = specs[0].beam, [spec.model for spec in specs]
        task = (file_text(self._experiment.circuit), entry, *answers, self._fingerprint)
        return hashlib.sha256(repr(task).encode()).hexdigest()


def _for_errors(spec: DecoderSpec, learned: stim.DetectorErrorModel) -> DecoderSpec:
    """On a quiet device, `best` sums only the hard shots. Its log-likelihood then comes from a sample of them all."""
    is_quiet = spec.is_maximum_likelihood and spec.with_model(learned).compiled.clear_shots is not None
    return spec.for_predictions() if is_quiet else spec


def _affordable_stride(experiment: Experiment, model: str) -> int | None:
    """One shot in this many gets its likelihood worked out. None if the sum is not exact."""
    layout = structure_of(experiment).layout
    if layout.layers > 1 and layout.sites > _NARROW_SITES and structure_of(experiment).mechanisms.weight.max() > 2:
        return None  # That spares a large model the search for its narrowest sum.
    best = BEST.with_model(model).compiled
    return best.stride_within(_LIKELIHOOD_WORK, experiment.shots, len(layout.site)) if best.is_exact else None
