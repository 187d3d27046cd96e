"""`Steering`, as a laboratory sees it."""

from __future__ import annotations

import numbers
import reprlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.dem.operations import CircuitOperations
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.errors import InputError, InsituError, listing, naming_file, refusing_damage, warn, whole
from qec_insitu.files.outputs import PathLike
from qec_insitu.steering.batches import checked_settings, packed_events
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.health import Health
from qec_insitu.steering.history import Snapshot, extended
from qec_insitu.steering.levels import Levels
from qec_insitu.steering.probes import planned
from qec_insitu.steering.report import SteeringReport, report_of
from qec_insitu.steering.response import Response
from qec_insitu.steering.state import State, Stored, read_state, write_state
from qec_insitu.steering.tracking import Tracking

if TYPE_CHECKING:
    from qec_insitu.device.gates.model import GateModel

BUDGET = 0.2
"""The default. It is a cap, which only a fast drift of many controls reaches."""
_LARGEST_SEED = 2**63
_SETTINGS_FOR_CURVATURE = 3
"""Points that a parabola needs."""


class Steering:
    """Keeps the controls of a device's gates at their best, from the detection events of the circuit that it runs.

    In each *epoch*, `ask` for some settings, run the circuit at each, and `tell` the detection events. It learns each
    control's curvature and drift as it goes, and explores only as much as pays.

    Args:
        circuit: Any circuit with detectors, or its file. Its own noise is not used.
        controls: A DataFrame or a CSV file, with a row for each control: its `name`; its `gate`, by Stim's name or as
            "idle"; the gate's `qubits`, as "2 3"; the `value` at which it starts; and its `scale`, a rough guess at the
            change that doubles the gate's error. `low` and `high` may bound it. `step` may limit how far a setting lies
            from its value, and how far that moves in an epoch; by default that is five scales. Rows with one name are
            one control that acts on several gates.
        budget: The most detection events that exploring may add, as a share of all.
        seed: Makes the settings repeatable.

    Raises:
        InputError: The circuit has no detectors, a row of the table is not sound, or the budget is not from 0 to 1.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=5)
        >>> device = qi.DriftingDevice(memory, offset=1, seed=1)
        >>> steering = qi.Steering(device.circuit, device.controls, seed=1)
        >>> for epoch in range(20):
        ...     settings = steering.ask(20)
        ...     steering.tell(settings, device.run(settings, shots=2000))
        >>> device.excess(steering.values) < device.excess(device.controls.value) / 4
        True
    """

    def __init__(
        self, circuit: stim.Circuit | PathLike, controls: Any, *, budget: float = BUDGET, seed: int | None = None
    ) -> None:
        own = read_circuit(circuit).without_noise()
        if not own.num_detectors:
            raise InputError("the circuit has no detectors, so there is nothing to steer by. `annotate` finds them.")
        budget, seed = _checked_budget(budget), parallel.root_seed(seed) % _LARGEST_SEED
        operations = CircuitOperations.of(own)
        self._start(own, operations, Controls.of(controls, operations.table.operations), None, budget, seed)
        if unseen := self._controls.name[~self._response.is_seen].tolist():
            warn(f"no detector sees the gates of {listing(unseen, 4)}, so those controls stay where they are.")

    def _start(
        self,
        circuit: stim.Circuit,
        operations: CircuitOperations,
        controls: Controls,
        mechanisms: Array | None,
        budget: float,
        seed: int,
    ) -> None:
        self._circuit, self._controls = circuit, controls
        self._response = Response(operations, controls, mechanisms)
        self._history: tuple[Snapshot, ...] = ()
        count, detectors = len(controls.name), circuit.num_detectors
        self._state = State(
            seed=seed,
            budget=budget,
            asks=0,
            epochs=0,
            credit=np.random.default_rng(seed).random(count),
            asked=np.zeros(count, bool),
            ignored=np.zeros(count, int),
            saturated=np.zeros(detectors, bool),
            tracking=Tracking.start(self._response, controls.start, Levels.unknown(self._response)),
            health=Health.start(self._response),
        )

    @property
    def names(self) -> list[str]:
        """Of the controls, in the order of their first rows. `values` and the settings have this order."""
        return list(self._controls.name.tolist())

    @property
    def values(self) -> Array:
        """The best value of each control now, in the laboratory's units."""
        return self._state.tracking.values.copy()

    @property
    def epochs(self) -> int:
        """How many batches it has been told."""
        return self._state.epochs

    @property
    def budget(self) -> float:
        """The most detection events that exploring may add, as a share of all. It can be changed between epochs."""
        return self._state.budget

    @budget.setter
    def budget(self, budget: float) -> None:
        self._state = self._state._replace(budget=_checked_budget(budget))

    def ask(self, count: int = 40) -> Array:
        """Chooses the settings of the next epoch. Neighbouring rows mirror each other, so run them in this order.

        Args:
            count: How many. Twenty or more serve best.

        Returns:
            [setting, control], in the laboratory's units and within the bounds.

        Raises:
            InputError: There are fewer than two.
        """
        count, state = whole("the number of settings", count, least=2), self._state
        if count < _SETTINGS_FOR_CURVATURE and not state.asks:
            warn("two settings show no curvature, so the scales are taken on trust. Ask for four or more.")
        rng = np.random.default_rng(parallel.chunk_seed(state.seed, state.asks))
        settings, is_probed, credit = planned(
            state.tracking,
            self._response,
            self._controls,
            count=count,
            budget=state.budget,
            credit=state.credit,
            rng=rng,
        )
        self._state = state._replace(asks=state.asks + 1, credit=credit, asked=state.asked | is_probed)
        return settings

    def tell(self, settings: Any, dets: Any) -> None:
        """Learns from an epoch, and moves the values. It warns if the device has become worse beyond mending.

        Args:
            settings: [setting, control]: those that really ran, which may differ from those asked for. The columns of
                a DataFrame are taken by their names.
            dets: [setting, shot, detector]: the detection events as bits, not packed, in the circuit's order. A list
                of arrays may give each setting its own number of shots.

        Raises:
            InputError: A shape is wrong, a setting is not finite, or an event is no bit. Then nothing has changed.
        """
        state, response, controls = self._state, self._response, self._controls
        ran = checked_settings(settings, controls)
        packed = packed_events(dets, len(ran), self._circuit.num_detectors)
        batch, tracking = response.measure(packed), state.tracking
        if tracking.is_new:  # With wrong scales the probes may drown the device's own noise, so two settings have none.
            nearest = np.argsort((controls.in_scales(ran) ** 2).sum(axis=1), kind="stable")[:2]
            levels = tracking.levels.after(response, response.measure([packed[each] for each in nearest]))
            tracking = Tracking.start(response, tracking.values, levels)
        tracking, explored, has_varied = tracking.after(response, controls, ran, batch)
        missed = tracking.missed(response, controls)
        epochs = state.epochs + 1
        health = state.health.after(response, batch, tracking.levels, explored=explored, missed=missed, epochs=epochs)
        snapshot = Snapshot.of(
            epochs,
            batch.fired,
            exploring=response.events @ explored,
            miss=response.events @ missed,
            offset=controls.in_scales(tracking.values),
            stderr=tracking.stderr,
        )
        self._history = extended(self._history, snapshot)
        self._state = state._replace(
            epochs=epochs,
            asked=np.zeros_like(state.asked),
            ignored=np.where(has_varied, 0, state.ignored + state.asked),
            saturated=batch.saturated,
            tracking=tracking,
            health=health,
        )
        if (batch.saturated & ~state.saturated).any():
            detectors = listing((f"D{each}" for each in np.flatnonzero(batch.saturated)), 4)
            warn(f"in epoch {epochs}, {detectors} fired in about half the shots. Controls that only they see are held.")
        if health.is_worse.any() and not state.health.is_worse.any():
            warn(f"by epoch {epochs}, {health.trouble(response, controls)}")

    def gate_model(self, *, floor: bool = False) -> GateModel:
        """The noise of each operation now, apart from exploring: over about 16 epochs, or since a sudden change.

        Give `gate_model().on(circuit)` to a decoder, and it follows the device. This is a full fit, which takes far
        longer than an epoch's `tell`.

        Args:
            floor: Whether to take off what the controls' misses are thought to add, which leaves each gate's floor.

        Returns:
            The model, with intervals and a test of its fit.

        Raises:
            InsituError: No epoch has shown anything yet.
        """
        from qec_insitu.steering.gate_model import fitted_model

        state = self._state
        if state.tracking.is_new:
            raise InsituError("there is no gate model until `tell` has had detection events that are not saturated.")
        less = floor * state.tracking.missed(self._response, self._controls)
        return fitted_model(self._circuit, self._response, state.tracking.levels, less, state.saturated)

    def report(self) -> SteeringReport:
        """Each control's path with its error, the excess over time, and the controls that cannot be steered."""
        return report_of(self._controls, self._response, self._state, self._history)

    def save(self, path: PathLike) -> None:
        """Writes all that it knows, so that `load` goes on exactly as this would. The file appears whole or not at all.

        Args:
            path: The file to write, in NumPy's npz format.

        Raises:
            InsituError: The file cannot be written.
        """
        write_state(path, self._circuit, self._controls, self._response.mechanisms, self._history, self._state)

    @classmethod
    def load(cls, path: PathLike) -> Steering:
        """Reads what `save` wrote.

        Args:
            path: The file.

        Returns:
            A steering that goes on as the saved one would have.

        Raises:
            InputError: The file is no saved steering, is damaged, or was written by a later release.
        """
        steering = cls.__new__(cls)
        with naming_file(path), refusing_damage(f"{path} is not a saved steering, or is damaged"):
            cls._restore(steering, read_state(Path(path)))
        return steering

    def _restore(self, stored: Stored) -> None:
        self._start(stored.circuit, CircuitOperations.of(stored.circuit), stored.controls, stored.mechanisms, BUDGET, 0)
        self._state, self._history = stored.state_like(self._state), stored.history

    def __repr__(self) -> str:
        return f"<Steering: {len(self._controls.name):,} controls after {self.epochs:,} epochs>"


def _checked_budget(budget: Any) -> float:
    if not (isinstance(budget, numbers.Real) and 0 <= float(budget) <= 1):
        raise InputError(f"the budget is a share of the detection events, from 0 to 1, not {reprlib.repr(budget)}.")
    return float(budget)
