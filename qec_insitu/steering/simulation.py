"""`steer`: steering on a simulated device, beside no steering."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.errors import InputError, InsituWarning, whole
from qec_insitu.files.columns import Columns
from qec_insitu.files.outputs import PathLike
from qec_insitu.progress import progress
from qec_insitu.report.result import Panel, Result
from qec_insitu.steering.controller import BUDGET, Steering
from qec_insitu.steering.device import DriftingDevice

_DISTANCE = 3
_ROUNDS = 6
_SETTLING = 4
"""The first of this many equal parts of a run is left out of its mean excess."""


@dataclass(frozen=True, repr=False, eq=False)
class SteeringRun(Result):
    """A simulated run. `to_frame()` has the true excess of each `epoch`, with `steering` and with `no_steering`.

    Attributes:
        steering: As it ended, with its own report and gate model.
        device: As it ended.
        seed: The one that repeats the run.
    """

    steering: Steering
    device: DriftingDevice
    seed: int
    _by_epoch: Columns

    @property
    def excess(self) -> dict[str, float]:
        """With `steering` and with `no_steering`: detection events over a perfect calibration's, less one.

        Each is a mean over the last three quarters of the epochs, and includes exploring.
        """
        return {name: float(self._by_epoch[name][self._settled :].mean()) for name in ("steering", "no_steering")}

    @property
    def finding(self) -> str:
        """Both excesses."""
        steered, alone = self.excess.values()
        return (
            f"With {len(self.device.controls):,} controls steered, the detection events were {steered:.1%} "
            f"above a perfect calibration's, against {alone:.1%} with no steering, in epochs {self._settled + 1:,} to "
            f"{len(self._by_epoch['epoch']):,}."
        )

    @property
    def _settled(self) -> int:
        return len(self._by_epoch["epoch"]) // _SETTLING

    def _columns(self) -> Columns:
        return self._by_epoch

    def _brief(self) -> Columns:
        parts = [part for part in np.array_split(self._by_epoch["epoch"], _SETTLING) if len(part)]
        means = {
            name.replace("_", " "): [f"{self._by_epoch[name][part - 1].mean():.1%}" for part in parts]
            for name in self.excess
        }
        return {"epochs": [f"{part[0]:,} to {part[-1]:,}" for part in parts], **means}

    def _panels(self) -> list[Panel]:
        from qec_insitu.steering.figures import comparison_panel

        return [comparison_panel(self._by_epoch)]

    def _parts(self) -> Sequence[Result]:
        return [self.steering.report()]

    def _fields(self) -> Mapping[str, Any]:
        sizes = {"controls": len(self.device.controls), "epochs": len(self._by_epoch["epoch"])}
        return {"excess": self.excess, **sizes, "unsteered": self.steering.report().unsteered, "seed": self.seed}


def steer(
    circuit: stim.Circuit | PathLike | None = None,
    *,
    distance: int | None = None,
    each: int = 3,
    drift: str = "walk",
    speed: float = 1.0,
    offset: float = 0.0,
    epochs: int = 200,
    settings: int = 40,
    shots: int = 500,
    budget: float = BUDGET,
    seed: int | None = None,
) -> SteeringRun:
    """Steers a `DriftingDevice`, and compares that with leaving its controls alone.

    Args:
        circuit: Any circuit with detectors, or its file. By default, six rounds of a surface-code memory.
        distance: Of that memory. By default, 3.
        each: The number of controls on each gate.
        drift: How the optima move: "walk", "sine" or "none".
        speed: A factor on the drift's pace.
        offset: How far the controls start from their optima. At 1, that doubles each gate's error.
        epochs: How many to run.
        settings: In each epoch.
        shots: Of each setting.
        budget: The most detection events that exploring may add, as a share of all.
        seed: Makes the result repeatable.

    Returns:
        The excess detection events with and without steering, and the steering itself.

    Raises:
        InputError: The circuit has no detectors, both it and a distance are given, or a number is out of range.

    Examples:
        >>> import qec_insitu as qi
        >>> excess = qi.steer(offset=1, epochs=12, settings=20, shots=1000, seed=1).excess
        >>> excess["steering"] < excess["no_steering"] / 2
        True
    """
    if circuit is None:
        size = _DISTANCE if distance is None else whole("distance", distance, least=2)
        circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=size, rounds=_ROUNDS)
    elif distance is not None:
        raise InputError("give a circuit or a distance, and not both.")
    epochs, shots, seed = whole("epochs", epochs), whole("shots", shots), parallel.root_seed(seed)
    device = DriftingDevice(
        circuit, each=each, drift=drift, speed=speed, offset=offset, seed=parallel.chunk_seed(seed, 0)
    )
    with warnings.catch_warnings(action="ignore", category=InsituWarning):  # The report names gates that are unseen.
        steering = Steering(device.circuit, device.controls, budget=budget, seed=parallel.chunk_seed(seed, 1))
    start, steered, alone = steering.values, np.zeros(epochs), np.zeros(epochs)
    with progress("steering", epochs, "epochs") as advance:
        for epoch in range(epochs):
            asked = steering.ask(settings)
            steered[epoch], alone[epoch] = device.excess(asked), device.excess(start)
            steering.tell(asked, device.run(asked, shots))
            advance(1)
    by_epoch = {"epoch": np.arange(1, epochs + 1), "steering": steered, "no_steering": alone}
    return SteeringRun(steering, device, seed, by_epoch)
