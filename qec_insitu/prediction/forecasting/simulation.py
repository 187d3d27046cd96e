"""Runs memories on chips that are drawn from a measured one, and gives the error per round at each distance."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse
import stim

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.decoding.decoders import DecoderLike, DecoderSpec, quickest_good_decoder, spec_of
from qec_insitu.decoding.per_round import per_round
from qec_insitu.dem.operations import TYPICAL, CircuitOperations
from qec_insitu.device.model import NoiseModel, sampler_of, scaled_model, uncertain_directions
from qec_insitu.device.sampler import Perturbations, Sampler
from qec_insitu.errors import InputError, listing
from qec_insitu.prediction.estimate import Effort, RateEstimate, estimate_rate
from qec_insitu.prediction.forecasting.chips import Drawn, MeasuredChip
from qec_insitu.prediction.forecasting.circuits import FEWEST_ROUNDS, SurfaceMemory
from qec_insitu.prediction.forecasting.scaling import Point, weighted_sum
from qec_insitu.prediction.sources import CAUSE, KIND, Sources

_ROUNDS_PER_DISTANCE = 2
"""A memory's two ends then change its error per round by a few percent, and Λ by less."""
_NEARLY_GUESSING = 0.8
"""Of the rate of guessing. A memory that fails more often than this says little of its error per round."""
_DRAWN_QUBITS = 100
"""Chips are drawn for one distance until they have this many qubits in all."""
_FORCED_ONSETS = 0.3
_FORCED_SHOTS = 20_000
"""To see what states of the whole chip do, this many shots are sampled with this many onsets each."""


@dataclass(frozen=True, eq=False)
class MemoryCircuit:
    circuit: stim.Circuit
    rounds: int
    basis: str | None


