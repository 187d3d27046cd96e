"""Forecasts the error per round of codes that a device has not run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import stim

from qec_insitu import limits, parallel
from qec_insitu.decoding.decoders import DecoderLike
from qec_insitu.decoding.memories import basis_of, distance_of
from qec_insitu.dem.stim_files import read_circuit
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.loader import Model
from qec_insitu.device.states import is_number
from qec_insitu.errors import InputError, listing, whole
from qec_insitu.files.outputs import PathLike, is_path
from qec_insitu.prediction.estimate import Effort
from qec_insitu.prediction.forecasting.chips import MeasuredChip
from qec_insitu.prediction.forecasting.circuits import FEWEST_ROUNDS, SurfaceMemory, standard_memories
from qec_insitu.prediction.forecasting.result import Forecast
from qec_insitu.prediction.forecasting.scaling import Scaling
from qec_insitu.prediction.forecasting.simulation import MemoryCircuit, Simulation

_Circuits: TypeAlias = stim.Circuit | PathLike | Iterable[stim.Circuit | PathLike]

_USUAL_DISTANCES = (3, 5, 7)
_USUAL_PRECISION = 0.04
"""Of the error at each distance. It gives Λ to 2 or 3%."""


def forecast(
    model: Model,
    *,
    distances: Iterable[int] | None = None,
    circuits: _Circuits = (),
    like: _Circuits = (),
    rounds: int | None = None,
    target: float = 1e-9,
    decoder: DecoderLike | None = None,
    scale: Mapping[str, float] | None = None,
    precision: float | None = None,
    beam: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> Forecast:
    """Forecasts the error per round against distance, with Λ and its budget, from a model of a smaller code.

    Qubits and couplers that the model has not seen are drawn from those that it has, with their hidden states.

    Args:
        model: A gate model; or a twin, a learned model or a noisy circuit, whose operations' rates are then fitted.
        distances: Odd distances of surface codes to build, by default 3, 5 and 7. With `circuits`, it may state each
            one's distance, which is otherwise found from its errors if they are edges.
        circuits: Memories to use in place of those, or their files. Their own noise is not used.
        like: Surface-code memories, one for each basis, whose gates and schedule the built ones follow. By default,
            the model's own if it has any that will do, and otherwise Stim's.
        rounds: Of the built memories. By default, twice their distance.
        target: The error per round to find a distance for.
        decoder: As for `predict`. It is given the model of each memory.
        scale: A factor for each of some sources, as for `predict`. The decoder knows of the change.
        precision: The relative standard error to work for at each distance, by default 0.04 or better.
        beam: The most states that `best` keeps where it is pruned.
        seed: Makes the result repeatable. None takes a fresh seed.
        workers: A number of processes, an executor, or None for a process on each core.

    Returns:
        The errors per round with their intervals, Λ, its budget, and the distance and qubits for the target.

    Raises:
        InputError: The model has no gates, a distance is even or unknown, a circuit is no memory or cannot be grown, a
            source is unknown, or the arguments do not go together.

    Examples:
        >>> import qec_insitu as qi
        >>> memory = qi.circuit("surface:3", qi.Flips(), rounds=3, noise=0.02)
        >>> qi.forecast(memory, distances=[3, 5], rounds=3, precision=0.05).above_threshold
        True
    """
    if not is_number(target) or not 0 < target < 1:
        raise InputError(f"the target is an error per round, between 0 and 1, and not {target!r}.")
    effort = Effort(_USUAL_PRECISION) if precision is None else Effort.of(precision)
    chip = MeasuredChip.of(model)
    stated = None if distances is None else [whole("a distance", each) for each in distances]
    given, templates = _listed(circuits), _listed(like)
    if given and (templates or rounds is not None):
        raise InputError(
            "like and rounds are for the memories that a forecast builds, so they cannot go with circuits."
        )
    simulation = Simulation(
        chip, decoder, beam, scale or {}, effort, parallel.root_seed(seed), workers, keeps_known=bool(given)
    )
    if given:
        points = [simulation.point(distance, own) for distance, own in _by_distance(given, stated)]
        assumptions = []
    else:
        memories, schedule = _surface_memories(templates, chip)
        length = None if rounds is None else whole("rounds", rounds, least=FEWEST_ROUNDS)
        points = [simulation.built_point(each, memories, length) for each in _checked(stated or _USUAL_DISTANCES)]
        assumptions = [schedule]
    return Forecast(
        points,
        Scaling([point for point in points if point.value > 0], simulation.kinds),
        memories=simulation.rows,
        decoder=listing(dict.fromkeys(row["decoder"] for row in simulation.rows)),
        target=float(target),
        scale=simulation.scaled(),
        fits=chip.origin.fits,
        assumptions=(*assumptions, *simulation.assumptions()),
    )


def _listed(circuits: _Circuits) -> list[tuple[str, stim.Circuit]]:
    """Each with its name."""
    listed = [circuits] if is_path(circuits) or isinstance(circuits, stim.Circuit) else list(circuits)  # type: ignore[arg-type]
    return [
        (str(each) if is_path(each) else f"circuit {number}", read_circuit(each))
        for number, each in enumerate(listed, 1)
    ]


def _checked(distances: Sequence[int]) -> list[int]:
    for distance in distances:
        if distance < 3 or not distance % 2:
            raise InputError(f"the distance of a surface code to build is odd and at least 3, and not {distance}.")
        limits.FORECAST_DISTANCE.check(distance, "the forecast", "Larger ones follow from Λ, as for --target.")
    return sorted(set(distances))


def _by_distance(
    circuits: Sequence[tuple[str, stim.Circuit]], stated: Sequence[int] | None
) -> list[tuple[int, list[MemoryCircuit]]]:
    if stated is not None and len(stated) != len(circuits):
        raise InputError(f"there are {len(stated)} distances for {len(circuits)} circuits. Give one for each, or none.")
    memories = defaultdict(list)
    for number, (name, circuit) in enumerate(circuits):
        if not circuit.num_detectors or not circuit.num_observables:
            raise InputError(f"{name} is no memory: that has detectors and an observable.")
        structure = CircuitStructure(circuit.without_noise())
        distance = stated[number] if stated else distance_of(structure.given_model)
        if distance is None:
            raise InputError(f"the errors of {name} are no edges, so its distance is unknown. State the distances.")
        memories[distance].append(MemoryCircuit(circuit, structure.layout.rounds, basis_of(circuit, name)))
    return sorted(memories.items())


def _surface_memories(
    templates: Sequence[tuple[str, stim.Circuit]], chip: MeasuredChip
) -> tuple[Sequence[tuple[str | None, SurfaceMemory]], str]:
    """Each with its basis, and a sentence on where their schedule is from."""
    memories: dict[object, tuple[str | None, SurfaceMemory]] = {}
    reason = "the model holds no memory of three rounds or more"
    for name, circuit in templates or [("", each) for each in chip.circuits]:
        try:
            basis = basis_of(circuit, name)
            memory = SurfaceMemory.of(circuit)
            memories.setdefault((name, memory.has_column_observable), (basis, memory))
        except InputError as error:
            if templates:
                raise InputError(f"{name} cannot be grown to another distance, since {error}.") from None
            reason = f"the model's circuit cannot be grown: {error}"
    if not memories:
        advice = "The chip may lack their couplers. Name a surface-code memory of the device's with --like."
        return list(
            standard_memories().items()
        ), f"The codes are surface codes with Stim's CX schedule, since {reason}. {advice}"
    source = "the circuits that were named" if templates else "the device's own circuit"
    return list(
        memories.values()
    ), f"The codes have the gates and schedule of {source}{', in one basis' * (len(memories) == 1)}."
