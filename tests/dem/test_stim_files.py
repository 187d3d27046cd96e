"""Circuits as text."""

import stim

from qec_insitu.dem.stim_files import circuit_text


def test_circuit_text_loses_nothing():
    circuit = stim.Circuit("X_ERROR[a(1)](0.123456789012) 0\nREPEAT[b] 2 {\nM(1e-9) !0\nDETECTOR(1, 2.5) rec[-1]\n}")
    assert stim.Circuit(circuit_text(circuit)) == circuit
