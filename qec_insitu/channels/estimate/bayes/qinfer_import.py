"""Imports QInfer, which is AGPL and optional, so that no other module does.

QInfer 1.0 uses names that NumPy and SciPy have since removed. It gets them back, and no other code sees them.
"""

import types
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg

from qec_insitu.arrays import Array
from qec_insitu.errors import InputError


def _import_qinfer() -> Any:
    try:
        with _lending_cumtrapz(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of each optional package of its own.
            import qinfer
    except ImportError:
        raise InputError(
            'this needs QInfer, an extra. In a clone of qec-insitu, run: pip install ".[qinfer]"'
        ) from None
    old_numpy = _with_names(np, int=int, float=float, trapz=np.trapezoid)
    qinfer.domains.np = old_numpy
    qinfer.distributions.np = old_numpy
    qinfer.resamplers.la = _with_names(scipy.linalg, sqrtm=_old_sqrtm)
    return qinfer


@contextmanager
def _lending_cumtrapz() -> Iterator[None]:
    """QInfer imports it by name, so SciPy itself must have it for that moment."""
    was_missing = not hasattr(scipy.integrate, "cumtrapz")
    vars(scipy.integrate).setdefault("cumtrapz", scipy.integrate.cumulative_trapezoid)
    try:
        yield
    finally:
        if was_missing:
            del vars(scipy.integrate)["cumtrapz"]


def _with_names(module: types.ModuleType, **extras: Any) -> types.ModuleType:
    """A view of a module with some names added."""
    view = types.ModuleType(module.__name__)
    vars(view).update(extras, __getattr__=lambda name: getattr(module, name))
    return view


def _old_sqrtm(covariance: Array, disp: bool) -> tuple[Array, float]:
    """The square root and its error, as QInfer expects of `sqrtm`. It stays real for a singular matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T, 0.0


qinfer = _import_qinfer()
FiniteOutcomeModel: Any = qinfer.FiniteOutcomeModel
Distribution: Any = qinfer.Distribution


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """QInfer draws from NumPy's global state. This lends it a seeded one, and gives the user's back."""
    state = np.random.get_state()
    np.random.seed(seed % 2**32)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qinfer.ApproximationWarning)
            yield
    finally:
        np.random.set_state(state)
