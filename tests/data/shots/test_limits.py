"""Input past a limit is refused without being expanded: each of these would otherwise exhaust the machine."""

import gzip
import json

import numpy as np
import pytest

import qec_insitu as qi

ONE = "M(0.1) 0\nDETECTOR rec[-1]\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.stim", f"REPEAT 1000000000000 {{\n{ONE}}}", "detectors; the limit is 1,000,000"),
        ("c.stim", "REPEAT 4294967296 {\n" * 3 + ONE + "}\n" * 3, "unrolled"),
        ("c.stim", "REPEAT 1000000000000 {\nX 0\n}\n" + ONE, "unrolled"),
        ("c.stim", "REPEAT 1 {\n" * 100_000 + ONE + "}\n" * 100_000, "levels of nesting"),
        ("c.stim", "X 16000000\n" + ONE, "qubits"),
        ("c.stim", ONE + "OBSERVABLE_INCLUDE(4000000000) rec[-1]", "observables"),
        ("c.stim", "M 0", "no detectors"),
        ("c.stim", "# qec-insitu format_version 2\n" + ONE, r"c\.stim has format version 2"),
        ("c.dem", "error(0.1) D999999999999", "detectors"),
        ("c.dem", "repeat 1000000000000 {\nerror(0.1) D0\n}", "unrolled"),
    ],
    ids=range(10),
)
def test_circuits(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(tmp_path / name, dets=[[0]])


def test_a_mechanism_of_too_many_detectors(tmp_path):
    (tmp_path / "c.dem").write_text("error(0.1) " + " ".join(f"D{d}" for d in range(60)))
    with pytest.raises(qi.InputError, match="60 detectors; the limit is 16"):
        qi.learn(qi.Experiment(tmp_path / "c.dem", dets=np.zeros((5, 60), bool)))


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("d.01.gz", b"", "in one line"),
        ("d.dets.gz", b"shot", "in one line"),
        ("d.npy.gz", b"\x93NUMPY\x02\x00\xff\xff\xff\x7f", "of header"),
    ],
)
def test_compressed_files_of_ten_gigabytes(tmp_path, name, start, message):
    (tmp_path / "c.stim").write_text(ONE)
    (tmp_path / name).write_bytes(gzip.compress(start) + gzip.compress(b"0" * 10**7) * 1000)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(tmp_path / "c.stim", dets=tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps({"0": 10**15}), "shots; the limit"), ("[" * 10**6, "nested too deeply")],
    ids=range(2),
)
def test_qiskit(tmp_path, text, message):
    (tmp_path / "c.stim").write_text(ONE)
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(tmp_path / "c.stim", measurements=tmp_path / "m.json")
