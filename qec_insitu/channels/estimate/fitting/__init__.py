"""Fits to records and to noisy memories, and the choice between channels."""
