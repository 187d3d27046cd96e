"""The learner of a live experiment."""

import tracemalloc
import warnings

import numpy as np
import pytest
import stim

import qec_insitu as qi
from qec_insitu.arrays import pack, unpack
from tests.devices import generated, rescaled, shots_of, uneven
from tests.oracle import mechanisms_of

GIVEN = generated(3, 3)
pytestmark = pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")


def fed(dets, batch, **options):
    learner = qi.RunningLearner(GIVEN, **options)
    for start in range(0, len(dets), batch):
        learner.add(dets[start : start + batch])
    return learner


def scores(model, device):
    """How many standard errors each learned probability is from the device's."""
    table = model.table.set_index("detectors")
    truth = mechanisms_of(device.detector_error_model())
    return (table["probability"] - [truth[name] for name in table.index]) / table["stderr"]


def test_it_gives_what_learn_gives():
    dets, _ = shots_of(uneven(GIVEN, 1), 200_003, seed=1)
    learner = fed(dets, 7001)
    run = qi.Experiment(GIVEN, dets=dets)
    assert (learner.shots, learner.change_points, learner.model().shots) == (200_003, (), 200_003)
    plain = learner.model(pool=False).table
    assert plain["probability"].tolist() == pytest.approx(qi.learn(run, pool=False).table["probability"].tolist())
    ours, theirs = learner.model().table, qi.learn(run).table
    assert (abs(ours["probability"] - theirs["probability"]) < theirs["stderr"]).all()
    assert np.median(ours["stderr"] / theirs["stderr"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("half_life", [None, 5000])
def test_batches_readings_and_saving_change_nothing(half_life, tmp_path):
    dets, _ = shots_of(GIVEN, 70_000, seed=2)
    learner = fed(unpack(dets[:40_001], 24).astype(bool), 997, half_life=half_life)
    learner.model()
    learner.save(tmp_path / "state")
    learner = qi.RunningLearner.load(tmp_path / "state")
    learner.add(dets[:0])
    learner.add(qi.Experiment(GIVEN, dets=dets[40_001:]))
    at_once = fed(dets, len(dets), half_life=half_life)
    for column in ("probability", "stderr"):
        assert np.allclose(learner.model().table[column], at_once.model().table[column], rtol=1e-9, atol=0)


def test_it_sees_a_change_and_forgets_what_came_before():
    later = rescaled(GIVEN, lambda qubits: 3 if 10 in qubits else 1)
    dets = np.vstack([shots_of(GIVEN, 300_000, seed=3)[0], shots_of(later, 300_000, seed=4)[0]])
    remembering = fed(dets, 50_000)
    assert remembering.change_points == pytest.approx((300_000,), abs=1500)
    with pytest.warns(qi.InsituWarning, match="mixes the shots before and after"):
        assert scores(remembering.model(), later).min() < -10

    forgetting = fed(dets, 50_000, half_life=20_000)
    assert forgetting.change_points == pytest.approx((300_000,), abs=1500)
    model = forgetting.model(pool=False)
    assert model.shots == pytest.approx(2 * 20_000 / np.log(2), rel=0.01)
    # 219 mechanisms, some with only a few events: their scores' spread is 1 to within about 0.07.
    assert scores(model, later).std() == pytest.approx(1, abs=0.25)


def test_change_points_count_from_the_first_shot_after_old_windows_are_dropped():
    dets = np.vstack([shots_of(GIVEN, 600_000, seed=5)[0], shots_of(generated(3, 3, 0.006), 20_000, seed=6)[0]])
    assert fed(dets, 10**5, half_life=8192).change_points == pytest.approx((600_000,), abs=300)


def test_its_memory_does_not_grow():
    dets, _ = shots_of(GIVEN, 10**5, seed=7)
    learner = fed(dets, 10**4)
    tracemalloc.start()
    for _ in range(30):
        learner.add(dets)
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < dets.nbytes


def test_a_dead_qubit_gets_a_warning_and_no_confident_number():
    bits = unpack(shots_of(GIVEN, 50_000, seed=8)[0], 24)
    bits[:, 9] ^= np.random.default_rng(0).integers(2, size=len(bits), dtype=np.uint8)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        table = fed(pack(bits), 10**4).model().table
    assert any("D9" in str(each.message) and "Save some shots" in str(each.message) for each in heard)
    assert (table[table["detectors"].str.contains(r"\b9\b")]["stderr"] > 0.2).all()


def test_shots_in_another_order_get_a_warning():
    bits = unpack(shots_of(GIVEN, 40_000, seed=9)[0], 24)
    with pytest.warns(qi.InsituWarning, match="another order"):
        fed(np.packbits(bits, axis=1), 10**4)


def test_refusals(tmp_path):
    learner = qi.RunningLearner(GIVEN)
    with pytest.raises(qi.InputError, match="no shots yet"):
        learner.model()
    with pytest.raises(qi.InputError, match="24 detectors"):
        learner.add(np.zeros((5, 23), bool))
    with pytest.raises(qi.InputError, match="another circuit"):
        learner.add(qi.Experiment(generated(3, 3, 0.01), dets=np.zeros((5, 24), bool)))
    with pytest.raises(qi.InputError, match="half_life"):
        qi.RunningLearner(GIVEN, half_life=0)
    with pytest.raises(qi.InputError, match="no detectors"):
        qi.RunningLearner(stim.Circuit("M 0"))
    assert (learner.shots, learner.change_points) == (0, ())

    learner.save(tmp_path / "whole.npz")
    stored = dict(np.load(tmp_path / "whole.npz"))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "whole.npz").read_bytes()[:-99])
    np.savez(tmp_path / "other.npz", **stored | {"odd": stored["odd"][1:]})
    np.savez(tmp_path / "later.npz", **stored | {"format_version": 2})
    for name, message in (("cut", "damaged"), ("other", "do not fit its model"), ("later", "format version 2")):
        with pytest.raises(qi.InputError, match=message):
            qi.RunningLearner.load(tmp_path / f"{name}.npz")
