import numpy as np
import pytest
from scipy.stats import binom

import qec_insitu as qi
from tests.oracle import flip_probability

CODE = "repetition:3"
DEVICE = qi.BitFlip(omega=1, gamma=0.01)


def test_the_longest_rounds_and_the_shortest_codes():
    plan = qi.plan(CODE, DEVICE, risk=0.05)
    assert (plan.longest_round, plan.longest_round_cancelled) == pytest.approx((0.72173500, 7.89177755), abs=1e-8)
    strict, p = qi.plan(CODE, DEVICE, risk=1e-9, tau=0.718), flip_probability(1, 0.01, 0.718)
    assert strict.shortest_code == next(n for n in range(1, 200) if binom.sf((n - 1) // 2, n, p) <= 1e-9)
    x = {m: 2 * p / (1 + m % 2 / m) for m in range(1, 200)}
    assert strict.shortest_code_chernoff == next(
        m for m in x if np.exp(-(m + m % 2) / 2 * (1 - x[m]) ** 2 / (1 + x[m])) <= 1e-9
    )


def test_what_no_control_can_reveal_is_named():
    assert sorted(qi.plan(CODE, "pauli").hidden) == ["a trade between px, py", "pz"]
