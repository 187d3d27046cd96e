"""What the library raises and warns with."""

import importlib
import operator
import re
import reprlib
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

QUOTED = 60
"""The most characters of a user's text that a message repeats."""
_GIST = 200
"""The same for another library's message."""
_MOST_ALIKE = 3
"""Up to this many warnings of one form are each given in full."""
_NUMBERS = re.compile(r"\d([\d,. ]|and \d+ more)*")
T = TypeVar("T")


class InsituError(Exception):
    """Work that could not be done. The message says why."""


class InputError(InsituError, ValueError):
    """Bad input. The message says what was found, where, and what to do."""


class InsituWarning(UserWarning):
    """A result stands, but there is something to know before trusting it."""


def warn(message: str) -> None:
    """Gives an `InsituWarning`, which points at the caller of the function that warns."""
    warnings.warn(message, InsituWarning, stacklevel=3)


@contextmanager
def gathering_warnings(names: Iterable[str]) -> Iterator[None]:
    """For work on many experiments. Warnings that differ only in one of these names and in numbers become one."""
    longest_first = sorted(names, key=len, reverse=True)
    if len(longest_first) <= _MOST_ALIKE:
        yield
        return
    try:
        with warnings.catch_warnings(record=True, action="always", category=InsituWarning) as caught:
            yield
    finally:
        alike: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for each in caught:
            if each.category is not InsituWarning:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
                continue
            message = str(each.message)
            name = next((name for name in longest_first if name in message), "")
            form = _NUMBERS.sub("", message.replace(name, "")) if name else message
            alike[form][message] = name
        for named in alike.values():
            first, *others = named
            if len(named) > _MOST_ALIKE:
                first, others = f"{first} The like holds for {listing(dict.fromkeys(map(named.get, others)), 3)}.", []
            for message in (first, *others):
                warn(message)


@contextmanager
def unmasking_interrupts() -> Iterator[None]:
    """Ctrl-C during a Numba kernel that returns arrays comes out as the cause of a SystemError. This raises it anew."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__
        while isinstance(cause, Exception):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def refusing_damage(complaint: str) -> Iterator[None]:
    """For reading a stored file. Damage can make a parser raise anything, so any error follows the complaint."""
    try:
        yield
    except InsituError:
        raise
    except Exception as error:
        reason = f"it lacks {gist(error)}" if type(error) is KeyError else gist(error)
        raise InputError(f"{complaint}: {reason}.") from None


@contextmanager
def naming_file(path: object) -> Iterator[None]:
    """For checks that take a file's values as arguments, and so do not know where those came from."""
    try:
        yield
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"in {path}, {error}") from None


def optional_module(name: str, *, extra: str, purpose: str) -> Any:
    """Imports a package that one of our extras installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InsituError(f'{purpose} needs {package}. In the clone, run: pip install ".[{extra}]"') from None


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as an integer of at least `least`. A float such as 1e6 will do."""
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {reprlib.repr(value)}.")
    return number


def either(**named: T | None) -> T:
    """The value of an argument that has two names, of which the first is preferred.

    >>> either(model=None, dem="learned.dem")
    'learned.dem'
    """
    given = [value for value in named.values() if value is not None]
    if len(given) != 1:
        raise InputError(f"give {' or '.join(named)}{', and not both' if given else ''}.")
    return given[0]


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short where there are many.

    >>> listing(range(5), most=3)
    '0, 1, 2 and 2 more'
    """
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    left_out = len(words) - most
    return f"{shown} and {left_out:,} more" if left_out > 0 else shown


def gist(error: BaseException) -> str:
    """The first line of another library's error, short enough for one of our messages."""
    message = str(error).strip() or type(error).__name__
    first_line = message.splitlines()[0]
    return first_line[:_GIST].rstrip(".")
