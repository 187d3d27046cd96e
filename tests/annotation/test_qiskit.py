"""Circuits from Qiskit. Aer, which knows nothing of Stim, runs them."""

import json
import re

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, qasm3, qpy, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qec_insitu as qi
from qec_insitu.annotation.from_qiskit import from_qiskit

pytestmark = pytest.mark.usefixtures("aer")


def memory(rounds=3, reset="reset"):
    """A phase-flip code on three qubits, as in the IBM data. Its registers are not declared in the order measured."""
    data, ancillas = QuantumRegister(3, "q"), QuantumRegister(2, "a")
    final, syndrome = ClassicalRegister(3, "final_state"), ClassicalRegister(2 * rounds, "syndrome")
    circuit = QuantumCircuit(data, ancillas, final, syndrome)
    circuit.h(data)
    for turn in range(rounds):
        circuit.h(ancillas)
        for side in (0, 1):
            circuit.cx(ancillas, data[side : side + 2])
        circuit.h(ancillas)
        circuit.barrier()
        for ancilla, bit in zip(ancillas, syndrome[2 * turn :], strict=False):
            circuit.measure(ancilla, bit)
            if reset == "reset":
                circuit.reset(ancilla)
            elif reset == "feedback":
                with circuit.if_test((bit, 1)):
                    circuit.x(ancilla)
        circuit.delay(160, data)
    circuit.h(data)
    circuit.measure(data, final)
    return circuit


def with_a_phase_flip(circuit):
    """On the middle qubit, after the first round."""
    faulty = circuit.copy_empty_like()
    first_barrier = [item.name for item in circuit.data].index("barrier")
    for number, item in enumerate(circuit.data):
        faulty.append(item)
        if number == first_barrier:
            faulty.z(1)
    return faulty


def fired(annotated, result):
    """The coordinates of the detectors that fire, which must be the same in every shot."""
    run = qi.Experiment(annotated, measurements=result)
    events = np.unpackbits(run.detection_events(), axis=1, bitorder="little")
    assert (events == events[0]).all()
    assert not run.observables().any()
    return [annotated.get_detector_coordinates()[detector] for detector in np.flatnonzero(events[0])]


@pytest.mark.parametrize("reset", ["reset", "none", "feedback"])
def test_a_fault_in_aer_fires_the_detectors_beside_it_in_every_saved_form(reset):
    circuit = memory(reset=reset)
    annotated = qi.annotate(circuit, "final_state[0]")
    assert annotated.num_detectors == 8
    faulty = with_a_phase_flip(circuit)
    result = AerSimulator().run(faulty, shots=20, memory=True).result()
    sampled = SamplerV2().run([faulty], shots=20).result()
    for form in (result, result.get_counts(), result.data()["counts"], sampled, sampled[0].join_data()):
        assert fired(annotated, form) == [[1, 0, 1], [3, 0, 1]]


@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize("entangler", ["ecr", "cz"])
def test_transpiled_circuits_in_each_kind_of_file(tmp_path, entangler, level):
    line = [[qubit, qubit + 1] for qubit in range(9)]
    device = {"basis_gates": ["rz", "sx", "x", entangler], "coupling_map": line, "initial_layout": [2, 4, 6, 3, 5]}
    circuit = transpile(memory(), optimization_level=level, seed_transpiler=1, **device)
    qasm2.dump(circuit, tmp_path / "two.qasm")
    (tmp_path / "three.qasm").write_text(qasm3.dumps(circuit))
    with (tmp_path / "circuit.qpy").open("wb") as stream:
        qpy.dump(circuit, stream)
    result = SamplerV2().run([with_a_phase_flip(memory())], shots=20).result()
    for source in (circuit, qasm3.dumps(circuit), *sorted(tmp_path.iterdir())):
        annotated = qi.annotate(source, "final_state[0]")
        assert annotated.num_detectors == 8
        assert fired(annotated, result) == [[1, 0, 1], [3, 0, 1]]
        assert sorted(annotated.get_final_qubit_coordinates()) == [2, 3, 4, 5, 6]


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_random_clifford_gates_keep_their_matrices(qubits):
    for seed in range(25):
        circuit = QuantumCircuit(qubits)
        circuit.id(range(qubits))
        circuit.append(random_clifford(qubits, seed=seed).to_circuit().to_gate(), range(qubits))
        matrix = from_qiskit(circuit).to_tableau().to_unitary_matrix(endian="little")
        assert Operator(matrix).equiv(Operator(circuit), atol=1e-6)


def test_angles_need_be_clifford_only_together():
    circuit = QuantumCircuit(1)
    circuit.rz(0.3, 0)
    circuit.x(0)
    circuit.rz(0.3, 0)
    assert from_qiskit(circuit) == stim.Circuit("X[from rz x rz] 0")


