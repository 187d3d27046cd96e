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
        """In order. Shots whose results the journal holds are not read."""
        journal = journal or Journal(None, None, seed=0)
        done = 0
        for rows in journal.replay():
            done += len(rows)
            yield _as_decoded(rows)
        chunks = (shots.read(*span) for span in parallel.spans(done, shots.count, self.chunk_shots(shots.width)))
        yield from map(_as_decoded, journal.recorded(self._rows(chunks, workers)))

    def decode_chunks(self, chunks: Iterable[Array], workers: parallel.Workers) -> Iterator[Decoded]:
        return map(_as_decoded, self._rows(chunks, workers))

    def _rows(self, chunks: Iterable[Array], workers: parallel.Workers) -> Iterator[Array]:
        """The sum over errors is free of the GIL, so local workers are threads that share its tables."""
        return parallel.run(_decode, ((self, dets) for dets in chunks), workers, threads=self.decoder == BEST)


def _as_decoded(rows: Array) -> Decoded:
    return Decoded(*(rows[name] for name in Decoded._fields))


def _decode(contender: Contender, dets: Array) -> Array:
    """A row for each shot. The result is one array, since that is what a journal keeps."""
    decoded = contender.compiled.decode(dets)._asdict()
    rows = np.empty(len(dets), [(name, column.dtype, column.shape[1:]) for name, column in decoded.items()])
    for name, column in decoded.items():
        rows[name] = column
    return rows
