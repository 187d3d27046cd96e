"""Experiments: packed shots of any circuit, and the formats that they come in."""