@dataclass(eq=False)
class Simulation:
    """Estimates one distance after another, and keeps what the report needs of them."""

    chip: MeasuredChip
    decoder: DecoderLike | None
    beam: int | None
    scale: Mapping[str, float]
    effort: Effort
    seed: int
    workers: parallel.Workers
    keeps_known: bool
    rows: list[dict[str, Any]] = field(default_factory=list)
    _names: dict[str, str] = field(default_factory=dict)
    """Of the scaled sources that have been met, by the user's name for each."""
    _guessed_kinds: set[str] = field(default_factory=set)
    _has_drawn: bool = False

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys([*TYPICAL, *self.chip.kinds]))

    def built_point(
        self, distance: int, memories: Sequence[tuple[str | None, SurfaceMemory]], rounds: int | None
    ) -> Point:
        """Memories of the usual length that fail too often are run again, shorter."""
        for length in [rounds] if rounds else [_ROUNDS_PER_DISTANCE * distance, FEWEST_ROUNDS]:
            self.rows = [row for row in self.rows if row["distance"] != distance]
            point = self.point(
                distance, [MemoryCircuit(each.circuit(distance, length), length, basis) for basis, each in memories]
            )
            if not any(row["rate"] > _NEARLY_GUESSING / 2 for row in self.rows if row["distance"] == distance):
                break
        return point

    def point(self, distance: int, memories: Sequence[MemoryCircuit]) -> Point:
        """The mean over the memories, each on as many chips."""
        rng = np.random.default_rng(parallel.chunk_seed(self.seed, distance))
        tables = [CircuitOperations.of(memory.circuit) for memory in memories]
        on_chips = []
        for memory, table in zip(memories, tables, strict=True):
            first = self.chip.drawn_for(table, rng, keeps_known=self.keeps_known)
            chips = math.ceil(_DRAWN_QUBITS / len(first.noise.qubits) / len(memories)) if first.new else 1
            others = (self.chip.drawn_for(table, rng, keeps_known=self.keeps_known) for _ in range(chips - 1))
            on_chips += [(memory, table, drawn, 1 / chips / len(memories)) for drawn in (first, *others)]
        points = [
            self._on_one_chip(distance, *each, parallel.chunk_seed(self.seed, distance, number))
            for number, each in enumerate(on_chips)
        ]
        return _mean(points, np.array([share for *_, share in on_chips]))

    def _on_one_chip(
        self, distance: int, memory: MemoryCircuit, table: CircuitOperations, drawn: Drawn, share: float, seed: int
    ) -> Point:
        model, guessed = drawn.noise.on(memory.circuit, table, memory.rounds, self.chip.origin.shots)
        self._guessed_kinds |= {operation.kind for operation in guessed}
        self._has_drawn |= bool(drawn.new)
        sources = Sources.of(model)
        sampler, decoder = self._scaled(model, sources)
        directions = scipy.sparse.hstack([sources.of_kinds(self.kinds), self._uncertain(model)], "csr")
        effort = replace(self.effort, share=share)
        estimate = estimate_rate(sampler, decoder, _along(directions), effort, seed, self.workers)
        value, slope, bounds = _per_round(estimate, memory)
        self.rows.append(
            {"distance": distance, "basis": memory.basis, "rounds": memory.rounds, "qubits": len(drawn.noise.qubits)}
            | {"decoder": decoder.name, "method": estimate.method, "rate": estimate.rate, "error_per_round": value}
        )

        by_kind, by_posterior = np.split(slope * estimate.effects[:, :-1], [len(self.kinds)], axis=1)
        of_chips, by_population = self._of_drawing(by_kind, drawn)
        by_level = self.chip.doubt * np.array([[by_kind[0].sum()], [math.hypot(*by_kind[1])]])
        bursts = self._of_bursts(model, sampler, decoder, share, seed) * slope * value / (estimate.rate or 1)
        return Point(
            distance=distance,
            value=value,
            bounds=bounds,
            of_samples=slope * estimate.relative_stderr,
            of_chips=of_chips,
            by_kind=by_kind,
            by_model=np.hstack([by_posterior, by_population, by_level]),
            bursts=tuple(bursts),
        )

    def _scaled(self, model: NoiseModel, sources: Sources) -> tuple[Sampler, DecoderSpec]:
        """The device with the user's changes, and a decoder that knows of them."""
        factors = sources.factors(self._scale_of(sources))
        dem = scaled_model(model, factors).dem if self.scale else model.dem
        decoder = spec_of(quickest_good_decoder(dem) if self.decoder is None else self.decoder, self.beam)
        return sampler_of(model).scaled(factors), decoder.with_model(dem)

    def _uncertain(self, model: NoiseModel) -> scipy.sparse.csr_array:
        """The draws of the chip's posterior, or nothing if it has none."""
        return uncertain_directions(model)[:, : len(self.chip.noise.rates.draws)]

    def _of_drawing(self, by_kind: Array, drawn: Drawn) -> tuple[float, Array]:
        """The measured qubits and couplers are a sample of all such, so each one's deviation is a direction of the
        model's uncertainty. The new ones are another sample, whose variance is in inverse proportion to its size."""
        deviations = drawn.share * self.chip.deviations(self.kinds)
        by_population = weighted_sum(deviations, by_kind.T[:, :, None])[:, :, 0]
        sizes = len(self.chip.noise.rates.operations) / max(drawn.new, 1)
        return math.hypot(*by_population[0]) * sizes**0.5, by_population

    def _of_bursts(self, model: NoiseModel, sampler: Sampler, spec: DecoderSpec, share: float, seed: int) -> Array:
        """[(value, stderr)]: the failures per shot that states of the whole chip add, however rare they are.

        With m onsets in a shot, those are ∂ Pr(fail) / ∂ ln m = m exp(−m) × what one adds. So they scale from any m.
        """
        is_wide = np.append(np.zeros(len(sampler.mean), bool), [len(each.qubits) > 1 for each in model.hidden_states])
        onsets = sampler.cause_mean * is_wide
        if not onsets.any():
            return np.zeros(2)
        wanted = _FORCED_ONSETS / np.count_nonzero(onsets)
        factors = np.where(onsets > 0, np.maximum(wanted / np.maximum(onsets, 1e-300), 1), 1)
        perturbations = _along(scipy.sparse.csr_array((is_wide / factors)[:, None]))
        effort = Effort(shots=math.ceil(share * _FORCED_SHOTS / spec.cost))
        forced = estimate_rate(sampler.scaled(factors), spec, perturbations, effort, seed + 1, self.workers)
        value, stderr = forced.rate * forced.effects[:, 0] * math.exp(onsets @ (factors - 1))
        return np.array([value, math.hypot(stderr, value * forced.relative_stderr)])

    def _scale_of(self, sources: Sources) -> dict[str, float]:
        """A qubit or a coupler may be in only some of the circuits. One that is built has none of the device's."""
        found = {name: source for name in self.scale if (source := sources.find(name)) is not None}
        for name in () if self.keeps_known else self.scale:
            if name not in found or found[name].family not in (KIND, CAUSE):
                kinds = listing(["all", *self.chip.kinds], 20)
                raise InputError(
                    f"the codes that a forecast builds have no {name!r}. Scale one of {kinds}, or give circuits."
                )
        self._names |= {name: source.name for name, source in found.items()}
        return {name: self.scale[name] for name in found}

    def scaled(self) -> dict[str, float]:
        if unknown := [name for name in self.scale if name not in self._names]:
            raise InputError(f"{listing(map(repr, unknown))} is no source in any of the circuits.")
        return {self._names[name]: float(factor) for name, factor in self.scale.items()}

    def assumptions(self) -> list[str]:
        chip, said = self.chip, []
        if self._has_drawn:
            which = "Qubits and couplers that the model has not seen" if self.keeps_known else "All qubits and couplers"
            dead = ", apart from the dead" * bool(chip.dead_qubits)
            said.append(
                f"{which} are drawn from the measured ones{dead}. The intervals allow for the luck of that draw."
            )
        if self._guessed_kinds:
            said.append(f"The model has no {listing(sorted(self._guessed_kinds))}, so those have typical rates.")
        if any(len(state.qubits) > 1 for state in chip.noise.states):
            said.append("A hidden state of several qubits is taken to cover the whole chip, at any size.")
        if chip.noise.states and self._names and all(name in TYPICAL for name in self._names.values()):
            said.append(
                "Leakage and bursts are left as they are; if those operations cause them, the change is larger."
            )
        if not chip.noise.states:
            said.append("The model's errors are independent: it has no leakage and no bursts.")
        if chip.origin.shots:
            unseen = f"an event that is rarer than one in {chip.origin.shots:,} shots"
            said.append(
                f"The shots cannot show {unseen}, nor crosstalk that grows with the chip. Either could set a floor."
            )
        return said


