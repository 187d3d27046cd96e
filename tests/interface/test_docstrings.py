"""Everything public says what it takes and what it gives back."""

import inspect
import re

import pytest

from tests.interface import describe


def section(text, title):
    """The indented lines under a heading such as "Args:"."""
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)*)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def undocumented(function, text):
    """What the text leaves unsaid about the function."""
    signature = inspect.signature(function)
    described = set(re.findall(r"^    \**(\w+):", section(text, "Args"), re.MULTILINE))
    arguments = [name for name in signature.parameters if name not in ("self", "cls")]
    missing = [name for name in arguments if name not in described]
    if not arguments or inspect.isclass(function):
        return missing  # The first line says what it gives.
    gives_something = signature.return_annotation not in (None, "None", signature.empty)
    if gives_something and not (section(text, "Returns") or section(text, "Yields")):
        missing.append("the result")
    return missing


def public_callables():
    for name, thing in describe.public_objects().items():
        if inspect.isfunction(thing) or (inspect.isclass(thing) and describe.is_constructed_by_users(thing)):
            yield pytest.param(thing, id=name)
        if inspect.isclass(thing):
            for member in describe.members_of(thing):
                method = getattr(thing, member, None)
                if inspect.isroutine(method) and callable(method):
                    yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("thing", list(public_callables()))
def test_arguments_and_results_are_documented(thing):
    text = inspect.getdoc(thing)
    assert text
    assert undocumented(thing, text) == []


def test_a_gap_is_noticed():
    def double(value: float, times: int = 1) -> float:
        """Doubles a value.

        Args:
            value: Any number.
        """

    assert undocumented(double, inspect.getdoc(double)) == ["times", "the result"]
