from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.errors import InputError


@click.command("plan")
@options.together(options.code(), options.channel(required=True), options.values)
@click.option(
    "--risk", type=options.number, default=0.05, show_default=True, help="Of an uncorrectable error in a round."
)
@click.option("--tau", type=options.number, help="The round length at which to size codes.  [default: the longest]")
@options.path("--out", "Write the settings that identify the channel, for sample --controls.", "F.csv")
@click.option(
    "--qubits", type=options.count, metavar="N", help="Find the best surface code within N qubits, ancillas included."
)
@click.option(
    "--rounds", type=options.count, default=5, show_default=True, metavar="R", help="Of each surface code's memory."
)
@click.option("--noise", type=options.number, default=0.0, metavar="P", help="On each surface code's gates.")
@click.option(
    "--shots",
    type=options.count,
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
    """The longest round and smallest code for a risk, or the best surface code."""
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    check_outputs([out, report])
    chosen = options.channel_of(channel, values)
    if qubits is not None and code in (None, "surface"):
        options.refuse("with --qubits, which seeks the least logical error", "risk")
        shapes = qi.plan_surface(chosen, qubits=qubits, tau=tau, workers=output.executor(workers, scheduler), **surface)
        if out is not None:
            write_frame(out, shapes.to_frame())
        output.show(shapes, as_json=as_json, report=report)
        return
    if code in (None, "surface") or qubits is not None:
        raise InputError("give either a --code to plan for, or --qubits to choose a surface code.")
    options.refuse("without --qubits", "rounds", "noise", "shots", "scheduler")
    result = qi.plan(code or "", chosen, risk=risk, tau=tau)
    if out is not None:
        result.write_settings(out)
    output.show(result, as_json=as_json, report=report)
