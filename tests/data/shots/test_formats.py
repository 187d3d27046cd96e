"""Stim's formats, as people bring them."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qec_insitu as qi
from tests.data.shots.examples import FORMATS, model, random_bits, unpacked, write, zipped


@pytest.mark.parametrize("form", FORMATS)
@given(
    shots=st.integers(1, 140),
    width=st.integers(1, 600),
    appended=st.integers(0, 9),
    compress=st.booleans(),
    density=st.sampled_from([0.001, 0.3]),
)
def test_every_format_round_trips_at_any_size(form, shots, width, appended, compress, density):
    bits = random_bits(64 * (shots // 64 + 1) if form == "ptb64" else shots, width + appended, density)
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, f"d.{form.upper() if shots % 2 else form}"), bits, appended)
        run = qi.Experiment(
            model(width, appended), dets=zipped(path) if compress else path, appended_observables=bool(appended)
        )
        assert np.array_equal(unpacked(run.detection_events(), width), bits[:, :width])
        assert np.array_equal(unpacked(run[::3].detection_events(), width), bits[::3, :width])
        assert not appended or np.array_equal(unpacked(run.observables(), appended), bits[:, width:])


@pytest.mark.parametrize("form", FORMATS)
def test_files_longer_than_a_block(tmp_path, form):
    bits = random_bits(64 * 1500, 100)
    assert np.array_equal(
        unpacked(qi.Experiment(model(100), dets=write(tmp_path / f"d.{form}", bits)).detection_events(), 100), bits
    )


@pytest.mark.parametrize(
    ("shots", "width", "with_obs"),
    [(1001, 120, False), (1500, 120, True), (1500, 120, False), (1000, 20, False), (1000, 8, False)],
    ids=["length", "obs count", "padding of the longer shot", "padding", "twice as long"],
)
def test_appended_observables_are_never_read_as_something_else(tmp_path, shots, width, with_obs):
    bits = random_bits(shots, width + 1)
    path = write(tmp_path / "d.b8", bits, 1)
    obs = bits[:, -1:] if with_obs else None
    with pytest.raises(qi.InputError, match="--appended_observables"):
        qi.Experiment(model(width), dets=path, obs=obs)
    assert qi.Experiment(model(width), dets=path, obs=obs, appended_observables=True).shots == shots


@pytest.mark.parametrize(
    ("size", "message"), [(0, "holds 0 bytes"), (1499, "1,499 bytes.*15-byte shots .120 detectors")]
)
def test_b8_cut_short_or_empty(tmp_path, size, message):
    (tmp_path / "d.b8").write_bytes(bytes(size))
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(model(120), dets=tmp_path / "d.b8")


def test_b8_of_another_circuit(tmp_path):
    with pytest.raises(qi.InputError, match="beyond the 20 detectors of a 3-byte shot"):
        qi.Experiment(model(20), dets=write(tmp_path / "d.b8", random_bits(99, 24)))


@pytest.mark.parametrize("form", ["01", "dets", "hits"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", " \n").encode(),
        lambda text: text[:-1].encode(),
    ],
)
def test_text_as_other_systems_save_it(tmp_path, form, save):
    bits = random_bits(50, 11)
    bits[-1, 0] = True
    path = write(tmp_path / f"d.{form}", bits)
    path.write_bytes(save(path.read_text()))
    assert np.array_equal(unpacked(qi.Experiment(model(11), dets=path).detection_events(), 11), bits)


def test_blank_lines_are_no_shots_in_01_and_quiet_shots_in_hits(tmp_path):
    (tmp_path / "d.01").write_text("\n10\n\n01\n\n")
    (tmp_path / "d.hits").write_text("0\n\n1\n")
    assert qi.Experiment(model(2), dets=tmp_path / "d.01").detection_events().tolist() == [[1], [2]]
    assert qi.Experiment(model(2), dets=tmp_path / "d.hits").detection_events().tolist() == [[1], [0], [2]]


def test_dets_lines_that_name_observables(tmp_path):
    (tmp_path / "d.dets").write_text("shot D0 L0\nshot\nshot D2\n")
    run = qi.Experiment(model(3), dets=tmp_path / "d.dets")
    assert (run.detection_events().tolist(), run.observables().tolist()) == ([[1], [0], [4]], [[1], [0], [0]])


@pytest.mark.parametrize(("form", "shots"), [("b8", 3000), ("ptb64", 6144)])
def test_a_layout_that_the_file_cannot_settle_gets_a_warning(tmp_path, form, shots):
    with pytest.warns(qi.InsituWarning, match="--appended_observables"):
        qi.Experiment(model(24), dets=write(tmp_path / f"d.{form}", random_bits(shots, 25, density=1e-4), 1))


def test_gzip_under_the_name_of_b8(tmp_path):
    (tmp_path / "d.b8").write_bytes(gzip.compress(bytes(1000)))
    with pytest.raises(qi.InputError, match="starts as gzip"):
        qi.Experiment(model(8), dets=tmp_path / "d.b8")


def test_blank_lines_that_an_editor_added_to_hits_get_a_warning(tmp_path):
    (tmp_path / "d.hits").write_text("0\n1\n" * 50 + "\n\n")
    with pytest.warns(qi.InsituWarning, match="ends with 2 blank lines"):
        assert qi.Experiment(model(2), dets=tmp_path / "d.hits").shots == 102
