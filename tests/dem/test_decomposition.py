"""The models that we write, in PyMatching itself."""

import numpy as np
import pymatching
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

import qec_insitu as qi
from qec_insitu.dem.decomposition import for_matchers
from qec_insitu.dem.text import ErrorList
from tests.devices import experiment, generated, rescaled, shots_of

TASKS = ["surface_code:rotated_memory_z", "surface_code:rotated_memory_x", "surface_code:unrotated_memory_z"]


def flips_of(dem):
    """[error, detector] and [error, observable], as Stim itself replays each error alone."""
    alone = np.eye(dem.num_errors, dtype=bool)
    return dem.compile_sampler().sample(dem.num_errors, recorded_errors_to_replay=alone)[:2]


def pymatchings(dem, dets, correlated=False, packed=False):
    matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=correlated)
    return matching.decode_batch(
        dets, enable_correlations=correlated, bit_packed_shots=packed, bit_packed_predictions=packed
    )


def pymatchings_errors(dem, run, correlated=False):
    return (pymatchings(dem, run.detection_events(), correlated, packed=True) != run.observables()).any(axis=1).sum()


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("p", [1e-3, 1e-5])
def test_correlated_matching_corrects_every_single_fault(task, p):
    circuit = generated(3, 3, p, task)
    stims = circuit.detector_error_model(decompose_errors=True)
    dets, obs = flips_of(stims)
    faults = qi.Experiment(stims, dets=dets, obs=obs)
    assert [qi.decode(faults, model, decoder="correlated").errors for model in (circuit, stims)] == [0, 0]


def test_it_does_not_on_stims_own_parts_and_does_on_a_learned_models():
    circuit = generated(3, 3, 0.001)
    stims = circuit.detector_error_model(decompose_errors=True)
    dets, obs = flips_of(stims)
    assert (pymatchings(stims, dets, correlated=True) != obs).any()
    for structure in (circuit, circuit.without_noise(), stims):
        learned = qi.learn(experiment(structure, circuit, 1e6, seed=1)).dem
        assert not (pymatchings(learned, dets, correlated=True) != obs).any()


@pytest.mark.parametrize("bad", [1, 3, 6, 8])
def test_parallel_edges_have_the_likeliest_observables_in_pymatching_itself(bad):
    device = rescaled(generated(2, 5, 0.002, TASKS[1]), lambda qubits: 15 if qubits == [bad] else 1)
    run = experiment(device, device, 20_000, seed=1)
    learned = qi.learn(run).dem
    for dem in (learned, qi.tune(learned, "pymatching", shots=5000)):
        for decoder in ("pymatching", "correlated"):
            assert pymatchings_errors(dem, run, decoder == "correlated") == qi.decode(run, dem, decoder=decoder).errors


@pytest.mark.parametrize(
    ("model", "fired", "flipped"),
    [
        ("error(0.01) D0\nerror(0.1) D0 L0", [1], 1),
        ("error(0.1) D0\nerror(0.06) D0 L0\nerror(0.06) D0 L0", [1], 1),
        ("error(0.01) D0\nerror(0.1) D0 L0 ^ D1 D2", [1, 0, 0], 1),
        ("error(0.1) D0 ^ L0", [1], 1),
        ("error(0.1) D0 D1 D1 L0\nerror(0.01) D0 D1\nerror(0.01) D1", [1, 0], 1),
    ],
)
def test_what_pymatching_would_misread(model, fired, flipped):
    written = for_matchers(ErrorList.of(stim.DetectorErrorModel(model))).dem()
    assert pymatchings(written, np.array([fired], bool)).tolist() == [[flipped]]


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("inverted", [2, 3])
def test_an_inverted_detector_costs_pymatching_nothing(inverted):
    circuit = generated(3, 3, 0.02, "repetition_code:memory")
    dets, obs = shots_of(circuit, 20_000, seed=1)
    run = qi.Experiment(circuit, dets=dets ^ np.uint8(1 << inverted), obs=obs)
    upright = pymatchings_errors(circuit.detector_error_model(), qi.Experiment(circuit, dets=dets, obs=obs))
    assert abs(pymatchings_errors(qi.learn(run).dem, run) - upright) < 2 * upright**0.5


TARGETS = st.lists(st.sampled_from(["D0", "D1", "D2", "D3", "L0", "L1"]), min_size=1, max_size=3).map(" ".join)
ERRORS = st.tuples(st.sampled_from([0, 0.01, 0.2, 0.9]), st.lists(TARGETS, min_size=1, max_size=4).map(" ^ ".join))


@given(st.lists(ERRORS, max_size=8))
def test_the_model_says_the_same_of_the_shots(errors):
    def possible(dem):
        chances = [error.args_copy()[0] for error in dem if error.type == "error"]
        flips = np.hstack(flips_of(dem)).tolist() if chances else []
        return sorted(error for error in zip(chances, flips, strict=True) if error[0] > 1e-12)

    dem = stim.DetectorErrorModel("\n".join(f"error({chance}) {targets}" for chance, targets in errors))
    assert possible(for_matchers(ErrorList.of(dem)).dem()) == possible(dem)
