"""sinter's decoders, and any sinter decoder that a module provides, as functions of packed shots."""

import hashlib
import importlib
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.decoding.matching import graphlike_errors
from qec_insitu.errors import InputError, gist
from qec_insitu.sources import CodeDigests

_MATCHERS = ("pymatching", "fusionblossom")
"""In the names of the classes of decoders that would drop a hyperedge without a word."""

_FOREIGN_CODE = threading.RLock()


def built_in_decoders() -> Mapping[str, Any]:
    import sinter

    return dict(sinter.BUILT_IN_DECODERS)


@contextmanager
def _running_foreign_code() -> Iterator[None]:
    """sinter gives each decoder a process, so it may keep state anywhere: one thread at a time may run any of them.

    What they print goes to standard error, since standard output is the result's alone.
    """
    with _FOREIGN_CODE, redirect_stdout(sys.stderr):
        yield


@contextmanager
def reporting_failure(complaint: str) -> Iterator[None]:
    """A decoder may raise anything: a script exits, and a panic in Rust is no `Exception`."""
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:
        raise InputError(f"{complaint}: {type(error).__name__}: {gist(error)}.") from error


@contextmanager
def _loading(name: str) -> Iterator[None]:
    here = str(Path.cwd())
    with _running_foreign_code(), reporting_failure(f"the decoder {name} cannot be loaded"):
        sys.path.append(here)  # A command's own path does not hold the folder that it runs in.
        try:
            yield
        finally:
            del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]  # An earlier entry for it is the user's.


def _provider_of(name: str) -> Callable[[], Any]:
    """The function of `module:function`."""
    module, function, *_ = name.split(":")
    with _loading(name):
        return getattr(importlib.import_module(module), function)


def code_identity(source: Any) -> list[str]:
    """Changes with the code of a decoder, or with the state of one that is given as an object."""
    decoder = _decoder_of(source)
    if isinstance(source, str):
        modules, state = [type(decoder).__module__, source.partition(":")[0]] if ":" in source else ["sinter"], ""
    else:
        modules, state = [type(decoder).__module__], uuid4().hex  # What cannot be told from another is never resumed.
        with suppress(Exception):
            if hasattr(sys.modules[modules[0]], "__file__"):
                state = hashlib.sha256(pickle.dumps(decoder)).hexdigest()
    digests = CodeDigests()
    return [state, *(digests.digest(sys.modules[module]) for module in modules if module in sys.modules)]


def provided_decoders(name: str) -> Mapping[str, Any]:
    """What `module:function` gives, by key; or with `module:function:key`, that one."""
    key = ":".join(name.split(":")[2:])
    with _loading(name):
        made = _provider_of(name)()
    by_key = made if isinstance(made, Mapping) else {key: made}
    chosen = {own: decoder for own, decoder in by_key.items() if key in ("", own)}
    if not chosen or not all(map(is_decoder, chosen.values())):
        raise InputError(f"{name} must give a sinter.Decoder or a dictionary of them, and gives {str(made)[:100]}.")
    return chosen


def is_decoder(thing: object) -> bool:
    return hasattr(thing, "compile_decoder_for_dem") or hasattr(thing, "decode_via_files")


def _decoder_of(source: Any) -> Any:
    if not isinstance(source, str):
        return source
    (decoder,) = provided_decoders(source).values() if ":" in source else [built_in_decoders()[source]]
    return decoder


def compile_sinter(source: Any, dem: stim.DetectorErrorModel) -> Callable[[Array], Array]:
    """From a decoder or its name. Any number of threads may call what it gives."""
    decoder = _decoder_of(source)
    name = source if isinstance(source, str) else type(decoder).__name__
    if any(matcher in type(decoder).__name__.lower() for matcher in _MATCHERS):
        dem = graphlike_errors(dem, name).dem()
    try:
        with _running_foreign_code():
            compiled = decoder.compile_decoder_for_dem(dem=dem)
    except (NotImplementedError, AttributeError):
        compiled = None

    def decode(dets: Array) -> Array:
        with _running_foreign_code():
            if compiled is None:
                return _decode_by_files(decoder, dem, dets)
            # A copy, since the decoder may use its array again.
            return np.array(compiled.decode_shots_bit_packed(bit_packed_detection_event_data=dets))

    return decode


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
