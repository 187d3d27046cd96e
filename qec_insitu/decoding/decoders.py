"""Decoders: our own, sinter's, and any of a user's. Each says what it costs and what it gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeAlias, cast
from uuid import uuid4

import numpy as np
import pymatching
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import WORD_SHOTS, chunk_shots, row_bytes
from qec_insitu.decoding import sinter_adapters
from qec_insitu.decoding.clear_shots import CLEAR_GAP, ClearShots
from qec_insitu.decoding.matching import BeliefMatching, compile_matching, is_matchable
from qec_insitu.decoding.maximum_likelihood.decoder import MaximumLikelihoodDecoder
from qec_insitu.decoding.maximum_likelihood.sweep import Likeliest
from qec_insitu.decoding.sinter_adapters import reporting_failure
from qec_insitu.dem.likely_errors import without_likely_errors
from qec_insitu.errors import InputError, listing

DecoderLike: TypeAlias = Any
"""A name, `module:function`, a `sinter.Decoder`, or a dictionary of those by the names to show them under."""

_SLOW = 32
"""The cost of belief propagation, and what is assumed of a decoder that we do not know."""
_MATCHING_WORK = 400
"""For each detector of a shot, in the units of `MaximumLikelihoodDecoder.work`."""
_CHUNK_WORK = 2**32
"""About half a second. Smaller chunks share out better, and send the model more often."""
_FEWEST_GUESSED_SHOTS = 2048
"""In a chunk, where the cost is only declared. Some decoders start afresh for each chunk."""
_COMPILED_KEPT = 16
"""A worker meets the same few decoders and models in chunk after chunk."""


class Decoded(NamedTuple):
    """What a decoder says of some shots."""

    predictions: Array
    """[shot, byte]: the observable flips, packed."""
    discarded: Array
    """[shot]: whether the decoder declined to answer."""
    failure_probability: Array
    """[shot]: that the prediction is wrong, as the decoder estimates it. NaN if it does not."""
    log_likelihood: Array
    """[shot]: of its detection events. It is −∞ if no errors were found that give them, and NaN if unknown."""

    def failed(self, obs: Array) -> Array:
        """[shot]: whether it answered, and wrongly."""
        return np.asarray((self.predictions != obs).any(axis=1) & ~self.discarded)


@dataclass(frozen=True)
class DecoderSpec:
    """A decoder, and once `with_model` has been called its model, in a form that travels to workers."""

    name: str
    build: Callable[..., Any] = field(compare=False, repr=False)
    """From a model to a function of packed detection events."""
    cost: int = _SLOW
    """Its time per shot, in units of the time of matching."""
    is_maximum_likelihood: bool = False
    """Such a decoder has a beam, gives probabilities, runs on threads, and is best with the model as it is."""
    foreign: Any = field(default=None, compare=False, repr=False)
    """Unless it is ours: the `sinter.Decoder`, or the name by which it is found. It may discard shots."""
    token: str = field(default="", repr=False)
    """Tells apart foreign decoders of one name, so that none gets what was compiled for another."""
    beam: int | None = None
    model: str = ""
    sums_every_shot: bool = True
    """If not, a maximum-likelihood decoder leaves the shots with a clear gap to matching, with no log-likelihood."""

    def for_predictions(self) -> DecoderSpec:
        """For work that needs nothing else of it."""
        return replace(self, sums_every_shot=False) if self.is_maximum_likelihood else self

    def with_model(self, dem: object) -> DecoderSpec:
        """It keeps the model's text."""
        return replace(self, model=str(dem))

    @property
    def compiled(self) -> CompiledDecoder:
        """Compiled decoders do not pickle, so each process builds its own, once."""
        return _compiled_once(self)

    def identity(self) -> tuple[object, ...]:
        """For resuming. It changes with any code that the decoder runs, apart from our own."""
        code = None if self.foreign is None else sinter_adapters.code_identity(self.foreign)
        return self, pymatching.__version__, code


_compiled_once = lru_cache(maxsize=_COMPILED_KEPT)(
    lambda spec: CompiledDecoder(spec, stim.DetectorErrorModel(spec.model))
)


