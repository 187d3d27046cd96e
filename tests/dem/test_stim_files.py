"""Circuits as text."""

import pytest
import stim

import qec_insitu as qi
from qec_insitu.dem.stim_files import circuit_text, read_structure


def test_circuit_text_loses_nothing():
    circuit = stim.Circuit("X_ERROR[a(1)](0.123456789012) 0\nREPEAT[b] 2 {\nM(1e-9) !0\nDETECTOR(1, 2.5) rec[-1]\n}")
    assert stim.Circuit(circuit_text(circuit)) == circuit


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("c.stim", "# é {\nREPEAT 2 {\nX_ERROR(0.1) 0\n}\nX_ERROR(2) 0", r"Line 5 is 'X_ERROR\(2\) 0'"),
        ("c.stim", "M 0\nREPEAT -2 {\nM 0\n}", "Line 2 is 'REPEAT -2 {'"),
        ("c.stim", "M 0\nX_ERROR(0.1) é", "not ASCII .* Line 2"),
        ("c.stim", "REPEAT 2 {\nSHIFT_COORDS(0, 1e308)\n}", "shifts coordinates"),
        ("m.dem", "error(0.1) D0\nerror(0.", "Line 2"),
        ("m.dem", f"repeat 32 {{\nshift_detectors(1) {2**59}\n}}\nerror(0.1) D0", "detectors; the limit"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(qi.InputError, match=cause):
        read_structure(tmp_path / name)


def test_a_circuit_that_looks_back_before_its_start_is_not_sampled():
    circuit = stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\nCX rec[-9] 0")
    with pytest.raises(qi.InputError, match="before the beginning"):
        qi.sample_circuit(circuit, shots=10)
