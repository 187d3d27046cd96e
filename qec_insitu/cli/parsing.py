"""How the text of an option is read. Click adds the option's name to the message of a BadParameter."""

import math
from collections.abc import Callable, Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

import click

from qec_insitu import limits

_COUNT_LIMIT = 10**20
"""Beyond any 64-bit number. It stops text such as 1e999999 from being expanded into its digits."""


def numbers(text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number, or numbers separated by commas.") from None
    if any(map(math.isnan, values)):
        raise click.BadParameter(f"{text!r} is not a number.")
    return values


def number(text: str) -> float:
    """One number. Click passes an option's default through here too, which is not text."""
    values = numbers(str(text))
    if len(values) > 1:
        raise click.BadParameter(f"{text!r} is not one number.")
    return values[0]


def count(text: str) -> int:
    """A whole number, also in scientific notation.

    >>> count("1e6")
    1000000
    """
    try:
        value = Decimal(text)
        if abs(value) < _COUNT_LIMIT and value == int(value):
            return int(value)
    except InvalidOperation:
        pass
    raise click.BadParameter(f"{text!r} is not a whole number.")


def assignments(parse: Callable[[str], Any]) -> Callable[..., dict[str, Any]]:
    """Click's callback for a repeated NAME=VALUE option, whose values `parse` reads."""

    def by_name(_context: click.Context, _option: click.Parameter, texts: Iterable[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for text in texts:
            name, equals, value = (part.strip() for part in text.partition("="))
            if not equals:
                raise click.BadParameter(f"{text!r} is not NAME=VALUE.")
            if name in found:
                raise click.BadParameter(f"{name} is given twice.")
            try:
                found[name] = parse(value)
            except click.BadParameter as error:
                raise click.BadParameter(f"{name}: {error}") from None
        return found

    return by_name


def counts(text: str) -> list[int]:
    """Whole numbers, separated by commas."""
    return [count(part) for part in text.split(",")]


def number_or_fit(text: str) -> float | str:
    """A number, or the word "fit" for one that is to be estimated."""
    return "fit" if str(text).strip().lower() == "fit" else number(text)


def indices(text: str) -> list[int]:
    """Whole numbers and ranges, which leave out their ends as Python's do.

    >>> indices("0,3:6")
    [0, 3, 4, 5]
    """
    found: list[int] = []
    for part in text.split(","):
        first, colon, last = part.partition(":")
        span = range(count(first), count(last) if colon else count(first) + 1)
        if not 0 <= span.start < span.stop <= limits.DETECTORS.most:
            raise click.BadParameter(f"{part!r} is neither an index nor a range such as 8:16.")
        found += span
    return found
