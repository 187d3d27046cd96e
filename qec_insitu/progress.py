"""Progress bars, which a terminal shows once work proves long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

Advance: TypeAlias = Callable[[int], None]

_QUIET_SECONDS = 1.0
"""Work that is done sooner shows no bar."""
_REDRAW_SECONDS = 0.1
"""Drawing takes a millisecond, which is as long as some steps do."""


class _Display:
    """Holds the bar of some work, and those of any work within it."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._bars: Any = None

    @property
    def bars(self) -> Any:
        """They are drawn only when told to: a thread of their own would rule out forking."""
        if self._bars is None:
            from rich.console import Console
            from rich.progress import Progress

            columns: Any = (*Progress.get_default_columns(), "{task.fields[pace]}")
            self._bars = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
            self._stack.enter_context(self._bars)
        return self._bars


class _Fit(NamedTuple):
    display: _Display
    advance: Advance


_fit: ContextVar[_Fit | None] = ContextVar("fit", default=None)


@contextmanager
def progress(label: str, total: int, unit: str = "shots") -> Iterator[Advance]:
    """Gives a function to call with each amount done."""
    fit = _fit.get()
    with ExitStack() as stack:
        yield _bar(fit.display if fit else _Display(stack), stack, label, total, unit)


@contextmanager
def fitting(label: str) -> Iterator[None]:
    """A bar that each `count_evaluation` within it moves. It has no total, since a fit's length is not known."""
    with ExitStack() as stack:
        display = _Display(stack)
        stack.callback(_fit.reset, _fit.set(_Fit(display, _bar(display, stack, label, None, "evaluations"))))
        yield


def count_evaluation() -> None:
    if fit := _fit.get():
        fit.advance(1)


def _bar(display: _Display, stack: ExitStack, label: str, total: int | None, unit: str) -> Advance:
    started = time.monotonic()
    next_drawing = started + _QUIET_SECONDS
    done = 0
    task = None

    def advance(amount: int) -> None:
        nonlocal done, task, next_drawing
        done += amount
        now = time.monotonic()
        if now <= next_drawing or sys.stderr is None or not sys.stderr.isatty():
            return
        next_drawing = now + _REDRAW_SECONDS
        if task is None:
            task = display.bars.add_task(label, total=total, pace="")
            stack.callback(display.bars.remove_task, task)
        elapsed = now - started
        pace = f"{done:,} {unit} in {elapsed:.0f} s" if total is None else f"left, {done / elapsed:,.0f} {unit}/s"
        display.bars.update(task, completed=done, pace=pace, refresh=True)

    return advance
