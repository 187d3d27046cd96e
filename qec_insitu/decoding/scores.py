"""The result of a benchmark of decoders and models."""

import hashlib
import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from qec_insitu.arrays import Array
from qec_insitu.decoding.memories import Memory, Series, series_of
from qec_insitu.decoding.per_round import fitted_errors, single_errors
from qec_insitu.decoding.postselection import ERRORS, postselection_curve
from qec_insitu.decoding.shipped import SHIPPED, entry_name
from qec_insitu.decoding.suppression import measured_suppression, why_no_lambda
from qec_insitu.errors import listing
from qec_insitu.files.columns import Columns, inert, to_columns
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.report.numbers import Z95, wilson_interval, with_error, with_interval
from qec_insitu.report.result import Panel, Result

_MOST_ROWS = 24
"""With more results than this, the table for people has a row for each series, and not for each experiment."""
_MOST_NOTED = 4
"""With more fits than this, only the table gives their values."""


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
        """Between entries that share a decoder or a model, and between shipped predictions and any."""
        return [
            self._difference(i, j)
            for (i, a), (j, b) in itertools.combinations(enumerate(self.entries), 2)
            if a.decoder == b.decoder or b.model in (a.model, SHIPPED)
        ]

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
            "distance": self.memory.distance,
            "basis": self.memory.basis,
            "patch": self.memory.patch,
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
        without their logical outcomes: higher is better. Shipped predictions have their name as the `decoder`, and
        "shipped" as the `model`.

        The `distance`, `basis` and `patch` of the memory are None where they are not known. Memories that differ only
        in their `rounds` share a `series`.
        """
        series = {memory.name: each.name for each in self._series for memory in each.memories}
        return [row | {"series": series[row["experiment"]]} for scores in self._experiments for row in scores.results()]

    @cached_property
    def _series(self) -> list[Series]:
        return series_of([scores.memory for scores in self._experiments])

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
        `of_ends` is the error of preparation and readout together, beyond that of the rounds.
        `series` is the path that its experiments share, or else their distance, basis and patch.
        """
        return fitted_errors(self._series, self.results)

    @property
    def suppression(self) -> list[dict[str, Any]]:
        """For memories of several distances, each `decoder` and `model` has a `lambda` with its `lambda_interval`.

        Its `distances` each have the `error_per_round` with its `interval`: the mean of some `series`, over the patches
        and then over the bases that every distance has. `from_fits` is False if those are each of one length.
        """
        if why_no_lambda(self._series):
            return []
        return measured_suppression(self.error_per_round, single_errors(self._series, self.results))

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
        rows = iter(self.results)
        for scores in self._experiments:
            for task_id, row in zip(scores.task_ids, rows, strict=False):
                about = {name: row[name] for name in ("experiment", "model", "series", "rounds", "stabilizers")}
                about |= {name: row[name] for name in ("distance", "basis", "patch") if row[name] is not None}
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
        """Λ if there is one, or else the error per round, or else the fewest errors. Each is of the best decoder."""
        if suppression := self.suppression:
            best = _best_of(suppression)
            errors = ", ".join(
                f"{row['error_per_round']:.3g} at distance {row['distance']}" for row in best["distances"]
            )
            found = with_interval(best["lambda"], best["lambda_interval"], "#.3g")
            return f"Λ is {found}{self._basis_of(best)}, by {_by(best)}. The error per round is {errors}."
        if fits := self.error_per_round:
            own = min(_by_entry(fits), key=lambda rows: (-len(rows), sum(row["value"] for row in rows)))
            least, most = (each(own, key=lambda fit: fit["value"]) for each in (min, max))
            if least is most:
                return f"The error per round is {with_error(least['value'], least['stderr'])}, by {_by(least)}."
            ends = " to ".join(f"{fit['value']:.3g} for {fit['series']}" for fit in (least, most))
            return f"By {_by(least)}, the error per round is from {ends}."
        return self._fewest_errors() if len(self._series) == 1 else self._most_wins()

    def _basis_of(self, suppression: Mapping[str, Any]) -> str:
        """Words for the one basis that a Λ is of, if there are experiments in others."""
        used = {name for row in suppression["distances"] for name in row["series"]}
        bases = {each.memories[0].basis for each in self._series if each.name in used}
        has_others = len({each.memories[0].basis for each in self._series}) > 1
        return f" in the {bases.pop()} basis" if has_others and len(bases) == 1 and None not in bases else ""

    def _most_wins(self) -> str:
        """Errors of unlike experiments do not add up to anything."""
        wins: Counter[Entry] = Counter()
        for scores in self._experiments:
            rows = scores.results()
            fewest = min((row["discards"] > 0, row["errors"]) for row in rows)
            winners = (row for row in rows if (row["discards"] > 0, row["errors"]) == fewest)
            wins.update(Entry(row["decoder"], row["model"]) for row in winners)
        ((winner, count),) = wins.most_common(1)
        among = f"In {count:,} of {len(self._experiments):,} experiments"
        return f"{among}, none makes fewer logical errors than {_by(winner._asdict())}.{self._median_gain(winner)}"

    def _median_gain(self, entry: Entry) -> str:
        given, own = (
            [row["rate"] for row in self.results if (row["decoder"], row["model"]) == (entry.decoder, model)]
            for model in ("given", entry.model)
        )
        ratios = [after / before for before, after in zip(given, own, strict=False) if before > 0]
        if not ratios or not (median := statistics.median(ratios)) < 1:
            return ""
        return f" In the median, it makes {1 - median:.1%} fewer than with the given model."

    def _fewest_errors(self) -> str:
        totals: defaultdict[tuple[str, str], int] = defaultdict(int)
        for row in self.results:
            totals[row["decoder"], row["model"]] += row["errors"]
        # Discarding lowers a count of errors, so those that answer every shot are compared if there are any.
        discarding = {(row["decoder"], row["model"]) for row in self.results if row["discards"]}
        decoder, model = min([key for key in totals if key not in discarding] or totals, key=totals.__getitem__)
        shots = sum(scores.shots for scores in self._experiments)
        errors = totals[decoder, model]
        given = totals.get((decoder, "given"), 0)
        saved = f", {1 - errors / given:.1%} fewer than with the given model" if errors < given else ""
        if saved and given - errors <= self._half_width_against_given(decoder, model):
            saved += ", which is within the counting error"
        by = _by({"decoder": decoder, "model": model})
        return f"The fewest logical errors in {shots:,} shots are {errors:,}, by {by}{saved}."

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
        misfits = [fit for fit in fits if not fit["fits"]]
        notes = [_note_on(fit) for fit in misfits[:_MOST_NOTED]]
        if len(misfits) > _MOST_NOTED:
            notes.append(f"The same holds for {len(misfits) - _MOST_NOTED:,} more of the {len(fits):,} fits.")
        if not self._is_by_series:
            notes += [_note_on(fit) for fit in fits if fit["fits"]]
        fitted = {name for fit in fits for name in fit["experiments"]}
        left_out = [scores.memory.name for scores in self._experiments if scores.memory.name not in fitted]
        if left_out and len({scores.memory.rounds for scores in self._experiments}) > 1:
            notes.append(
                f"No error per round is fitted to {listing(left_out)}. That takes two lengths with the same "
                "stabilizers, basis and detection rate, which both decode better than guessing."
                + " The table has that of one length, with preparation and readout in it."
                * self._is_by_series
            )
        notes += [*self._notes_on_lambda(), self._methods()]
        if any(scores.is_postselected for scores in self._experiments):
            notes.append("Shots in which a postselected detector fired are discards. The rates are of the shots kept.")
        elif any(row["discards"] for row in self.results):
            notes.append("Shots that a decoder discards count neither as errors nor in its rate.")
        if unexplained := max(row["unexplained"] for row in self.results):
            notes.append(
                f"Under a model, no errors were found for up to {unexplained:,} shots. Its likelihood omits them."
            )
        return tuple(notes)

    def _notes_on_lambda(self) -> Iterator[str]:
        distances = {scores.memory.distance for scores in self._experiments}
        if None in distances and len({scores.memory.stabilizers for scores in self._experiments}) > 1:
            yield 'Where errors are no edges, the distance is unknown. For Λ, give it as "distance" in metadata.json.'
        if len(distances - {None}) < 2:
            return
        if not (suppression := self.suppression):
            why = why_no_lambda(self._series) or "fewer than two distances have a clear error per round"
            yield f"There is no Λ, since {why}."
            return
        best = _best_of(suppression)
        used = {name for row in best["distances"] for name in row["series"]}
        if unused := [each.name for each in self._series if each.name not in used]:
            yield f"Λ leaves out {listing(unused, 4)}, for want of more lengths, more errors, or a like basis."
        if not best["from_fits"]:
            yield "Λ is from one length of each memory, so it includes the errors of preparation and readout."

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

    @property
    def _is_by_series(self) -> bool:
        return bool(self.suppression or len(self.error_per_round) > _MOST_NOTED) or (
            len(self._experiments) > 1 and len(self.results) > _MOST_ROWS
        )

    def _brief(self) -> Columns:
        return self._brief_by_series() if self._is_by_series else self._brief_by_result()

    def _brief_by_series(self) -> Columns:
        """A column for each decoder and model. A series of one length is marked with its rounds."""
        cells: dict[str, dict[str, str]] = defaultdict(dict)
        for row in self.suppression:
            cells["Λ (95%)"][entry_name(row)] = with_interval(row["lambda"], row["lambda_interval"], "#.3g")
            for mean in row["distances"] if any(len(each["series"]) > 1 for each in row["distances"]) else ():
                cells[f"mean at d={mean['distance']}"][entry_name(row)] = with_error(
                    mean["error_per_round"], mean["stderr"]
                )
        fits = self.error_per_round
        fitted = {fit["series"] for fit in fits}
        lengths = {each.name: max(memory.rounds for memory in each.memories) for each in self._series}
        for row in [
            *fits,
            *(each for each in single_errors(self._series, self.results) if each["series"] not in fitted),
        ]:
            name = row["series"] if "fits" in row else f"{row['series']}, {lengths[row['series']]} rounds"
            cells[name][entry_name(row)] = with_error(row["value"], row["stderr"])
        headings = dict.fromkeys(map(entry_name, self.results))
        return {"error per round": list(cells)} | {
            each: [row.get(each, "") for row in cells.values()] for each in headings
        }

    def _brief_by_result(self) -> Columns:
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
                "µs per shot": float(f"{row['seconds_per_shot'] * 1e6:.3g}") or None,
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
        return [
            row
            for row in self.differences
            if row["against_model"] == "given" and row["model"] not in ("given", SHIPPED)
        ]

    def _panels(self) -> list[Panel]:
        from qec_insitu.decoding.figures import benchmark_panels, postselection_panel

        panels = benchmark_panels(self.results, self._against_given(), self.error_per_round, self.suppression)
        curves = {
            f"{curve['experiment']}: {curve['model']}"
            if len(self._experiments) > 1
            else f"{curve['model']} model": curve
            for curve in self.postselection
        }
        return [*panels, postselection_panel(curves, counted=True)] if 0 < len(curves) <= _MOST_ROWS else panels

    def _fields(self) -> Mapping[str, Any]:
        names = ("results", "differences", "error_per_round", "suppression", "postselection", "metadata")
        return {name: getattr(self, name) for name in names}


