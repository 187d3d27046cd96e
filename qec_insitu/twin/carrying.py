"""Carries a model over to a circuit that differs only in its number of rounds."""

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.blueprint import Blueprint
from qec_insitu.dem.layout import translation_keys
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.errors import InputError, warn


def carried_errors(
    errors: stim.DetectorErrorModel, circuit: stim.Circuit, other: stim.Circuit
) -> stim.DetectorErrorModel:
    """Counterparts are mechanisms of one shape that standard noise makes equally likely, as the middle rounds' are."""
    here, there = (Blueprint(each.without_noise()) for each in (circuit, other))
    if not errors.num_errors:
        return errors
    known = Mechanisms.of(errors)
    if known.usually_firing().any():
        raise InputError("a model with errors that are likelier than not cannot be carried over.")
    by_set = dict(zip(known.sets, known.given.tolist(), strict=True))
    attenuation = np.array([by_set.pop(members, 0.0) for members in here.mechanisms.sets])
    if by_set:
        warn(f"{len(by_set):,} mechanisms that the circuit's own operations cannot cause were not carried over.")

    keys, group = np.unique(translation_keys(here.mechanisms, here.layout), return_inverse=True)
    wanted = translation_keys(there.mechanisms, there.layout)
    _check_counterparts(np.isin(wanted, keys), here, there)
    mean = np.bincount(group, attenuation) / np.bincount(group)
    return there.mechanisms.dem(mean[np.searchsorted(keys, wanted)])


def _check_counterparts(is_known: Array, here: Blueprint, there: Blueprint) -> None:
    if not is_known.all():
        why = "It must have the same qubits, gates, basis and detector coordinates"
        if here.layout.patch == there.layout.patch:
            why = f"{here.layout.rounds} rounds may be too few to show what a middle round is like, or the gates differ"
        raise InputError(
            f"{(~is_known).sum():,} of the new circuit's {len(is_known):,} mechanisms have no counterpart. {why}."
        )
