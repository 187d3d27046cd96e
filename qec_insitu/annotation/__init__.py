"""Gives detectors to a circuit that has none, be it Stim's or Qiskit's."""
