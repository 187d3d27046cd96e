"""`qec-insitu control`: the closed loop on simulated devices."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples


@click.command("control", epilog=examples("control --strategy budget --risk 0.001 --rounds 2000 --runs 10"))
@click.option("--strategy", default="unitary", show_default=True, help="none, unitary, tau, unitary_tau or budget.")
@click.option("--rounds", type=parsing.count, default=10_000, show_default=True, metavar="N", help="Of each device.")
@click.option("--runs", type=parsing.count, default=100, show_default=True, metavar="K", help="Simulated devices.")
@click.option("--risk", type=parsing.number, help="What budget may spend per round.  [default: 0.0025]")
@click.option(
    "--tau", type=parsing.number, help="The round's length, or the longest if it varies.  [default: 0.718/ω, or 100/ω]"
)
@options.together(
    options.code(default="repetition:3", show_default=True),
    options.channel(default="bitflip", show_default=True),
    options.values,
    options.priors,
)
@options.flag("--per_qubit", "Give each qubit its own parameters and counter-rotation.")
@click.option(
    "--drift", type=parsing.number, default=0.0, metavar="SD", help="Let the rotation walk by this much per round."
)
@click.option(
    "--method",
    type=click.Choice(["smc", "qinfer"]),
    default="smc",
    show_default=True,
    help="Our own particles, or QInfer's.",
)
@click.option(
    "--device",
    type=click.Choice(["likelihood", "circuit"]),
    default="likelihood",
    show_default=True,
    help="Draw syndromes from the likelihood, or run the code's Stim circuit.",
)
@options.particles(2000)
@options.path("--out", "Write the curves, a row per round.", "F.csv")
@options.together(options.seed, options.workers, options.report, options.as_json)
def command(
    channel: str,
    values: dict[str, Any],
    priors: dict[str, str],
    out: str | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    as_json: bool,
    **more: Any,
) -> None:
    """Run the closed loop on simulated devices.

    --set gives the devices' true values, which the loop is not told. Others are drawn from the priors.
    """
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    check_outputs([out, report])
    chosen = inputs.channel_of(channel, values, priors)
    result = qi.control(channel=chosen, priors=priors, workers=inputs.workers_of(workers, scheduler), **more)
    if out is not None:
        write_frame(out, result.to_frame())
    output.show(result, as_json=as_json, report=report)
