"""`qec-insitu sample`: records of a code, or experiments of a circuit."""

from pathlib import Path
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.cli import inputs, options, output, parsing
from qec_insitu.cli.help import examples
from qec_insitu.errors import InputError


@click.command(
    "sample",
    epilog=examples(
        "sample --circuit memory.stim --shots 1e5 --out run",
        "sample --code repetition:3 --channel bitflip\n"
        "--set omega=1 --set gamma=0.01 --tau 0.3,0.6 --omega_c 0.7,1.3\n--shots 1e5 --out rounds.parquet",
    ),
)
@options.together(options.code(), options.channel(), options.values, options.exact, options.readout)
@options.path("--circuit", "Sample this circuit into an experiment; with --channel, at its I[idle] marks.")
@options.noise_model("Sample this twin or .dem into an experiment; with --circuit, as the noise of that.")
@options.settings
@options.memory
@click.option("--shots", type=parsing.count, required=True, metavar="N", help="Rounds or shots at each setting.")
@options.flag("--counts", "Merge equal rows of records.")
@options.path("--out", "Records as .parquet or .csv, or a folder for experiments.", "PATH", required=True)
@options.together(options.seed, options.workers, options.as_json)
def command(
    code: str | None,
    channel: str | None,
    values: dict[str, Any],
    exact: bool,
    readout: float,
    circuit: str | None,
    model: str | None,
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
    """Sample records of a code, or experiments of a circuit or a noise model."""
    if model is None and ((code is None) == (circuit is None) or (code and not channel)):
        raise InputError("give --code with --channel, or --circuit, or --model.")
    if model is not None:
        inputs.refuse("with --model", "code", "channel")
    _check_replaceable(out, needed=[circuit, model, lists["controls"]])
    job: dict[str, Any] = {"shots": shots, "out": out, "seed": seed, "workers": inputs.workers_of(workers, scheduler)}

    if code and channel and rounds is None:
        inputs.refuse("without --rounds", "noise", "basis")
        controls = inputs.controls_of(**lists)
        chosen = inputs.channel_of(channel, values)
        qi.sample(code, chosen, controls=controls, counts=counts, exact=exact, readout=readout, **job)
        _say_written(out, shots, "rounds", settings=_count_settings(controls), folders=[], as_json=as_json)
        return

    inputs.refuse("with experiments, only with records", "counts", "exact", "readout")
    if channel is None:
        inputs.refuse("without --channel", "values", "rounds", "noise", "basis", *lists)
        if model is None:
            qi.sample_circuit(circuit or "", **job)
        else:
            qi.load_model(model, circuit).sample(**job)
        folders = [out]
    else:
        controls = inputs.controls_of(**lists)
        memory = qi.Code.parse(code) if code else (circuit or "")
        chosen = inputs.channel_of(channel, values)
        runs = qi.sample_memory(memory, chosen, controls=controls, rounds=rounds, noise=noise, basis=basis, **job)
        folders = [str(Path(out, run.name)) for run in runs]
    _say_written(out, shots, "shots", settings=len(folders), folders=folders, as_json=as_json)


def _check_replaceable(out: str, needed: list[str | None]) -> None:
    """Sampling into a folder replaces the experiments there, so none of their files may be one that it needs."""
    from qec_insitu.data.shots.folders import is_experiment_file
    from qec_insitu.files.outputs import check_outputs

    entries = [*Path(out).glob("*"), *Path(out).glob("setting_*/*")]
    at_stake = [path for path in entries if is_experiment_file(path.name)]
    check_outputs([out, *at_stake], needed, folders=True)


def _count_settings(controls: dict[str, Any] | None) -> int:
    import numpy as np

    return max(map(np.size, controls.values())) if controls else 1


def _say_written(out: str, each: int, unit: str, *, settings: int, folders: list[str], as_json: bool) -> None:
    total = each * settings
    split = f", {each:,} at each of {settings:,} settings," if settings > 1 else ""
    fields = {"shots": total, "shots_per_setting": each, "settings": settings, "out": out, "folders": folders}
    output.say(f"Wrote {total:,} {unit}{split} to {out}.", fields, as_json)