@pytest.mark.parametrize("condition", [lambda bit: (bit, 0), expr.logic_not])
def test_feedback_on_a_zero(condition):
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test(condition(circuit.clbits[0])):
        circuit.x(1)
    circuit.measure(1, 1)
    shots = from_qiskit(circuit).compile_sampler(seed=1).sample(50)
    assert {tuple(shot) for shot in shots.tolist()} == {(False, True), (True, False)}


def test_a_corner_that_is_listed_ahead_of_the_rest_waits_for_it():
    circuit = QuantumCircuit(2, 4)
    for bit in range(4):
        circuit.measure(bit // 2, bit)
    assert [item.tag for item in from_qiskit(circuit) if item.name == "M"] == ["c.0", "c.2", "c.1", "c.3"]


def controlled_hadamard(circuit):
    with circuit.if_test((0, 1)):
        circuit.h(1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.t(1), r"t on qubit 1 \(instruction 2\) is not a Clifford"),
        (lambda c: c.rz(0.01, 1), r"rz\(0.01\) on qubit 1 \(instruction 2\) is not a Clifford"),
        (lambda c: c.rzz(0.01, 0, 2), r"rzz\(0.01\) on qubits 0, 2 \(instruction 2\) is not a Clifford"),
        (lambda c: c.ccx(0, 1, 2), r"ccx on qubits 0, 1, 2 \(instruction 2\) is not a Clifford"),
        (lambda c: c.rx(Parameter("θ"), 1), r"rx\(θ\).*no value"),
        (lambda c: c.measure(1, 0), r"writes c\[0\] a second time"),
        (controlled_hadamard, "not a Pauli gate that one bit controls"),
    ],
)
def test_what_stim_cannot_follow_is_named_with_its_place(spoil, message):
    circuit = QuantumCircuit(3, 2)
    circuit.h(1)
    circuit.measure(0, 0)
    spoil(circuit)
    circuit.h(1)
    circuit.measure(1, 1)
    with pytest.raises(qi.InputError, match=message):
        qi.annotate(circuit)


@pytest.mark.parametrize(
    ("name", "content"), [("a.qpy", b"QISKIT junk"), ("a.qasm", b"OPENQASM 2.0; h q;"), ("a.qasm", b"OPENQASM 3; h")]
)
def test_damaged_files(cli, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert f"Qiskit cannot read {name}" in cli(f"annotate {name} --out b.stim", status=2).err


def test_ibms_job_needs_no_registers(hardware):
    """The counts are those of the data's own description."""
    job = hardware / "ibm_repetition" / "job.json"
    run = qi.Experiment(qi.annotate(memory(rounds=5), "final_state[0]"), measurements=job)
    events = np.unpackbits(run.detection_events(), axis=1, count=12, bitorder="little").sum(axis=0)
    assert events.tolist() == [
        85313,
        62236,
        206790,
        307833,
        193248,
        303140,
        191981,
        305209,
        192765,
        309432,
        197721,
        305424,
    ]
    assert run.observables().sum() == 280421


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
def test_a_budget_names_gates_as_the_transpiled_circuit_does():
    transpiled = transpile(memory(), basis_gates=["rz", "sx", "x", "ecr"], optimization_level=1, seed_transpiler=1)
    circuit = qi.annotate(transpiled, "final_state[0]")
    events = np.random.default_rng(1).random((2000, circuit.num_detectors)) < 0.05
    locations = qi.error_budget(qi.learn(qi.Experiment(circuit, dets=events))).to_frame()["locations"]
    words = set(re.findall(r"[A-Za-z_]+", " ".join(locations)))
    assert {"ecr", "sx"} <= words <= {*transpiled.count_ops(), "M", "R", "idle"}


def test_folders_of_qiskit_jobs_need_only_their_observable(cli, tmp_path):
    for name, circuit in (("clean", memory()), ("flipped", with_a_phase_flip(memory()))):
        (folder := tmp_path / "jobs" / name).mkdir(parents=True)
        (folder / "circuit.qasm").write_text(qasm3.dumps(circuit))
        result = AerSimulator().run(circuit, shots=50, seed_simulator=1).result()
        (folder / "result.json").write_text(json.dumps(result.to_dict(), default=str))
    (tmp_path / "jobs/result.json").write_text("{}")  # Some other program's.
    results = cli("bench jobs --observable final_state[0] --workers 1 --json").json["results"]
    assert {(row["experiment"], row["shots"], row["errors"]) for row in results} == {
        ("clean", 50, 0),
        ("flipped", 50, 0),
    }
    assert "add --observable" in cli("bench jobs", status=2).err

    against_the_clean_circuit = qi.Experiment(
        memory(), observable="final_state[0]", measurements=tmp_path / "jobs/flipped/result.json"
    )
    assert np.bitwise_count(against_the_clean_circuit.detection_events()).sum(axis=1).tolist() == [2] * 50
