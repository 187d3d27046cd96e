from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.errors import InputError, listing


@click.command("compare")
@click.argument("records")
@options.together(
    options.code(required=True),
    options.channel(required=True, multiple=True),
    options.values,
    options.exact,
    options.priors,
)
@options.path("--curve", "Write each model's probability against the rounds.", "F.csv")
@click.option("--particles", type=options.count, default=8000, show_default=True, metavar="N")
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
    from qec_insitu.model.channels import with_values

    check_outputs([curve, report], [records])
    # pairflips goes by rates if they are named for it, and not just for a rival such as bitflip.
    named = [*values, *priors] if "gamma_pair" in values | priors or "bitflip" not in channel else []
    named = [] if "pairflips_rates" in channel else named
    blanks = [options.channel_of(name, {}, named) for name in channel]
    if strays := set(values).difference(*(blank.parameters for blank in blanks)):
        raise InputError(f"none of {listing(channel)} has the parameter {listing(sorted(strays))}.")
    channels = [
        with_values(blank, {name: values[name] for name in blank.parameters if name in values}) for blank in blanks
    ]
    labels = channel if len(set(channel)) == len(channel) else None
    result = qi.compare(
        records,
        code,
        dict(zip(labels, channels, strict=True)) if labels else channels,
        priors=priors,
        curve=bool(curve or report),
        **more,
    )
    if curve is not None:
        write_frame(curve, result.curve)
    output.show(result, as_json=as_json, report=report)
