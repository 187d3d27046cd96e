"""Each vector operation, beside its plain NumPy twin."""

import numba
import numpy as np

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
    lowest_bit,
    mix_rows,
    scale_row,
)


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
