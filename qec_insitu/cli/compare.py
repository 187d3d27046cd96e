"""`qec-insitu compare`: weigh channels against records."""

from __future__ import annotations

from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError, listing


@click.command(
    "compare",
    epilog=examples("compare rounds.parquet --code repetition:3\n--channel bitflip --channel pairflips_rates"),
)
@click.argument("records")
@options.together(
    options.code(required=True),
    options.channel(required=True, multiple=True),
    options.values,
    options.exact,
    options.fitted_readout,
    options.priors,
)
@options.path("--curve", "Write each model's probability against the rounds.", "F.csv")
@options.particles(8000)
@options.together(options.seed, options.report, options.as_json)
def command(
    records: str,
    code: str,
    channel: tuple[str, ...],
    values: dict[str, Any],
    priors: dict[str, str],
    curve: str | None,
    report: str | None,
    as_json: bool,
    **more: Any,
) -> None:
    """Weigh two or more channels against RECORDS.

    A value or a prior applies to each channel that has its parameter.
    """
    from qec_insitu.files.columns import write_frame
    from qec_insitu.files.outputs import check_outputs

    check_outputs([curve, report], [records])
    rivals = _rivals(channel, values, priors)
    result = qi.compare(records, code, rivals, priors=priors, curve=bool(curve or report), **more)
    if curve is not None:
        write_frame(curve, result.curve)
    output.show(result, as_json=as_json, report=report)


def _rivals(
    names: tuple[str, ...], values: dict[str, Any], priors: dict[str, str]
) -> dict[str, qi.Channel] | list[qi.Channel]:
    """The channels, each with the values that it has a parameter for, and labelled as typed if no name repeats."""
    from qec_insitu.channels.model.channels import with_values

    mentioned = _meant_for_pairflips(names, [*values, *priors])
    blanks = [inputs.channel_of(name, {}, mentioned) for name in names]
    known = {parameter for blank in blanks for parameter in blank.parameters}
    if strays := values.keys() - known:
        raise InputError(f"none of {listing(names)} has the parameter {listing(sorted(strays))}.")
    channels = []
    for blank in blanks:
        own_values = {name: values[name] for name in blank.parameters if name in values}
        channels.append(with_values(blank, own_values))
    if len(set(names)) < len(names):
        return channels
    return dict(zip(names, channels, strict=True))


def _meant_for_pairflips(names: tuple[str, ...], parameters: list[str]) -> list[str]:
    """`pairflips` goes by rates if they are named for it, and not just for one of its rivals."""
    if "pairflips_rates" in names:
        return []
    if "bitflip" in names and "gamma_pair" not in parameters:
        return []
    return parameters
