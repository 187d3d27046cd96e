"""A stored file that was damaged or edited either works, or is refused with its name."""

import copy
import json
import zipfile

import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu import limits

pytestmark = pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning", "ignore::RuntimeWarning")

MEMORY = qi.circuit("repetition:3", qi.Flips(p=0.02), rounds=3, noise=0.01)
STRANGE = [None, -1, 10**9, 10**400, float("nan"), "\ud800", [], [1, [2]], {"a": 1}]


def places(value, path=()):
    """Every key of every object, and the first item of every list."""
    keys = value if isinstance(value, dict) else range(len(value))[:1] if isinstance(value, list) else ()
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


def edited(document, place, value):
    inner = changed = copy.deepcopy(document)
    for key in place[:-1]:
        inner = inner[key]
    inner[place[-1]] = value
    return changed


def refusal(load, path):
    with pytest.raises(qi.InputError) as caught:
        load(path)
    assert path.name in str(caught.value)
    return str(caught.value)


def refusal_of_edit(load, path, place, value):
    path.write_text(json.dumps(edited(json.loads(path.read_text()), place, value)))
    return refusal(load, path)


def each_edit_that_loads(load, path):
    document = json.loads(path.read_text())
    for place in places(document):
        for value in STRANGE:
            path.write_text(json.dumps(edited(document, place, value)))
            try:
                yield load(path)
            except qi.InputError as error:
                if path.name not in str(error):
                    raise


@pytest.fixture
def twin(tmp_path):
    state = qi.HiddenState(qubits=[1], rate=0.01, lifetime=3, stderr={"rate": 0.001})
    qi.Twin(MEMORY, [state], doubt=0.1).save(tmp_path / "twin.json")
    return tmp_path / "twin.json"


@pytest.fixture
def posterior(tmp_path):
    belief = qi.Posterior("repetition:3", "bitflip", particles=20, seed=1)
    belief.update_records(qi.sample("repetition:3", qi.BitFlip(omega=1, gamma=0.1), tau=[0.3, 0.6], shots=50, seed=1))
    belief.update("01", tau=0.3)
    belief.save(tmp_path / "posterior.json")
    return tmp_path / "posterior.json"


@pytest.fixture
def learner(tmp_path):
    running = qi.RunningLearner(MEMORY, half_life=500)
    running.add(MEMORY.compile_detector_sampler(seed=1).sample(1000))
    running.save(tmp_path / "learner.npz")
    return tmp_path / "learner.npz"


def test_a_twin_that_loads_can_predict(twin):
    intervals = [qi.predict(each, shots=100).interval for each in each_edit_that_loads(qi.Twin.load, twin)]
    assert intervals
    assert all(0 <= low <= high <= 1 for low, high in intervals)


def test_a_posterior_that_loads_can_go_on(posterior):
    beliefs = list(each_edit_that_loads(qi.Posterior.load, posterior))
    assert beliefs
    for belief in beliefs:
        belief.update("00", tau=0.2)
        assert np.isfinite(list(belief.mean.values())).all()


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (["rounds"], 10**6, "cannot have 1000000 rounds"),
        (["doubt"], 500, "0.05 stands for 5%"),
        (["hidden_states", 0, "qubits"], [1, [2]], "a qubit must be a whole number"),
        (["hidden_states", 0, "stderr"], [0.1], "stderr gives numbers by name"),
        (["hidden_states", 0, "rate"], json.loads("[" * 50 + "]" * 50), "nested too deeply"),
    ],
)
def test_a_twins_refusal_names_the_cause(twin, place, value, cause):
    assert cause in refusal_of_edit(qi.Twin.load, twin, place, value)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (["cloud", "weights", 0], 2, "weights add up to"),
        (["cloud", "columns", 1, 0], -1, "values that the parameters cannot have"),
        (["recent", 0, 0], "0x", "must each have 2 bits"),
        (["recent", 0, 1], -1, "tau must be 0 or more"),
        (["recent", 0, 3], -5, "a count of rounds"),
        (["history", "setting", 0], -1, "setting must be between 0 and 1"),
        (["cloud"], {}, "it lacks 'weights'"),
    ],
)
def test_a_posteriors_refusal_names_the_cause(posterior, place, value, cause):
    assert cause in refusal_of_edit(qi.Posterior.load, posterior, place, value)


def test_no_flipped_bit_in_an_arrays_header_goes_unseen(learner):
    whole = learner.read_bytes()
    start = whole.index(b"\x93NUMPY", whole.index(b"blocks.npy"))
    for place in range(start, start + 128):
        learner.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert "CRC" in refusal(qi.RunningLearner.load, learner)


@pytest.mark.parametrize(
    ("name", "value"),
    [("weights", 0), ("odd", np.inf), ("odd", 10**6), ("shots", 0), ("blocks", 10**6), ("window_shots", 2**40)],
)
def test_counts_that_no_shots_could_give_are_refused(learner, name, value):
    with np.load(learner) as saved:
        arrays = dict(saved)
    np.savez(learner, **arrays | {name: np.full_like(arrays[name], value)})
    assert "damaged: its" in refusal(qi.RunningLearner.load, learner)


def test_a_compressed_learner_is_measured_before_it_is_expanded(learner, monkeypatch):
    with zipfile.ZipFile(learner, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("more.npy", bytes(10**6))
    monkeypatch.setattr(limits, "WHOLE_ARRAY", limits.Limit(10**5, "bytes"))
    assert "1,000,000 bytes; the limit" in refusal(qi.RunningLearner.load, learner)
