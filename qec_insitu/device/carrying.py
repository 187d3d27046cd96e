"""Carries a model over to a circuit that differs only in its number of rounds."""

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import translation_keys
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.origin import Uncertainty
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.errors import InputError, warn


def carried_errors(
    errors: stim.DetectorErrorModel, uncertainty: Uncertainty | None, circuit: stim.Circuit, other: stim.Circuit
) -> tuple[stim.DetectorErrorModel, Uncertainty | None]:
    """Counterparts are mechanisms of one shape that standard noise makes equally likely, as the middle rounds' are."""
    here, there = (CircuitStructure(each.without_noise()) for each in (circuit, other))
    if not errors.num_errors:
        return errors, None
    known = Mechanisms.of(errors)
    if known.usually_firing().any():
        raise InputError("a model with errors that are likelier than not cannot be carried over.")
    by_set = {members: number for number, members in enumerate(known.sets)}
    counterpart = np.array([by_set.pop(members, -1) for members in here.mechanisms.sets])
    if by_set:
        warn(f"{len(by_set):,} mechanisms that the circuit's own operations cannot cause were not carried over.")

    keys, group = np.unique(translation_keys(here.mechanisms, here.layout), return_inverse=True)
    wanted = translation_keys(there.mechanisms, there.layout)
    _check_counterparts(np.isin(wanted, keys), here, there)
    new_group = np.searchsorted(keys, wanted)

    def carried(values: Array) -> Array:
        """From the known mechanisms to the new ones."""
        return np.asarray((np.bincount(group, np.append(values, 0)[counterpart]) / np.bincount(group))[new_group])

    attenuation = carried(known.given)
    written = there.mechanisms.error_list(attenuation)
    if uncertainty is None:
        return written.dem(), None
    relative = np.zeros(len(known) + 1)
    relative[known.owner] = uncertainty.relative_stderr
    by_mechanism = Uncertainty.of(attenuation, carried(known.given * relative[:-1]), new_group)
    return written.dem(), by_mechanism.taken(there.mechanisms.owners_of(written))


def _check_counterparts(is_known: Array, here: CircuitStructure, there: CircuitStructure) -> None:
    if not is_known.all():
        why = "It must have the same qubits, gates, basis and detector coordinates"
        if here.layout.patch == there.layout.patch:
            why = f"{here.layout.rounds} rounds may be too few to show what a middle round is like, or the gates differ"
        raise InputError(
            f"{(~is_known).sum():,} of the new circuit's {len(is_known):,} mechanisms have no counterpart. {why}."
        )
