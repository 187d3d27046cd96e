"""Writes packed shots as they come, in any of Stim's formats."""

import gzip
import tempfile
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

import stim

from qec_insitu.arrays import Array
from qec_insitu.files.outputs import PathLike, new_file
from qec_insitu.files.streams import format_of, is_gzip

STIM_FORMATS = ("01", "b8", "r8", "hits", "dets", "ptb64")


def write_observables(path: PathLike, chunks: Iterable[Array], observables: int) -> None:
    """In the format that the name gives. For ptb64, each chunk must be a multiple of 64 shots."""
    form = format_of(Path(path))
    with new_file(path) as file, tempfile.TemporaryDirectory() as folder:
        piece = Path(folder, "piece")  # Stim writes only to a path.
        # With no name and no time in its header, the same shots give the same bytes.
        with gzip.GzipFile("", "wb", fileobj=file, mtime=0) if is_gzip(Path(path)) else nullcontext(file) as stream:
            for chunk in chunks:
                stim.write_shot_data_file(data=chunk, path=piece, format=form, num_observables=observables)
                stream.write(piece.read_bytes())
