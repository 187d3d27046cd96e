"""Samples any Stim circuit, in seeded chunks."""
