"""Forecasts of codes that are not yet built: their circuits, their chips, and the error against distance."""
