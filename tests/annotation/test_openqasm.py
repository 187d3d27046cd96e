"""OpenQASM as people write it by hand, and files that are damaged or past the limits."""

import io

import pytest
import stim
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.quantum_info import Operator

import qec_insitu as qi
from qec_insitu.annotation.sources import read_any_circuit

SECOND = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
THIRD = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'
TWO_QUBITS = THIRD + "qubit[2] q; bit[2] c;\n"


@pytest.mark.parametrize(
    "body",
    [
        "inv @ s q[0]; pow(2) @ t q[1]; pow(0.5) @ x q[2]; pow(-3) @ sx q[0];",
        "ctrl @ y q[0], q[2]; negctrl @ x q[1], q[0]; ctrl @ gphase(π / 2) q[1];",
        "gate g(a) b { rz(a) b; gphase(a / 2); } ctrl @ g(pi) q[0], q[1]; inv @ g(tau / 4) q[2];",
        "gate g a, b, c { h a; cx a, b; s b; cz b, c; } inv @ g q[2], q[0], q[1]; g q[0], q[1], q[2];",
        "gate g a, b { x a; z b; } ctrl @ g q[2], q[0], q[1];",
        "let pair = q[0:1]; h pair; cx pair, q[2]; s q[{0, 2}]; sx q[-1]; U(pi / 2, 0, pi) q[1];",
        "gate g a, b { rz(0.3) a; cx a, b; } g q[0], q[1]; rz(-0.3) q[0]; x q[2];",
    ],
)
def test_modifiers_and_broadcasts_mean_what_they_do_to_qiskits_importer(body):
    text = f"{THIRD}qubit[3] q; {body}"
    matrix = read_any_circuit(text).to_tableau().to_unitary_matrix(endian="little")
    assert Operator(matrix).equiv(Operator(qasm3.loads(text)), atol=1e-6)


@pytest.mark.parametrize(
    "body",
    [
        "// job [20251225]\n/* qubit[99999999] r; */ c = measure q;",
        "for int i in [0:1] { c[i] = measure q[i]; }",
        "const int n = 2; for uint i in [n:-1:1] { measure q[n - i] -> c[n - i]; }",
        "int k = 0; for int i in {5, 7} { c[k] = measure q[i / 2 % 2]; k += 1; }",
        "for int i in [0:3] { if (i >= 2) c[i - 2] = measure q[i - 2]; }",
        'c = "00"; @twirl\nbox { c[0:1] = measure q[:]; }',
        "defcal measure_2 $0 -> bit {} c[0] = measure_2 q[0]; c[1] = measure_2 q[1];",
    ],
)
def test_ways_to_measure_two_qubits(body):
    assert read_any_circuit(TWO_QUBITS + body) == stim.Circuit("I[creg c 2]\nM[c.0] 0\nM[c.1] 1")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SECOND + "// qreg r[20251225];\nqreg q[1]; u0(1e12) q;", "I[from id] 0"),
        (
            SECOND + "gate sx a { h a; } gate swap a, b { cz a, b; } qreg q[2]; sx q[0]; swap q[0], q[1];",
            "H[from sx] 0\nCZ[from swap] 0 1",
        ),
        (
            SECOND + "opaque sx a; gate g a, b { cz a, b; } qreg s[2]; sx s[0]; g s[0], s[1];",
            "SQRT_X[from sx] 0\nCZ 0 1",
        ),
        (SECOND + "opaque delay(t) a; gate g a { x a; delay(8) a; } qreg q[1]; g q;", "X 0\nI[delay] 0"),
        ("OPENQASM 2.0; gate x a { U(pi / 2, 0, pi) a; } qreg q[1]; x q;", "H[from x] 0"),
        ("OPENQASM 3; gate h a { x a; } gate x a { h a; s a; h a; } x $4;", "S_DAG[from x] 4"),
    ],
)
def test_a_files_own_gates_overrule_the_standard_ones(text, expected):
    assert read_any_circuit(text) == stim.Circuit(expected)


def test_conditions_on_each_value_of_a_register_add_up_to_one_on_a_bit():
    found = read_any_circuit(SECOND + "qreg q[2]; creg c[2]; measure q -> c; if (c == 2) x q[0]; if (c == 3) x q[0];")
    assert found[-1] == stim.Circuit("CX rec[-1] 0")[0]


def doubling(qubits, levels=30):
    calls = (f"gate g{level + 1} {qubits} {{ g{level} {qubits}; g{level} {qubits}; }}" for level in range(levels))
    return f"gate g0 {qubits} {{ h a; }}\n" + "\n".join(calls)


