"""Chooses the shape of a surface code for a biased channel, by sampling and decoding the candidates."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import stim

from qec_insitu import limits, parallel
from qec_insitu.channels.model.channels import Channel, as_channel
from qec_insitu.channels.model.codes import Code
from qec_insitu.channels.simulate.circuits import circuit
from qec_insitu.decoding.collector import Job, Sampled, collect
from qec_insitu.decoding.decoders import CORRELATED
from qec_insitu.dem.instructions import has_noise
from qec_insitu.dem.stim_files import error_model
from qec_insitu.device.sampler import Sampler
from qec_insitu.errors import InputError, whole
from qec_insitu.files.columns import Columns, to_columns, to_rows
from qec_insitu.report.numbers import wilson_interval
from qec_insitu.report.result import Panel, Result

_FEWEST_QUBITS = 7
"""Those of the 2 × 2 code."""
_ENOUGH_ERRORS = 1000
"""They fix a logical error to 3%."""

# All shapes get one in this many of the shots. The first few, and any that may be the best, then get them all.
_ROUGH_THINNING = 10
_FINALISTS = 3

# Each stage has its own stream of random numbers.
_ROUGH_STAGE = 0
_CLOSE_STAGE = 1
_CHECK_STAGE = 2


_FEW_ERRORS = 20
"""With fewer, a logical error is uncertain by more than a fifth of itself."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SurfacePlan(Result):
    """The logical error of each rectangle that fits: the probability that its X or its Z memory fails, added up.

    `to_frame()` has a row for each candidate, the best first.

    Attributes:
        qubits: The most that a code may have, ancillas included.
        rounds: Of each memory.
        best: The best rectangle, as a name for `Code.parse`.
        square: The largest square that fits.
        checked: Those two by name, on fresh shots that played no part in the choice: their `qubits`, their
            `logical_error` with its 95% interval from `low` to `high`, and the `errors` that were counted.
    """

    _candidates: Columns = field(kw_only=False)
    qubits: int
    rounds: int
    best: str
    square: str
    checked: Mapping[str, Mapping[str, float]]

    @property
    def finding(self) -> str:
        """The best rectangle beside the largest square, in one sentence."""
        if self.best == self.square:
            rival = "it is the largest square"
        else:
            rival = f"the largest square, {self.square}, has {self.checked[self.square]['logical_error']:.2g}"
        return (
            f"Within {self.qubits:,} qubits, {self.best} is best: a logical error of "
            f"{self.checked[self.best]['logical_error']:.2g} in {self.rounds} rounds; {rival}."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """How to read the names, and whether there were shots enough."""
        notes = ["surface:DXxDZ has distance DX against X errors. Its qubits include the ancillas."]
        if self.checked[self.best]["errors"] < _FEW_ERRORS:
            notes.append("The best code made too few errors to be sure of the ranking: give more shots.")
        return tuple(notes)

    def _columns(self) -> Columns:
        return self._candidates

    def _panels(self) -> list[Panel]:
        from qec_insitu.channels.figures import rectangles_panel

        return [rectangles_panel(self._candidates, self.best, self.rounds)]

    def _fields(self) -> Mapping[str, Any]:
        def with_interval(row: Mapping[str, Any]) -> dict[str, Any]:
            return {**row, "interval": (row["low"], row["high"])}

        return {
            "qubits": self.qubits,
            "rounds": self.rounds,
            "best": self.best,
            "square": self.square,
            "checked": {code: with_interval(row) for code, row in self.checked.items()},
            "candidates": [with_interval(row) for row in to_rows(self._candidates)],
        }


@dataclass(frozen=True)
class _Candidate:
    """A row of the result. The error and its 95% interval are sums over the X and the Z memory."""

    code: str
    qubits: int
    logical_error: float
    low: float
    high: float
    errors: int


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
    """Finds the best rotated surface code within a number of qubits, by running each as a memory in both bases.

    Args:
        channel: What acts on every data qubit in each round, with one value for each parameter.
        qubits: The most that a code may have, ancillas included.
        tau: The round's length, in the unit of time that the channel's rates are per. A channel of probabilities alone
            needs none.
        noise: The error probability of the gates and measurements.
        rounds: Of each memory.
        shots: The most for each memory. One that has made enough errors stops early.
        seed: Makes the result repeatable.
        workers: How many workers run the candidates, or an executor, or None for a worker on each core.

    Returns:
        Each candidate's logical error, and a fresh measurement of the best one and of the largest square.

    Raises:
        InputError: There are fewer than 7 qubits or too many, a parameter has a value for each qubit, or there is no
            noise at all.

    Examples:
        >>> from qec_insitu import Pauli
        >>> plan_surface(Pauli(px=0.0001, pz=0.05), qubits=19, tau=1, rounds=2, shots=2000, seed=1).best
        'surface:2x5'
    """
    # A rotated code has one ancilla fewer than data qubits.
    data_qubits = (whole("qubits", qubits, _FEWEST_QUBITS) + 1) // 2
    limits.CODE_QUBITS.check(data_qubits, "the largest such code")
    channel = as_channel(channel)
    if any(isinstance(value, tuple) for value in channel.values.values()):
        raise InputError("the codes differ in size, so each parameter takes one value for all qubits.")
    root_seed = parallel.root_seed(seed)
    shots = whole("shots", shots)
    memory = partial(circuit, channel=channel, tau=tau, rounds=whole("rounds", rounds), noise=noise)

    def ranking(names: Sequence[str], most_shots: int, stage: int) -> list[_Candidate]:
        tasks = [(name, most_shots, parallel.chunk_seed(root_seed, stage, index)) for index, name in enumerate(names)]
        candidates = parallel.run(partial(_measure, memory), tasks, workers)
        return sorted(candidates, key=lambda candidate: (candidate.logical_error, candidate.qubits))

    names = [_name(*shape) for shape in _shapes(data_qubits)]
    rough = ranking(names, shots // _ROUGH_THINNING + 1, _ROUGH_STAGE)
    finalists = _finalists(rough)
    others = [candidate for candidate in rough if candidate.code not in finalists]
    ranked = ranking(finalists, shots, _CLOSE_STAGE) + others

    # The winner's own figure is flattered by its having won, so it is measured anew.
    best = ranked[0].code
    side = math.isqrt(data_qubits)
    square = _name(side, side)
    checked = {}
    for candidate in ranking(sorted({best, square}), shots, _CHECK_STAGE):
        checked[candidate.code] = {name: value for name, value in asdict(candidate).items() if name != "code"}
    table = to_columns([asdict(candidate) for candidate in ranked])
    return SurfacePlan(table, qubits=qubits, rounds=rounds, best=best, square=square, checked=checked)


def _name(x_distance: int, z_distance: int) -> str:
    return f"surface:{x_distance}x{z_distance}"


def _shapes(data_qubits: int) -> list[tuple[int, int]]:
    """Those that cannot grow either way, the largest square, and the odd distances just below these.

    >>> _shapes(12)
    [(2, 6), (3, 3), (3, 4), (4, 3), (6, 2)]
    """
    side = math.isqrt(data_qubits)
    longest = {(width, data_qubits // width) for width in range(2, data_qubits // 2 + 1)}
    shapes = {(width, length) for width, length in longest if data_qubits // length == width} | {(side, side)}
    odd = {(_odd_at_most(width), _odd_at_most(length)) for width, length in shapes if min(width, length) > 2}
    return sorted(shapes | odd)


def _odd_at_most(distance: int) -> int:
    return distance if distance % 2 else distance - 1


def _finalists(ranked: Sequence[_Candidate]) -> list[str]:
    leader = ranked[0]
    return [rival.code for place, rival in enumerate(ranked) if place < _FINALISTS or rival.low <= leader.high]


def _measure(memory: Callable[..., stim.Circuit], name: str, most_shots: int, seed: int) -> _Candidate:
    """Counts the logical errors of a code's two memories under correlated matching."""
    code = Code.parse(name)
    counted = []
    for stream, basis in enumerate("xz"):
        noisy = memory(code, basis=basis)
        if not has_noise(noisy):
            raise InputError("the channel and the gates have no noise, so every code is perfect. Set some.")
        dem = error_model(noisy, decompose=True)
        sampled = Sampled(Sampler.of(dem), most_shots, parallel.chunk_seed(seed, stream))
        job = Job(sampled, [CORRELATED.with_model(dem)])
        ((counts,),) = collect([job], "checking", workers=1, is_done=lambda total: total["errors"][0] >= _ENOUGH_ERRORS)
        counted.append((int(counts["errors"]), int(counts["shots"])))

    intervals = [wilson_interval(errors, shots) for errors, shots in counted]
    return _Candidate(
        code=name,
        qubits=2 * code.qubits - 1,
        logical_error=sum(errors / shots for errors, shots in counted),
        low=sum(low for low, _ in intervals),
        high=sum(high for _, high in intervals),
        errors=sum(errors for errors, _ in counted),
    )
