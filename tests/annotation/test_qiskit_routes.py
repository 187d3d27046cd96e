"""A circuit means the same as an object, as QPY and as OpenQASM. Qiskit's Clifford and Aer say what it means."""

import numpy as np
import pytest
import stim
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm2, qasm3, qpy, transpile
from qiskit.circuit import Clbit, Gate, Instruction
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import PermutationGate, XGate, YGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling, ResetAfterMeasureSimplification
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qec_insitu as qi
from qec_insitu.annotation.sources import read_any_circuit

pytestmark = pytest.mark.usefixtures("aer")

QUBITS = 3
SHOTS = 600
"""Each of 32 equally likely outcomes is missed with probability e^-19."""
quick = settings(max_examples=15, phases=[Phase.generate])


@pytest.fixture(scope="module")
def routes(tmp_path_factory):
    """Gives a circuit's translation by each route. OpenQASM 2 has few of the dynamic instructions."""
    path = tmp_path_factory.mktemp("routes") / "circuit.qpy"

    def sources(circuit, *exporters):
        with path.open("wb") as stream:
            qpy.dump(circuit, stream)
        return [read_any_circuit(each) for each in (circuit, path, *(module.dumps(circuit) for module in exporters))]

    return sources


def tableau_of(circuit):
    x_to_x, x_to_z, z_to_x, z_to_z = circuit.destab_x, circuit.destab_z, circuit.stab_x, circuit.stab_z
    signs = {"x_signs": circuit.destab_phase, "z_signs": circuit.stab_phase}
    return stim.Tableau.from_numpy(x2x=x_to_x, x2z=x_to_z, z2x=z_to_x, z2z=z_to_z, **signs)


def unitary_part(circuit):
    return (circuit + stim.Circuit(f"I {QUBITS - 1}")).to_tableau()


def outcomes_in_stim(circuit):
    """Each is the set of the bits that are 1."""
    tags = np.array([item.tag for item in circuit if item.name == "M"])
    return {frozenset(tags[shot]) for shot in circuit.compile_sampler(seed=1).sample(SHOTS)}


def outcomes_in_aer(circuit):
    counts = AerSimulator().run(circuit, shots=SHOTS, seed_simulator=1).result().data()["counts"]
    tags = [f"{register.name}.{place}" for register in circuit.cregs for place in range(len(register))]
    return {frozenset(tag for place, tag in enumerate(tags) if int(key, 16) >> place & 1) for key in counts}


some_qubits = st.permutations(range(QUBITS))
gates = st.one_of(
    st.tuples(st.sampled_from(["h", "s", "sdg", "sx", "sxdg", "x", "y", "z"]), some_qubits.map(lambda all_: all_[:1])),
    st.tuples(
        st.sampled_from(["cx", "cy", "cz", "ecr", "swap", "iswap", "dcx"]), some_qubits.map(lambda all_: all_[:2])
    ),
)


def circuit_of(listed, name=None):
    circuit = QuantumCircuit(QUBITS, name=name)
    for gate, qubits in listed:
        getattr(circuit, gate)(*qubits)
    return circuit


@quick
@example([("ecr", [1, 0])], "rzz", 0, [XGate()] * 2)  # Two halves of π/4, with an echo between.
@given(
    st.lists(gates, min_size=6, max_size=14),
    st.sampled_from(["ecr", "cz", "rzz"]),
    st.integers(0, 3),
    st.sampled_from([[XGate()] * 2, [XGate(), YGate()] * 2]),
)
def test_transpiled_scheduled_and_decoupled_circuits_are_qiskits_clifford(routes, listed, entangler, level, pulses):
    circuit = circuit_of(listed)
    device = GenericBackendV2(QUBITS, [entangler, "rz", "sx", "x", "y"], seed=1)
    options = {"initial_layout": range(QUBITS), "routing_method": "none", "seed_transpiler": 1}
    padding = [ALAPScheduleAnalysis(target=device.target), PadDynamicalDecoupling(None, pulses, target=device.target)]
    ready = PassManager(padding).run(transpile(circuit, device, optimization_level=level, **options))
    first, *others = routes(ready, qasm2, qasm3)
    assert unitary_part(first) == tableau_of(Clifford(circuit))
    assert all(other == first for other in others)


