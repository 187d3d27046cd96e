"""Puts off clearing up until a whole command has succeeded: `learn` writes its outputs long after its counts end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PUT_OFF: ContextVar[list[Callable[[], None]]] = ContextVar("put_off")


@contextmanager
def whole_command() -> Iterator[None]:
    """Whatever is handed to `on_success` within it is done at its end, unless it fails."""
    steps: list[Callable[[], None]] = []
    token = _PUT_OFF.set(steps)
    try:
        yield
    finally:
        _PUT_OFF.reset(token)
    for step in steps:
        step()


def on_success(step: Callable[[], None]) -> None:
    """Outside a command, the step is done at once."""
    if (steps := _PUT_OFF.get(None)) is None:
        step()
    else:
        steps.append(step)
