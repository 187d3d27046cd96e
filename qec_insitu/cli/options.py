"""The options that commands share, as decorators."""

from collections.abc import Callable
from typing import Any

import click

from qec_insitu.cli.parsing import assignments, count, counts, number, number_or_fit, numbers
from qec_insitu.errors import InputError

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, in the order that --help lists them."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def flag(name: str, text: str) -> Decorator:
    """An option that takes no value."""
    return click.option(name, is_flag=True, help=text)


def path(name: str, text: str, metavar: str = "FILE", **more: Any) -> Decorator:
    """An option that names a file or folder. The library checks the path, with its own messages."""
    return click.option(name, metavar=metavar, help=text, **more)


def noise_model(text: str, *, several: bool = False) -> Decorator:
    """--dem and --twin are other names for it. Unless it takes `several`, a second one is refused."""

    def only_one(_context: object, _option: object, paths: tuple[str, ...]) -> object:
        if len(paths) > 1 and not several:
            raise InputError("give one --model. --dem and --twin are other names for it.")
        return paths if several else next(iter(paths), None)

    return click.option("--model", "--dem", "--twin", "model", multiple=True, callback=only_one, metavar="F", help=text)


def code(**more: Any) -> Decorator:
    return click.option(
        "--code", metavar="CODE", help="repetition:N, five_qubit, steane, shor, surface:DXxDZ, or ZZI,IZZ.", **more
    )


def channel(**more: Any) -> Decorator:
    return click.option(
        "--channel", metavar="CHANNEL", help="bitflip, flips, pairflips, pairflips_rates, pauli or lindblad.", **more
    )


def particles(default: int) -> Decorator:
    return click.option(
        "--particles", type=count, default=default, show_default=True, metavar="N", help="The size of a posterior."
    )


def precision(default: float) -> Decorator:
    text = f"The relative standard error to work for.  [default: {default} or better]"
    return click.option("--precision", type=number, metavar="E", help=text)


# The model.
values = click.option(
    "--set",
    "values",
    metavar="NAME=VALUE",
    multiple=True,
    callback=assignments(numbers),
    help="A parameter of the channel; with commas, a value for each qubit.",
)
priors = click.option(
    "--prior",
    "priors",
    metavar="NAME=PRIOR",
    multiple=True,
    callback=assignments(str),
    help="normal:MEAN,SD or uniform:LOW,HIGH.",
)
exact = flag("--exact", "Keep the channel's coherences, instead of its Pauli twirl.")
readout = click.option(
    "--readout", type=number, default=0.0, metavar="P", help="The probability that a bit of a syndrome is misread."
)
fitted_readout = click.option(
    "--readout",
    type=number_or_fit,
    metavar="P|fit",
    help="The probability that a bit of a syndrome is misread, or fit.",
)
model = together(code(required=True), channel(required=True), values, exact, readout)

# How the work is run and shown.
seed = click.option("--seed", type=count, metavar="N", help="Makes the result repeatable.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
report = path("--report", "Write a self-contained HTML page.", "F.html")
workers = together(
    click.option("--workers", type=count, metavar="N", help="Local workers.  [default: one a core]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
)

# The controls. In `setting` a list has a value for each qubit, and in `settings` one for each setting.
setting = together(
    click.option("--tau", type=number, help="The round's length, in any unit of time."),
    click.option(
        "--omega_c",
        "--omega_cx",
        type=numbers,
        help="The counter-rotation about x, in radians per unit of time; with commas, one for each qubit.",
    ),
    click.option("--omega_cy", type=numbers, help="The same about y."),
    click.option("--omega_cz", type=numbers, help="The same about z."),
)
settings = together(
    click.option("--tau", type=numbers, metavar="T,...", help="Round lengths, in any unit of time."),
    click.option(
        "--omega_c",
        "--omega_cx",
        type=numbers,
        metavar="W,...",
        help="Counter-rotations about x, in radians per unit of time. Every combination is run.",
    ),
    click.option("--omega_cy", type=numbers, metavar="W,...", help="The same about y."),
    click.option("--omega_cz", type=numbers, metavar="W,...", help="The same about z."),
    path("--controls", "A table of settings, as plan writes, or a controls.json, as fit writes."),
)

# Circuits and their shots.
memory = together(
    click.option("--rounds", type=count, metavar="R", help="Make it a memory circuit of this many rounds."),
    click.option(
        "--noise", type=number, default=0.0, metavar="P", help="On a memory's gates, measurements and resets."
    ),
    click.option(
        "--basis", type=click.Choice(["z", "x"], case_sensitive=False), default="z", help="The memory's basis."
    ),
)
beam = click.option(
    "--beam", type=count, metavar="K", help="The most states that the decoder best keeps.  [default: 256]"
)
scale = click.option(
    "--scale",
    metavar="SOURCE=FACTOR",
    multiple=True,
    callback=assignments(number),
    help='Multiply a source of noise: cz (or gate2), measure, leakage, "qubit 3,5", "coupler 3,4 3,5" or all, say.',
)
method = click.option(
    "--method",
    type=click.Choice(["auto", "moments", "likelihood"]),
    default="auto",
    show_default=True,
    help="likelihood is slower, and more accurate. auto takes it where the moments do not fit.",
)
experiment = together(
    path("--circuit", "The circuit, or a .dem in its place. Any file that is not here is looked for in each folder."),
    click.option(
        "--observable",
        multiple=True,
        metavar="BITS",
        help="For a circuit with no detectors, such as a .qasm: its logical bits, as for annotate.",
    ),
    path("--dets", "Detection events. The extension gives the format, and FILE:NAME one array of several."),
    path("--measurements", "Raw measurements, or a result from Qiskit or pytket. Several are joined.", multiple=True),
    path("--sweep", "The measurements' sweep bits."),
    path("--obs", "Observable flips."),
    flag("--appended_observables", "Each shot of detection events ends with its observables."),
    click.option(
        "--registers",
        metavar="A,B",
        help="The registers in the circuit's order: names, patterns such as round_*, numbers for counts, "
        "or ranges such as 3:11. B:reversed reverses that one alone.",
    ),
    click.option(
        "--bit_order",
        type=click.Choice(["saved", "reversed", "big_endian", "by_qubit", "declared", "alphabetical"]),
        help="The order of the bits in each register, or across them: by_qubit if each qubit's rounds stand together, "
        "and declared or alphabetical for the registers of an annotated circuit.  "
        "[default: saved, unless another fits far better]",
    ),
    click.option(
        "--rounds", type=counts, metavar="R,...", help="The number of rounds: one, or one for each experiment."
    ),
)
