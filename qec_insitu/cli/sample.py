from pathlib import Path
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import options, output
from qec_insitu.errors import InputError


@click.command("sample")
@options.together(options.code(), options.channel(), options.values, options.exact)
@options.path("--circuit", "Sample this circuit into an experiment; with --channel, at its I[idle] marks.")
@options.settings
@options.memory
@click.option("--shots", type=options.count, required=True, metavar="N", help="Rounds or shots at each setting.")
@options.flag("--counts", "Merge equal rows of records.")
@options.path("--out", "Records as .parquet or .csv, or a folder for experiments.", "PATH", required=True)
@options.together(options.seed, options.workers, options.as_json)
def command(
    code: str | None,
    channel: str | None,
    values: dict[str, Any],
    exact: bool,
    circuit: str | None,
    rounds: int | None,
    noise: float,
    basis: str,
    shots: int,
    counts: bool,
    out: str,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **lists: Any,
) -> None:
    """Sample records of a code, or experiments of a circuit."""
    import numpy as np

    from qec_insitu.data.shots.experiment import is_experiment_file
    from qec_insitu.files.outputs import check_outputs

    if (code is None) == (circuit is None) or (code and not channel):
        raise InputError("give --code with --channel, or --circuit.")
    held = [path for path in (*Path(out).glob("*"), *Path(out).glob("setting_*/*")) if is_experiment_file(path.name)]
    check_outputs([out, *held], [circuit, lists["controls"]], folders=True)
    common: dict[str, Any] = {"shots": shots, "out": out, "seed": seed, "workers": output.executor(workers, scheduler)}
    if code and rounds is None:
        options.refuse("without --rounds", "noise", "basis")
        controls = options.controls_of(**lists)
        qi.sample(
            code, options.channel_of(channel or "", values), controls=controls, counts=counts, exact=exact, **common
        )
        _say("rounds", shots, max(map(np.size, controls.values())) if controls else 1, out, [], as_json)
        return
    options.refuse("with experiments, only with records", "counts", "exact")
    if channel is None:
        options.refuse("without --channel", "values", "rounds", "noise", "basis", *lists)
        qi.sample_circuit(circuit or "", **common)
        folders = [out]
    else:
        common |= {"controls": options.controls_of(**lists), "rounds": rounds, "noise": noise, "basis": basis}
        runs = qi.sample_memory(
            qi.Code.parse(code) if code else circuit or "", options.channel_of(channel, values), **common
        )
        folders = [str(Path(out, run.name)) for run in runs]
    _say("shots", shots, len(folders), out, folders, as_json)


def _say(unit: str, each: int, settings: int, out: str, folders: list[str], as_json: bool) -> None:
    split = f", {each:,} at each of {settings:,} settings," if settings > 1 else ""
    fields = {"shots": each * settings, "shots_per_setting": each, "settings": settings, "out": out, "folders": folders}
    output.say(f"Wrote {each * settings:,} {unit}{split} to {out}.", fields, as_json)
