"""The Walsh–Hadamard transform, which turns a distribution over patterns of bits into the biases of their parities."""

from qec_insitu.arrays import Array
from qec_insitu.compiled import inlined, lean_kernel
from qec_insitu.simd import ROW, butterflies_across_2, butterflies_across_8, butterflies_within_row


def walsh(values: Array) -> Array:
    """[k]: Σ_x (−1)^(k·x) values[x]. Doing it twice multiplies by the length.

    >>> import numpy as np
    >>> walsh(np.array([0.7, 0.1, 0.1, 0.1])).round(9).tolist()
    [1.0, 0.6, 0.6, 0.6]
    """
    result = values.astype(float)
    walsh_in_place(result)
    return result


@lean_kernel
def walsh_in_place(values: Array) -> None:
    """Of a contiguous array of doubles. Three stages are done for each pass through memory."""
    size = len(values)
    if size < ROW:
        _walsh_of_few(values)
        return
    for start in range(0, size, ROW):
        butterflies_within_row(values, start)
    stride = ROW
    while stride < size:
        rows = 8 if 8 * stride <= size else 2
        for block in range(0, size, rows * stride):
            for start in range(block, block + stride, ROW):
                if rows == 8:
                    butterflies_across_8(values, start, stride)
                else:
                    butterflies_across_2(values, start, stride)
        stride *= rows


@inlined
def _walsh_of_few(values: Array) -> None:
    bit = 1
    while bit < len(values):
        for low in range(len(values)):
            if not low & bit:
                total = values[low] + values[low | bit]
                values[low | bit] = values[low] - values[low | bit]
                values[low] = total
        bit *= 2
