"""The command line: a thin file a command. Heavy libraries load only when a command runs."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import click

from qec_insitu import __version__
from qec_insitu.cli import (
    annotate,
    apply,
    bench,
    changes,
    characterize,
    circuit,
    compare,
    control,
    decode,
    demo,
    fit,
    forecast,
    learn,
    paper,
    plan,
    predict,
    probs,
    sample,
    steer,
    validate,
)
from qec_insitu.cli.help import JobsGroup
from qec_insitu.cli.output import complain
from qec_insitu.errors import InsituError, InsituWarning, unmasking_interrupts
from qec_insitu.files.outputs import whole_command

_JOBS = {
    "Try it": (demo, paper),
    "Learn a device's noise from its shots": (annotate, learn, validate),
    "Learn the noise of each gate": (characterize, changes, apply),
    "Decode with what was learned": (bench, decode),
    "Predict logical errors, of larger codes too": (predict, forecast),
    "Keep the gates calibrated": (steer,),
    "Estimate a channel from records, and cancel it": (plan, fit, compare, control),
    "Simulate": (circuit, sample, probs),
}

_FAILED = 2
"""The exit status of work that could not be done. 1 is for a validation that disagrees."""
# A shell reports an end by a signal as 128 plus its number. SIGPIPE is 13, and has no name on Windows.
_INTERRUPTED = 128 + signal.SIGINT
_PIPE_CLOSED = 128 + 13

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
"""Imports make many lasting objects, and collecting among them would only slow a short command."""


@click.group(
    cls=JobsGroup,
    jobs={job: [module.command for module in modules] for job, modules in _JOBS.items()},
    epilog="`qec-insitu COMMAND --help` gives a command's flags, and an example.",
    context_settings={
        "help_option_names": ["-h", "--help"],
        "token_normalize_func": lambda name: name.replace("-", "_"),
        "max_content_width": 120,
    },
)
@click.version_option(__version__, prog_name="qec-insitu")
def group() -> None:
    """Learn a quantum device's noise from the syndromes that error correction already produces."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, by default the process's own, and gives its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with (
            unmasking_interrupts(),
            whole_command(),
            _printed_warnings() as said,
            group.make_context("qec-insitu", words, obj=said) as context,
        ):
            group.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as end:
        return end.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        return _fail(error.format_message())
    except InsituError as error:
        return _fail(error)
    except KeyboardInterrupt:
        complain("interrupted. The same command resumes a long sample, learn, decode or bench that has an output.")
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except OSError as error:
        if error.filename is None:
            _discard_output()
        return _fail(f"{error.filename or 'output'}: {error.strerror or error}.")
    except MemoryError:
        return _fail("there is not enough memory for this.")
    return 0


@contextmanager
def _printed_warnings() -> Iterator[list[str]]:
    """Prints each of our warnings once, and no other library's. Gives the list of those printed, which grows."""
    said: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if str(message) not in said and issubclass(category, InsituWarning):
            said.append(str(message))
            complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InsituWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield said


def _fail(message: object) -> int:
    complain(f"error: {message}")
    return _FAILED


def _discard_output() -> None:
    """Python flushes standard output as it exits, which would fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main() -> NoReturn:
    """The `qec-insitu` program."""
    # Our own workers use the cores. Threads within each small matrix product would only get in their way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    status = run()
    gc.freeze()  # Spares the collection that Python makes as it exits.
    sys.exit(status)
