"""Keeps the controls of many gates calibrated, from the detection events of a running code."""
