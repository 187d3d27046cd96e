"""Empirical Bayes: pools plain estimates across rounds and toward a prior model, by as much as the data support."""
