import json
import re
import warnings
from collections import Counter

import numpy as np
import pytest
import stim

import qec_insitu as qi
from qec_insitu.data.shots.experiment import checked_experiments
from tests.data.shots.examples import runtime_result
from tests.devices import generated, uneven

REPETITION = generated(3, 4, 0.02, "repetition_code:memory")
SURFACE = generated(3, 3)


def counts_of(registers):
    """Qiskit's keys: the last register first, and each one's bit 0 last."""
    texts = [["".join(row) for row in np.where(bits[:, ::-1], "1", "0").tolist()] for bits in reversed(registers)]
    return dict(Counter(" ".join(parts) for parts in zip(*texts, strict=True)))


def multiset(run):
    return Counter(zip(map(bytes, run.detection_events()), map(bytes, run.observables()), strict=True))


def saved_forms(circuit, data):
    bits = circuit.compile_sampler(seed=1).sample(5000)
    syndromes, closing = bits[:, :-data], bits[:, -data:]
    rounds = np.split(syndromes, (circuit.num_measurements - data) // (data - 1), axis=1)
    ancillas = list(np.stack(rounds).T)  # [ancilla][shot, round]
    return bits, {
        "data register first": counts_of([closing, *rounds]),
        "registers backward": counts_of([closing, *rounds[::-1]]),
        "first bit first": counts_of([bits[:, ::-1]]),
        "one register with the data first": counts_of([np.hstack([closing, syndromes])]),
        "an array backward": bits[:, ::-1],
        "a register an ancilla": counts_of([*ancillas, closing]),
        "a register an ancilla, and the data first": counts_of([closing, *ancillas]),
        "a register an ancilla, each backward": counts_of([each[:, ::-1] for each in (*ancillas, closing)]),
        "an array by ancilla": np.hstack([*ancillas, closing]),
        "an array with each round's syndrome backward": np.hstack([*(each[:, ::-1] for each in rounds), closing]),
        "only the data backward": counts_of([*rounds, closing[:, ::-1]]),
        "only the data forward": counts_of([syndromes[:, ::-1], closing]),
        "an array with the data backward": np.hstack([syndromes, closing[:, ::-1]]),
    }


@pytest.mark.parametrize("form", saved_forms(REPETITION, 3)[1])
@pytest.mark.parametrize(("circuit", "data"), [(REPETITION, 3), (SURFACE, 9)], ids=["repetition", "surface"])
def test_another_usual_order_is_found_used_and_named_by_flags_that_apply_it(circuit, data, form):
    bits, forms = saved_forms(circuit, data)
    right = multiset(qi.Experiment(circuit, measurements=bits))
    with pytest.warns(qi.InsituWarning, match="far better in another order") as caught:
        assert multiset(qi.Experiment(circuit, measurements=forms[form])) == right
    flags = dict(re.findall(r"--(\w+) ([\w:,]+)", str(caught[0].message).partition("To read")[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        registers = flags["registers"].split(",") if "registers" in flags else None
        stated = qi.Experiment(circuit, measurements=forms[form], registers=registers, bit_order=flags.get("bit_order"))
    assert multiset(stated) == right


@pytest.mark.parametrize("rounds", [4, 5])
@pytest.mark.parametrize("step", [1, -1], ids=["forward", "data backward"])
def test_a_result_with_a_named_register_for_each_ancilla(cli, tmp_path, rounds, step):
    circuit = generated(5, rounds, 0.02, "repetition_code:memory")
    circuit.to_file(tmp_path / "c.stim")
    bits = circuit.compile_sampler(seed=1).sample(5000)
    np.save(tmp_path / "right.npy", bits)
    ancillas = {f"a{ancilla}": bits[:, ancilla:-5:4] for ancilla in range(4)}
    (tmp_path / "job.json").write_text(json.dumps(runtime_result(data=bits[:, -5:][:, ::step], **ancillas)))
    line = "bench --circuit c.stim --decoder pymatching --workers 1 --json --measurements"
    flags = f"--registers a*,{'data' if step == 1 else 'data:reversed'} --bit_order by_qubit"
    right, found, told = (cli(f"{line} {rest}").json for rest in ("right.npy", "job.json", f"job.json {flags}"))
    assert flags in found["warnings"][0].replace("'", "")
    assert not told["warnings"]
    assert right["results"][0]["errors"] == found["results"][0]["errors"] == told["results"][0]["errors"]


def test_detection_events_have_no_order_by_qubit():
    with pytest.raises(qi.InputError, match="by_qubit goes with measurements"):
        qi.Experiment(SURFACE, dets=np.zeros((10, 24), bool), bit_order="by_qubit")


def test_an_order_that_the_user_gives_stands_and_is_doubted():
    bits, forms = saved_forms(SURFACE, 9)
    with pytest.warns(qi.InsituWarning, match=r"--bit_order reversed\. The order that you gave was used"):
        run = qi.Experiment(SURFACE, measurements=forms["an array backward"], bit_order="saved")
    converted = SURFACE.compile_m2d_converter().convert(measurements=bits[:, ::-1].copy(), append_observables=False)
    assert np.array_equal(run.detection_events(), np.packbits(converted, axis=1, bitorder="little"))


def test_detection_events_packed_with_numpys_default_order():
    circuit = generated(5, 5)
    dets, obs = circuit.compile_detector_sampler(seed=2).sample(10_000, separate_observables=True)
    right = qi.bench(qi.Experiment(circuit, dets=dets, obs=obs)).to_frame()["errors"].tolist()
    with pytest.warns(qi.InsituWarning, match="which was used: --bit_order big_endian"):
        found = qi.bench(qi.Experiment(circuit, dets=np.packbits(dets, axis=1), obs=obs))
    assert found.to_frame()["errors"].tolist() == right


def test_the_flags_on_counts(cli, tmp_path):
    bits, forms = saved_forms(REPETITION, 3)
    REPETITION.to_file(tmp_path / "c.stim")
    for name, counts in (("right", counts_of([bits])), ("moved", forms["data register first"])):
        (tmp_path / f"{name}.json").write_text(json.dumps(counts))
    line = "bench --circuit c.stim --decoder pymatching --workers 1 --json --measurements"
    right = cli(f"{line} right.json").json
    moved = cli(f"{line} moved.json --registers 1,2,3,4,0 --rounds 7").json
    assert (moved["results"][0]["errors"], moved["warnings"]) == (right["results"][0]["errors"], [])
    assert (right["results"][0]["rounds"], moved["results"][0]["rounds"]) == (4, 7)
    assert "has 0 (3 bits), 1 (2 bits)" in cli(f"{line} moved.json --registers 1,2,3,4,5", status=2).err


def test_shots_of_another_circuit_get_a_warning_from_each_command():
    dets, obs = generated(5, 5).compile_detector_sampler(seed=3).sample(10_000, separate_observables=True)
    run = qi.Experiment(generated(5, 5), dets=np.random.default_rng(3).permutation(dets, axis=1), obs=obs)
    for command in (qi.learn, qi.bench):
        with pytest.warns(qi.InsituWarning, match="should fire together do not"):
            command(run)


@pytest.mark.parametrize("task", ["repetition_code:memory", "surface_code:rotated_memory_x", "color_code:memory_xyz"])
def test_shots_in_the_right_order_are_left_alone(task):
    nominal = generated(3, 4, 0.01, task)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*order")
        for seed in range(10):
            measured = uneven(nominal, seed, spread=1).compile_sampler(seed=seed).sample(3000)
            run = qi.Experiment(nominal.without_noise(), measurements=measured)
            assert qi.learn(qi.Experiment(run.circuit, dets=run.detection_events())).shots == 3000


def test_counts_cannot_be_paired_with_other_files():
    swept = stim.Circuit("CX sweep[0] 0\nX_ERROR(0.01) 0\nM 0\nDETECTOR rec[-1]")
    with pytest.raises(qi.InputError, match="cannot be paired with sweep bits"):
        qi.Experiment(swept, measurements={"0": 10, "1": 10}, sweep=np.repeat([[0], [1]], 10, axis=0))
    with pytest.raises(qi.InputError, match="cannot be paired with the observables"):
        qi.Experiment(REPETITION, measurements={"0" * 11: 20}, obs=np.zeros((20, 1), int))


def test_measurements_do_not_hold_an_observable_with_pauli_targets():
    circuit = stim.Circuit(
        "OBSERVABLE_INCLUDE(0) Z0\nX_ERROR(0.2) 0 1\nMPP Z0*Z1\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) Z0"
    )
    dets, obs = circuit.compile_detector_sampler(seed=4).sample(5000, separate_observables=True)
    with pytest.raises(qi.InputError, match=r"Pauli targets\. Name them with --obs"):
        qi.bench(qi.Experiment(circuit, measurements=dets))
    assert qi.Experiment(circuit, measurements=dets, obs=obs).observables().sum() == obs.sum()


@pytest.mark.filterwarnings("error")
def test_counts_in_the_right_order_are_left_alone():
    only_readout = stim.Circuit(re.sub(r"\bMR\b", "MR(0.05)", str(REPETITION.without_noise())))
    for circuit, data in ((SURFACE, 9), (REPETITION, 3), (only_readout, 3)):
        bits = circuit.compile_sampler(seed=5).sample(20_000)
        rounds = np.split(bits[:, :-data], (circuit.num_measurements - data) // (data - 1), axis=1)
        run = qi.Experiment(circuit.without_noise(), measurements=counts_of([*rounds, bits[:, -data:]]))
        assert multiset(run) == multiset(qi.Experiment(circuit, measurements=bits))


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
def test_loud_detectors_do_not_make_a_wrong_order_win():
    circuit = generated(3, 6)
    healthy = circuit.compile_detector_sampler(seed=1).sample(4000)
    rng = np.random.default_rng(1)
    for _ in range(30):
        dets = healthy.copy()
        loud = rng.choice(dets.shape[1], 4, replace=False)
        dets[:, loud] ^= rng.random((len(dets), 4)) < [1, 1, 0.5, 0.3]
        checked_experiments([qi.Experiment(circuit, dets=dets)])


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
def test_detectors_that_the_model_itself_inverts_are_no_sign_of_a_wrong_order():
    model = stim.DetectorErrorModel("error(0.05) D0 D1\nerror(0.05) D1 D2\nerror(0.05) D2 D3\nerror(1) D0 D1 D3")
    checked_experiments([qi.Experiment(model, dets=model.compile_sampler(seed=1).sample(3000)[0])])


def faulty_shots(circuit, fault, seed):
    """Measurements of a device on which `fault` comes before each round's readout."""
    device = stim.Circuit(re.sub(r"(?m)^MR", f"{fault}\nMR", str(circuit.flattened())))
    return device.compile_sampler(seed=seed).sample(5000)


@pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")
@pytest.mark.parametrize(
    ("distance", "rounds", "p", "fault"),
    [
        (5, 5, 0.0003, "X_ERROR(0.5) 7"),
        (5, 3, 0.002, "X_ERROR(0.5) 1"),
        (5, 3, 0.002, "X_ERROR(0.5) 7"),
        (3, 2, 0.002, "DEPOLARIZE1(0.75) 0"),
        (3, 10, 0.01, "X_ERROR(1) 3"),
        (5, 1, 0.01, "X_ERROR(1) 7"),
    ],
)
def test_a_faulty_qubit_does_not_make_a_wrong_order_win(distance, rounds, p, fault):
    circuit = generated(distance, rounds, p, "repetition_code:memory")
    bits = faulty_shots(circuit, fault, seed=1)
    right = circuit.compile_m2d_converter().convert(measurements=bits, append_observables=False)
    run = qi.Experiment(circuit, measurements=bits)
    assert np.array_equal(run.detection_events(), np.packbits(right, axis=1, bitorder="little"))


@pytest.mark.parametrize(("circuit", "qubit"), [(generated(7, 5, 0.01, "repetition_code:memory"), 5), (SURFACE, 9)])
def test_a_wrong_order_is_found_in_spite_of_a_dead_qubit(circuit, qubit):
    bits = faulty_shots(circuit, f"X_ERROR(0.5) {qubit}", seed=2)
    right = circuit.compile_m2d_converter().convert(measurements=bits, append_observables=False)
    with pytest.warns(qi.InsituWarning, match="which was used: --bit_order reversed"):
        run = qi.Experiment(circuit, measurements=bits[:, ::-1])
    assert np.array_equal(run.detection_events(), np.packbits(right, axis=1, bitorder="little"))


@pytest.mark.parametrize(("distance", "rounds"), [(5, 4), (15, 15)])
def test_registers_that_are_each_backward_are_found_although_they_only_mirror_the_code(distance, rounds):
    circuit = generated(distance, rounds, 0.01, "repetition_code:memory")
    bits = circuit.compile_sampler(seed=1).sample(10_000)
    registers = [*np.split(bits[:, :-distance], rounds, axis=1), bits[:, -distance:]]
    with pytest.warns(qi.InsituWarning, match="which was used: --bit_order reversed"):
        run = qi.Experiment(circuit, measurements=counts_of([register[:, ::-1] for register in registers]))
    assert multiset(run) == multiset(qi.Experiment(circuit, measurements=bits))


@pytest.mark.parametrize("distance", [3, 5])
def test_a_surface_code_with_each_round_of_an_array_backward(distance):
    circuit = generated(distance, 3, 0.005)
    bits = circuit.compile_sampler(seed=6).sample(10_000)
    rounds = np.split(bits, (distance**2 - 1) * np.arange(1, 4), axis=1)
    with pytest.warns(qi.InsituWarning, match=r"which was used: --registers [\d:,]+ --bit_order reversed"):
        run = qi.Experiment(circuit, measurements=np.hstack([each[:, ::-1] for each in rounds]))
    assert multiset(run) == multiset(qi.Experiment(circuit, measurements=bits))


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("shots", [100, 10_000])
@pytest.mark.parametrize("circuit", [generated(5, 4, 0.001, "repetition_code:memory"), generated(3, 4, 0.0005)])
def test_bursts_and_stuck_readouts_do_not_make_a_wrong_order_win(circuit, shots):
    rng = np.random.default_rng(7)
    sound = circuit.compile_sampler(seed=7).sample(shots)
    in_burst = (rng.random((shots, 1)) < 0.02) & (rng.random(sound.shape) < 0.3)
    is_stuck = (rng.random((shots, 1)) < 0.05) & (np.arange(sound.shape[1]) % 8 == 1)
    for bits in (sound ^ in_burst, sound | is_stuck):
        right = circuit.compile_m2d_converter().convert(measurements=bits, append_observables=False, bit_packed=True)
        assert np.array_equal(qi.Experiment(circuit, measurements=bits).detection_events(), right)


def annotated_memory():
    """It declares its data first, has a register an ancilla and one that is unused, and fills the data's from the top.

    Returns the circuit, its shots' registers and their detection events.
    """
    lines = ["I[creg data 3]", "I[creg unused 2]", "I[creg a 4]", "I[creg b 4]"]
    tags = [f"{name}.{turn}" for turn in range(4) for name in "ab"] + ["data.2", "data.1", "data.0"]
    remaining = iter(tags)
    for line in str(REPETITION.flattened()).splitlines():
        name, *qubits = line.split()
        lines += [f"{name}[{next(remaining)}] {qubit}" for qubit in qubits] if name in ("M", "MR") else [line]
    bits = REPETITION.compile_sampler(seed=8).sample(10_000)
    registers = {"data": bits[:, :7:-1], "unused": bits[:, :2] & False, "a": bits[:, 0:8:2], "b": bits[:, 1:8:2]}
    return stim.Circuit("\n".join(lines)), registers, multiset(qi.Experiment(REPETITION, measurements=bits))


@pytest.mark.filterwarnings("error")
def test_a_stated_order_is_composed_with_the_bits_that_an_annotated_circuit_writes():
    circuit, registers, right = annotated_memory()
    backward = {name: bits[:, ::-1] for name, bits in registers.items()}
    whole = np.hstack(list(registers.values()))
    for source, order in [
        (registers, {}),
        (registers, {"bit_order": "saved"}),
        (backward, {"bit_order": "reversed"}),
        (registers | {"data": backward["data"]}, {"registers": ["a", "b", "data:reversed"]}),
        ({f"my_{name}": bits for name, bits in registers.items()}, {"registers": ["my_a", "my_b", "my_data"]}),
        (counts_of(list(backward.values())), {"bit_order": "reversed"}),
        (counts_of([whole[:, ::-1]]), {"bit_order": "reversed"}),
        (whole, {"bit_order": "declared"}),
    ]:
        assert multiset(qi.Experiment(circuit, measurements=source, **order)) == right


def test_an_annotated_circuit_does_not_take_the_order_of_arrays_or_joined_registers_on_trust():
    circuit, registers, right = annotated_memory()
    joined = np.hstack([registers[name] for name in ("b", "a", "data", "unused")])
    backward = {name: bits[:, ::-1] for name, bits in registers.items()}
    for source in (backward, counts_of([joined])):
        with pytest.warns(qi.InsituWarning, match="which was used"):
            assert multiset(qi.Experiment(circuit, measurements=source)) == right


def test_arrays_of_registers_that_fit_either_way_round_get_a_warning():
    circuit = stim.Circuit("I[creg c 2]\nM[c.0](0.1) 0\nM[c.1](0.1) 1\nDETECTOR rec[-1] rec[-2]")
    arrays = {"c": circuit.compile_sampler(seed=9).sample(1000)}
    with pytest.warns(qi.InsituWarning, match="which end of a register is its bit 0"):
        qi.Experiment(circuit, measurements=arrays)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        qi.Experiment(circuit, measurements=arrays, bit_order="saved")
        qi.Experiment(circuit, measurements=runtime_result(**arrays))


@pytest.mark.parametrize("name", ["surface_code_bZ_d3_r05_center_3_5", "surface_code_bZ_d5_r05_center_5_5"])
def test_sycamores_measurements_are_left_alone_and_are_found_with_each_round_backward(hardware, name):
    folder = hardware / "sycamore" / name
    circuit = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    bits = stim.read_shot_data_file(
        path=folder / "measurements.b8", format="b8", num_measurements=circuit.num_measurements
    )
    published = (folder / "detection_events.b8").read_bytes()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        as_saved = qi.Experiment(circuit, measurements=bits, sweep=folder / "sweep.b8")
    rounds = np.split(bits, circuit.num_detectors // 5 * np.arange(1, 6), axis=1)
    backward = np.hstack([each[:, ::-1] for each in rounds])
    with pytest.warns(qi.InsituWarning, match="which was used"):
        found = qi.Experiment(circuit, measurements=backward, sweep=folder / "sweep.b8")
    assert as_saved.detection_events().tobytes() == found.detection_events().tobytes() == published
