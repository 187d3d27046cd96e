"""Progress bars, which a terminal shows once work proves long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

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
        # Asked before any bar: Rich then replaces stderr, in older releases with what claims to be no terminal.
        self.is_terminal = sys.stderr is not None and sys.stderr.isatty()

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


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_advance_fit: ContextVar[Advance | None] = ContextVar("advance_fit", default=None)


@contextmanager
def progress(label: str, total: int | None, unit: str = "shots") -> Iterator[Advance]:
    """Gives a function to call with each amount done. The total is None if it is not known."""
    with ExitStack() as stack:
        yield _bar(_display.get() or _Display(stack), stack, label, total, unit)


@contextmanager
def outer_progress(label: str, total: int | None, unit: str) -> Iterator[Advance]:
    """The same, with the bars of the work within it below its own. It must not be held across a generator's yield."""
    with ExitStack() as stack:
        stack.callback(_display.reset, _display.set(_display.get() or _Display(stack)))
        yield stack.enter_context(progress(label, total, unit))


@contextmanager
def fitting(label: str) -> Iterator[None]:
    """A bar that each `count_evaluation` within it moves."""
    with outer_progress(label, None, "evaluations") as advance, ExitStack() as stack:
        stack.callback(_advance_fit.reset, _advance_fit.set(advance))
        yield


def count_evaluation() -> None:
    if advance := _advance_fit.get():
        advance(1)


def _bar(display: _Display, stack: ExitStack, label: str, total: int | None, unit: str) -> Advance:
    started = time.monotonic()
    next_drawing = started + _QUIET_SECONDS
    done = 0
    task = None

    def advance(amount: int) -> None:
        nonlocal done, task, next_drawing
        done += amount
        now = time.monotonic()
        if now <= next_drawing or not display.is_terminal:
            return
        next_drawing = now + _REDRAW_SECONDS
        if task is None:
            task = display.bars.add_task(label, total=total, pace="")
            stack.callback(display.bars.remove_task, task)
        elapsed = now - started
        pace = f"{done:,} {unit} in {elapsed:.0f} s" if total is None else f"left, {_pace(done / elapsed)} {unit}/s"
        display.bars.update(task, completed=done, pace=pace, refresh=True)

    return advance


def _pace(per_second: float) -> str:
    return f"{per_second:,.0f}" if per_second >= 10 else f"{per_second:.2g}"
