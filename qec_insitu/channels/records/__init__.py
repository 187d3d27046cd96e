"""Records: one syndrome a round from a small code, with that round's controls."""
