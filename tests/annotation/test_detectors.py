"""Detectors are removed from circuits that others wrote, and must be found again."""

import warnings

import numpy as np
import pymatching
import pytest
import stim

import qec_insitu as qi
from qec_insitu.annotation.faults import Regions
from qec_insitu.bits import Span, vector_of
from tests.devices import generated


def stripped(circuit, *more):
    lines = str(circuit.flattened()).splitlines()
    return stim.Circuit("\n".join(line for line in lines if not line.startswith(("DETECTOR", *more))))


def parities(circuit):
    """Each detector's measurements, as Stim's converter shows them."""
    singles = np.vstack([np.zeros(circuit.num_measurements, bool), np.eye(circuit.num_measurements, dtype=bool)])
    events = circuit.compile_m2d_converter().convert(measurements=singles, append_observables=False)
    return [frozenset(np.flatnonzero(column).tolist()) for column in (events[1:] ^ events[0]).T]


def without_resets(distance, rounds):
    """A repetition code whose ancillas keep their values, so a detector compares readings two rounds apart."""
    data, ancillas = range(0, 2 * distance, 2), range(1, 2 * distance - 1, 2)
    checks = len(ancillas)
    circuit = stim.Circuit()
    for turn in range(rounds):
        for side in (-1, 1):
            pairs = [qubit for ancilla in ancillas for qubit in (ancilla + side, ancilla)]
            circuit.append("CX", pairs)
            circuit.append("DEPOLARIZE2", pairs, 0.02)
        circuit.append("M", ancillas, 0.02)
        for back in range(-checks, 0):
            circuit.append("DETECTOR", map(stim.target_rec, [back, back - 2 * checks][: 1 + (turn > 1)]))
    circuit.append("M", data, 0.02)
    for check in range(checks):
        readings = [check - distance - checks * (1 + turn) for turn in range(min(rounds, 2))]
        circuit.append("DETECTOR", map(stim.target_rec, [check - distance, check + 1 - distance, *readings]))
    circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], 0)
    return circuit


