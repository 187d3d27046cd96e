"""`qec-insitu steer`: steering the gates of a simulated device."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output, parsing
from qec_insitu.cli.help import examples


def _count(name: str, default: int, text: str) -> options.Decorator:
    return click.option(name, type=parsing.count, default=default, show_default=True, metavar="N", help=text)


def _number(name: str, default: float, text: str) -> options.Decorator:
    return click.option(name, type=parsing.number, default=default, show_default=True, metavar="X", help=text)


@click.command("steer", epilog=examples("steer --drift sine --epochs 100 --report steering.html"))
@options.path("--circuit", "Any circuit with detectors.  [default: six rounds of a surface-code memory]")
@click.option("--distance", type=parsing.count, metavar="D", help="Of that memory.  [default: 3]")
@_count("--each", 3, "Controls on each gate, measurement and reset.")
@click.option(
    "--drift", type=click.Choice(["walk", "sine", "none"]), default="walk", show_default=True, help="Of the optima."
)
@_number("--speed", 1.0, "A factor on the drift's pace.")
@_number("--offset", 0.0, "How far off the controls start. At 1, that doubles each gate's error.")
@_count("--epochs", 200, "Rounds of asking and telling.")
@_count("--settings", 40, "In each epoch.")
@_count("--shots", 500, "Of each setting.")
@_number("--budget", 0.2, "The most detection events that exploring may add, as a share of all.")
@options.path("--out", "Write the excess of each epoch.", "F.csv")
@options.path("--state", "Write the steering's last state.", "F.npz")
@options.together(options.seed, options.report, options.as_json)
def command(
    circuit: str | None, out: str | None, state: str | None, report: str | None, as_json: bool, **more: Any
) -> None:
    """Keep the drifting gates of a simulated device calibrated.

    It prints the excess detection events, with steering and without. A real device is steered from Python, by
    qec_insitu.Steering.
    """
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    check_outputs([out, state, report], [circuit])
    run = qi.steer(circuit, **more)
    if out is not None:
        write_frame(out, run.to_frame())
    if state is not None:
        run.steering.save(state)
    output.show(run, as_json=as_json, report=report)
