"""Measurements from Qiskit."""

import json
from collections import Counter

import numpy as np
import pytest

import qec_insitu as qi
from tests.data.shots.examples import measuring, random_bits, runtime_result, unpacked


def test_a_qiskit_result_in_the_order_that_is_named(tmp_path):
    bits = random_bits(40, 13)
    path = tmp_path / "job.json"
    path.write_text(json.dumps(runtime_result(final=bits[:, 10:], syndrome=bits[:, :10])))
    with pytest.raises(qi.InputError, match=r"final \(3 bits\), syndrome \(10 bits\).*--registers"):
        qi.Experiment(measuring(13), measurements=path)
    run = qi.Experiment(measuring(13), measurements=path, registers=["syndrome", "final"])
    assert np.array_equal(unpacked(run.detection_events(), 13), bits)


def test_qiskit_counts_put_bit_zero_last():
    run = qi.Experiment(measuring(3), measurements={"0 01": 3000, "1 00": 2000, "0x6": 1})
    assert Counter(run.detection_events()[:, 0].tolist()) == {1: 3000, 4: 2000, 6: 1}
    assert len(set(run[:50].detection_events()[:, 0])) > 1
    with pytest.raises(qi.InputError, match="no order in time"):
        qi.learn(run, drift=True)
