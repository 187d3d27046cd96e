"""A row of an error budget."""

from typing import NamedTuple

from qec_insitu.errors import listing

SEPARATOR = "; "


class BudgetRow(NamedTuple):
    """One location, or a group of them that syndromes cannot tell apart."""

    locations: str
    kind: str
    errors_per_shot: float
    stderr: float
    share: float
    probability: float
    """Of an error each time that the operation runs; NaN for a group."""
    given: float
    """The same in the given circuit."""
    noise: str
    """What its errors are made of: Paulis on one qubit, and other channels by their instruction's name."""

    @property
    def is_group(self) -> bool:
        return SEPARATOR in self.locations

    def short_name(self, most: int = 3) -> str:
        return listing(self.locations.split(SEPARATOR), most).replace(", ", " + ")
