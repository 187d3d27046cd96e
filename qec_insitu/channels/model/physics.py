"""A channel as the rest of the package sees it: an array of physical terms, and the traits that select a method."""

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.model.channels import Channel, Term, terms_of
from qec_insitu.errors import InputError


def physics_of(channel: Channel, qubits: int) -> Array:
    """[qubit, Term], with a single row if the qubits are alike. A parameter that is not set is 0."""
    values = channel.values
    terms = terms_of(channel)
    qubits_differ = any(isinstance(value, tuple) for value in values.values())
    physics = np.zeros((qubits if qubits_differ else 1, len(Term)))
    for name, value in values.items():
        if isinstance(value, tuple) and len(value) != qubits:
            raise InputError(f"{name} has {len(value)} values for {qubits} qubits. Give one, or one for each.")
        physics[:, terms[name]] = value
    return physics


def rotation_axes(channel: Channel) -> list[int]:
    """The axes that the channel rotates about, with 0 for x."""
    return [term - Term.TURN_X for term in terms_of(channel).values() if term.is_rotation]


def is_timed(channel: Channel) -> bool:
    """Whether the channel depends on the round's length."""
    return not all(term.is_probability for term in terms_of(channel).values())


def has_pairs(channel: Channel) -> bool:
    """Whether neighbouring qubits may flip together."""
    return any(term.is_pair for term in terms_of(channel).values())


def has_only_flips(channel: Channel) -> bool:
    """Whether the channel is independent X errors and nothing else."""
    return set(terms_of(channel).values()) <= {Term.FLIP_X, Term.RATE_X, Term.TURN_X}


def is_like_bitflip(channel: Channel) -> bool:
    """Whether it is a rotation about x and a rate of X flips, by whatever names."""
    return set(terms_of(channel).values()) == {Term.TURN_X, Term.RATE_X}