@quick
@given(st.lists(gates, max_size=5), st.lists(st.floats(-3, 3), min_size=2, max_size=2), st.sampled_from("xy"))
def test_angles_cancel_across_delays_pulses_barriers_and_swaps(routes, listed, angles, second_pulse):
    plain, circuit = circuit_of(listed), circuit_of(listed)
    circuit.rz(angles[0], 0)
    circuit.ry(angles[1], 0)
    for each in (plain, circuit):
        for pulse in ("x", second_pulse) * 2:
            each.delay(16, 0)
            getattr(each, pulse)(0)
        each.barrier()
        each.cx([0, 1, 0], [1, 0, 1])
    circuit.ry(-angles[1], 1)
    circuit.rz(-angles[0], 1)
    for found in routes(circuit, qasm2, qasm3):
        assert unitary_part(found) == tableau_of(Clifford(plain))


@quick
@given(
    st.lists(gates, min_size=1, max_size=5),
    st.sampled_from(["h", "cx", "ccx", "ecr", "measure", "measure_2", "reset", "delay", "barrier", "box", "save_x"]),
)
def test_a_gate_is_its_body_whatever_its_name(routes, listed, name):
    body = circuit_of(listed, name)
    circuit = QuantumCircuit(QUBITS)
    circuit.append(body.to_gate(), range(QUBITS))
    # Qiskit writes no body into OpenQASM 2 for a name that qelib1.inc or the language has.
    is_lost = name in ("h", "cx", "ccx", "measure", "reset", "barrier")
    for found in routes(circuit, qasm3, *([] if is_lost else [qasm2])):
        assert unitary_part(found) == tableau_of(Clifford(body))


def on_bit(circuit, bits, pauli):
    with circuit.if_test((bits[0], 0)):
        pauli()


def with_else(circuit, bits, pauli):
    with circuit.if_test(expr.not_equal(bits[1], False)) as otherwise:
        circuit.h(2)
    with otherwise:
        circuit.h(2)
        pauli()


def on_parity(circuit, bits, pauli):
    with circuit.if_test(expr.logic_not(expr.bit_xor(bits[0], bits[1]))):
        pauli()


def on_values_of_a_register(circuit, bits, pauli):
    for value in (3, 0):
        with circuit.if_test((bits, value)):
            pauli()


def on_a_comparison(circuit, bits, pauli):
    with circuit.if_test(expr.greater(bits, 1)):
        pauli()


def on_a_mask(circuit, bits, pauli):
    with circuit.if_test(expr.equal(expr.bit_and(bits, 2), 2)):
        pauli()


def in_nested_branches(circuit, bits, pauli):
    with circuit.if_test((bits[0], 1)) as otherwise, circuit.if_test((bits[1], 1)):
        pauli()
    with otherwise, circuit.if_test((bits[1], 0)):
        pauli()


def in_a_switch(circuit, bits, pauli):
    with circuit.switch(bits) as case:
        with case(1):
            circuit.x(2)
        with case(2):
            pauli()
        with case(0):
            circuit.id(2)
        with case(case.DEFAULT):
            circuit.x(2)
            pauli()


def in_a_loop(circuit, bits, pauli):
    with circuit.for_loop(range(3)) as turn:
        circuit.rx(turn * np.pi / 2, 2)
        on_bit(circuit, bits, pauli)


FEEDBACK = [
    *(on_bit, with_else, on_parity, on_values_of_a_register, on_a_comparison),
    *(on_a_mask, in_nested_branches, in_a_switch, in_a_loop),
]


@pytest.mark.parametrize("feedback", FEEDBACK)
@settings(quick, max_examples=4)
@given(st.lists(gates, max_size=4), st.lists(gates, max_size=2), st.sampled_from("xyz"))
def test_feedback_has_aers_outcomes(routes, feedback, before, after, pauli):
    bits, final = ClassicalRegister(2, "m"), ClassicalRegister(QUBITS, "final")
    circuit = QuantumCircuit(QuantumRegister(QUBITS, "q"), bits, final)
    circuit.h([0, 1])
    circuit.compose(circuit_of(before), inplace=True)
    circuit.measure([0, 1], bits)
    feedback(circuit, bits, lambda: getattr(circuit, pauli)(2))
    circuit.compose(circuit_of(after), inplace=True)
    circuit.measure(range(QUBITS), final)
    first, *others = routes(circuit, qasm3)
    assert all(other == first for other in others)
    assert outcomes_in_stim(first) == outcomes_in_aer(circuit.decompose(["dcx", "iswap", "ecr"]))


