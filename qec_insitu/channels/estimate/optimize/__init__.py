"""Finds the maxima of a likelihood with no starting value, and says how well the data fix them."""
