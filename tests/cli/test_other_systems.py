"""What Windows and macOS do differently, mimicked."""

import io
import sys
from pathlib import Path

import pytest

import qec_insitu as qi
from qec_insitu import parallel
from qec_insitu.cli import group, run
from qec_insitu.files.names import matching_files

LEFT_BY_SYSTEMS = (".DS_Store", "._circuit.stim", "._detection_events.b8", "Thumbs.db", "desktop.ini")


def printed(line, encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    run(line.split())
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_every_help_page_is_legible(encoding, monkeypatch):
    for line in ["", "--help", *(f"{name} --help" for name in group.commands)]:
        assert printed(line, encoding, monkeypatch).count("?") == printed(line, "utf-8", monkeypatch).count("?")
    assert "omega" in printed("control --help", encoding, monkeypatch)


def test_results_and_errors_keep_their_signs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qi.sample("repetition:3", qi.Flips(p=0.1), shots=1000, seed=1, out="r.csv")
    line = "fit r.csv --code repetition:3 --channel flips"
    assert printed(line, "ascii", monkeypatch).count("+/-") == printed(line, "utf-8", monkeypatch).count("±") > 0
    assert "tau does not exist" in printed("learn τ", "cp1252", monkeypatch)


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
def test_a_file_managers_files_are_passed_over(tmp_path):
    def sample():
        return qi.sample_memory("repetition:3", qi.BitFlip(gamma=0.1), shots=500, tau=[1, 2], rounds=2, out=tmp_path)

    sample()
    for folder in (tmp_path, tmp_path / "setting_0"):
        for name in LEFT_BY_SYSTEMS:
            (folder / name).write_bytes(b"\0\5\26\7")
    assert [Path(name).name for name in matching_files(tmp_path / "*")] == ["setting_0", "setting_1"]
    assert [model.shots for model in qi.learn_together(tmp_path)] == [500, 500]
    assert len(sample()) == 2

    (tmp_path / "setting_0/.notes").touch()
    with pytest.raises(qi.InputError, match="did not write"):
        sample()


def test_windows_is_asked_for_no_more_processes_than_it_allows(monkeypatch):
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda count, *_, **__: count)
    monkeypatch.setattr(sys, "platform", "win32")
    assert parallel._processes(128) == 61
