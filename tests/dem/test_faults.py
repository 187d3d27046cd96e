"""The table of faults, and a circuit's noise on it, against Stim."""

from collections import Counter, defaultdict

import numpy as np
import pytest
import stim

from qec_insitu.dem.circuit_noise import CircuitNoise
from qec_insitu.dem.faults import FaultTable
from qec_insitu.dem.operations import CircuitOperations
from tests.devices import DEVICES, phenomenological
from tests.oracle import mechanisms_of

ODD = stim.Circuit("""
    R 0 1 2 3
    HERALDED_ERASE(0.02) 0
    DETECTOR rec[-1]
    CX sweep[0] 1
    E(0.01) X0 X2
    ELSE_CORRELATED_ERROR(0.01) X1
    SPP Z0*Z1*Z2
    DEPOLARIZE1(0.01) 0 1 2
    CX 0 1 1 2
    PAULI_CHANNEL_2(0.001, 0, 0, 0.002, 0, 0, 0, 0, 0, 0, 0, 0, 0.003, 0, 0) 2 1
    DEPOLARIZE2(0.01) 0 3
    OBSERVABLE_INCLUDE(0) Z3
    X_ERROR[heating](0.03) 3
    MPAD(0.04) 0
    DETECTOR rec[-1]
    MZZ(0.01) 0 1
    DETECTOR rec[-1]
    CX rec[-1] 2
    PAULI_CHANNEL_1(0.01, 0.02, 0.03) 2
    M(0.02) 0 1 2 3
    DETECTOR rec[-4]
    DETECTOR rec[-3]
    DETECTOR rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-1]
""")


def test_each_fault_flips_what_stim_finds_when_it_is_put_in():
    lines = ["R 0", "RX 1", "RX 2", "CZ 2 0", "CX 1 2", "SQRT_X 0", "SQRT_X_DAG 0", "MX 2", "MRX 1", "M 0", "MX 1"]
    ending = "DETECTOR rec[-4]\nDETECTOR rec[-2]\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-3]"
    table = FaultTable.of(stim.Circuit("\n".join([*lines, ending])))
    assert sum(not table.uses[use].is_wait for use in table.use) == 6 * 3 + 2 * 15 + 3 * 7 + 4
    for (number, site), first in table.first_fault.items():
        use = table.uses[number]
        if use.is_wait:
            continue
        place = lines.index(use.text)
        for fault in range(first, first + max(4 ** len(site) - 1, 1)):
            faulty = lines.copy()
            if site:
                factors = zip(table.pauli[fault], use.operation.qubits, strict=True)
                faulty.insert(
                    place + (site == use.after), "E(1) " + " ".join(f"{p}{q}" for p, q in factors if p != "I")
                )
            else:
                faulty[place] = use.text.replace(" ", "(1) ")
            sampler = stim.Circuit("\n".join([*faulty, ending])).compile_detector_sampler()
            assert table.flips[[fault]].toarray().tolist() == sampler.sample(1, append_observables=True).tolist()


@pytest.mark.parametrize("circuit", [ODD, *(make() for make in DEVICES.values())], ids=["odd", *DEVICES])
def test_the_noise_on_the_table_is_stims_model(circuit):
    noise = CircuitNoise(circuit)
    found = Counter()
    for row, attenuation in zip(
        noise.table.flips[:, : circuit.num_detectors].toarray(), noise.attenuation, strict=True
    ):
        if row.any() and attenuation:
            found[" ".join(map(str, np.flatnonzero(row)))] += attenuation
    stims = mechanisms_of(circuit.detector_error_model(approximate_disjoint_errors=True))
    assert {name: (1 - np.exp(-total)) / 2 for name, total in found.items()} == pytest.approx(stims, rel=2e-3)
    assert noise.scaled(np.ones(len(noise.table))).approx_equals(circuit, atol=1e-12)


def rates_of(circuit):
    circuit = stim.Circuit(circuit) if isinstance(circuit, str) else circuit
    operations, attenuation = CircuitOperations.of_noise(CircuitNoise(circuit), circuit)
    rates = defaultdict(list)
    for use, rate in zip(operations.table.uses, operations.rates_by_use(attenuation), strict=True):
        if rate:
            rates[use.operation.kind, *use.operation.qubits].append(rate)
    return {operation: np.mean(own) for operation, own in rates.items()}


def test_perfect_gates_get_no_noise():
    assert {kind for kind, *_ in rates_of(phenomenological(3, 4))} - {"idle", "gate_idle"} == {"measure"}


@pytest.mark.parametrize(
    ("circuit", "expected"),
    [
        ("X_ERROR(0.01) 0 \n MR 0 \n X_ERROR(0.02) 0", {("measure", 0): 0.01, ("reset", 0): 0.02}),
        ("CZ 1 0 \n TICK \n DEPOLARIZE2(0.01) 1 0 \n TICK \n M 0", {("gate2", 0, 1): 0.01}),
        ("H 0 \n M 1 \n DEPOLARIZE1(0.01) 0 \n DEPOLARIZE1(0.02) 0", {("gate1", 0): 0.01, ("idle", 0): 0.02}),
        ("CX 0 1 \n MR 1 \n DEPOLARIZE1(0.01) 0", {("idle", 0): 0.01}),
        ("H 0 1 \n TICK \n H 1 \n X_ERROR(0.01) 0 \n TICK \n M 0", {("gate_idle", 0): 0.01}),
        ("H 0 1 \n DEPOLARIZE2(0.01) 0 1", {("noise", 0, 1): 0.01}),
        ("M(0.1) 0 \n REPEAT 9 { \n M(0.01) 0 \n }", {("measure", 0): 0.019}),
    ],
)
def test_noise_is_booked_to_its_operation(circuit, expected):
    assert rates_of(circuit) == pytest.approx(expected, rel=1e-3)
