"""Finds hidden states from detection events, by the likelihood of windows of detectors."""
