"""`qec-insitu probs`: one round's syndrome probabilities and risk."""

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output
from qec_insitu.cli.help import examples


@click.command("probs", epilog=examples("probs --code repetition:3 --channel bitflip --set omega=1 --tau 0.7"))
@options.model
@options.setting
@options.as_json
def command(
    code: str,
    channel: str,
    values: dict[str, Any],
    exact: bool,
    readout: float,
    tau: float | None,
    as_json: bool,
    **rotation: Any,
) -> None:
    """Give the probability of each syndrome, and the risk of a round."""
    chosen = inputs.channel_of(channel, values)
    result = qi.probs(code, chosen, tau=tau, omega_c=inputs.rotation_of(**rotation), exact=exact, readout=readout)
    output.show(result, as_json=as_json)
