"""`qec-insitu plan`: round lengths, settings and code sizes."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError


@click.command(
    "plan", epilog=examples("plan --code repetition:3 --channel bitflip\n--set omega=1 --set gamma=0.01 --risk 0.05")
)
@options.together(options.code(), options.channel(required=True), options.values)
@click.option(
    "--risk", type=parsing.number, default=0.05, show_default=True, help="Of an uncorrectable error in a round."
)
@click.option("--tau", type=parsing.number, help="The round length at which to size codes.  [default: the longest]")
@options.path("--out", "Write the settings that identify the channel, for sample --controls.", "F.csv")
@click.option(
    "--qubits", type=parsing.count, metavar="N", help="Find the best surface code within N qubits, ancillas included."
)
@click.option(
    "--rounds", type=parsing.count, default=5, show_default=True, metavar="R", help="Of each surface code's memory."
)
@click.option("--noise", type=parsing.number, default=0.0, metavar="P", help="On each surface code's gates.")
@click.option(
    "--shots",
    type=parsing.count,
    default=200_000,
    show_default=True,
    metavar="N",
    help="The most for each surface code.",
)
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    code: str | None,
    channel: str,
    values: dict[str, Any],
    risk: float,
    tau: float | None,
    out: str | None,
    qubits: int | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **surface: Any,
) -> None:
    """Find the longest round and smallest code for a risk, or the best surface code."""
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    check_outputs([out, report])
    chosen = inputs.channel_of(channel, values)
    result: qi.SurfacePlan | qi.Plan
    if qubits is not None and code in (None, "surface"):
        inputs.refuse("with --qubits, which seeks the least logical error", "risk")
        executor = inputs.workers_of(workers, scheduler)
        result = qi.plan_surface(chosen, qubits=qubits, tau=tau, workers=executor, **surface)
        if out is not None:
            write_frame(out, result.to_frame())
    elif qubits is None and code is not None and code != "surface":
        inputs.refuse("without --qubits", "rounds", "noise", "shots", "scheduler")
        result = qi.plan(code, chosen, risk=risk, tau=tau)
        if out is not None:
            result.write_settings(out)
    else:
        raise InputError("give either a --code to plan for, or --qubits to choose a surface code.")
    output.show(result, as_json=as_json, report=report)
