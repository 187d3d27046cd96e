"""An output is whole or absent, in the hard cases too."""

import gzip
import os
import signal
from pathlib import Path

import pytest

import qec_insitu as qi
from qec_insitu.files.journal import Journal
from qec_insitu.files.outputs import new_file, new_folder, write_text
from tests.devices import generated


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def replace_old_with_new(folder, monkeypatch, at_rename):
    """`at_rename` is called with the number of each rename, before it happens."""
    for name in ("a", "mark", "inner/b", "theirs"):
        write_text(folder / name, "old")
    renames = iter(range(100))
    rename = Path.rename
    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", lambda path, target: (at_rename(next(renames)), rename(path, target)))
        with new_folder(folder, [folder / "mark", folder / "a", folder / "inner"], mark="mark") as draft:
            for name in ("a", "mark", "inner/c"):
                write_text(draft / name, "new")


@pytest.mark.parametrize("moment", range(6))
def test_ctrl_c_while_a_folder_is_replaced_leaves_the_new_one(tmp_path, monkeypatch, moment):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            replace_old_with_new(tmp_path, monkeypatch, lambda n: n == moment and signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert contents(tmp_path) == {"a": "new", "mark": "new", "inner/c": "new", "theirs": "old"}


@pytest.mark.parametrize("moment", range(6))
def test_a_failure_while_a_folder_is_replaced_leaves_the_old_one(tmp_path, monkeypatch, moment):
    def fail(number):
        if number == moment:
            raise OSError(5, "Input/output error")

    with pytest.raises(qi.InsituError, match="Input/output"):
        replace_old_with_new(tmp_path, monkeypatch, fail)
    assert contents(tmp_path) == dict.fromkeys(("a", "mark", "inner/b", "theirs"), "old")


def test_a_power_cut_would_leave_neither_a_mixture_nor_unmarked_files(tmp_path, monkeypatch):
    seen = []
    replace_old_with_new(tmp_path, monkeypatch, lambda _: seen.append(contents(tmp_path)))
    for files in seen:
        ours = {name: text for name, text in files.items() if name != "theirs" and not name.startswith(".")}
        assert len(set(ours.values())) <= 1
        assert not ours or "mark" in ours


def test_a_second_run_on_one_output_is_refused_and_does_no_harm(cli, tmp_path):
    line = "sample --code repetition:3 --channel flips --shots 10 --out r.csv"
    with Journal(tmp_path / "r.csv", "a job", seed=1):
        assert "another run is writing r.csv" in cli(line, status=2).err
        assert (tmp_path / ".r.csv.resume").exists()
    with new_file(tmp_path / "r.csv") as stream:
        assert "another run" in cli(line, status=2).err
        stream.write(b"first")
    assert contents(tmp_path) == {"r.csv": "first"}
    cli(line)


def test_a_folder_that_exists_needs_nothing_of_its_parent(tmp_path):
    (tmp_path / "mine").mkdir()
    os.utime(tmp_path, ns=(0, 0))  # Making or removing any entry there would change this.
    assert qi.sample_circuit(generated(3, 2), shots=10, out=tmp_path / "mine").shots == 10
    assert tmp_path.stat().st_mtime_ns == 0


def test_compressed_records_hold_no_name_and_no_time(cli, tmp_path):
    cli("sample --code repetition:3 --channel flips --shots 10 --out r.csv.gz")
    data = (tmp_path / "r.csv.gz").read_bytes()
    assert data[3:8] == bytes(5)  # RFC 1952: the flags, of which one says that a name follows, and the time.
    assert gzip.decompress(data).startswith(b"syndrome")


def test_a_sample_past_the_limit_is_refused_at_once(cli, tmp_path):
    generated(3, 2).to_file(tmp_path / "c.stim")
    for source in ("--circuit c.stim --out run", "--code repetition:3 --channel flips --counts --out r.csv"):
        assert "the limit is" in cli(f"sample {source} --shots 1e16", status=2).err
