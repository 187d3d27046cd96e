"""A circuit's mechanisms and layout, worked out once and only when they are needed."""

import reprlib
from functools import cached_property

import stim

from qec_insitu.dem.layout import Layout, layout_of
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import Structure
from qec_insitu.errors import InputError, whole


class CircuitStructure:
    def __init__(self, source: Structure, rounds: int | None = None) -> None:
        """`source` is a circuit or its model. `rounds` overrides the number that it shows."""
        self.source = source.copy()  # Stim's objects can be changed in place.
        self.rounds = None if rounds is None else _checked_rounds(rounds, source)

    @cached_property
    def mechanisms(self) -> Mechanisms:
        return Mechanisms.of(self.source)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.mechanisms, self.source, self.rounds)

    @property
    def given_model(self) -> stim.DetectorErrorModel:
        """A model as it is, or a circuit's model in the form that learned ones have."""
        if isinstance(self.source, stim.DetectorErrorModel):
            return self.source
        return self.mechanisms.dem(self.mechanisms.given)


def _checked_rounds(rounds: int, structure: Structure) -> int:
    """Each round has a measurement or a detector of its own, which bounds the arrays that have an entry for each."""
    count = whole("rounds", rounds)
    if isinstance(structure, stim.Circuit) and count > max(structure.num_measurements, structure.num_detectors):
        raise InputError(
            f"a circuit of {structure.num_measurements:,} measurements cannot have {reprlib.repr(count)} rounds. "
            "For a longer memory, give its circuit."
        )
    return count
