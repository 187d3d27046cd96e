"""Weights that suit a decoder, chosen by decoding samples of the model. They are no truer for it.

Correlated matching matches once, and then again with the partners of the chosen edges made likelier. An edge whose
partner was not chosen should become less likely too, and is not; and the first pass is trusted as if it were certain.
Four numbers make up for that, and a smooth fit to the logical errors at many values of them finds their best.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import stim
from scipy.sparse.csgraph import connected_components

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import chunk_shots
from qec_insitu.decoding.decoders import compile_decoder, compiled_from_text, decoder_names
from qec_insitu.dem.mechanisms import error_lines, flipped
from qec_insitu.errors import InputError, warn, whole

# Factors on: decomposed errors; other errors in a graph that has an observable; other errors elsewhere. And then the
# share of each decomposed error that is given back to its edges elsewhere.
_FAITHFUL = np.array([1.0, 1.0, 1.0, 0.0])
_LOW, _HIGH = np.array([0.1, 0.4, 0.2, 0.0]), np.array([1.0, 1.5, 1.2, 0.6])
_TRIALS = 28
_DETECTOR_BUDGET = 2**23
_SLOW_DECODER = 8
_FEW_ERRORS = 100


def tune(
    dem: stim.DetectorErrorModel,
    decoder: str = "correlated",
    *,
    shots: int | None = None,
    seed: int | None = 0,
    workers: parallel.Workers = 1,
) -> stim.DetectorErrorModel:
    """A copy of the model on which the decoder makes fewer errors. No shot of the device is used.

    Each trial decodes `shots` samples of the model. The best is kept only if it wins clearly on fresh ones.
    """
    return tuner(dem, decoder, shots, seed, workers)(dem)


def tuner(
    dem: stim.DetectorErrorModel, decoder: str, shots: int | None, seed: int | None, workers: parallel.Workers
) -> Callable[[stim.DetectorErrorModel], stim.DetectorErrorModel]:
    """Finds the tuning on one model, to apply to it and to models like it."""
    if len(decoder_names(decoder)) > 1:
        raise InputError(f"{decoder} gives several decoders. Tune for one of {', '.join(decoder_names(decoder))}.")
    if not dem.num_observables:
        raise InputError("the model has no observable, so there are no logical errors to tune away.")
    compile_decoder(decoder, dem)
    budget = _DETECTOR_BUDGET // (1 if "correlated" in decoder or decoder == "pymatching" else _SLOW_DECODER)
    count = int(np.clip(budget // dem.num_detectors, 2000, 200_000)) if shots is None else whole("shots", shots)
    weights, rng = _Weights(dem), np.random.default_rng(parallel.root_seed(seed))
    sampler = dem.compile_sampler(seed=int(rng.integers(2**63)))

    def failures(trials: Sequence[Array], label: str) -> Array:
        """[trial, shot], on one fresh set of samples."""
        pieces = parallel.spans(0, count, chunk_shots(dem.num_detectors))
        samples = [sampler.sample(stop - start, bit_packed=True)[:2] for start, stop in pieces]
        tasks = ((decoder, text, *sample) for text in map(weights.text, trials) for sample in samples)
        results = []
        with parallel.progress(label, count * len(trials)) as advance:
            for result in parallel.run(_failures, tasks, workers):
                results.append(result)
                advance(len(result))
        return np.concatenate(results).reshape(len(trials), count)

    design = rng.permuted(np.tile(np.linspace(0, 1, _TRIALS), (len(_LOW), 1)), axis=1).T
    errors = failures([_knobs(point) for point in design], "tuning").sum(axis=1)
    surface = np.linalg.lstsq(_quadratic(design), np.log(errors + 1.0))[0]
    grid = rng.random((20_000, len(_LOW)))
    # The fit's minimum is the better guess unless it lies where no trial was, so the best trial stands beside it.
    finalists = [_knobs(grid[(_quadratic(grid) @ surface).argmin()]), _knobs(design[errors.argmin()])]
    faithful, *rivals = failures([_FAITHFUL, *finalists], "confirming")
    best = int(np.sum(rivals, axis=1).argmin())
    if faithful.sum() < _FEW_ERRORS:
        warn(
            f"{decoder} made only {faithful.sum()} logical errors in {count:,} samples of the model: too few to "
            "tune much."
        )
    if faithful.sum() - rivals[best].sum() <= 2 * np.sqrt((faithful != rivals[best]).sum()):
        return lambda model: model
    return lambda model: stim.DetectorErrorModel(_Weights(model).text(finalists[best]))


def _knobs(point: Array) -> Array:
    """From the unit cube: the factors on a log scale, and the share on a linear one."""
    return np.append(_LOW[:3] * (_HIGH[:3] / _LOW[:3]) ** point[:3], _HIGH[3] * point[3])


def _quadratic(points: Array) -> Array:
    columns = [np.ones(len(points)), *(points.T - 0.5)]
    return np.column_stack([a * b for a, b in itertools.combinations_with_replacement(columns, 2)])


class _Weights:
    """A model's errors, sorted into the kinds that the knobs act on."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self._lines, self._declarations = error_lines(dem)
        self._chances = np.array([chance for _, chance, _ in self._lines], float)
        parts = [
            (row, edge, "L" in part)
            for row, (_, _, t) in enumerate(self._lines)
            for part in t.split("^")
            if (edge := flipped(part))
        ]
        links = np.array([(edge[0], detector) for _, edge, _ in parts for detector in edge]).T
        graph = scipy.sparse.coo_array((np.ones(links.shape[1]), links), (dem.num_detectors, dem.num_detectors))
        component = connected_components(graph, directed=False)[1].tolist()
        observed = {component[edge[0]] for _, edge, flips in parts if flips}
        decomposed = np.array(["^" in targets for _, _, targets in self._lines])
        elsewhere = [(row, edge) for row, edge, _ in parts if component[edge[0]] not in observed]
        plain = {edge: row for row, edge in elsewhere if not decomposed[row]}
        self._kind = np.where(decomposed, 0, 1 + np.isin(np.arange(len(decomposed)), [row for row, _ in elsewhere]))
        self._owed = np.zeros(len(decomposed))
        for row, edge in elsewhere:
            if decomposed[row] and edge in plain:
                self._owed[plain[edge]] += self._chances[row]

    def text(self, knobs: Array) -> str:
        chances = np.minimum(self._chances * knobs[self._kind] + knobs[3] * self._owed, np.maximum(self._chances, 0.45))
        lines = [f"{name}({p!r}){targets}" for (name, _, targets), p in zip(self._lines, chances.tolist(), strict=True)]
        return "\n".join([*lines, self._declarations])


def _failures(decoder: str, dem: str, dets: Array, obs: Array) -> Array:
    return np.asarray((compiled_from_text(decoder, dem)(dets) != obs).any(axis=1))
