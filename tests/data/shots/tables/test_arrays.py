"""Shots in NumPy arrays and files."""

import h5py
import numpy as np
import pandas as pd
import pytest

import qec_insitu as qi
from tests.data.shots.examples import model, random_bits, unpacked
from tests.devices import generated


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
        (np.full((5, 13), 0.5), "analog readings"),
        (np.full((5, 13), np.nan), "value nan"),
        (np.full((5, 13), -1), "Signs of ±1"),
        (np.zeros(65, bool), "flat array"),
        (np.zeros((5, 4, 4), bool), "padding"),
        (np.zeros((5, 3, 4), bool), "last readout"),
        (np.full((5, 13), 2), "value 2"),
        (np.zeros((13, 5), bool), "shape"),
        (np.array([{}]), "pickled"),
    ],
)
def test_arrays_that_are_not_bits(tmp_path, array, message):
    np.save(tmp_path / "d.npy", array)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(model(13), dets=tmp_path / "d.npy")


def events(run):
    return unpacked(run.detection_events(), run.circuit.num_detectors)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_floats_of_zero_and_one(dtype):
    bits = random_bits(30, 13)
    assert np.array_equal(events(qi.Experiment(model(13), dets=bits.astype(dtype))), bits)


def test_rounds_and_stabilizers_on_axes_of_their_own():
    circuit = generated(4, 6, 0.05, task="repetition_code:memory")
    bits = circuit.compile_detector_sampler(seed=1).sample(50)
    by_round = bits.reshape(50, 7, 3)
    for array in (by_round, by_round.transpose(0, 2, 1)):
        assert np.array_equal(events(qi.Experiment(circuit, dets=array)), bits)


def test_a_square_array_says_how_it_was_read():
    circuit = generated(4, 2, 0.05, task="repetition_code:memory")
    with pytest.warns(qi.InsituWarning, match="which axis is the rounds"):
        qi.Experiment(circuit, dets=np.zeros((5, 3, 3), bool))


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip")


@pytest.mark.parametrize(("name", "save"), [("run.npz", np.savez), ("run.h5", save_hdf5)])
def test_named_arrays(tmp_path, name, save):
    bits, other, obs = random_bits(30, 13), random_bits(30, 13, 0.5), random_bits(30, 1)
    path = tmp_path / name
    save(path, detection_events=bits, observables=obs, times=np.arange(30.0))
    run = qi.Experiment(model(13), dets=path)
    assert np.array_equal(events(run), bits)
    assert np.array_equal(run.observables(), obs)

    save(path, monday=bits, tuesday=other)
    with pytest.raises(qi.InputError, match=r"monday \(30, 13\), tuesday \(30, 13\).*FILE:NAME"):
        qi.Experiment(model(13), dets=path)
    assert np.array_equal(events(qi.Experiment(model(13), dets=f"{path}:tuesday")), other)
    with pytest.raises(qi.InputError, match="no array or group friday"):
        qi.Experiment(model(13), dets=f"{path}:friday")


def test_a_group_of_an_hdf5_file(tmp_path):
    bits, obs = random_bits(30, 13), random_bits(30, 1)
    save_hdf5(tmp_path / "all.h5", **{"a/dets": ~bits, "a/obs": ~obs, "b/dets": bits, "b/obs": obs})
    run = qi.Experiment(model(13), dets=f"{tmp_path}/all.h5:b")
    assert np.array_equal(events(run), bits)
    assert np.array_equal(run.observables(), obs)


def test_a_damaged_hdf5_file(tmp_path):
    (tmp_path / "run.h5").write_bytes(b"not HDF5")
    with pytest.raises(qi.InputError, match=r"run\.h5"):
        qi.Experiment(model(13), dets=tmp_path / "run.h5")


def sorted_as_text(frame):
    named = frame.add_prefix("D")
    return named[sorted(named.columns)]


