"""Decoders by name: our own, sinter's, and any sinter decoder that a module provides."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np
import pymatching
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.decoding.belief import BeliefMatching
from qec_insitu.decoding.decoded import Decoded
from qec_insitu.decoding.graph import Graph
from qec_insitu.decoding.sinter_adapters import (
    built_in_decoders,
    code_identity,
    compile_sinter,
    provided_decoders,
    provider_of,
    reporting_failure,
)
from qec_insitu.decoding.sums.error_sum import ErrorSum
from qec_insitu.dem.likely_errors import without_likely_errors
from qec_insitu.errors import InputError, listing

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
    "belief": BeliefMatching,
}
"""Those that give predictions alone."""
BEST = "best"
"""The sum over errors, which also gives confidences and likelihoods."""
OUR_DECODERS = (*DECODERS, BEST)


_COMPILED_KEPT = 16
"""A worker meets the same few decoders and models in chunk after chunk."""


def decoder_names(name: str) -> list[str]:
    """The decoders that a name stands for. A function may provide several, as `module:function:key`."""
    if ":" in name:
        provided = provided_decoders(name)
        return [name] if len(provided) == 1 else [f"{name}:{key}" for key in provided]
    if name not in OUR_DECODERS and name not in built_in_decoders():
        known = dict.fromkeys([*OUR_DECODERS, *built_in_decoders()])
        raise InputError(f"{name!r} is no decoder. Choose from {', '.join(known)}, or give module:function.")
    return [name]


def decoder_identity(name: str) -> tuple[object, ...]:
    """Changes with the code that the decoder runs, apart from our own."""
    return name, pymatching.__version__, None if name in OUR_DECODERS else code_identity(name)


def check_beam(beam: int | None, decoders: Sequence[str]) -> None:
    if beam is not None and BEST not in decoders:
        raise InputError(f"only the decoder {BEST} has a beam.")


def one_decoder(name: str, beam: int | None) -> str:
    """For work that takes just one."""
    names = decoder_names(name)
    if len(names) > 1:
        raise InputError(f"{name} gives several decoders. Choose one: {listing(names)}.")
    check_beam(beam, names)
    return names[0]


class Decoder:
    """A decoder that is ready for one model's shots. Calling it gives the predictions alone.

    Attributes:
        error_sum: What `best` works with, and None for any other.
    """

    def __init__(self, name: str, dem: stim.DetectorErrorModel, beam: int | None) -> None:
        self._name = name
        self._is_padded = not dem.num_detectors
        if self._is_padded:  # Rows of no bytes trouble every decoder, and a detector that never fires changes nothing.
            dem = dem + stim.DetectorErrorModel("detector D0")
        self._certain, unlikely = without_likely_errors(dem)
        self._prediction_bytes = row_bytes(dem.num_observables)
        self.error_sum = ErrorSum(unlikely, beam) if name == BEST else None
        if self.error_sum is None:
            with reporting_failure(f"the decoder {name} failed"):
                self._predict = DECODERS[name](unlikely) if name in DECODERS else compile_sinter(name, unlikely)

    def decode(self, dets: Array) -> Decoded:
        if not len(dets):
            return Decoded.of_bare(np.empty((0, self._prediction_bytes), np.uint8), np.empty(0, bool))
        if self._is_padded:
            dets = np.zeros((len(dets), 1), np.uint8)
        dets = dets ^ self._certain.detectors
        decoded = self._bare(dets) if self.error_sum is None else self.error_sum(dets)
        return decoded._replace(predictions=decoded.predictions ^ self._certain.observables)

    def _bare(self, dets: Array) -> Decoded:
        with reporting_failure(f"the decoder {self._name} failed"):  # So ends a shot that the model cannot explain.
            answer = np.asarray(self._predict(dets))
        # As in sinter, one more byte may say that a shot is to be discarded.
        size = self._prediction_bytes
        if answer.shape not in ((len(dets), size), (len(dets), size + 1)):
            found = f"the decoder {self._name} gave predictions of shape {answer.shape}"
            raise InputError(f"{found}, not {(len(dets), size)} packed bytes.")
        if answer.size and answer.dtype.kind not in "biu":
            raise InputError(f"the decoder {self._name} gave predictions of type {answer.dtype}, not packed bytes.")
        return Decoded.of_bare(answer[:, :size].astype(np.uint8, copy=False), np.asarray(answer[:, size:].any(axis=1)))

    def __call__(self, dets: Array) -> Array:
        return self.decode(dets).predictions


def compile_decoder(name: str, dem: stim.DetectorErrorModel, beam: int | None = None) -> Decoder:
    """`name` is one of `decoder_names`. Only `best` heeds the beam."""
    return Decoder(name, dem, beam)


def compiled_from_text(name: str, dem: str, beam: int | None = None) -> Decoder:
    """For workers: decoders do not pickle, so each builds its own from the model's text, once."""
    return _compiled_once(name, dem, beam, provider_of(name) if ":" in name else None)


@lru_cache(maxsize=_COMPILED_KEPT)
def _compiled_once(name: str, dem: str, beam: int | None, _provider: object) -> Decoder:
    """The provider is part of the key alone: a module that was reloaded gives another decoder."""
    return compile_decoder(name, stim.DetectorErrorModel(dem), beam)
