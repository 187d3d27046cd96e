"""Measurements as Qiskit and pytket give them, read without either."""