def _along(directions: scipy.sparse.csr_array) -> Perturbations:
    return Perturbations(directions, np.ones(directions.shape[0]))


def _per_round(estimate: RateEstimate, memory: MemoryCircuit) -> tuple[float, float, tuple[float, float]]:
    """The error per round, the derivative of its logarithm by that of the rate, and the interval of the sampling.

    The first two are NaN if the rate could be 0, or that of guessing.
    """
    observables = memory.circuit.num_observables
    low, high = (per_round(end, memory.rounds, observables)[0] for end in estimate.interval)
    if not (estimate.rate > 0 and estimate.interval[1] < 1 - 0.5**observables):
        return math.nan, math.nan, (low, high)
    value, derivative = per_round(estimate.rate, memory.rounds, observables)
    return value, derivative * estimate.rate / value, (low, high)


def _mean(points: Sequence[Point], shares: Array) -> Point:
    """A chip that is yet to be built has luck of its own, beside that of the few that were drawn."""
    values = shares * [point.value for point in points]
    weights = values / values.sum()
    low, high = shares @ [point.bounds for point in points]
    of_chips = weights * [point.of_chips for point in points]
    bursts = weighted_sum(shares, [np.reshape(point.bursts, (2, 1)) for point in points])[:, 0]
    return Point(
        distance=points[0].distance,
        value=float(values.sum()),
        bounds=(float(low), float(high)),
        of_samples=math.hypot(*(weights * [point.of_samples for point in points])),
        of_chips=math.hypot(of_chips.sum(), *of_chips),
        by_kind=weighted_sum(weights, [point.by_kind for point in points]),
        by_model=weighted_sum(weights, [point.by_model for point in points]),
        bursts=(float(bursts[0]), float(bursts[1])),
    )
