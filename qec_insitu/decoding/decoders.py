"""Decoders by name: our own, sinter's, and any sinter decoder that a module provides."""

import importlib
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pymatching
import stim

from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import row_bytes
from qec_insitu.decoding.best import compile_best
from qec_insitu.decoding.graph import Graph
from qec_insitu.errors import InputError, gist, listing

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
_SINTER_MATCHERS = ("fusion_blossom",)


def decoder_names(name: str) -> list[str]:
    """The decoders that a name stands for. A function may provide several, as `module:function:key`."""
    if name in DECODERS:
        return [name]
    found = _sinter_decoders(name)
    return [name] if len(found) == 1 else [f"{name}:{key}" for key in found]


def _sinter_decoders(name: str) -> Mapping[str, Any]:
    import sinter

    if ":" not in name:
        if name not in sinter.BUILT_IN_DECODERS:
            known = dict.fromkeys([*DECODERS, *sinter.BUILT_IN_DECODERS])
            raise InputError(f"{name!r} is no decoder. Choose from {', '.join(known)}, or give module:function.")
        return {name: sinter.BUILT_IN_DECODERS[name]}
    module, function, key = [*name.split(":", 2), ""][:3]
    sys.path.append(here := str(Path.cwd()))  # A command's own path does not hold the folder that it runs in.
    try:
        with redirect_stdout(sys.stderr):
            made = getattr(importlib.import_module(module), function)()
    except Exception as error:
        raise InputError(f"the decoder {name} cannot be loaded: {type(error).__name__}: {gist(error)}.") from error
    finally:
        sys.path.remove(here)
    found = {k: v for k, v in (made if isinstance(made, Mapping) else {key: made}).items() if key in ("", k)}
    if not found or not all(
        hasattr(v, "compile_decoder_for_dem") or hasattr(v, "decode_via_files") for v in found.values()
    ):
        raise InputError(
            f"{name} must give a sinter.Decoder or a dictionary of them, and gives {listing([made])[:100]}."
        )
    return found


def compile_decoder(name: str, dem: stim.DetectorErrorModel) -> Decode:
    def guarded(step: Callable[[], Any]) -> Any:
        try:
            with redirect_stdout(sys.stderr):  # Standard output is the result's alone.
                return step()
        except InputError:
            raise
        except Exception as error:  # It may be anyone's code, and a model that cannot explain a shot ends here too.
            raise InputError(f"the decoder {name} failed: {gist(error)}.") from error

    inner = guarded(lambda: DECODERS[name](dem) if name in DECODERS else _compile_sinter(name, dem))

    def decode(dets: Array) -> Array:
        predictions = np.asarray(guarded(lambda: inner(dets)))
        shape = (len(dets), row_bytes(dem.num_observables))
        if predictions.shape != shape:
            raise InputError(
                f"the decoder {name} gave predictions of shape {predictions.shape}, not {shape} packed bytes."
            )
        return predictions

    return decode


@lru_cache(maxsize=16)
def compiled_from_text(name: str, dem: str) -> Decode:
    """For workers: decoders do not pickle, so each builds its own from the model's text, once."""
    return compile_decoder(name, stim.DetectorErrorModel(dem))


def _compile_sinter(name: str, dem: stim.DetectorErrorModel) -> Decode:
    (decoder,) = _sinter_decoders(name).values()
    if name in _SINTER_MATCHERS or "pymatching" in type(decoder).__name__.lower():
        dem = Graph(dem, name).dem()
    try:
        compiled = decoder.compile_decoder_for_dem(dem=dem)
    except (NotImplementedError, AttributeError):
        return partial(_decode_by_files, decoder, dem)
    return lambda dets: compiled.decode_shots_bit_packed(bit_packed_detection_event_data=dets)


def _decode_by_files(decoder: Any, dem: stim.DetectorErrorModel, dets: Array) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        model, shots, predictions = (Path(folder, name) for name in ("model.dem", "dets.b8", "predictions.b8"))
        dem.to_file(model)
        dets.tofile(shots)
        decoder.decode_via_files(
            num_shots=len(dets),
            num_dets=dem.num_detectors,
            num_obs=dem.num_observables,
            dem_path=model,
            dets_b8_in_path=shots,
            obs_predictions_b8_out_path=predictions,
            tmp_dir=Path(folder),
        )
        return np.fromfile(predictions, np.uint8).reshape(len(dets), -1)