@quick
@given(st.lists(gates, max_size=6), st.lists(st.floats(-3, 3), min_size=4, max_size=4))
def test_rotations_that_no_outcome_shows(routes, listed, angles):
    circuit = QuantumCircuit(QUBITS, 5)
    circuit.rz(angles[0], 0)
    circuit.compose(circuit_of(listed), inplace=True)
    circuit.rz(angles[1], 0)
    circuit.cz(0, 1)
    circuit.measure([0, 1], [3, 4])
    circuit.rx(angles[2], 1)
    circuit.reset(1)
    circuit.rz(angles[3], [0, 1])
    circuit.compose(circuit_of(listed), inplace=True)
    circuit.measure(range(QUBITS), range(QUBITS))
    expected = outcomes_in_aer(circuit.decompose(["dcx", "iswap", "ecr"]))
    assert all(outcomes_in_stim(found) == expected for found in routes(circuit, qasm2, qasm3))


def memory(read, names=("checks", "data")):
    checks, data = ClassicalRegister(3, names[0]), ClassicalRegister(2, names[1])
    circuit = QuantumCircuit(QuantumRegister(3, "qubits"), data, checks)
    circuit.x(0)
    for bit in checks:
        circuit.cx([0, 1], 2)
        read(circuit, bit)
    circuit.measure([0, 1], data)
    return circuit


def measure_and_reset(circuit, bit):
    circuit.measure(2, bit)
    circuit.reset(2)


def with_ibms_variants(circuit, bit):
    circuit.append(Instruction("measure_2", 1, 1, []), [2], [bit])
    circuit.append(Instruction("reset_2", 1, 0, []), [2])


def in_one_instruction(circuit, bit):
    circuit.append(Instruction("measure_reset_2", 1, 1, []), [2], [bit])


def in_a_box(circuit, bit):
    with circuit.box(duration=circuit.add_stretch(f"wait{circuit.num_stretches}")):
        measure_and_reset(circuit, bit)


def in_a_subcircuit(circuit, bit):
    inner = QuantumCircuit(3, 1, name="measure")
    measure_and_reset(inner, 0)
    circuit.append(inner.to_instruction(), range(3), [bit])


class AsIbmExports:
    @staticmethod
    def dumps(circuit):
        signatures = {"measure_2": types.Bool(), "measure_reset_2": types.Bool(), "reset_2": None, "xslow": None}
        defcals = {name: qasm3.DefcalInstruction(name, 0, 1, result) for name, result in signatures.items()}
        return qasm3.dumps(circuit, implicit_defcals=defcals)


IBM_EXPORTERS = [AsIbmExports] if hasattr(qasm3, "DefcalInstruction") else []  # Qiskit 2.0 cannot write these.


@pytest.mark.parametrize("read", [with_ibms_variants, in_one_instruction, in_a_box, in_a_subcircuit])
def test_each_way_to_measure_and_reset(routes, read):
    expected = read_any_circuit(memory(measure_and_reset))
    exporters = [] if read is in_a_subcircuit else IBM_EXPORTERS
    assert all(found == expected for found in routes(memory(read), *exporters))


def test_each_way_to_reset_by_feedback(routes):
    def with_xslow(circuit, bit):
        circuit.measure(2, bit)
        with circuit.if_test(expr.index(circuit.cregs[1], circuit.cregs[1].index(bit))):
            circuit.append(Gate("xslow", 1, []), [2])

    simplified = ResetAfterMeasureSimplification()(memory(measure_and_reset))
    for found in (*routes(memory(with_xslow), *IBM_EXPORTERS), *routes(simplified, qasm3)):
        assert str(found).count("rec[") == 3
        assert outcomes_in_stim(found) == outcomes_in_aer(memory(measure_and_reset))