class CompiledDecoder:
    """A decoder that is ready for one model's shots. Calling it gives the predictions alone.

    Attributes:
        is_exact: Whether it is the complete sum over errors.
    """

    def __init__(self, spec: DecoderSpec, dem: stim.DetectorErrorModel) -> None:
        self._spec = spec
        self._is_padded = not dem.num_detectors
        if self._is_padded:  # Rows of no bytes trouble every decoder, and a detector that never fires changes nothing.
            dem = dem + stim.DetectorErrorModel("detector D0")
        self._certain, unlikely = without_likely_errors(dem)
        self._unlikely = unlikely
        self._prediction_bytes = row_bytes(dem.num_observables)
        with reporting_failure(f"the decoder {spec.name} failed"):
            self._decode = spec.build(unlikely, spec.beam) if spec.is_maximum_likelihood else spec.build(unlikely)
        self.is_exact = spec.is_maximum_likelihood and self._decode.is_exact
        self.work: float = self._decode.work if spec.is_maximum_likelihood else _declared_work(spec, dem.num_detectors)

    @cached_property
    def clear_shots(self) -> ClearShots | None:
        """An exact sum is cheap enough without them."""
        return ClearShots.of(self._unlikely) if self._spec.is_maximum_likelihood and not self.is_exact else None

    def decode(self, dets: Array) -> Decoded:
        return self._decoded(dets, sums_every_shot=self._spec.sums_every_shot)

    def _decoded(self, dets: Array, *, sums_every_shot: bool) -> Decoded:
        unknown = np.full(len(dets), np.nan)
        none_discarded = np.zeros(len(dets), bool)
        if not len(dets):
            return Decoded(np.empty((0, self._prediction_bytes), np.uint8), none_discarded, unknown, unknown)
        dets = (np.zeros((len(dets), 1), np.uint8) if self._is_padded else dets) ^ self._certain.detectors
        if self._spec.is_maximum_likelihood:
            predictions, *probabilities = self._decode(dets) if sums_every_shot else self._summed_where_unclear(dets)
            return Decoded(predictions ^ self._certain.observables, none_discarded, *probabilities)
        predictions, discarded = np.split(self._checked_answer(dets), [self._prediction_bytes], axis=1)
        return Decoded(predictions ^ self._certain.observables, np.asarray(discarded.any(axis=1)), unknown, unknown)

    def _summed_where_unclear(self, dets: Array) -> Likeliest:
        if self.clear_shots is None:
            return cast(Likeliest, self._decode(dets))
        predictions, is_clear = self.clear_shots(dets)
        found = Likeliest(predictions, np.full(len(dets), math.exp(-CLEAR_GAP)), np.full(len(dets), np.nan))
        if not is_clear.all():
            for column, values in zip(found, self._decode(dets[~is_clear]), strict=True):
                column[~is_clear] = values
        return found

    def warm_up(self, dets: Array) -> None:
        """Tables are built on first use, which is no part of a shot's time."""
        if self._spec.foreign is not None:
            return
        self._decoded(dets[:1], sums_every_shot=True)
        if not self._spec.sums_every_shot:  # The search for clear shots has tables of its own.
            self.decode(dets[:1])

    def stride_within(self, work: float, shots: int, detectors: int) -> int:
        """Decoding one shot in this many takes about that much work. Equal shots are decoded once."""
        return max(math.ceil(self.work * min(shots, 2**detectors) / work), 1)

    def _checked_answer(self, dets: Array) -> Array:
        """As in sinter, one more byte may say that a shot is to be discarded."""
        name = self._spec.name
        with reporting_failure(f"the decoder {name} failed"):  # So ends a shot that the model cannot explain.
            answer = np.asarray(self._decode(dets))
        size = self._prediction_bytes
        if answer.shape not in ((len(dets), size), (len(dets), size + 1)):
            found = f"the decoder {name} gave predictions of shape {answer.shape}"
            raise InputError(f"{found}, not {(len(dets), size)} packed bytes.")
        if answer.size and answer.dtype.kind not in "biu":
            raise InputError(f"the decoder {name} gave predictions of type {answer.dtype}, not packed bytes.")
        return answer.astype(np.uint8, copy=False)

    def __call__(self, dets: Array) -> Array:
        return self._decoded(dets, sums_every_shot=False).predictions


def _declared_work(spec: DecoderSpec, detectors: int) -> float:
    return _MATCHING_WORK * spec.cost * detectors


