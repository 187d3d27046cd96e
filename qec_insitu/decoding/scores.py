"""The result of a benchmark of decoders and models."""

import hashlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qec_insitu.arrays import Array
from qec_insitu.decoding.per_round import Memory, fit_series
from qec_insitu.decoding.postselection import ERRORS, postselection_curve
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, inert, to_columns
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.report.numbers import Z95, wilson_interval, with_error
from qec_insitu.report.result import Panel, Result


class Entry(NamedTuple):
    """A decoder with a model, both by name."""

    decoder: str
    model: str


@dataclass(frozen=True, eq=False)
class ExperimentScores:
    """Some decoders and models, on all the shots of one experiment."""

    memory: Memory
    shots: int
    entries: Sequence[Entry]
    task_ids: Sequence[str]
    """[entry]: equal only for the same circuit, shots, decoder and model."""
    counts: Array
    """[entry], with the fields of `empty_counts`."""
    method: str
    """That of the learned models. The halves of the shots, or their segments, may differ: "moments and likelihood"."""
    is_postselected: bool = False
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def postselection(self) -> dict[Entry, Columns]:
        """For each entry that gives confidences, the errors left as the least sure shots are discarded."""
        by_entry = zip(self.entries, self.counts["by_failure_probability"], strict=True)
        return {entry: postselection_curve(counts, ERRORS) for entry, counts in by_entry if counts.any()}

    def results(self) -> list[dict[str, Any]]:
        return [self._result(index) for index in range(len(self.entries))]

    def differences(self) -> list[dict[str, Any]]:
        """Between entries that share a decoder or a model."""
        pairs = itertools.combinations(enumerate(self.entries), 2)
        return [self._difference(i, j) for (i, a), (j, b) in pairs if a.decoder == b.decoder or a.model == b.model]

    def _result(self, index: int) -> dict[str, Any]:
        import sinter

        own = self.counts[index]
        errors = int(own["errors"])
        kept = self.shots - int(own["discards"])
        rate = errors / kept if kept else math.nan
        low, high = wilson_interval(errors, kept)
        per_round = math.nan
        if kept:
            per_round = sinter.shot_error_rate_to_piece_error_rate(
                rate, pieces=self.memory.rounds, values=self.memory.observables
            )
        return {
            "experiment": self.memory.name,
            "decoder": self.entries[index].decoder,
            "model": self.entries[index].model,
            "method": self.method if self.entries[index].model in ("learned", "tuned") else None,
            "shots": self.shots,
            "errors": errors,
            "discards": self.shots - kept,
            "rate": rate,
            "interval": (low, high),
            "low": low,
            "high": high,
            "rounds": self.memory.rounds,
            "error_per_round": float(per_round),
            "stabilizers": self.memory.stabilizers,
            "seconds_per_shot": float(own["seconds"]) / self.shots,
            "log_likelihood": float(own["log_likelihood"] / own["explained"]) if own["explained"] else math.nan,
            "likelihood_shots": int(own["explained"]),
            "unexplained": int(own["unexplained"]),
        }

    def _difference(self, old: int, new: int) -> dict[str, Any]:
        """Only the shots on which the two differ add to the error."""
        change = int(self.counts["errors"][new] - self.counts["errors"][old])
        differing = self.counts["errors"][[old, new]].sum() - 2 * self.counts["together"][old, new]
        half_width = Z95 * float(max(differing - change**2 / self.shots, 0)) ** 0.5
        return {
            "experiment": self.memory.name,
            "decoder": self.entries[new].decoder,
            "model": self.entries[new].model,
            "against_decoder": self.entries[old].decoder,
            "against_model": self.entries[old].model,
            "difference": change,
            "interval": (change - half_width, change + half_width),
            "low": change - half_width,
            "high": change + half_width,
        }


