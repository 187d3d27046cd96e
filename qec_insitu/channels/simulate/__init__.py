"""Circuits for codes, samples of records and memories, and virtual devices."""
