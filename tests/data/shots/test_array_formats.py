"""Shots in NumPy arrays and files."""

import numpy as np
import pytest

import qec_insitu as qi
from tests.data.shots.examples import model, random_bits


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int8, ">i4", np.uint64])
def test_arrays_of_any_integer_type(tmp_path, dtype):
    bits = random_bits(30, 13)
    packed = np.packbits(bits, axis=1, bitorder="little")
    np.save(tmp_path / "fortran.npy", np.asfortranarray(bits.astype(dtype)))
    np.savez_compressed(tmp_path / "packed.npz", packed)
    for source in (bits.astype(dtype), packed, tmp_path / "fortran.npy", tmp_path / "packed.npz"):
        assert np.array_equal(qi.Experiment(model(13), dets=source).detection_events(), packed)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((5, 13)), "float64"),
        (np.full((5, 13), 2), "value 2"),
        (np.zeros((13, 5), bool), "shape"),
        (np.array([{}]), "pickled"),
    ],
)
def test_arrays_that_are_not_bits(tmp_path, array, message):
    np.save(tmp_path / "d.npy", array)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(model(13), dets=tmp_path / "d.npy")
