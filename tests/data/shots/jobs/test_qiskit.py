"""Measurements from Qiskit."""

import json
from collections import Counter, namedtuple

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qec_insitu as qi
from tests.data.shots.examples import measuring, random_bits, runtime_result, unpacked
from tests.devices import generated


def test_a_qiskit_result_in_the_order_that_is_named(tmp_path):
    bits = random_bits(40, 13)
    path = tmp_path / "job.json"
    path.write_text(json.dumps(runtime_result(final=bits[:, 10:], syndrome=bits[:, :10])))
    with pytest.raises(qi.InputError, match=r"final \(3 bits\), syndrome \(10 bits\).*--registers"):
        qi.Experiment(measuring(13), measurements=path)
    run = qi.Experiment(measuring(13), measurements=path, registers=["syndrome", "final"])
    assert np.array_equal(unpacked(run.detection_events(), 13), bits)


def test_qiskit_counts_put_bit_zero_last():
    run = qi.Experiment(measuring(3), measurements={"0 01": 3000, "1 00": 2000, "0x6": 1})
    assert Counter(run.detection_events()[:, 0].tolist()) == {1: 3000, 4: 2000, 6: 1}
    assert len(set(run[:50].detection_events()[:, 0])) > 1
    with pytest.raises(qi.InputError, match="no order in time"):
        qi.learn(run, drift=True)


PREPARED = [1, 1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0]


@pytest.fixture(scope="module")
def forms(aer):
    """What Qiskit itself gives for a circuit that always reads `PREPARED`."""
    circuit = QuantumCircuit(QuantumRegister(12), ClassicalRegister(3, "z"), ClassicalRegister(9, "a"))
    circuit.x(np.flatnonzero(PREPARED).tolist())
    circuit.measure(range(12), range(12))
    result = AerSimulator().run(circuit, shots=7, memory=True).result()
    sampled = SamplerV2().run([circuit], shots=7).result()
    joined = sampled[0].join_data()
    return {
        "Result": result,
        "Result.to_dict": result.to_dict(),
        "get_counts": result.get_counts(),
        "get_memory": result.get_memory(),
        "hex counts": result.data()["counts"],
        "PrimitiveResult": sampled,
        "PubResult": sampled[0],
        "DataBin": sampled[0].data,
        "BitArray": joined,
        "get_bitstrings": joined.get_bitstrings(),
        "get_int_counts": joined.get_int_counts(),
        "strings by register": {name: bits.get_bitstrings() for name, bits in sampled[0].data.items()},
    }


def test_every_form_that_qiskit_gives_live_and_saved(forms, tmp_path):
    for name, form in forms.items():
        sources = [form]
        if isinstance(form, dict | list):
            sources.append(tmp_path / "saved.json")
            sources[-1].write_text(json.dumps(form, default=str))
        for source in sources:
            run = qi.Experiment(measuring(12), measurements=source, bit_order="saved")
            assert unpacked(run.detection_events(), 12).tolist() == [PREPARED] * 7, name


def test_pytkets_result():
    """As `BackendResult.to_dict` writes it: the first bit highest, in the order of `bits`."""
    bits = random_bits(20, 11)
    names = [["b", [place]] for place in range(9)] + [["a", [1]], ["a", [0]]]
    rows = np.packbits(bits, axis=1).tolist()
    document = {"qubits": [], "bits": names, "shots": {"width": 11, "array": rows}}
    run = qi.Experiment(measuring(11), measurements=document, registers=["b", "a:reversed"])
    assert np.array_equal(unpacked(run.detection_events(), 11), bits)

    counts = [{"outcome": {"width": 11, "array": [rows[0]]}, "count": 4}]
    run = qi.Experiment(measuring(11), measurements={"bits": names, "counts": counts}, registers=["b", "a:reversed"])
    assert np.array_equal(unpacked(run.detection_events(), 11), bits[[0] * 4])

    run = qi.Experiment(measuring(3), measurements=Counter({(1, 1, 0): 5}), bit_order="saved")
    assert run.detection_events().ravel().tolist() == [0b011] * 5


