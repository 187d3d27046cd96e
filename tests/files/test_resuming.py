"""What a stopped run leaves is taken up by the same job, whatever stopped it, and by no other."""

import errno
import importlib
import os
import sys
import warnings
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path

import numpy as np
import pytest
import stim

import qec_insitu as qi
from qec_insitu.data.shots import b8_files, packed
from qec_insitu.data.shots.experiment import identity_of
from qec_insitu.decoding import decoders
from qec_insitu.files import journal
from qec_insitu.files.journal import Journal
from tests.devices import experiment, generated

CIRCUIT = stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")
SHOTS = 40_000
UNSAMPLED = 2000
"""A shot that no fingerprint reads."""
FULL_DISK = OSError(errno.ENOSPC, "No space left on device")

pytestmark = pytest.mark.usefixtures("in_small_steps")


@pytest.fixture
def in_small_steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(packed, "_CHUNK_SHOTS", 4096)
    monkeypatch.setattr("qec_insitu.learning.counting._STEPS_PER_TASK", 1)
    monkeypatch.setattr(journal, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(journal, "_BYTES_PER_SECOND", np.inf)


class Failing(Executor):
    """Does its tasks at once, and fails from one on. With `function`, only the tasks of that name count."""

    _max_workers = 1

    def __init__(self, after=np.inf, error=KeyboardInterrupt, function=None):
        self.after, self.error, self.function = after, error, function
        self.tasks = 0

    def submit(self, function, *arguments):
        future = Future()
        self.tasks += self.function in (None, function.__name__)
        if self.tasks > self.after:
            future.set_exception(self.error() if isinstance(self.error, type) else self.error)
        else:
            future.set_result(function(*arguments))
        return future


def bits():
    return (np.random.default_rng(1).random((SHOTS, 1)) < 0.1).astype(np.uint8)


def decode(run, workers, decoder="pymatching"):
    qi.decode(run, CIRCUIT, decoder=decoder, out="out.b8", workers=workers)
    return Path("out.b8").read_bytes()


def bench(run, workers, decoder="pymatching"):
    return [row["errors"] for row in qi.bench(run, decoders=[decoder], out="out.csv", workers=workers).results]


def learn(run, workers):
    return qi.learn(run, resume="out.dem", workers=workers).dem


def sample(run, workers):
    return qi.sample_circuit(run.circuit, shots=SHOTS, seed=1, out="out", workers=workers).detection_events().tobytes()


def stop(work, run, error=KeyboardInterrupt, **options):
    with pytest.raises((KeyboardInterrupt, MemoryError, OSError, qi.InsituError)):
        work(run, Failing(3, error, "_count" if work is bench else None), **options)


def resumes(work, *arguments, **options):
    """Whether it said so, and its result."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = work(*arguments, **options)
    return any("resuming" in str(each.message) for each in said), result


@pytest.mark.parametrize("work", [sample, learn, decode, bench])
@pytest.mark.parametrize("error", [KeyboardInterrupt, FULL_DISK, MemoryError, BrokenExecutor], ids=repr)
def test_work_survives_a_failure_that_is_not_the_inputs(tmp_path, work, error):
    stop(work, qi.Experiment(CIRCUIT, dets=bits(), obs=bits()), error)
    again = qi.Experiment(CIRCUIT, dets=bits(), obs=bits())
    has_resumed, result = resumes(work, again, 1)
    assert has_resumed
    assert not list(tmp_path.rglob(".*"))
    assert resumes(work, again, 1) == (False, result)


def test_bad_input_leaves_nothing(tmp_path):
    stop(decode, qi.Experiment(CIRCUIT, dets=bits()), qi.InputError("a bad shot."))
    assert not list(tmp_path.iterdir())


def test_counts_are_kept_until_the_command_has_written_its_model(cli, tmp_path, monkeypatch):
    def write_on_a_full_disk(*_, **__):
        raise qi.InsituError("cannot write.") from FULL_DISK

    qi.sample_circuit(CIRCUIT, shots=SHOTS, seed=1, out="run")
    with monkeypatch.context() as patch:
        patch.setattr(qi.LearnedModel, "write_dem", write_on_a_full_disk)
        cli("learn run --out m.dem", status=2)
    assert "resuming" in cli("learn run --out m.dem").err
    assert not list(tmp_path.glob(".*"))


def saved(name, data):
    """With the same size and date every time, as `cp -p` or an archive may leave it."""
    if name is None:
        return data
    stim.write_shot_data_file(data=data.astype(bool), path=name, format=name.split(".")[1], num_measurements=1)
    os.utime(name, ns=(0, 0))
    return name


@pytest.mark.parametrize("work", [learn, decode, bench])
@pytest.mark.parametrize(
    ("role", "name"),
    [("dets", None), ("dets", "d.b8"), ("dets", "d.01"), ("measurements", "m.b8"), ("obs", None), ("obs", "o.b8")],
)
def test_one_changed_bit_starts_afresh(work, role, name):
    def opened(source):
        return qi.Experiment(CIRCUIT, **{role: source}, **({"dets": bits()} if role == "obs" else {}), **more)

    more = {"obs": bits()} if role == "dets" else {}
    source = saved(name, bits())
    stop(work, opened(source))
    assert resumes(work, opened(source), 1)[0]

    stop(work, opened(source))
    changed = bits()
    changed[UNSAMPLED] ^= 1
    assert not resumes(work, opened(saved(name, changed)), 1)[0]


def test_each_way_of_reading_shots_has_an_identity_of_its_own():
    text = "X_ERROR({}) 0 1\nCX sweep[0] 0\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]"
    circuit = stim.Circuit(text.format(0.1))
    np.zeros(SHOTS, np.uint8).tofile("d.b8")
    sweep = np.zeros((SHOTS, 1), bool)
    other_sweep = np.arange(SHOTS)[:, None] == UNSAMPLED

    def identities():
        plain = qi.Experiment(circuit, dets="d.b8")
        runs = [
            plain,
            plain[0::2],
            plain[1::2],
            qi.Experiment(circuit, dets="d.b8", bit_order="reversed"),
            qi.Experiment(circuit, dets="d.b8", rounds=2),
            qi.Experiment(stim.Circuit(text.format(0.100000001)), dets="d.b8"),
            qi.Experiment(circuit, measurements="d.b8", sweep=sweep),
            qi.Experiment(circuit, measurements="d.b8", sweep=other_sweep),
        ]
        return [repr(identity_of(run)) for run in runs]

    first = identities()
    assert len(set(first)) == len(first)
    assert identities() == first


def test_shots_from_any_reader_have_an_identity():
    rows = bits()
    shots = packed.Shots(SHOTS, 1, lambda start, stop: rows[start:stop])
    before = shots.identity()
    assert shots.identity() == before
    rows[UNSAMPLED] ^= 1
    assert shots.identity() != before


def test_a_large_experiment_is_identified_without_being_read(monkeypatch):
    shots = 3 * 10**6
    np.zeros(shots, np.uint8).tofile("d.b8")
    Path("o.01").write_bytes(b"0\n" * shots)
    run = qi.Experiment(CIRCUIT, dets="d.b8", obs="o.01")
    rows = []
    read = b8_files._read
    monkeypatch.setattr(b8_files, "_read", lambda *given: rows.append(given[-1] - given[-2]) or read(*given))
    monkeypatch.setattr(b8_files, "blocks", None)
    before = identity_of(run)
    assert sum(rows) < shots / 50
    with Path("o.01").open("r+b") as outcomes:
        outcomes.seek(2 * UNSAMPLED)
        outcomes.write(b"1")
    assert identity_of(run) != before


def test_another_release_starts_afresh(monkeypatch):
    run = qi.Experiment(CIRCUIT, dets=bits())
    stop(decode, run)
    monkeypatch.setattr(journal, "release_digest", lambda: "another")
    assert not resumes(decode, run, 1)[0]


DECODER = """
import sinter
from its_rule import FLIP

class Echo(sinter.Decoder, sinter.CompiledDecoder):
    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return bit_packed_detection_event_data ^ FLIP
"""


@pytest.mark.parametrize(
    ("work", "all_wrong"), [(decode, (bits() ^ 1).tobytes()), (bench, [SHOTS] * 2)], ids=["d", "b"]
)
def test_an_edit_to_what_a_users_decoder_imports_starts_afresh(work, all_wrong):
    def write_rule(text):
        Path("its_rule.py").write_text(text)
        for name in ("echo", "its_rule"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    Path("echo.py").write_text(DECODER)
    run = qi.Experiment(CIRCUIT, dets=bits(), obs=bits())
    write_rule("FLIP = 0")
    stop(work, run, decoder="echo:Echo")
    assert resumes(work, run, 1, decoder="echo:Echo")[0]
    stop(work, run, decoder="echo:Echo")
    write_rule("FLIP = 0 + 1")
    assert resumes(work, run, 1, decoder="echo:Echo") == (False, all_wrong)


@pytest.mark.parametrize("share_done", [0.25, 0.75])
def test_a_calibration_is_not_made_twice(monkeypatch, share_done):
    monkeypatch.setattr(decoders, "_CHUNK_WORK", 1)
    circuit = generated(5, 3, 0.01)
    run = experiment(circuit, circuit, 1280, seed=1)

    def pruned(workers):
        assert not qi.decode(run, circuit, beam=4, out="out.csv", workers=workers).exact
        return Path("out.csv").read_text()

    fresh, resumed = Failing(), Failing()
    expected = pruned(fresh)
    done = int(share_done * fresh.tasks)
    with pytest.raises(KeyboardInterrupt):
        pruned(Failing(done))
    assert resumes(pruned, resumed) == (True, expected)
    assert resumed.tasks == fresh.tasks - done


@pytest.mark.filterwarnings("ignore:resuming")
def test_a_journal_that_is_torn_or_altered_anywhere_gives_only_true_results(tmp_path):
    def stopped():
        with Journal("out", "job", seed=None) as kept:
            list(kept.run(np.full, [(3, kept.seed + step) for step in range(2)], workers=1))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stopped()
    path = tmp_path / ".out.resume"
    whole = path.read_bytes()
    replayed = set()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            with Journal("out", "job", seed=None) as kept:
                results = [result.tolist() for result in kept.replay()]
            assert results == [[kept.seed + step] * 3 for step in range(len(results))]
            replayed.add(len(results))
    assert replayed == {0, 1}
