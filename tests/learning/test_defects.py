import numpy as np
import pymatching
import pytest
import stim

import qec_insitu as qi
from tests.devices import generated, uneven

pytestmark = pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")


def qubit_at(circuit, place):
    return next(q for q, own in circuit.get_final_qubit_coordinates().items() if tuple(own) == place)


def with_defects(healthy, defects):
    """With each (channel, place, probability) before every round's measurements."""
    device = stim.Circuit()
    for step in healthy.flattened():
        if step.name == "MR":
            for channel, place, probability in defects:
                device.append(channel, [qubit_at(healthy, place)], probability)
        device.append(step)
    return device


def sampled(device, shots, seed=1):
    dets, obs = device.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)
    return qi.Experiment(device.without_noise(), dets=dets, obs=obs), dets


def assert_same_rates(dem, dets):
    modelled = dem.compile_sampler(seed=2).sample(4 * len(dets))[0].mean(axis=0)
    rates = dets.mean(axis=0)
    # Five standard errors of the two samples, with a floor for the rates that pooling shifts.
    assert (abs(modelled - rates) < 5 * np.sqrt(1.25 * rates * (1 - rates) / len(dets)) + 0.002).all()


@pytest.mark.parametrize(
    "defects",
    [
        [("X_ERROR", (4, 4), 0.5)],
        [("X_ERROR", (2, 2), 0.5)],
        [("X_ERROR", (4, 4), 0.45)],
        [("DEPOLARIZE1", (5, 5), 0.75)],
        [("DEPOLARIZE1", (5, 1), 0.75)],
        [("DEPOLARIZE1", (5, 5), 0.75), ("X_ERROR", (4, 4), 0.5)],
    ],
    ids=["ancilla", "ancilla by the boundary", "nearly dead", "data", "data on the boundary", "neighbours"],
)
def test_a_dead_qubit_is_named_and_decoded_around(defects):
    healthy = uneven(generated(5, 5), seed=1, spread=0.3)
    device = with_defects(healthy, defects)
    run, dets = sampled(device, 60_000)
    learned = qi.learn(run)
    assert set(learned.dead_qubits) == {f"qubit {qubit_at(healthy, place)}" for _, place, _ in defects}
    assert_same_rates(learned.dem, dets)
    assert learned.unexplained.empty
    _, ours, truth = qi.bench(
        run, decoders=["correlated"], dems={"true": device.detector_error_model(decompose_errors=True)}
    ).results
    assert ours["errors"] <= 1.3 * truth["errors"]


def test_a_long_memory_whose_product_is_drowned():
    healthy = generated(3, 40, 0.01)
    device = with_defects(healthy, [("X_ERROR", (2, 2), 0.5)])
    run, dets = sampled(device, 5000)
    learned = qi.learn(run)
    assert learned.dead_qubits == (f"qubit {qubit_at(healthy, (2, 2))}",)
    assert_same_rates(learned.dem, dets)


def test_a_readout_that_is_mostly_wrong_keeps_its_rates_and_can_be_matched():
    device = with_defects(generated(3, 4), [("X_ERROR", (2, 2), 0.8)])
    run, dets = sampled(device, 40_000)
    assert_same_rates(qi.learn(run).dem, dets)
    _, ours, truth = qi.bench(
        run, decoders=["correlated"], dems={"true": device.detector_error_model(decompose_errors=True)}
    ).results
    assert ours["errors"] <= 1.3 * truth["errors"] < 0.05 * run.shots


@pytest.mark.parametrize("value", [False, True])
def test_a_stuck_readout_passes_its_errors_on_to_the_last_round(value):
    circuit = generated(5, 5, 0.01, "repetition_code:memory")
    measured = circuit.compile_sampler(seed=3).sample(100_000)
    measured[:, 1:20:4] = value
    run = qi.Experiment(circuit, measurements=measured)
    dets = np.unpackbits(run.detection_events(), axis=1, count=24, bitorder="little")
    learned = qi.learn(run)
    assert_same_rates(learned.dem, dets)
    assert learned.unexplained.empty
    assert learned.dead_qubits == ("qubit 3",)  # The second ancilla of a line that begins with a data qubit.


@pytest.mark.parametrize("place", [(2, 2), (4, 2)], ids=["Z", "X"])
def test_a_stuck_ancilla_of_a_surface_code_is_named(place):
    circuit = generated(3, 4)
    ancillas = next(step for step in circuit.flattened() if step.name == "MR").targets_copy()
    qubit = qubit_at(circuit, place)
    measured = circuit.compile_sampler(seed=3).sample(20_000)
    assert qi.learn(qi.Experiment(circuit, measurements=measured)).dead_qubits == ()
    measured[:, ancillas.index(stim.GateTarget(qubit)) : 32 : 8] = False
    learned = qi.learn(qi.Experiment(circuit, measurements=measured))
    assert learned.dead_qubits == (f"qubit {qubit}",)
    assert learned.notes[0].startswith(f"The readout of qubit {qubit} seems stuck")


def test_a_qubit_that_dies_midway_is_dead_in_its_segment_alone():
    healthy = generated(3, 4)
    before = sampled(healthy, 30_000)[1]
    after = sampled(with_defects(healthy, [("X_ERROR", (2, 2), 0.5)]), 30_000)[1]
    learned = qi.learn(qi.Experiment(healthy, dets=np.vstack([before, after])), drift=True)
    assert learned.change_points == pytest.approx([30_000], abs=200)
    assert_same_rates(learned.stretches[0].dem, before)
    assert_same_rates(learned.stretches[1].dem, after)


def test_the_budget_leaves_a_dead_qubit_out_and_says_so_first():
    healthy = generated(3, 4)
    budget = qi.error_budget(qi.learn(sampled(with_defects(healthy, [("X_ERROR", (2, 2), 0.5)]), 50_000)[0]))
    assert budget.finding.startswith(f"Errors that are about as likely as not, on qubit {qubit_at(healthy, (2, 2))},")


@pytest.mark.parametrize("dem", ["error(0.01) D0", "error(0.01) D0 D1\nerror(0.01) D1 D2"])
def test_nothing_but_noise(dem):
    model = stim.DetectorErrorModel(dem)
    dets = np.random.default_rng(4).random((20_000, model.num_detectors)) < 0.5
    assert_same_rates(qi.learn(qi.Experiment(model, dets=dets), discover=True).dem, dets)


def test_pymatching_takes_the_model_of_an_inverted_ancilla():
    healthy = generated(7, 6, 0.02, "repetition_code:memory")
    device = stim.Circuit(str(healthy.flattened()).replace("\nMR", "\nX_ERROR(0.97) 5\nMR"))
    dets, obs = device.compile_detector_sampler(seed=1).sample(20_000, separate_observables=True)
    models = (qi.learn(qi.Experiment(healthy, dets=dets)).dem, device.detector_error_model())
    learned, true = ((pymatching.Matching(model).decode_batch(dets) != obs).sum() for model in models)
    assert learned <= 1.3 * true