@pytest.mark.parametrize(
    "names",
    [
        ("Syn", "Data"),
        ("s", "x"),
        ("measure", "output"),
        ("x_0", "z_0"),
        ("x_0", "z_1"),
        ("my checks", "1st"),
        ("pi", "σ"),
    ],
)
def test_the_users_names_serve_for_observables_and_jobs(routes, names):
    circuit = memory(measure_and_reset, names)
    result = SamplerV2(seed=1).run([circuit], shots=20).result()
    for found in routes(circuit, qasm2, qasm3):
        run = qi.Experiment(qi.annotate(found, f"{names[1]}[0]"), measurements=result)
        assert not run.detection_events().any()
        assert not run.observables().any()


@pytest.mark.parametrize("names", [("s", "Data"), ("case", "default"), ("delay", "pi")])
def test_renamed_registers_get_their_names_back(routes, names):
    first, *others = routes(memory(measure_and_reset, names), qasm2, qasm3)
    assert all(other == first for other in others)


def test_openqasm_as_qiskit_2_0_wrote_it():
    text = 'OPENQASM 3.0; include "stdgates.inc"; bit[1] 1st; qubit[1] q; for _ in [0:2] { x q[0]; }'
    found = read_any_circuit(text + " 1st[0] = measure q[0];")
    assert outcomes_in_stim(found) == {frozenset(["_1st.0"])}


def test_overlapping_registers():
    data = ClassicalRegister(2, "data")
    circuit = QuantumCircuit(QuantumRegister(2), data, ClassicalRegister(name="last", bits=data[1:]))
    circuit.measure([0, 1], [1, 0])
    for source in (circuit, qasm3.dumps(circuit, allow_aliasing=True)):
        assert read_any_circuit(source) == stim.Circuit("I[creg data 2]\nM[data.1] 0\nM[data.0] 1")


def test_a_permutation_is_qiskits_clifford(routes):
    circuit = QuantumCircuit(QUBITS)
    circuit.append(PermutationGate([1, 2, 0]), range(QUBITS))
    assert all(unitary_part(found) == tableau_of(Clifford(circuit)) for found in routes(circuit, qasm2, qasm3))


def test_a_stored_circuit_with_the_importers_names_matches_its_job():
    circuit = memory(measure_and_reset, ("s", "Data"))
    stored = qi.annotate(qasm3.loads(qasm3.dumps(circuit)), "Data[0]")
    assert "M[esc_Data.0]" in str(stored)
    result = SamplerV2(seed=1).run([circuit], shots=20).result()
    assert not qi.Experiment(stored, measurements=result).detection_events().any()


def test_a_number_in_a_name_is_no_renaming():
    with pytest.raises(qi.InputError, match="names no bit"):
        qi.annotate(qasm3.dumps(memory(measure_and_reset, ("checks", "data_0"))), "data[0]")


def test_bits_in_no_register_leave_the_registers_their_names(routes):
    circuit = QuantumCircuit(QuantumRegister(3), [Clbit()], ClassicalRegister(2, "data"), [Clbit()])
    circuit.x(0)
    for bit in (0, 3):
        circuit.cx([0, 1], 2)
        measure_and_reset(circuit, bit)
    circuit.measure([0, 1], [1, 2])
    result = AerSimulator().run(circuit, shots=20).result()
    for found in routes(circuit, qasm3):
        annotated = qi.annotate(found, "data[0]")
        assert annotated == qi.annotate(found, "clbits[1]")
        assert not qi.Experiment(annotated, measurements=result).detection_events().any()


def test_a_measurement_belongs_to_the_bit_that_it_was_stored_in(routes):
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.store(circuit.clbits[1], circuit.clbits[0])
    circuit.measure(1, 0)
    assert all(outcomes_in_stim(found) == {frozenset(["c.1"])} for found in routes(circuit, qasm3))


def test_a_variable_carries_a_parity_through_a_branch(routes):
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    parity = circuit.add_var("parity", expr.lift(circuit.clbits[0]))
    with circuit.if_test((1, 1)):
        circuit.store(parity, expr.logic_not(parity))
    with circuit.if_test(parity):
        circuit.x(2)
    circuit.measure(2, 2)
    even = {frozenset(ones) for ones in ([], ["c.0", "c.1"], ["c.0", "c.2"], ["c.1", "c.2"])}
    assert all(outcomes_in_stim(found) == even for found in routes(circuit, qasm3))