CIRCUITS = {
    "repetition": generated(5, 5, task="repetition_code:memory"),
    "repetition, one round": generated(3, 1, task="repetition_code:memory"),
    "no resets": without_resets(5, 6),
    "no resets, two rounds": without_resets(3, 2),
    "no resets, one round": without_resets(3, 1),
    "surface": generated(5, 5),
    "surface, one round": generated(3, 1),
    "unrotated": generated(3, 3, task="surface_code:unrotated_memory_x"),
    "colour": generated(5, 5, task="color_code:memory_xyz"),
    "a long surface code": generated(3, 47),
    "a long colour code": generated(3, 50, task="color_code:memory_xyz"),
    "long, with no resets": without_resets(3, 61),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_written_detectors_are_found(name):
    written = CIRCUITS[name]
    found = qi.annotate(stripped(written))
    assert sorted(map(sorted, parities(found))) == sorted(map(sorted, parities(written)))
    assert stripped(found, "QUBIT_COORDS") == stripped(written, "QUBIT_COORDS")


def test_a_long_memory_is_searched_in_a_few_of_its_rounds(monkeypatch):
    searched = []
    regions_of = Regions.of
    monkeypatch.setattr(Regions, "of", lambda circuit: searched.append(circuit.num_detectors) or regions_of(circuit))
    assert qi.annotate(stripped(generated(3, 300))).num_detectors == 8 * 300
    assert max(searched) < 8 * 32


@pytest.mark.parametrize("named", [True, False])
def test_an_observable_that_takes_a_reading_in_every_round_survives_the_shortening(named):
    """Each round teleports qubit 0 through a fresh pair and back, and the sign of each step joins the observable."""
    hop = "RX {1}\nMZZ {0} {1}\nOBSERVABLE_INCLUDE(0) rec[-1]\nMX {0}\n"
    circuit = stim.Circuit(
        f"R 0 2\nREPEAT 40 {{\n{hop.format(0, 1)}{hop.format(1, 0)}MR 2\n}}\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = qi.annotate(circuit if named else stripped(circuit, "OBSERVABLE"))
    assert sorted(map(sorted, parities(found))) == [[5 * turn + 4] for turn in range(40)]
    in_observable = [*(5 * turn + step for turn in range(40) for step in (0, 2)), 200]
    assert named or ",".join(f"rec[{index}]" for index in in_observable) in str(caught[0].message)


def test_a_round_that_differs_from_the_rest_keeps_its_own_detectors():
    rounds = ["MZZ 0 1 1 2"] * 80
    rounds[70] = "MZZ 1 2"
    found = qi.annotate(stim.Circuit("\nTICK\n".join(["R 0 1 2", *rounds, "M 0 1 2"])), "rec[-1]")
    assert found.num_detectors == 2 * 81 - 1
    assert frozenset({138, 141}) in parities(found)  # The first check, from round 69 to round 71.


def test_products_that_are_measured_directly_are_compared_with_their_last_reading():
    checks = stim.Circuit("MPP X0*Z1*Z2*X3 X1*Z2*Z3*X4 X0*X2*Z3*Z4 Z0*X1*X3*Z4")
    found = qi.annotate(stim.Circuit("H 0 3\nCX 0 5 1 6 3 7\nH 1 2 4\nCX 1 8 2 9 4 10") + checks * 3)
    assert set(parities(found)) == {frozenset([first, first + 4]) for first in range(8)}


def test_coordinates_are_the_ancillas_place_and_the_round():
    written = CIRCUITS["surface"]
    found = qi.annotate(stripped(written))
    theirs, ours = (
        dict(zip(parities(c), c.get_detector_coordinates().values(), strict=True)) for c in (written, found)
    )
    assert ours == theirs


def test_qubits_with_no_coordinates_are_laid_out_by_their_couplings():
    found = qi.annotate(stripped(CIRCUITS["no resets"]))
    assert found.get_final_qubit_coordinates() == {qubit: [qubit, 0] for qubit in range(9)}
    assert list(found.get_detector_coordinates().values()) == [[x, 0, t] for t in range(7) for x in (1, 3, 5, 7)]


@pytest.mark.parametrize("name", ["repetition", "no resets, two rounds", "surface", "surface, one round"])
def test_a_logical_parity_that_is_not_named_is_no_detector(name):
    written = CIRCUITS[name]
    bare = stripped(written, "OBSERVABLE")
    with pytest.warns(qi.InsituWarning, match="1 more parity lasts") as said:
        found = qi.annotate(bare)
    assert set(parities(found)) == set(parities(written))
    suggested = qi.annotate(bare, str(said[0].message).split("'")[-2])
    assert len(suggested.shortest_graphlike_error()) == len(written.shortest_graphlike_error())


@pytest.mark.parametrize(
    ("bits", "message"),
    [
        ("rec[-1]", "random even without noise"),
        ("data[0]", r"names no bit. The circuit has rec\[0:33\]"),
        ("rec[33]", "has 33 bits"),
        ("rec[3],rec[3]", "twice"),
        ("rec[3:3]", "names no bit"),
    ],
)
def test_observables_that_are_none(bits, message):
    with pytest.raises(qi.InputError, match=message):
        qi.annotate(stripped(generated(3, 3), "OBSERVABLE"), bits)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("empty.stim", ""),
        ("gates.stim", "H 0\nCX 0 1"),
        ("empty.qasm", ""),
        ("comments.qasm", "// To do.\n/* Later. */\n"),
        ("header.qasm", "OPENQASM 3.0;"),
        ("qubits.qasm", "OPENQASM 2.0;\nqreg q[1];"),
    ],
)
def test_a_circuit_that_measures_nothing(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(qi.InputError, match="measures nothing, so"):
        qi.annotate(tmp_path / name)


def test_the_command_and_the_advice_that_leads_to_it(cli, tmp_path):
    stripped(CIRCUITS["repetition"], "OBSERVABLE").to_file(tmp_path / "bare.stim")
    (tmp_path / "m.01").write_text("0" * 25 + "\n")
    assert "qec-insitu annotate" in cli("learn --circuit bare.stim --measurements m.01", status=2).err
    done = cli("annotate bare.stim --observable rec[-1] --out found.stim --json").json
    assert done == {"detectors": 24, "observables": 1, "warnings": []}
    assert "already" in cli("annotate found.stim --out again.stim", status=2).err
    assert "bare.stim" in cli("annotate bare.stim --out bare.stim", status=2).err


def test_sycamore(hardware):
    folder = hardware / "sycamore" / "surface_code_bX_d5_r11_center_5_5"
    written = stim.Circuit.from_file(folder / "circuit_ideal.stim")
    assert set(parities(qi.annotate(stripped(written)))) == set(parities(written))
    noisy = qi.annotate(stripped(stim.Circuit.from_file(folder / "circuit_noisy.stim")))
    assert pymatching.Matching(noisy.detector_error_model(decompose_errors=True)).num_detectors == 264


def test_the_superdense_colour_code_has_the_same_parities_and_is_no_denser(hardware):
    written = stim.Circuit.from_file(hardware / "codes" / "colour_d5_p002.stim")
    found = qi.annotate(stripped(written))
    theirs = Span(map(vector_of, parities(written)))
    assert found.num_detectors == len(Span(map(vector_of, parities(found)))) == len(theirs) == 90
    assert all(vector_of(parity) in theirs for parity in parities(found))
    their_symptoms, our_symptoms = (str(c.detector_error_model().flattened()).count(" D") for c in (written, found))
    assert our_symptoms <= their_symptoms


def test_an_observable_that_is_a_product_of_stabilizers_is_called_so():
    memory = stim.Circuit("R 0 1 2 3\nREPEAT 3 {\nMZZ 0 1 1 2 2 3\n}\nM 0 1 2 3")
    with pytest.warns(qi.InsituWarning) as said:
        qi.annotate(memory, "rec[-1],rec[-2],rec[-3],rec[-4]")
    assert "observable 0 is a product of measured stabilizers" in str(said[0].message)
    with warnings.catch_warnings(action="error"):
        qi.annotate(memory, "rec[-1],rec[-2],rec[-3]")