class PostProcessed:
    """Like pytket's result with a `ppcirc`: its getters invert the last bit, and `to_dict` does not."""

    __module__ = "pytket.backends.backendresult"
    contains_measured_results = True

    def __init__(self, stored):
        self.stored = stored

    def to_dict(self):
        return {"bits": [["c", [place]] for place in range(3)], **self.stored}

    def get_bitlist(self):
        return [namedtuple("Bit", "reg_name index")("c", [place]) for place in range(3)]

    def get_shots(self, _bits):
        return np.array([[1, 0, 1]] * 2, np.uint8)

    def get_counts(self, _bits):
        return Counter({(1, 0, 1): 2})


@pytest.mark.parametrize(
    "stored", [{"shots": {"array": [[128], [128]]}}, {"counts": [{"outcome": {"array": [[128]]}, "count": 2}]}]
)
def test_a_live_result_of_pytket_is_post_processed(stored):
    run = qi.Experiment(measuring(3), measurements=PostProcessed(stored))
    assert run.detection_events().ravel().tolist() == [0b101] * 2


def test_counts_that_went_through_floats():
    run = qi.Experiment(measuring(2), measurements={"00": 146.0, "01": np.float32(20), "10": 1})
    assert Counter(run.detection_events()[:, 0].tolist()) == {0: 146, 1: 20, 2: 1}


def test_several_results_are_joined_in_the_order_of_their_numbers(tmp_path):
    bits = random_bits(33, 5)
    for number, part in enumerate(np.split(bits, 11)):
        (tmp_path / f"job_{number}.json").write_text(json.dumps(runtime_result(c=part)))
    measuring(5).to_file(tmp_path / "circuit.stim")
    by_pattern = qi.Experiment(measuring(5), measurements=tmp_path / "job_*.json")
    for run in (by_pattern, qi.Experiment.from_folder(tmp_path)):
        assert np.array_equal(unpacked(run.detection_events(), 5), bits)


def test_results_of_different_circuits_are_not_joined_in_silence():
    zeros = np.zeros((300, 5), bool)
    with pytest.raises(qi.InputError, match="Only results of one circuit"):
        qi.Experiment(measuring(5), measurements=[runtime_result(c=zeros), runtime_result(d=zeros)])
    with pytest.warns(qi.InsituWarning, match="different circuits or prepared states"):
        qi.Experiment(measuring(5), measurements=[runtime_result(c=zeros), runtime_result(c=~zeros)])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"quasi_dists": [{"0": 0.5}]}, "SamplerV2"),
        ({"000": 0.25, "001": 0.75}, "how many shots"),
        ({"000": 1.0}, "how many shots"),
        ({"000": 7.0, "001": float("inf")}, "no number of shots"),
        ({"000": 7, "001": "n/a"}, "the count 'n/a'"),
        ({"000": 7, "001": 2.5}, r"the count 2\.5"),
        ({"a": {"0": 1}, "b": {"01": 1}}, "which outcomes were of one shot"),
        ({"hello": "world"}, "not one of these"),
    ],
)
def test_results_that_hold_no_shots(document, message):
    with pytest.raises(qi.InputError, match=message):
        qi.Experiment(measuring(3), measurements=document)


@pytest.fixture(scope="module")
def by_round():
    """A register a round, saved with their names sorted as text."""
    circuit = generated(3, 12, 0.02, task="repetition_code:memory")
    bits = circuit.compile_sampler(seed=1).sample(1000)
    registers = {f"round_{t}": bits[:, 2 * t : 2 * t + 2] for t in range(12)} | {"data": bits[:, 24:]}
    right = circuit.compile_m2d_converter().convert(measurements=bits, append_observables=False, bit_packed=True)
    return circuit, runtime_result(**dict(sorted(registers.items()))), right


def test_a_pattern_stands_for_its_registers_in_the_order_of_their_numbers(by_round):
    circuit, result, right = by_round
    run = qi.Experiment(circuit, measurements=result, registers=["round_*", "data"])
    assert np.array_equal(run.detection_events(), right)


def test_with_no_order_given_the_one_that_fits_is_used_and_named(by_round):
    circuit, result, right = by_round
    with pytest.warns(qi.InsituWarning, match=r"--registers 'round_\*,data'"):
        run = qi.Experiment(circuit, measurements=result)
    assert np.array_equal(run.detection_events(), right)
