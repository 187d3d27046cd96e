"""Warnings of many experiments."""

import warnings

import pytest

import qec_insitu as qi
from tests.devices import generated


@pytest.mark.parametrize(("experiments", "expected"), [(3, 3), (6, 1)])
def test_like_warnings_of_many_experiments_become_one(experiments, expected):
    runs = [qi.sample_circuit(generated(3, 2 + number), shots=400 + number, seed=1) for number in range(experiments)]
    for number, run in enumerate(runs):
        run.name = f"run {number}"
    with warnings.catch_warnings(record=True, action="always") as caught:
        qi.learn_together(runs)
    few_shots = [str(each.message) for each in caught if "has only" in str(each.message)]
    assert len(few_shots) == expected
    assert few_shots[0].endswith("The like holds for run 1, run 2, run 3 and 2 more.") == (expected == 1)