def shots_per_chunk(specs: Iterable[DecoderSpec], detectors: int) -> int:
    """For chunks that each of these decoders is to decode."""
    listed = list(specs)
    work = sum(spec.compiled.work if spec.is_maximum_likelihood else _declared_work(spec, detectors) for spec in listed)
    fewest = WORD_SHOTS if any(spec.is_maximum_likelihood for spec in listed) else _FEWEST_GUESSED_SHOTS
    return min(max(int(_CHUNK_WORK / max(work, 1)) // WORD_SHOTS * WORD_SHOTS, fewest), chunk_shots(detectors))


def _matcher(name: str, *, correlated: bool) -> DecoderSpec:
    return DecoderSpec(name, partial(compile_matching, name, correlated=correlated), cost=1)


BEST = DecoderSpec("best", MaximumLikelihoodDecoder, is_maximum_likelihood=True)
CORRELATED = _matcher("correlated", correlated=True)
OUR_DECODERS = {
    spec.name: spec
    for spec in (
        _matcher("pymatching", correlated=False),
        CORRELATED,
        _matcher("pymatching-correlated", correlated=True),
        DecoderSpec("belief", BeliefMatching),
        BEST,
    )
}


def specs_of(decoders: DecoderLike | Iterable[DecoderLike], beam: int | None = None) -> list[DecoderSpec]:
    """Each decoder that these stand for, once. Those that have a beam get this one."""
    is_one = isinstance(decoders, str | Mapping) or not isinstance(decoders, Iterable)
    by_name: dict[str, DecoderSpec] = {}
    for decoder in [decoders] if is_one else decoders:
        for spec in _specs_of_one(decoder):
            if spec.foreign is not by_name.setdefault(spec.name, spec).foreign and not isinstance(decoder, str):
                raise InputError(f"two decoders are called {spec.name}. Give them in a dictionary, by other names.")
    if not by_name:
        raise InputError("no decoder was given.")
    if beam is not None and not any(spec.is_maximum_likelihood for spec in by_name.values()):
        raise InputError(f"only the decoder {BEST.name} has a beam.")
    return [replace(spec, beam=beam) if spec.is_maximum_likelihood else spec for spec in by_name.values()]


def spec_of(decoder: DecoderLike, beam: int | None = None) -> DecoderSpec:
    """For work that takes just one."""
    first, *others = specs = specs_of(decoder, beam)
    if others:
        raise InputError(f"{decoder} gives several decoders. Choose one: {listing(spec.name for spec in specs)}.")
    return first


def quickest_good_decoder(dem: stim.DetectorErrorModel) -> DecoderSpec:
    return CORRELATED if is_matchable(dem) else BEST


def compile_decoder(decoder: DecoderLike, dem: stim.DetectorErrorModel, beam: int | None = None) -> CompiledDecoder:
    """Only a decoder that has a beam heeds it."""
    return CompiledDecoder(replace(spec_of(decoder), beam=beam), dem)


def _specs_of_one(decoder: DecoderLike) -> list[DecoderSpec]:
    if isinstance(decoder, DecoderSpec):
        return [decoder]
    if isinstance(decoder, Mapping):
        return [replace(spec_of(each), name=str(name)) for name, each in decoder.items()]
    if not isinstance(decoder, str):
        if not sinter_adapters.is_decoder(decoder):
            raise InputError(f"a {type(decoder).__name__} is no decoder. Give a name, or a sinter.Decoder.")
        return [_foreign(type(decoder).__name__, decoder)]
    if ":" in decoder:  # A function may provide several, which are then named as `module:function:key`.
        provided = sinter_adapters.provided_decoders(decoder)
        names = [decoder] if len(provided) == 1 else [f"{decoder}:{key}" for key in provided]
        return [_foreign(name, name) for name in names]
    if decoder in OUR_DECODERS:
        return [OUR_DECODERS[decoder]]
    if decoder not in (sinters := sinter_adapters.built_in_decoders()):
        known = ", ".join(dict.fromkeys([*OUR_DECODERS, *sinters]))
        raise InputError(f"{decoder!r} is no decoder. Choose from {known}, or give module:function.")
    return [_foreign(decoder, decoder)]


def _foreign(name: str, source: Any) -> DecoderSpec:
    return DecoderSpec(name, partial(sinter_adapters.compile_sinter, source), foreign=source, token=uuid4().hex)
