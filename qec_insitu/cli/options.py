"""The options that commands share, and how their text is read."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

import click

import qec_insitu as qi
from qec_insitu.errors import InputError, listing

Decorator = Callable[[Any], Any]


def numbers(text: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} is not a number, or numbers separated by commas.") from None
    if any(value != value for value in values):
        raise ValueError(f"{text!r} is not a number.")
    return values


def number(text: str) -> float:
    if len(values := numbers(str(text))) > 1:
        raise ValueError(f"{text!r} is not one number.")
    return values[0]


def count(text: str) -> int:
    """A whole number, also as 1e6."""
    try:
        value = Decimal(text)
        if abs(value) < 10**20 and value == int(value):
            return int(value)
    except InvalidOperation:
        pass
    raise ValueError(f"{text!r} is not a whole number.")


def _assignments(_: click.Context, option: click.Parameter, texts: Iterable[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or name in found:
            raise click.BadParameter(f"{name} is given twice." if equals else f"{text!r} is not NAME=VALUE.")
        try:
            found[name] = numbers(value) if option.name == "values" else value
        except ValueError as error:
            raise click.BadParameter(f"{name}: {error}") from None
    return found


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def flag(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, help=text)


def path(name: str, text: str, metavar: str = "FILE", **more: Any) -> Decorator:
    return click.option(name, metavar=metavar, help=text, **more)


def code(**more: Any) -> Decorator:
    return click.option(
        "--code", metavar="CODE", help="repetition:N, five_qubit, steane, shor, surface:DXxDZ, or ZZI,IZZ.", **more
    )


def channel(**more: Any) -> Decorator:
    return click.option(
        "--channel", metavar="CHANNEL", help="bitflip, flips, pairflips, pairflips_rates, pauli or lindblad.", **more
    )


values = click.option(
    "--set",
    "values",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_assignments,
    help="A parameter; with commas, a value for each qubit.",
)
priors = click.option(
    "--prior",
    "priors",
    metavar="NAME=PRIOR",
    multiple=True,
    callback=_assignments,
    help="normal:MEAN,SD or uniform:LOW,HIGH.",
)
exact = flag("--exact", "Keep the channel's coherences, instead of its Pauli twirl.")
model = together(code(required=True), channel(required=True), values, exact)
seed = click.option("--seed", type=count, metavar="N", help="Makes the result repeatable.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
report = path("--report", "Write a self-contained HTML page.", "F.html")
workers = together(
    click.option("--workers", type=count, metavar="N", help="Local workers.  [default: one a core]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
)
tau = click.option("--tau", type=number, help="The round's length.")
setting = together(
    tau,
    click.option(
        "--omega_c", "--omega_cx", type=numbers, help="The counter-rotation about x; with commas, one for each qubit."
    ),
    click.option("--omega_cy", type=numbers, help="The same about y."),
    click.option("--omega_cz", type=numbers, help="The same about z."),
)
settings = together(
    click.option("--tau", type=numbers, metavar="T,...", help="Round lengths."),
    click.option(
        "--omega_c",
        "--omega_cx",
        type=numbers,
        metavar="W,...",
        help="Counter-rotations about x. Every combination is run.",
    ),
    click.option("--omega_cy", type=numbers, metavar="W,...", help="The same about y."),
    click.option("--omega_cz", type=numbers, metavar="W,...", help="The same about z."),
    path("--controls", "A table of settings, as plan writes, or a controls.json, as fit writes."),
)
memory = together(
    click.option("--rounds", type=count, metavar="R", help="Make it a memory circuit of so many rounds."),
    click.option(
        "--noise", type=number, default=0.0, metavar="P", help="On a memory's gates, measurements and resets."
    ),
    click.option(
        "--basis", type=click.Choice(["z", "x"], case_sensitive=False), default="z", help="The memory's basis."
    ),
)
experiment = together(
    path("--circuit", "The circuit, or a .dem in its place."),
    path("--dets", "Detection events; the extension gives the format."),
    path("--measurements", "Raw measurements, or a Qiskit result."),
    path("--sweep", "The measurements' sweep bits."),
    path("--obs", "Observable flips."),
    flag("--appended_observables", "Each shot of detection events ends with its observables."),
    click.option("--registers", metavar="A,B", help="A Qiskit result's registers, in the circuit's order."),
)


def channel_of(name: str, values: dict[str, Any], mentioned: Iterable[str] = ()) -> qi.Channel:
    from qec_insitu.model.channels import channel_class, with_values

    return with_values(channel_class(name, [*values, *mentioned])(), values)


def rotation_of(
    omega_c: list[float] | None, omega_cy: list[float] | None, omega_cz: list[float] | None
) -> list[list[float]]:
    axes = [axis or [0.0] for axis in (omega_c, omega_cy, omega_cz)]
    if len({len(axis) for axis in axes} - {1}) > 1:
        raise InputError("the lists of counter-rotations differ in length.")
    return [[axis[qubit % len(axis)] for axis in axes] for qubit in range(max(map(len, axes)))]


def controls_of(controls: str | None, **lists: list[float] | None) -> dict[str, Any] | None:
    """The settings that the options list, if they list any."""
    from qec_insitu.simulate.records import chosen_columns

    return chosen_columns(controls, **lists) if controls or any(lists.values()) else None


def experiments_of(folders: Iterable[str], registers: str | None, **files: Any) -> list[qi.Experiment]:
    from qec_insitu.data.shots.experiment import as_experiments

    files["registers"] = [name.strip() for name in registers.split(",")] if registers else None
    if folders:
        found = as_experiments(folders, **files)
        if len(found) > 1 and any(files[name] for name in ("dets", "measurements", "sweep", "obs")):
            raise InputError("files of shots belong to one experiment, and several were given.")
        return found
    if files["circuit"] is None:
        raise InputError("name an experiment's folder, or its files with --circuit and --dets or --measurements.")
    return [qi.Experiment(**files)]


def refuse(reason: str, *names: str) -> None:
    """Refuses options that the user gave and that would have no effect."""
    context = click.get_current_context()
    given = [
        p.opts[0]
        for p in context.command.params
        if p.name in names and context.get_parameter_source(p.name or "") is click.core.ParameterSource.COMMANDLINE
    ]
    if given:
        raise InputError(f"{listing(given)} cannot be used {reason}.")
