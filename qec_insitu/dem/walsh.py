"""The Walsh–Hadamard transform, which turns a distribution over patterns of bits into the biases of their parities."""

from qec_insitu.arrays import Array
from qec_insitu.compiled import vector_kernel


def walsh(values: Array) -> Array:
    """[k]: Σ_x (−1)^(k·x) values[x]. Doing it twice multiplies by the length.

    >>> import numpy as np
    >>> walsh(np.array([0.7, 0.1, 0.1, 0.1])).round(9).tolist()
    [1.0, 0.6, 0.6, 0.6]
    """
    result = values.astype(float)
    walsh_in_place(result)
    return result


@vector_kernel
def walsh_in_place(values: Array) -> None:
    size = len(values)
    half = 1
    if size >= 4:  # The first two stages are too narrow for the vector units, so they are done as one.
        for start in range(0, size, 4):
            low_sum = values[start] + values[start + 1]
            low_gap = values[start] - values[start + 1]
            high_sum = values[start + 2] + values[start + 3]
            high_gap = values[start + 2] - values[start + 3]
            values[start] = low_sum + high_sum
            values[start + 1] = low_gap + high_gap
            values[start + 2] = low_sum - high_sum
            values[start + 3] = low_gap - high_gap
        half = 4
    while half < size:
        for start in range(0, size, 2 * half):
            low = values[start : start + half]
            high = values[start + half : start + 2 * half]
            for index in range(half):
                total = low[index] + high[index]
                high[index] = low[index] - high[index]
                low[index] = total
        half *= 2
