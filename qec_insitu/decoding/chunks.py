"""Decodes any number of shots, a chunk at a time, on any workers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.data.shots.packed import WORD_SHOTS, Shots, chunk_shots
from qec_insitu.decoding.decoded import Decoded
from qec_insitu.decoding.decoders import BEST, Decoder, compiled_from_text
from qec_insitu.files.journal import Journal

_CHUNK_WORK = 2**32
"""Of the sum over errors: about half a second. Smaller chunks share out better, and send the model more often."""


@dataclass(frozen=True)
class Contender:
    """A decoder with its model, in a form that travels to workers."""

    decoder: str
    model: str
    beam: int | None = None

    @property
    def compiled(self) -> Decoder:
        return compiled_from_text(self.decoder, self.model, self.beam)

    def chunk_shots(self, detectors: int) -> int:
        most = chunk_shots(detectors)
        error_sum = self.compiled.error_sum
        if error_sum is None:
            return most
        words = int(_CHUNK_WORK / max(error_sum.work, 1)) // WORD_SHOTS + 1
        return min(words * WORD_SHOTS, most)

    def decode_shots(
        self, shots: Shots, workers: parallel.Workers, journal: Journal | None = None
    ) -> Iterator[Decoded]:
        size = self.chunk_shots(shots.width)
        return self.decode_chunks(
            (shots.read(*span) for span in parallel.spans(0, shots.count, size)), workers, journal
        )

    def decode_chunks(
        self, chunks: Iterable[Array], workers: parallel.Workers, journal: Journal | None = None
    ) -> Iterator[Decoded]:
        """In order. The sum over errors is free of the GIL, so local workers are threads that share its tables."""
        run = parallel.run if journal is None else journal.run
        for rows in run(_decode, ((self, dets) for dets in chunks), workers, threads=self.decoder == BEST):
            yield Decoded(*(rows[name] for name in Decoded._fields))


def _decode(contender: Contender, dets: Array) -> Array:
    """A row for each shot. The result is one array, since that is what a journal keeps."""
    decoded = contender.compiled.decode(dets)._asdict()
    rows = np.empty(len(dets), [(name, column.dtype, column.shape[1:]) for name, column in decoded.items()])
    for name, column in decoded.items():
        rows[name] = column
    return rows
