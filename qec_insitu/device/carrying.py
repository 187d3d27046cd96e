"""Carries a model over to a circuit that differs only in its number of rounds."""

import numpy as np
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.layout import translation_keys
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.operations import CircuitOperations
from qec_insitu.dem.origin import Uncertainty
from qec_insitu.dem.structure import CircuitStructure
from qec_insitu.device.gates.assignment import rates_behind, rates_for
from qec_insitu.errors import InputError, listing, warn


def carried_errors(
    errors: stim.DetectorErrorModel,
    uncertainty: Uncertainty | None,
    circuit: stim.Circuit,
    other: stim.Circuit,
    shots: int | None,
) -> tuple[stim.DetectorErrorModel, Uncertainty | None]:
    """Counterparts are mechanisms of one shape that standard noise makes equally likely, as the middle rounds' are.

    A mechanism that has none, as when the model had too few rounds, gets what the rates of the operations give it.
    """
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
    is_new = ~np.isin(wanted, keys)
    new_group = np.searchsorted(keys, wanted) % len(keys)

    def carried(values: Array) -> Array:
        """From the known mechanisms to the new ones."""
        return np.asarray((np.bincount(group, np.append(values, 0)[counterpart]) / np.bincount(group))[new_group])

    relative = np.zeros(len(known) + 1)
    relative[known.owner] = 0 if uncertainty is None else uncertainty.relative_stderr
    attenuation, stderr = carried(known.given), carried(known.given * relative[:-1])
    if is_new.any():
        attenuation[is_new], stderr[is_new] = _from_operations(
            known, circuit, other, there.mechanisms.detectors[is_new], shots
        )
        new_group[is_new] = len(keys)
    written = there.mechanisms.error_list(attenuation)
    if not stderr.any():
        return written.dem(), None
    return written.dem(), Uncertainty.of(attenuation, stderr, new_group).taken(there.mechanisms.owners_of(written))


def _from_operations(
    known: Mechanisms, circuit: stim.Circuit, other: stim.Circuit, mechanisms: Array, shots: int | None
) -> tuple[Array, Array]:
    """The attenuations of these mechanisms of the other circuit, and their standard errors."""
    old, new = CircuitOperations.of(circuit), CircuitOperations.of(other)
    if unseen := sorted({each.operation for each in new.components} - {each.operation for each in old.components}):
        raise InputError(
            f"{len(unseen):,} of the new circuit's operations have no counterpart: {listing(unseen, 4)}. A twin needs "
            "the same qubits and gates. A gate model, from `characterize`, can be put on any circuit."
        )
    rates, _ = rates_for(rates_behind(known, circuit.without_noise(), shots).rates, new.components)
    design = new.design(mechanisms) * rates.attenuation
    warn(f"{len(mechanisms):,} of the new circuit's mechanisms are new, and follow from the rates of its operations.")
    return design.sum(axis=1), np.sqrt(np.mean((design @ rates.draws.T) ** 2, axis=1))
