"""Predictions that others' decoders made, and that came with the shots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

from qec_insitu.data.shots.expected import ExpectedBits, name_of_source
from qec_insitu.data.shots.experiment import Experiment, recording_of
from qec_insitu.data.shots.formats import FORMATS, read_expected_shots
from qec_insitu.data.shots.packed import Shots
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.files.outputs import PathLike, is_path

Shipped: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike | Sequence[Any]]

SHIPPED = "shipped"
"""Stands for the model of such predictions."""
_PREFIX = "obs_flips_predicted_by_"
"""Of the files of Google's 2022 release. Its 2024 release has decoding_results/NAME/obs_flips_predicted.b8."""


def entry_name(row: Mapping[str, Any]) -> str:
    """Of a result's decoder and model."""
    return str(row["decoder"]) if row["model"] == SHIPPED else f"{row['decoder']}, {row['model']}"


def shipped_predictions(wanted: Shipped, runs: Sequence[Experiment]) -> list[dict[str, Shots]]:
    """For each experiment, by name. It warns of folders that lack a file which others have."""
    found: list[dict[str, Shots]] = [{} for _ in runs]
    for name, sources in _sources(wanted, runs).items():
        lacking = [run.name for run, source in zip(runs, sources, strict=True) if source is None]
        if len(lacking) == len(runs):
            raise InputError(f"no predictions called {name} lie beside the shots of {listing(lacking, 3)}.")
        if lacking:
            warn(f"no predictions called {name} lie beside the shots of {listing(lacking, 3)}, so those have no score.")
        for own, run, source in zip(found, runs, sources, strict=True):
            if source is not None:
                own[name] = _read(source, run)
    return found


def prediction_files(wanted: Shipped, runs: Sequence[Experiment]) -> list[Path]:
    """The user's files, which no output may replace."""
    return [Path(source) for sources in _sources(wanted, runs).values() for source in sources if is_path(source)]


def _sources(wanted: Shipped, runs: Sequence[Experiment]) -> dict[str, list[Any]]:
    if isinstance(wanted, Mapping):
        named: dict[str, Any] = dict(wanted)
    else:
        listed = [wanted] if is_path(wanted) else cast(Sequence[PathLike], wanted)
        named = {str(file): file for file in listed}
    sources = {}
    for name, source in named.items():
        sources[name] = [_file_beside(run, str(source)) for run in runs] if is_path(source) else list(source)
        if len(sources[name]) != len(runs):
            raise InputError(f"the predictions {name} need a list with a file or an array for each experiment.")
    return sources


def _file_beside(run: Experiment, name: str) -> Path | None:
    stems = (name, f"{_PREFIX}{name}", f"{name}/obs_flips_predicted", f"decoding_results/{name}/obs_flips_predicted")
    endings = ["", *(f".{form}{packed}" for form in FORMATS for packed in ("", ".gz"))]
    folders = [file.parent for file in recording_of(run).files[:1]]
    paths = (folder / f"{stem}{ending}" for folder in folders for stem in stems for ending in endings)
    return next(filter(Path.is_file, paths), None)


def _read(source: Any, run: Experiment) -> Shots:
    shots = read_expected_shots(source, ExpectedBits(run.circuit.num_observables, "observables"), run.shots)
    if shots.count != run.shots:
        name = name_of_source(source, "predictions")
        raise InputError(f"{name} holds {shots.count:,} predictions, and {run.name} has {run.shots:,} shots.")
    return shots
