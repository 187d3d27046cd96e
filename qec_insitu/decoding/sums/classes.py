"""What a sum says of some shots."""

from typing import NamedTuple

from qec_insitu.arrays import Array


class Likeliest(NamedTuple):
    flips: Array
    """[shot, observable]: the likeliest logical class."""
    failure_probability: Array
    """[shot]: the share of all the other classes. It is kept in place of its complement, which would round to 1."""
    log_likelihood: Array
    """[shot]: of its detection events. It is −∞ if no errors were found that give them."""