def _with_metadata(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """A key of the user's that has another value among ours is kept under a longer name.

    >>> _with_metadata({"rounds": 5}, {"rounds": 4, "basis": "X"})
    {'metadata_rounds': 4, 'basis': 'X', 'rounds': 5}
    """
    kept = {key if ours.get(key, value) == value else f"metadata_{key}": value for key, value in theirs.items()}
    return {**kept, **ours}


def _by(row: Mapping[str, Any]) -> str:
    return (
        f"the predictions {row['decoder']}"
        if row["model"] == SHIPPED
        else f"{row['decoder']} with the {row['model']} model"
    )


def _by_entry(rows: Sequence[Mapping[str, Any]]) -> list[list[Mapping[str, Any]]]:
    return [[row for row in rows if entry_name(row) == each] for each in dict.fromkeys(map(entry_name, rows))]


def _best_of(suppression: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
    """That with the fewest errors at the largest distance."""
    return min(
        suppression, key=lambda row: (-row["distances"][-1]["distance"], row["distances"][-1]["error_per_round"])
    )


def _note_on(fit: Mapping[str, Any]) -> str:
    name = f"{entry_name(fit)}, {fit['series']}"
    value = with_error(fit["value"], fit["stderr"])
    if fit["fits"]:
        return f"Error per round of {name}: {value}."
    if fit["value"] < -2 * fit["stderr"]:
        return f"No error per round fits {name}: the longer runs made fewer errors. The slope would be {value}."
    return f"No one error per round fits {name} (p = {fit['p_value']:.1g}). On average it is {value}."