@pytest.mark.parametrize(
    "text",
    [
        TWO_QUBITS + "for int i in [1:100000] { for int j in [1:100000] { cx q[0], q[1]; } }",
        TWO_QUBITS + "int n = 10 ** 5; for int i in [1:n] { for int j in [i:n] { } }",
        TWO_QUBITS + "for int i in [1:1000000] { h q; }" * 20,
        TWO_QUBITS + f"for int i in [0:{10**30}] {{ }}",
        TWO_QUBITS + doubling("a") + "g30 q[0];",
        TWO_QUBITS + "box {" * 40 + "}" * 40,
        TWO_QUBITS + "rz(" + "(" * 2000 + "1" + ")" * 2000 + ") q;",
        THIRD + "qubit[3] q; gate g a, b, c { h a; } pow(1e12) @ g q[0], q[1], q[2];",
        THIRD + "bit[1] c; c[0] = measure $999999999;",
        THIRD + "qubit[1000 * 1000] q;",
        THIRD + "bit[600000] a; bit[600000] b;",
        SECOND + doubling("a, b, c") + "qreg q[3]; g30 q[0], q[1], q[2];",
        SECOND + "qreg q[9000000];",
        SECOND + "creg c[ // many\n9000000];",
        SECOND + "qreg q[100000];" + "h q;" * 200,
        SECOND
        + "gate g0 a { h a; }"
        + "".join(f"gate g{n + 1} a {{ g{n} a; }}" for n in range(99))
        + "qreg q[1]; g99 q;",
    ],
    ids=range(16),
)
def test_text_past_a_limit_is_refused_before_it_is_expanded(text):
    with pytest.raises(qi.InputError, match="limit"):
        qi.annotate(text)


def test_an_object_past_a_limit_is_refused_before_it_is_expanded():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(10**5)), circuit.for_loop(range(10**5)):
        circuit.x(0)
    with pytest.raises(qi.InputError, match=r"10,000,000,000 instructions.*limit"):
        qi.annotate(circuit)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("h q[0]\nh q[1];", "line 5 has an unexpected 'h'"),
        ("h q[0]; ` h q[1];", "L4.*`"),
        ("hh q[0];", "line 4: the gate hh is not defined"),
        ("h r[0];", "line 4: r is not declared"),
        ("h q[2];", "index 2 is out of range"),
        ("cx q[0], q[0];", "one qubit twice"),
        ("cx q[0];", "wrong number of qubits"),
        ("rz q[0];", "wrong number of angles"),
        ("rz(1 / 0) q[0];", "line 4: .*zero"),
        ("rz(9 ** 9 ** 9) q[0];", "too large"),
        ("h c[0];", "where a qubit should"),
        ("h $0;", "physical qubit"),
        ("c[0] = measure q;", "differ in number"),
        ("input float a; rz(a) q;", "a is a parameter with no value"),
        ("gate g a { g a; } g q;", "the gate g is not defined"),
        ('include "mine.inc";', "no other file is read"),
        ("c = measure q; while (c[0]) { x q; }", "cannot follow this while loop"),
        ("c = measure q; if (c == 3) x q[0];", "line 4 is not a Pauli gate that one bit controls"),
        ("c[0] = measure q[0]; if (c[0]) c[1] = measure q[1];", "not a Pauli gate that one bit controls"),
        ("c = measure q; c[0] = c[0] ^ c[1];", r"writes c\[0\] a second time"),
        ("for int i in [1:1000000] { c = measure q; }", r"writes c\[0\] a second time"),
        ("h q; t q[0]; cx q[1], q[0]; c = measure q;", r"t on qubit 0 \(line 4\) is not a Clifford"),
    ],
)
def test_a_mistake_is_named_with_its_line(capsys, body, message):
    with pytest.raises(qi.InputError, match=message):
        qi.annotate(TWO_QUBITS + body)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("version", [qpy.QPY_COMPATIBILITY_VERSION, qpy.QPY_VERSION])
@pytest.mark.parametrize("qubits", [5, 3], ids=["circuit", "block"])
def test_a_damaged_number_of_qubits_in_qpy(tmp_path, version, qubits):
    circuit = QuantumCircuit(5)
    with circuit.for_loop(range(2)):
        circuit.h(range(3))
    qpy.dump(circuit, stream := io.BytesIO(), version=version)
    counts = qubits.to_bytes(4) + bytes(4)
    (tmp_path / "a.qpy").write_bytes(stream.getvalue().replace(b"\x08" + counts, b"\x08\x01" + counts[1:]))
    with pytest.raises(qi.InputError, match=f"{2**24 + qubits:,} qubits; the limit"):
        qi.annotate(tmp_path / "a.qpy")