WRITERS = {
    "numpy": lambda path, frame: np.savetxt(path, frame, delimiter=","),
    "spaces": lambda path, frame: np.savetxt(path, frame, fmt="%d"),
    "pandas": lambda path, frame: frame.to_csv(path),
    "no index": lambda path, frame: frame.to_csv(path, index=False),
    "bare": lambda path, frame: frame.to_csv(path, index=False, header=False),
    "booleans": lambda path, frame: frame.astype(bool).add_prefix("D").to_csv(path, index_label="shot"),
    "decimal commas": lambda path, frame: frame.astype(float).to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "strings": lambda path, frame: frame.astype(str).sum(axis=1).to_csv(path, header=["bits"]),
    "sorted as text": lambda path, frame: sorted_as_text(frame).to_csv(path, index=False),
    "last detector first": lambda path, frame: frame.add_prefix("D").iloc[:, ::-1].to_csv(path, index=False),
    "named by qubit": lambda path, frame: frame.to_csv(path, header=[f"q{12 - bit}" for bit in frame], index=False),
    "under a note": lambda path, frame: path.write_text("rounds,1\n" + frame.to_csv(index_label="trial")),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_csv_as_it_is_usually_written(tmp_path, writer):
    bits = random_bits(30, 13)
    WRITERS[writer](tmp_path / "shots.csv", pd.DataFrame(bits.astype(int)))
    assert np.array_equal(events(qi.Experiment(model(13), dets=tmp_path / "shots.csv")), bits)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,0\n0,2,1\n", "line 2: '2' is neither"),
        ("0,1,0\n1,1\n", "line 2: 2 bits"),
        ("010\n10\n", "leading zeros"),
        ("n/a,0,1\n0,1,1\n", "line 1: 'n/a' is neither"),
        (",0,1\n0,1,1\n", "line 1: '' is neither"),
        ("D0,D1,D2\n#REF!,1,1\n0,1,1\n", "line 2: '#REF!' is neither"),
    ],
)
def test_csv_names_the_line_that_is_wrong(tmp_path, text, message):
    (tmp_path / "shots.csv").write_text(text)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(model(3), dets=tmp_path / "shots.csv")


@pytest.mark.parametrize("part", [":soft", ":hard", ":latest", ":latest/events", ":day1/events", ""])
def test_links_in_an_hdf5_file_lead_to_their_array(tmp_path, part):
    bits = random_bits(30, 13)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["day1/events"] = bits
        file["hard"] = file["day1/events"]
        file["day1/up"] = file["/"]
        file["type"] = np.dtype("f4")
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/day1")
        for name, target in {"soft": "/day1/events", "latest": "/day1", "lost": "/none", "loop": "/loop"}.items():
            file[name] = h5py.SoftLink(target)
    run = qi.Experiment(model(13, 0), dets=f"{tmp_path}/run.h5{part}")
    assert np.array_equal(unpacked(run.detection_events(), 13), bits)
    for name in ("lost", "loop", "elsewhere/events"):
        with pytest.raises(qi.InputError, match="a link to nothing, or to another file"):
            qi.Experiment(model(13, 0), dets=f"{tmp_path}/run.h5:{name}")


@pytest.mark.parametrize("written", [np.s_[:40], np.s_[10:], np.s_[:, :8]], ids=["start", "end", "some detectors"])
def test_chunks_of_an_hdf5_file_that_were_never_written_are_not_quiet_shots(tmp_path, written):
    bits = random_bits(55, 13)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("part", bits.shape, bool, chunks=(10, 8))[written] = bits[written]
        file.create_dataset("whole", data=bits, chunks=(10, 8), compression="gzip")
    with pytest.raises(qi.InputError, match="of its 12 chunks were written"):
        qi.Experiment(model(13), dets=f"{tmp_path}/run.h5:part")
    assert qi.Experiment(model(13), dets=f"{tmp_path}/run.h5:whole").shots == 55


@pytest.mark.parametrize(
    "text",
    [
        "D0,D1,note\n0,1,checked\n1,1,\n",
        'note,D1,time,D0\n"late; rerun, twice",1,0.5,0\nok,1,0.7,1\n',
        "Run 7\nshot;flag;det_0;det_1\n5;1;0;1\n9;0;1;1\n",
    ],
)
def test_numbered_headings_pick_the_bits_from_among_other_columns(tmp_path, text):
    (tmp_path / "d.csv").write_text(text)
    run = qi.Experiment(model(2), dets=tmp_path / "d.csv")
    assert unpacked(run.detection_events(), 2).tolist() == [[0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("D0,D1,L0\n0,1,1\n", "--appended_observables"), ("note,D0,D1\nrun 1,1,0,1\n", "line 2: 4 cells, under 3")],
)
def test_other_columns_that_cannot_be_passed_over(tmp_path, text, message):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(model(2), dets=tmp_path / "d.csv")
