"""Writes packed shots as they come, in any of Stim's formats."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import stim

from qec_insitu.arrays import Array
from qec_insitu.files.outputs import PathLike, new_stream
from qec_insitu.files.streams import format_of

STIM_FORMATS = ("01", "b8", "r8", "hits", "dets", "ptb64")


def write_observables(path: PathLike, chunks: Iterable[Array], observables: int) -> None:
    """In the format that the name gives. For ptb64, each chunk must be a multiple of 64 shots."""
    form = format_of(Path(path))
    with new_stream(path) as stream, tempfile.TemporaryDirectory() as folder:
        piece = Path(folder, "piece")  # Stim writes only to a path.
        for chunk in chunks:
            stim.write_shot_data_file(data=chunk, path=piece, format=form, num_observables=observables)
            stream.write(piece.read_bytes())
