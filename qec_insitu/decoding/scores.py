"""The result of a benchmark of decoders and models."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qec_insitu.decoding.per_round import fit_series
from qec_insitu.decoding.tally import Tally
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, inert, to_columns
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.report.numbers import with_error
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel


@dataclass(frozen=True, repr=False, eq=False)
class Benchmark(Result):
    """Logical errors for each decoder and model, with 95% intervals."""

    _tallies: Sequence[Tally]

    @property
    def results(self) -> list[dict[str, Any]]:
        """A row for each experiment, decoder and model: its `errors`, and their `rate` per shot with its `interval`.

        `low` and `high` are that interval's ends. `method` is the one by which a model was learned. Where it is
        affordable, `log_likelihood` is the model's mean over `likelihood_shots` held-out shots. It ranks the models
        without their logical outcomes: higher is better.
        """
        return [row for tally in self._tallies for row in tally.results()]

    @property
    def postselection(self) -> list[dict[str, Any]]:
        """For `best` with each model: the `shots` and `errors` left once the least confident share is `discarded`."""
        return [
            {"experiment": tally.experiment, **entry._asdict(), **curve}
            for tally in self._tallies
            for entry, curve in tally.postselection().items()
        ]

    @property
    def differences(self) -> list[dict[str, Any]]:
        """For each two that share a decoder or a model, the paired `difference` in errors, with its `interval`."""
        return [row for tally in self._tallies for row in tally.differences()]

    @property
    def error_per_round(self) -> list[dict[str, Any]]:
        """Where one memory was run for several lengths, the `value` and `stderr` of its logical error in one round.

        With several observables, that is the chance that any flips. `fits` says whether one value suits all lengths.
        `series` is the path that its experiments share, or else the number of their stabilizers.
        """
        return fit_series(self._tallies)

    @property
    def metadata(self) -> dict[str, Mapping[str, Any]]:
        """What each experiment's metadata.json holds, by the experiment's name. Those with none are left out."""
        return {tally.experiment: tally.metadata for tally in self._tallies if tally.metadata}

    def write_csv(self, path: PathLike) -> None:
        """Writes the results for `sinter plot` and `sinter combine`.

        Args:
            path: The CSV file to write. It is replaced, not appended to.

        Raises:
            InsituError: The file cannot be written.
        """
        import sinter

        lines = [sinter.CSV_HEADER]
        for tally in self._tallies:
            for row, task_id in zip(tally.results(), tally.task_ids, strict=True):
                about = {name: row[name] for name in ("experiment", "model", "rounds", "stabilizers")}
                stats = sinter.TaskStats(
                    strong_id=hashlib.sha256(repr((task_id, about)).encode()).hexdigest(),
                    decoder=inert(row["decoder"]),
                    json_metadata=_with_metadata(about, tally.metadata),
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
        shots = sum(tally.shots for tally in self._tallies)
        errors = totals[decoder, model]
        given = totals[decoder, "given"]
        saved = f", {1 - errors / given:.1%} fewer than with the given model" if errors < given else ""
        if saved and given - errors <= self._reach_against_given(decoder, model):
            saved += ", which is within the counting error"
        return (
            f"The fewest logical errors in {shots:,} shots are {errors:,}, by {decoder} with the {model} model{saved}."
        )

    def _reach_against_given(self, decoder: str, model: str) -> float:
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
        left_out = [tally.experiment for tally in self._tallies if tally.experiment not in fitted]
        if left_out and len({tally.rounds for tally in self._tallies}) > 1:
            notes.append(
                f"No error per round is fitted to {listing(left_out)}. That takes two lengths with the same "
                "stabilizers, basis and detection rate, which both decode better than guessing."
            )
        notes.append(self._methods())
        if any(tally.is_postselected for tally in self._tallies):
            notes.append("Shots in which a postselected detector fired are discards. The rates are of the shots kept.")
        elif any(row["discards"] for row in self.results):
            notes.append("Shots that a decoder discards count neither as errors nor in its rate.")
        if unexplained := max(row["unexplained"] for row in self.results):
            notes.append(
                f"Under a model, no errors were found for up to {unexplained:,} shots. Its likelihood omits them."
            )
        return tuple(notes)

    def _methods(self) -> str:
        experiments = Counter(tally.method for tally in self._tallies)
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
                "µs a shot": float(f"{row['seconds_per_shot'] * 1e6:.3g}"),
            }
            for row in self.results
        ]
        columns = to_columns(rows)
        if len(self._tallies) == 1:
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
            f"{curve['experiment']}: {curve['model']}" if len(self._tallies) > 1 else f"{curve['model']} model": curve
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
