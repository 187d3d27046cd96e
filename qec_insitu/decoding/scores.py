"""Logical error counts, and what can be said of them."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.files.columns import Columns, inert, to_columns
from qec_insitu.files.outputs import PathLike, write_text
from qec_insitu.report.numbers import Z95, with_error
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel


def interval(errors: int, shots: int) -> tuple[float, float]:
    """Wilson's 95% interval for a rate.

    >>> [round(end, 4) for end in interval(10, 100)]
    [0.0552, 0.1744]
    """
    centre = errors + Z95**2 / 2
    reach = Z95 * (errors * (1 - errors / shots) + Z95**2 / 4) ** 0.5
    return max(centre - reach, 0) / (shots + Z95**2), min((centre + reach) / (shots + Z95**2), 1)


def per_round(rate: float, rounds: int) -> float:
    """The ε for which 1 − 2·rate = (1 − 2ε)^rounds."""
    return float(1 - max(1 - 2 * rate, 0) ** (1 / rounds)) / 2


@dataclass(frozen=True, eq=False)
class Tally:
    """Some decoders and models, on all the shots of one experiment."""

    experiment: str
    fingerprint: str
    shots: int
    rounds: int
    stabilizers: int
    patch: int
    entries: Sequence[tuple[str, str]]
    """Each one's decoder and model."""
    together: Array
    """[entry, entry]: the shots on which both failed."""
    seconds: Array

    def results(self) -> list[dict[str, Any]]:
        rows = []
        for (decoder, model), errors, seconds in zip(
            self.entries, np.diag(self.together).tolist(), self.seconds, strict=True
        ):
            rows.append(
                {
                    "experiment": self.experiment,
                    "decoder": decoder,
                    "model": model,
                    "shots": self.shots,
                    "errors": errors,
                }
                | dict(zip(("rate", "low", "high"), (errors / self.shots, *interval(errors, self.shots)), strict=True))
                | {"rounds": self.rounds, "error_per_round": per_round(errors / self.shots, self.rounds)}
                | {"stabilizers": self.stabilizers, "seconds_per_shot": float(seconds) / self.shots}
            )
        return rows

    def differences(self) -> list[dict[str, Any]]:
        """Between entries that share a decoder or a model. Only shots on which the two differ add to the error."""
        rows = []
        for (i, old), (j, new) in itertools.combinations(enumerate(self.entries), 2):
            if old[0] == new[0] or old[1] == new[1]:
                change = int(self.together[j, j] - self.together[i, i])
                differing = self.together[i, i] + self.together[j, j] - 2 * self.together[i, j]
                reach = Z95 * float(max(differing - change**2 / self.shots, 0)) ** 0.5
                rows.append(
                    {"experiment": self.experiment, "decoder": new[0], "model": new[1]}
                    | {"against_decoder": old[0], "against_model": old[1]}
                    | {"difference": change, "low": change - reach, "high": change + reach}
                )
        return rows


@dataclass(frozen=True, repr=False, eq=False)
class Benchmark(Result):
    """Logical errors for each decoder and model, with 95% intervals."""

    _tallies: Sequence[Tally]

    @property
    def results(self) -> list[dict[str, Any]]:
        return [row for tally in self._tallies for row in tally.results()]

    @property
    def differences(self) -> list[dict[str, Any]]:
        """Paired differences in the number of errors."""
        return [row for tally in self._tallies for row in tally.differences()]

    @property
    def error_per_round(self) -> list[dict[str, Any]]:
        """Where one memory was run for several lengths: the slope of ln(1 − 2·rate), free of its two ends."""
        series: defaultdict[tuple[Any, ...], list[dict[str, Any]]] = defaultdict(list)
        for tally in self._tallies:
            for row in tally.results():
                series[row["decoder"], row["model"], tally.stabilizers, tally.patch] += (
                    [row] if row["rate"] < 0.5 else []
                )
        fits = []
        for key, rows in series.items():
            if len({row["rounds"] for row in rows}) > 1:
                rounds, rate, shots = (np.array([row[name] for row in rows]) for name in ("rounds", "rate", "shots"))
                spread = 2 * np.sqrt(np.maximum(rate, 1 / shots) * (1 - rate) / shots) / (1 - 2 * rate)
                (slope, _), covariance = np.polyfit(rounds, np.log1p(-2 * rate), 1, w=1 / spread, cov="unscaled")
                fit = {"value": -np.expm1(slope) / 2, "stderr": np.exp(slope) * covariance[0, 0] ** 0.5 / 2}
                fit |= {"experiments": [row["experiment"] for row in rows]}
                fits.append(dict(zip(("decoder", "model", "stabilizers"), key, strict=False)) | fit)
        return fits

    def write_csv(self, path: PathLike) -> None:
        """For `sinter plot` and `sinter combine`."""
        import sinter

        lines = [sinter.CSV_HEADER]
        for tally in self._tallies:
            for row in tally.results():
                about = {name: row[name] for name in ("experiment", "model", "rounds", "stabilizers")}
                stats = sinter.TaskStats(
                    strong_id=hashlib.sha256(repr((tally.fingerprint, row["decoder"], about)).encode()).hexdigest(),
                    decoder=inert(row["decoder"]),
                    json_metadata=about,
                    shots=row["shots"],
                    errors=row["errors"],
                    seconds=row["seconds_per_shot"] * row["shots"],
                )
                lines.append(stats.to_csv_line())
        write_text(path, "\n".join(lines) + "\n")

    @property
    def finding(self) -> str:
        totals: defaultdict[tuple[str, str], int] = defaultdict(int)
        for row in self.results:
            totals[row["decoder"], row["model"]] += row["errors"]
        decoder, model = min(totals, key=totals.__getitem__)
        shots = sum(tally.shots for tally in self._tallies)
        errors, given = totals[decoder, model], totals[decoder, "given"]
        saved = f", {1 - errors / given:.1%} fewer than with the given model" if errors < given else ""
        return (
            f"The fewest logical errors in {shots:,} shots are {errors:,}, by {decoder} with the {model} model{saved}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"Error per round of {fit['decoder']}, {fit['model']}, {fit['stabilizers']} stabilizers: "
            f"{with_error(fit['value'], fit['stderr'])}."
            + (" It is negative, so these runs cannot be of one device." if fit["value"] < -2 * fit["stderr"] else "")
            for fit in self.error_per_round
        )

    def _columns(self) -> Columns:
        return to_columns(self.results)

    def _brief(self) -> Columns:
        changes = {
            (d["experiment"], d["decoder"], d["model"]): f"{d['difference']:+,} ± {d['high'] - d['difference']:,.0f}"
            for d in self.differences
            if d["against_model"] == "given" != d["model"]
        }
        rows = [
            {name: row[name] for name in ("experiment", "decoder", "model", "errors")[len(self._tallies) == 1 :]}
            | {"rate (95%)": f"{row['rate']:.4g} ({row['low']:.4g} to {row['high']:.4g})"}
            | {"against given (95%)": changes.get((row["experiment"], row["decoder"], row["model"]), "")}
            | {"µs a shot": float(f"{row['seconds_per_shot'] * 1e6:.3g}")}
            for row in self.results
        ]
        return to_columns(rows)

    def _panels(self) -> list[Panel]:
        from qec_insitu.decoding.figures import benchmark_panels

        return benchmark_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        return {"results": self.results, "differences": self.differences, "error_per_round": self.error_per_round}
