"""Small random damage to a file, for the tests that every reader gives a result or our own error."""

from typing import NamedTuple

from hypothesis import strategies as st

# Random bytes seldom hit on those that mean something in CSV, JSON or Stim's text.
MEANINGFUL = [b'"', b",", b"\n", b"9", b"-", b"{"]


class Edit(NamedTuple):
    place: float
    """As a fraction of the file's length."""
    removed: int
    inserted: bytes


EDITS = st.lists(
    st.builds(Edit, st.floats(0, 1), st.integers(0, 4), st.binary(max_size=3) | st.sampled_from(MEANINGFUL)),
    min_size=1,
    max_size=3,
)


def mutated(content, edits, *, overwrite=False):
    """With `overwrite` nothing moves, so that a file that holds offsets is still read as far as the damage."""
    data = bytearray(content)
    for edit in edits:
        start = int(edit.place * len(data))
        removed = len(edit.inserted) if overwrite else edit.removed
        data[start : start + removed] = edit.inserted
    return bytes(data)
