"""From the values of options to the library's objects."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import qec_insitu as qi
from qec_insitu.errors import InputError, listing, whole

if TYPE_CHECKING:
    from qec_insitu.parallel import Workers


def channel_of(name: str, values: dict[str, Any], mentioned: Iterable[str] = ()) -> qi.Channel:
    """The channel with its values. Parameters `mentioned` elsewhere, as by a prior, help to say which one is meant."""
    from qec_insitu.channels.model.channels import channel_class, with_values

    blank = channel_class(name, [*values, *mentioned])()
    return with_values(blank, values)


def rotation_of(
    omega_c: list[float] | None, omega_cy: list[float] | None, omega_cz: list[float] | None
) -> list[list[float]]:
    """Rows of (x, y, z), from a list by qubit for each axis. A single value is for every qubit.

    >>> rotation_of([0.1, 0.2], None, [3.0])
    [[0.1, 0.0, 3.0], [0.2, 0.0, 3.0]]
    """
    axes = [axis or [0.0] for axis in (omega_c, omega_cy, omega_cz)]
    qubits = max(map(len, axes))
    if any(len(axis) not in (1, qubits) for axis in axes):
        raise InputError("the lists of counter-rotations differ in length.")
    return [[axis[qubit % len(axis)] for axis in axes] for qubit in range(qubits)]


def controls_of(controls: str | None, **lists: list[float] | None) -> dict[str, Any] | None:
    """The settings that the options list, if they list any."""
    from qec_insitu.channels.simulate.records import chosen_columns

    if not controls and not any(lists.values()):
        return None
    return chosen_columns(controls, **lists)


def experiments_of(
    folders: Iterable[str], registers: str | None, rounds: list[int] | None, **files: Any
) -> list[qi.Experiment]:
    """The experiments in the folders, or with no folder, the one that the files make up."""
    from qec_insitu.data.shots.folders import experiments_in
    from qec_insitu.files.names import names_any_file

    files["registers"] = [name.strip() for name in registers.split(",")] if registers else None
    several = files["measurements"]
    files["measurements"] = several[0] if len(several) == 1 else list(map(Path, several)) or None
    roots = list(map(Path, folders))
    shots = files["dets"] or next(iter(several), None)
    if len(roots) == 1 and shots and (names_any_file(shots) or names_any_file(roots[0] / shots)):
        found = [(roots[0], roots[0].resolve().name)]  # Its shots are named, so it need hold only the circuit.
    else:
        found = [each for tree in experiments_in(roots) for each in tree]
    if rounds and len(rounds) not in (1, len(found)):
        raise InputError(f"--rounds has {len(rounds)} numbers for {max(len(found), 1)} experiments.")
    each_rounds = itertools.cycle(rounds or [None])
    if not found:
        if files["circuit"] is None:
            raise InputError("name an experiment's folder, or its files with --circuit and --dets or --measurements.")
        return [qi.Experiment(rounds=next(each_rounds), **files)]
    if len(found) > 1 and any(names_any_file(name) for name in (shots, files["sweep"], files["obs"]) if name):
        raise InputError("files of shots belong to one experiment, and several were given.")
    return [qi.Experiment.from_folder(folder, name=name, rounds=next(each_rounds), **files) for folder, name in found]


def one_experiment(folder: str | None, model: str, **files: Any) -> qi.Experiment:
    """The same for a command that takes just one. With no folder and no circuit, the model stands in for that."""
    if folder is None and files["circuit"] is None:
        from qec_insitu.device.files import is_twin_file

        files["circuit"] = qi.load_model(model).circuit if is_twin_file(Path(model)) else model
    found = experiments_of([folder] if folder else [], **files)
    if len(found) > 1:
        raise InputError(f"{folder} holds {len(found):,} experiments. Name one of them.")
    return found[0]


def workers_of(workers: int | None, scheduler: str | None) -> Workers:
    """Local workers, or a cluster's executor, which stays open until the command ends."""
    if scheduler is None:
        return None if workers is None else whole("workers", workers)
    if workers is not None:
        raise InputError("--workers starts local workers, and --scheduler uses a cluster's. Give one of them.")
    return click.get_current_context().with_resource(qi.cluster(scheduler))


def refuse(reason: str, *names: str) -> None:
    """Refuses those of the named options that the user gave, since they would have no effect."""
    context = click.get_current_context()
    typed = {name for name in names if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE}
    flags = [option.opts[0] for option in context.command.params if option.name in typed]
    if flags:
        raise InputError(f"{listing(flags)} cannot be used {reason}.")
