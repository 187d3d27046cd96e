"""How steering has gone, as its user sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qec_insitu.errors import InputError, listing
from qec_insitu.files.columns import Columns, to_rows
from qec_insitu.report.result import Panel, Result
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.history import Snapshot
from qec_insitu.steering.response import Response
from qec_insitu.steering.state import State

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

STEERED = "steered"
_REASONS = {
    "unseen": "No detector sees the gates of",
    "saturated": "Only detectors that fire about half the time see the gates of",
    "not run": "The settings that ran did not vary, as was asked, in",
    "at a bound": "A bound holds back",
    "no effect": "Either the scale is far too small, or there is no effect, for",
}
"""Why a control is not steered, and a sentence that its name completes. The first that holds is given."""
_IGNORED_EPOCHS = 3
_RECENT = 10
"""Snapshots, over which the finding's excess is a mean."""
_WRONG_SCALE = 3
_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class SteeringReport(Result):
    """How steering has gone. `plot()` draws the excess over time.

    `to_frame()` has a row for each control, in the laboratory's units: its `name`, `gates`, `start` and `value`; the
    `stderr` of its optimum; its `scale` as learned, which is the change that doubles its gates' error; its `drift` in
    an epoch, as a root mean square; and its `status`. That is "steered", "unseen", "saturated", "not run",
    "at a bound" or "no effect".

    Attributes:
        trouble: In words, if the device has become worse and no control mends it.
    """

    trouble: str | None
    _controls: Controls
    _table: Columns
    _history: Sequence[Snapshot]

    @property
    def epochs(self) -> int:
        """How many it covers."""
        return self._history[-1].epoch if self._history else 0

    @property
    def excess(self) -> float:
        """An estimate of the recent detection events over those of a perfect calibration, less one.

        It leaves out the misses of controls that are not steered.
        """
        return self._recent("exploring") + self._recent("miss")

    @property
    def unsteered(self) -> dict[str, str]:
        """The status of each control that cannot be steered, by name."""
        pairs = zip(self._table["name"], self._table["status"], strict=True)
        return {name: status for name, status in pairs if status != STEERED}

    def history(self) -> pd.DataFrame:
        """By `epoch`: `events` per shot, and the estimated `excess`, of which `exploring` is a part.

        A long run keeps only some of its epochs, evenly spaced.
        """
        import pandas as pd

        return pd.DataFrame(self._by_epoch())

    def paths(self, names: Sequence[str] | str | None = None) -> pd.DataFrame:
        """Where controls have been.

        Args:
            names: Of the controls. By default, all.

        Returns:
            For each `name` and `epoch`, the `value` after it and the `stderr` of the optimum.

        Raises:
            InputError: No control has one of the names.
        """
        import pandas as pd

        chosen = np.arange(len(self._controls.name)) if names is None else self._places(names)
        epoch, offset, stderr = self._paths(chosen)
        name, start, scale = (each[chosen, None] for each in self._controls[:3])
        columns = {"name": name, "epoch": epoch, "value": start + scale * offset, "stderr": scale * stderr}
        return pd.DataFrame({key: np.broadcast_to(each, offset.shape).ravel() for key, each in columns.items()})

    def plot_paths(self, names: Sequence[str] | str | None = None, ax: Axes | None = None) -> Axes:
        """Draws controls' paths with their 95% intervals, each in units of its own scale.

        Args:
            names: Of the controls. By default, those that have moved furthest.
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Raises:
            InputError: No control has one of the names.
        """
        from qec_insitu.report.style import draw

        return draw(self._paths_panel(self._furthest() if names is None else self._places(names)), ax)

    @property
    def finding(self) -> str:
        """The excess, and how many controls are steered. If the device has become worse, that comes first."""
        count = len(self._controls.name)
        if not self._history:
            return f"No epoch has run yet, so all {count:,} controls are at their start."
        steered = f"{count - len(self.unsteered):,} of {count:,}" if self.unsteered else f"all {count:,}"
        found = (
            f"After {self.epochs:,} epochs, {steered} controls are steered, and the detection events are about "
            f"{self.excess:.1%} above a perfect calibration's, "
            f"with {self._recent('exploring'):.1%} from exploring."
        )
        return f"{self.trouble[0].upper()}{self.trouble[1:]} {found}" if self.trouble else found

    @property
    def notes(self) -> tuple[str, ...]:
        """The controls that cannot be steered, with the reasons, and those whose scales were far off."""
        status, names = np.array(self._table["status"]), self._controls.name
        notes = [f"{words} {listing(names[status == key], 4)}." for key, words in _REASONS.items() if key in status]
        ratio = self._table["scale"] / self._controls.scale
        for is_wrong, word in ((ratio > _WRONG_SCALE, "small"), (ratio < 1 / _WRONG_SCALE, "large")):
            if self._history and len(wrong := names[is_wrong & (status == STEERED)]):
                notes.append(f"The scale seems over {_WRONG_SCALE} times too {word} for {listing(wrong, 4)}.")
        return tuple(notes)

    def _recent(self, name: str) -> float:
        recent = self._history[-min(_RECENT, len(self._history) // 2 + 1) :]
        return float(np.mean([getattr(each, name) for each in recent])) if recent else np.nan

    def _by_epoch(self) -> Columns:
        epoch, events, exploring, miss = (np.array([each[k] for each in self._history]) for k in range(4))
        return {"epoch": epoch, "events": events, "excess": exploring + miss, "exploring": exploring}

    def _places(self, names: Sequence[str] | str) -> np.ndarray:
        place = {name: number for number, name in enumerate(self._table["name"])}
        listed = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in listed if name not in place]:
            raise InputError(f"no control is called {listing(unknown, 4)}.")
        return np.array([place[name] for name in listed], int)

    def _paths(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The epochs, and then the offsets and their errors as [control, epoch]."""
        shape = (len(self._history), len(chosen))
        offset = np.reshape([each.offset[chosen] for each in self._history], shape)
        stderr = np.reshape([each.stderr[chosen] for each in self._history], shape)
        return self._by_epoch()["epoch"], offset.T, stderr.T

    def _furthest(self) -> np.ndarray:
        moved = abs(self._table["value"] - self._table["start"]) / self._table["scale"]
        return np.argsort(-moved, kind="stable")[:_SHOWN]

    def _paths_panel(self, chosen: np.ndarray) -> Panel:
        from qec_insitu.steering.figures import paths_panel

        return paths_panel(self._controls.name[chosen], *self._paths(chosen))

    def _columns(self) -> Columns:
        return self._table

    def _brief(self) -> Columns:
        shown = {name: [self._table[name][each] for each in self._furthest()] for name in self._table}
        return {"moved furthest": shown.pop("name"), **shown} if self._history else {}

    def _panels(self) -> list[Panel]:
        from qec_insitu.steering.figures import excess_panel

        return [excess_panel(self._by_epoch()), self._paths_panel(self._furthest())] if self._history else []

    def _fields(self) -> Mapping[str, Any]:
        summary = {name: getattr(self, name) for name in ("epochs", "excess", "trouble", "unsteered")}
        return summary | {"exploring": self._recent("exploring"), "controls": to_rows(self._table)}


def report_of(controls: Controls, response: Response, state: State, history: Sequence[Snapshot]) -> SteeringReport:
    tracking = state.tracking
    is_hidden = ~response.sees(state.saturated)
    is_pressed = (abs(tracking.drift.slope) > np.sqrt(tracking.drift.variance)) | (controls.low == controls.high)
    reasons = [
        ~response.is_seen,
        is_hidden,
        state.ignored >= _IGNORED_EPOCHS,
        tracking.is_pinned(controls) & is_pressed,
        tracking.is_faint(response),
    ]
    status = np.select(reasons, list(_REASONS), STEERED)
    is_known = (status == STEERED) | (status == "at a bound")
    doubling = np.where(
        is_known, controls.scale * np.sqrt(tracking.amounts(response) / tracking.curvature.value), np.nan
    )
    table = {
        "name": controls.name.tolist(),
        "gates": controls.gates(),
        "start": controls.start.copy(),
        "value": tracking.values.copy(),
        "stderr": np.where(is_known, controls.scale * tracking.stderr, np.nan),
        "scale": doubling,
        "drift": doubling * tracking.drift.pace(response.kind) / np.sqrt(response.siblings),
        "status": status.tolist(),
    }
    return SteeringReport(state.health.trouble(response, controls), controls, table, history)
