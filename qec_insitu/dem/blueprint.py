"""A circuit's mechanisms and layout, worked out once and only when they are needed."""

from functools import cached_property

import stim

from qec_insitu.dem.layout import Layout, layout_of
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.stim_files import Structure


class Blueprint:
    def __init__(self, structure: Structure, rounds: int | None = None) -> None:
        """`rounds` overrides the number that the structure shows."""
        self.structure = structure.copy()  # Stim's objects can be changed in place.
        self.rounds = rounds

    @cached_property
    def mechanisms(self) -> Mechanisms:
        return Mechanisms.of(self.structure)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.mechanisms, self.structure, self.rounds)

    @property
    def given_model(self) -> stim.DetectorErrorModel:
        """A model as it is, or a circuit's model in the form that learned ones have."""
        if isinstance(self.structure, stim.DetectorErrorModel):
            return self.structure
        return self.mechanisms.dem(self.mechanisms.given)
