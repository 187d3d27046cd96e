"""sinter's decoders, and any sinter decoder that a module provides, as functions of packed shots."""

import importlib
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.decoding.graph import Graph
from qec_insitu.errors import InputError, gist

_MATCHERS = ("fusion_blossom",)
"""Beside PyMatching, the built-in ones that would drop a hyperedge without a word."""


def built_in_decoders() -> Mapping[str, Any]:
    import sinter

    return dict(sinter.BUILT_IN_DECODERS)


def provided_decoders(name: str) -> Mapping[str, Any]:
    """What `module:function` gives, by key; or with `module:function:key`, that one."""
    module, _, rest = name.partition(":")
    function, _, key = rest.partition(":")
    here = str(Path.cwd())
    sys.path.append(here)  # A command's own path does not hold the folder that it runs in.
    try:
        with redirect_stdout(sys.stderr):
            made = getattr(importlib.import_module(module), function)()
    except Exception as error:
        raise InputError(f"the decoder {name} cannot be loaded: {type(error).__name__}: {gist(error)}.") from error
    finally:
        sys.path.remove(here)
    by_key = made if isinstance(made, Mapping) else {key: made}
    chosen = {own: decoder for own, decoder in by_key.items() if key in ("", own)}
    if not chosen or not all(map(_is_decoder, chosen.values())):
        raise InputError(f"{name} must give a sinter.Decoder or a dictionary of them, and gives {str(made)[:100]}.")
    return chosen


def _is_decoder(thing: object) -> bool:
    return hasattr(thing, "compile_decoder_for_dem") or hasattr(thing, "decode_via_files")


def compile_sinter(name: str, dem: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    (decoder,) = provided_decoders(name).values() if ":" in name else [built_in_decoders()[name]]
    if name in _MATCHERS or "pymatching" in type(decoder).__name__.lower():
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
