"""Records: one syndrome per round from a small code, with that round's controls."""
