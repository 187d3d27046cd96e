"""Chooses the shape of a surface code for a biased channel, by sampling and decoding the candidates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qec_insitu import limits, parallel
from qec_insitu.decoding.decoders import compile_decoder
from qec_insitu.decoding.tally import interval
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.stim_files import error_model
from qec_insitu.errors import InputError, whole
from qec_insitu.files.columns import Columns, to_columns, to_rows
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code
from qec_insitu.report.result import Result
from qec_insitu.report.section import Panel
from qec_insitu.simulate.circuits import circuit
from qec_insitu.simulate.experiments import sample_circuit

_ENOUGH_ERRORS = 1000
_CONTENDERS = 3


@dataclass(frozen=True, repr=False, eq=False)
class SurfacePlan(Result):
    """The logical error of each rectangle that fits: the chance that its X or its Z memory fails, added up."""

    qubits: int
    rounds: int
    best: str
    """A name for `Code.parse`."""
    square: str
    """The largest square that fits."""
    checked: Mapping[str, Mapping[str, float]]
    """Those two on fresh shots, which played no part in the choice."""
    _candidates: Columns

    @property
    def finding(self) -> str:
        best, square = (self.checked[name]["logical_error"] for name in (self.best, self.square))
        rival = (
            "it is the largest square"
            if self.best == self.square
            else f"the largest square, {self.square}, has {square:.2g}"
        )
        return (
            f"Within {self.qubits:,} qubits, {self.best} is best: a logical error of {best:.2g} in {self.rounds} "
            f"rounds; {rival}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        few = self.checked[self.best]["errors"] < 20
        return ("surface:DXxDZ has distance DX against X errors. Its qubits include the ancillas.",) + (
            ("The best code made too few errors to be sure of the ranking: give more shots.",) if few else ()
        )

    def _columns(self) -> Columns:
        return self._candidates

    def _panels(self) -> list[Panel]:
        from qec_insitu.planning.figures import rectangle_panels

        return rectangle_panels(self)

    def _fields(self) -> Mapping[str, Any]:
        fields = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return fields | {"candidates": to_rows(self._candidates)}


def plan_surface(
    channel: Channel | str,
    *,
    qubits: int,
    tau: float | None = None,
    noise: float = 0.0,
    rounds: int = 5,
    shots: int = 200_000,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> SurfacePlan:
    """The best rotated surface code within a number of qubits, ancillas included, for a channel that all share.

    Each candidate is run as a memory in both bases, with `noise` on its gates, for up to `shots` shots.
    """
    data = (whole("qubits", qubits, 7) + 1) // 2
    limits.CODE_QUBITS.check(data, "the largest such code")
    if any(isinstance(value, tuple) for value in as_channel(channel).values.values()):
        raise InputError("the codes differ in size, so each parameter takes one value for all qubits.")
    side, root = math.isqrt(data), parallel.root_seed(seed)
    # A shape is a candidate if no longer one fits beside it. So are the odd distances just below those.
    longest = {(a, data // a) for a in range(2, data // 2 + 1)}
    shapes = {(a, b) for a, b in longest if data // b == a} | {(side, side)}
    shapes |= {(a - 1 + a % 2, b - 1 + b % 2) for a, b in shapes if min(a, b) > 2}

    def measure(names: list[str], most: int, stage: int) -> list[dict[str, Any]]:
        common = (as_channel(channel), tau, noise, whole("rounds", rounds), most)
        tasks = [(name, *common, parallel.chunk_seed(root, stage, index)) for index, name in enumerate(names)]
        return sorted(
            parallel.run(_logical_error, tasks, workers), key=lambda row: (row["logical_error"], row["qubits"])
        )

    square, shots = f"surface:{side}x{side}", whole("shots", shots)
    rough = measure([f"surface:{a}x{b}" for a, b in sorted(shapes)], shots // 10 + 1, 0)
    close = [row["code"] for place, row in enumerate(rough) if place < _CONTENDERS or row["low"] <= rough[0]["high"]]
    rows = measure(close, shots, 1) + [row for row in rough if row["code"] not in close]
    checked = {row.pop("code"): row for row in measure(sorted({rows[0]["code"], square}), shots, 2)}
    return SurfacePlan(qubits, rounds, rows[0]["code"], square, checked, to_columns(rows))


def _logical_error(
    name: str, channel: Channel, tau: float | None, noise: float, rounds: int, most: int, seed: int
) -> dict[str, Any]:
    code, failures, total = Code.parse(name), 0, np.zeros(3)
    for index, basis in enumerate("xz"):
        memory = circuit(code, channel, tau=tau, rounds=rounds, noise=noise, basis=basis)
        if not has_noise(memory):
            raise InputError("the channel and the gates have no noise, so every code is perfect. Set some.")
        decode = compile_decoder("correlated", error_model(memory, decompose=True))
        errors = 0
        shots = 0
        while shots < most and errors < _ENOUGH_ERRORS:
            batch = sample_circuit(
                memory, shots=min(max(shots, 2000), most - shots), seed=parallel.chunk_seed(seed, index, shots)
            )
            errors += int((decode(batch.detection_events()) != batch.observables()).any(axis=1).sum())
            shots += batch.shots
        failures = failures + errors
        total = total + np.array([errors / shots, *interval(errors, shots)])
    return {
        "code": name,
        "qubits": 2 * code.qubits - 1,
        **dict(zip(("logical_error", "low", "high"), total, strict=True)),
        "errors": failures,
    }
