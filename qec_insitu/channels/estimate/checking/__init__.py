"""Tests of whether syndromes follow a likelihood."""
