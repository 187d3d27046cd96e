"""Each vector operation, beside its plain NumPy counterpart; and kernels, with and without them."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from qec_insitu.arrays import pack
from qec_insitu.compiled import lean_kernel
from qec_insitu.decoding.maximum_likelihood.decoder import narrowest_sweep
from qec_insitu.decoding.maximum_likelihood.exact import ExactSum
from qec_insitu.decoding.maximum_likelihood.pruned import PrunedSum
from qec_insitu.dem.walsh import walsh
from qec_insitu.learning.parity import add_counts
from qec_insitu.learning.subsets import all_subsets
from qec_insitu.simd import (
    BLOCK,
    ROW,
    WORDS,
    above,
    add_where,
    choose_rows,
    copy_block,
    count_and,
    count_xor_into,
    decay,
    logarithm,
    lowest_bit,
    mix_rows,
    scale_row,
)
from tests.oracle import random_model


def bits_of(word, width):
    return np.array([int(word) >> place & 1 for place in range(width)], bool)


def test_blocks():
    @numba.njit
    def run(source, target, word):
        copy_block(target, 1, source, 3)
        add_where(target, 1, word, np.float32(0.5))
        return above(target, 1, np.float32(0.7)), lowest_bit(word)

    source = np.random.default_rng(0).random(BLOCK + 3, np.float32)
    target = np.zeros(BLOCK + 2, np.float32)
    word = np.uint64(0xF0F1_2345_6789_ABC8)
    high, lowest = run(source, target, word)
    expected = source[3:] + np.float32(0.5) * bits_of(word, BLOCK)
    assert target.tolist() == [0, *expected.tolist(), 0]
    assert (bits_of(high, BLOCK).tolist(), lowest) == ((expected > 0.7).tolist(), 3)


def test_rows():
    @numba.njit
    def run(rows, choices, total, factors):
        mix_rows(rows, ROW, 2 * ROW, 0.25)
        choose_rows(rows, 0, ROW, 2 * ROW, choices, total)
        scale_row(rows, 0, factors)

    rows = np.arange(3.0 * ROW)
    _, first, second = rows.reshape(3, ROW).copy()
    total = np.ones(ROW)
    run(rows, np.uint8(0b0110_0001), total, np.arange(ROW) / 2)
    chosen = np.where(bits_of(0b0110_0001, ROW), second + first / 4, first + second / 4)
    assert total.tolist() == (chosen + 1).tolist()
    assert rows[:ROW].tolist() == (chosen * np.arange(ROW) / 2).tolist()


def test_counts_of_bits():
    @numba.njit
    def run(words):
        return count_xor_into(words, 0, 2 * WORDS, 4 * WORDS + 1, 2), count_and(words, 2 * WORDS, 4 * WORDS + 1, 2)

    words = np.random.default_rng(0).integers(2**64, size=6 * WORDS + 1, dtype=np.uint64)
    first, second = words[2 * WORDS : 4 * WORDS].copy(), words[4 * WORDS + 1 :].copy()
    assert run(words) == (np.bitwise_count(first ^ second).sum(), np.bitwise_count(first & second).sum())
    assert words[: 4 * WORDS].tolist() == [*(first ^ second).tolist(), *first.tolist()]


def test_exp_and_ln_match_numpys():
    both = numba.njit(lambda values: [(decay(value), logarithm(value)) for value in values])
    values = np.geomspace(1e-200, 1e3, 5000)
    decays, logarithms = np.array(both(values)).T
    assert decays == pytest.approx(np.exp(-values), rel=0, abs=4e-16)
    assert logarithms == pytest.approx(np.log(values), rel=1e-15, abs=2e-16)


def results_on_awkward_sizes():
    """Sizes just beside those of a word, a vector and a tile."""
    rng = np.random.default_rng(0)
    results = [walsh(rng.random(size)) for size in (1, 4, 8, 16, 64, 256)]
    for shots, width in [(1, 3), (513, 65), (8193, 63)]:
        tree, _ = all_subsets(np.array([[0, 1, width - 1]]), width)
        odd, together = np.zeros((2, len(tree)), np.uint32), np.zeros((width, width - 1), np.uint32)
        add_counts(pack(rng.random((shots, width)) < 0.3), np.array([0, shots // 3, shots]), tree, odd, together)
        results += [odd, together]
    for shots, observables, errors in [(1, 0, 3), (ROW + 1, 1, 15), (33, 3, BLOCK + 1)]:
        dem = random_model(rng, 9, observables, errors, 0.1)[0]
        sweep = narrowest_sweep(dem)
        fired = (rng.random((shots, 9)) < 0.3).view(np.uint8)
        for summed in (ExactSum(sweep), PrunedSum(sweep, beam=1), PrunedSum(sweep, beam=257)):
            results += summed(fired)
    return results


@lean_kernel
def scale_then_read(numbers, start, index):
    scale_row(numbers, start, numbers)
    return numbers[index]


def checked(expression):
    """Its value in a process whose kernels are checked."""
    program = f"from tests.test_simd import *; sys.stdout.buffer.write(pickle.dumps({expression}))"
    environment = os.environ | {"QEC_INSITU_CHECKED_KERNELS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[1], env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    return pickle.loads(done.stdout)


def test_kernels_stay_within_their_arrays_and_agree_with_plain_loops():
    for plain, vectorized in zip(checked("results_on_awkward_sizes()"), results_on_awkward_sizes(), strict=True):
        np.testing.assert_allclose(vectorized, plain, rtol=1e-12)


def is_refused(start, index):
    try:
        scale_then_read(np.ones(ROW + 1), start, index)
    except IndexError:
        return True
    return False


def test_checked_kernels_refuse_an_index_that_is_one_too_far():
    assert checked("[is_refused(1, ROW), is_refused(2, 0), is_refused(-1, 0), is_refused(0, ROW + 1)]") == [
        False,
        True,
        True,
        True,
    ]
