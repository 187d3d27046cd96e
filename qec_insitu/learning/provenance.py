"""What a learned model's file says of the shots that it came from. The comments are a stored format."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from qec_insitu.files.outputs import PathLike
from qec_insitu.files.streams import text_blocks

_LEARNED = re.compile(r"^# learned from the shots ([^(\n]*)(?:\(([0-9]{1,18}) shots in all\))?", re.MULTILINE)
_MISFIT = "it does not fit those shots"


class Provenance(NamedTuple):
    """The defaults are those of a model that was not learned."""

    fingerprints: str = ""
    """Of each experiment's shots, with spaces between them."""
    shots: int | None = None
    fits: bool = True
    """False if it is known to have failed its check against them."""

    @classmethod
    def of_file(cls, path: PathLike) -> Provenance:
        header = next(text_blocks(Path(path)), "").partition("\nerror")[0]
        if not (learned := _LEARNED.search(header)):
            return cls()
        return cls(learned[1].strip(), int(learned[2]) if learned[2] else None, fits=_MISFIT not in header)

    def comments(self) -> list[str]:
        learned = f"learned from the shots {self.fingerprints} ({self.shots} shots in all)"
        return [learned] if self.fits else [learned, _MISFIT]