@dataclass(frozen=True, repr=False, eq=False)
class Benchmark(Result):
    """Logical errors for each decoder and model, with 95% intervals."""

    _experiments: Sequence[ExperimentScores]

    @property
    def results(self) -> list[dict[str, Any]]:
        """A row for each experiment, decoder and model: its `errors`, and their `rate` per shot with its `interval`.

        `low` and `high` are that interval's ends. `method` is the one by which a model was learned. Where it is
        affordable, `log_likelihood` is the model's mean over `likelihood_shots` held-out shots. It ranks the models
        without their logical outcomes: higher is better.
        """
        return [row for scores in self._experiments for row in scores.results()]

    @property
    def postselection(self) -> list[dict[str, Any]]:
        """For `best` with each model: the `shots` and `errors` left once the least confident share is `discarded`."""
        return [
            {"experiment": scores.memory.name, **entry._asdict(), **curve}
            for scores in self._experiments
            for entry, curve in scores.postselection().items()
        ]

    @property
    def differences(self) -> list[dict[str, Any]]:
        """For each two that share a decoder or a model, the paired `difference` in errors, with its `interval`."""
        return [row for scores in self._experiments for row in scores.differences()]

    @property
    def error_per_round(self) -> list[dict[str, Any]]:
        """Where one memory was run for several lengths, the `value` and `stderr` of its logical error in one round.

        With several observables, it is the probability that any flips. `fits` says if one value suits all lengths.
        `series` is the path that its experiments share, or else the number of their stabilizers.
        """
        return fit_series([scores.memory for scores in self._experiments], self.results)

    @property
    def metadata(self) -> dict[str, Mapping[str, Any]]:
        """What each experiment's metadata.json holds, by the experiment's name. Those with none are left out."""
        return {scores.memory.name: scores.metadata for scores in self._experiments if scores.metadata}

    def write_csv(self, path: PathLike) -> None:
        """Writes the results for `sinter plot` and `sinter combine`.

        Args:
            path: The CSV file to write. It is replaced, not appended to.

        Raises:
            InsituError: The file cannot be written.
        """
        import sinter

        lines = [sinter.CSV_HEADER]
        for scores in self._experiments:
            for row, task_id in zip(scores.results(), scores.task_ids, strict=True):
                about = {name: row[name] for name in ("experiment", "model", "rounds", "stabilizers")}
                stats = sinter.TaskStats(
                    strong_id=hashlib.sha256(repr((task_id, about)).encode()).hexdigest(),
                    decoder=inert(row["decoder"]),
                    json_metadata=_with_metadata(about, scores.metadata),
                    shots=row["shots"],
                    errors=row["errors"],
                    discards=row["discards"],
                    seconds=row["seconds_per_shot"] * row["shots"],
                )
                lines.append(stats.to_csv_line())
        write_text(path, "\n".join(lines) + "\n")

    @property
    def finding(self) -> str:
        totals: defaultdict[tuple[str, str], int] = defaultdict(int)
        for row in self.results:
            totals[row["decoder"], row["model"]] += row["errors"]
        # Discarding lowers a count of errors, so those that answer every shot are compared if there are any.
        discarding = {(row["decoder"], row["model"]) for row in self.results if row["discards"]}
        decoder, model = min([key for key in totals if key not in discarding] or totals, key=totals.__getitem__)
        shots = sum(scores.shots for scores in self._experiments)
        errors = totals[decoder, model]
        given = totals[decoder, "given"]
        saved = f", {1 - errors / given:.1%} fewer than with the given model" if errors < given else ""
        if saved and given - errors <= self._half_width_against_given(decoder, model):
            saved += ", which is within the counting error"
        return (
            f"The fewest logical errors in {shots:,} shots are {errors:,}, by {decoder} with the {model} model{saved}."
        )

    def _half_width_against_given(self, decoder: str, model: str) -> float:
        """Half the 95% interval of the paired difference, over all experiments."""
        paired = (
            row
            for row in self.differences
            if row["decoder"] == row["against_decoder"] == decoder
            and {row["model"], row["against_model"]} == {model, "given"}
        )
        return math.hypot(*(row["high"] - row["difference"] for row in paired))

    @property
    def notes(self) -> tuple[str, ...]:
        fits = self.error_per_round
        notes = [_note_on(fit, fits) for fit in sorted(fits, key=lambda fit: fit["fits"])]
        fitted = {name for fit in fits for name in fit["experiments"]}
        left_out = [scores.memory.name for scores in self._experiments if scores.memory.name not in fitted]
        if left_out and len({scores.memory.rounds for scores in self._experiments}) > 1:
            notes.append(
                f"No error per round is fitted to {listing(left_out)}. That takes two lengths with the same "
                "stabilizers, basis and detection rate, which both decode better than guessing."
            )
        notes.append(self._methods())
        if any(scores.is_postselected for scores in self._experiments):
            notes.append("Shots in which a postselected detector fired are discards. The rates are of the shots kept.")
        elif any(row["discards"] for row in self.results):
            notes.append("Shots that a decoder discards count neither as errors nor in its rate.")
        if unexplained := max(row["unexplained"] for row in self.results):
            notes.append(
                f"Under a model, no errors were found for up to {unexplained:,} shots. Its likelihood omits them."
            )
        return tuple(notes)

    def _methods(self) -> str:
        experiments = Counter(scores.method for scores in self._experiments)
        if len(experiments) == 1:
            return f"The models were learned by {next(iter(experiments))}."
        each = ", ".join(f"by {method} for {count}" for method, count in experiments.most_common())
        return f"The models were learned {each} of the experiments."

    def _columns(self) -> Columns:
        columns = to_columns(self.results)
        del columns["interval"]  # Its ends have columns of their own.
        return columns

    def _brief(self) -> Columns:
        changes = {
            (d["experiment"], d["decoder"], d["model"]): f"{d['difference']:+,} ± {d['high'] - d['difference']:,.0f}"
            for d in self._against_given()
        }
        rows = [
            {
                "experiment": row["experiment"],
                "decoder": row["decoder"],
                "model": row["model"],
                "errors": row["errors"],
                "discards": row["discards"],
                "rate (95%)": f"{row['rate']:.4g} ({row['low']:.4g} to {row['high']:.4g})",
                "against given (95%)": changes.get((row["experiment"], row["decoder"], row["model"]), ""),
                "log-likelihood": f"{row['log_likelihood']:.4f}" if row["likelihood_shots"] else "",
                "µs per shot": float(f"{row['seconds_per_shot'] * 1e6:.3g}"),
            }
            for row in self.results
        ]
        columns = to_columns(rows)
        if len(self._experiments) == 1:
            del columns["experiment"]
        for optional in ("discards", "log-likelihood"):
            if not any(columns[optional]):
                del columns[optional]
        return columns

    def _against_given(self) -> list[dict[str, Any]]:
        return [row for row in self.differences if row["against_model"] == "given" and row["model"] != "given"]

    def _panels(self) -> list[Panel]:
        from qec_insitu.decoding.figures import benchmark_panels, postselection_panel

        panels = benchmark_panels(self.results, self._against_given(), self.error_per_round)
        curves = {
            f"{curve['experiment']}: {curve['model']}"
            if len(self._experiments) > 1
            else f"{curve['model']} model": curve
            for curve in self.postselection
        }
        return [*panels, postselection_panel(curves, counted=True)] if curves else panels

    def _fields(self) -> Mapping[str, Any]:
        names = ("results", "differences", "error_per_round", "postselection", "metadata")
        return {name: getattr(self, name) for name in names}


def _with_metadata(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """A key of the user's that has another value among ours is kept under a longer name.

    >>> _with_metadata({"rounds": 5}, {"rounds": 4, "basis": "X"})
    {'metadata_rounds': 4, 'basis': 'X', 'rounds': 5}
    """
    kept = {key if ours.get(key, value) == value else f"metadata_{key}": value for key, value in theirs.items()}
    return {**kept, **ours}


def _note_on(fit: Mapping[str, Any], all_fits: Sequence[Mapping[str, Any]]) -> str:
    def name_of(one: Mapping[str, Any]) -> str:
        return f"{one['decoder']}, {one['model']}, {one['series']}"

    name = name_of(fit)
    if sum(name_of(other) == name for other in all_fits) > 1:
        name += f", in {listing(fit['experiments'], 3)}"
    value = with_error(fit["value"], fit["stderr"])
    if fit["fits"]:
        return f"Error per round of {name}: {value}."
    if fit["value"] < -2 * fit["stderr"]:
        return f"No error per round fits {name}: the longer runs made fewer errors. The slope would be {value}."
    return f"No one error per round fits {name} (p = {fit['p_value']:.1g}). On average it is {value}."
