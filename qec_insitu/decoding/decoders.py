"""Decoders by name: our own, sinter's, and any sinter decoder that a module provides."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np
import pymatching
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.decoding.best import compile_best
from qec_insitu.decoding.graph import Graph
from qec_insitu.decoding.sinter_adapters import built_in_decoders, compile_sinter, provided_decoders
from qec_insitu.errors import InputError, gist

Decode: TypeAlias = Callable[[Array], Array]
"""From packed detection events to packed predictions of the observables."""


def _matching(dem: stim.DetectorErrorModel, *, correlated: bool) -> Decode:
    graph = Graph(dem, "correlated" if correlated else "pymatching").dem()
    matching = pymatching.Matching.from_detector_error_model(graph, enable_correlations=correlated)
    return partial(
        matching.decode_batch, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=correlated
    )


DECODERS: dict[str, Callable[[stim.DetectorErrorModel], Decode]] = {
    "pymatching": partial(_matching, correlated=False),
    "correlated": partial(_matching, correlated=True),
    "pymatching-correlated": partial(_matching, correlated=True),
    "best": compile_best,
}


_COMPILED_KEPT = 16
"""A worker meets the same few decoders and models in chunk after chunk."""


def decoder_names(name: str) -> list[str]:
    """The decoders that a name stands for. A function may provide several, as `module:function:key`."""
    if ":" in name:
        provided = provided_decoders(name)
        return [name] if len(provided) == 1 else [f"{name}:{key}" for key in provided]
    if name not in DECODERS and name not in built_in_decoders():
        known = dict.fromkeys([*DECODERS, *built_in_decoders()])
        raise InputError(f"{name!r} is no decoder. Choose from {', '.join(known)}, or give module:function.")
    return [name]


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    """A decoder may be anyone's code, and a model that cannot explain a shot ends here too."""
    try:
        with redirect_stdout(sys.stderr):  # Standard output is the result's alone.
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the decoder {name} failed: {gist(error)}.") from error


def compile_decoder(name: str, dem: stim.DetectorErrorModel) -> Decode:
    """The decoder that one of `decoder_names` names, ready for this model's shots."""
    with _guarded(name):
        unchecked = DECODERS[name](dem) if name in DECODERS else compile_sinter(name, dem)

    def decode(dets: Array) -> Array:
        with _guarded(name):
            predictions = np.asarray(unchecked(dets))
        shape = (len(dets), row_bytes(dem.num_observables))
        if predictions.shape != shape:
            raise InputError(
                f"the decoder {name} gave predictions of shape {predictions.shape}, not {shape} packed bytes."
            )
        return predictions

    return decode


@lru_cache(maxsize=_COMPILED_KEPT)
def compiled_from_text(name: str, dem: str) -> Decode:
    """For workers: decoders do not pickle, so each builds its own from the model's text, once."""
    return compile_decoder(name, stim.DetectorErrorModel(dem))
