"""A row of an error budget."""

from typing import NamedTuple

from qec_insitu.errors import listing

SEPARATOR = "; "


class BudgetRow(NamedTuple):
    """One location, or a group of them that syndromes cannot tell apart, with the largest in the fit first."""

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
    """What its errors are made of: each Pauli on one qubit, two-qubit errors, misreadings and others."""
    first_at_least: float
    """The share of the row that its first location must have, however the rest is traded; 1 if it is alone."""

    @property
    def is_group(self) -> bool:
        return SEPARATOR in self.locations

    @property
    def first(self) -> str:
        return self.locations.split(SEPARATOR)[0]

    def short_name(self, most: int = 3) -> str:
        return listing(self.locations.split(SEPARATOR), most).replace(", ", " + ")
