"""Moving codes, verified states, flags and bridges, against the detectors that their construction gives."""

import warnings

import pymatching
import pytest
import stim

import qec_insitu as qi
from qec_insitu.bits import Span, vector_of
from tests import unusual_circuits as made
from tests.annotation.test_detectors import parities, stripped

LINE, SURFACE, TORUS = made.repetition_code(5), made.surface_code(3), made.toric_code(4)
MEMORIES = {
    "walking": lambda: made.walking(3, 6),
    "walking, three rounds": lambda: made.walking(3, 3),
    "walking one way": lambda: made.walking(5, 6, steps=[1]),
    "teleported back and forth": lambda: made.teleported(SURFACE, 4, blocks=2),
    "teleported onward": lambda: made.teleported(SURFACE, 4, blocks=5),
    "three sets of ancillas": lambda: made.memory(SURFACE, 4, period=3, resets=False),
    "flags": lambda: made.memory(made.surface_code(5), 3, helpers="flag"),
    "flags, one round": lambda: made.memory(SURFACE, 1, helpers="flag"),
    "flags, no resets": lambda: made.memory(SURFACE, 3, helpers="flag", resets=False),
    "bridges": lambda: made.memory(SURFACE, 3, helpers="bridges"),
    "bridges, no resets": lambda: made.memory(LINE, 4, helpers="bridges", resets=False),
    "heavy hexagon": lambda: made.heavy_hexagon(5, 3),
    "heavy hexagon, no resets": lambda: made.heavy_hexagon(3, 3, resets=False),
    "cultivation": lambda: made.cultivation(3),
    "cultivation with growth": lambda: made.cultivation(5),
}
"""No other basis of their detectors is as sparse."""
OTHERS = {
    "walking, two rounds": lambda: made.walking(5, 2),
    "walking one way, two rounds": lambda: made.walking(3, 2, steps=[1]),
    "mid-out": lambda: made.mid_out(5, 4),
    "mid-out, no resets": lambda: made.mid_out(3, 3, resets=False),
    "Steane": made.verified_steane,
    "Steane, unverified": lambda: made.verified_steane([]),
    "Steane, verified twice": lambda: made.verified_steane([[2, 4, 5]] * 2),
    "Steane, a check too": lambda: made.verified_steane([[2, 4, 5], [0, 1, 2], [3, 4, 5, 6]]),
    "Steane, then kept": lambda: made.verified_steane(rounds=2),
    "Steane, by a copy": made.steane_verified_by_a_copy,
    "encoded surface code": lambda: made.encoded(made.surface_code(5)),
    "cat": lambda: made.verified_cat(4, [(0, 3)], "X"),
    "cultivation, read at once": lambda: made.cultivation(3, rounds=0),
}


def spanned(circuit):
    return Span(map(vector_of, parities(circuit)))


def annotated_quietly(circuit):
    with warnings.catch_warnings(action="error"):
        return qi.annotate(circuit)


@pytest.mark.parametrize("name", MEMORIES)
def test_the_written_detectors_are_found_whether_or_not_the_observable_is_named(name):
    written = MEMORIES[name]()
    expected = sorted(map(sorted, parities(written)))
    assert sorted(map(sorted, parities(annotated_quietly(stripped(written))))) == expected
    with pytest.warns(qi.InsituWarning, match="1 more parity lasts"):
        assert sorted(map(sorted, parities(qi.annotate(stripped(written, "OBSERVABLE"))))) == expected


@pytest.mark.parametrize("name", OTHERS)
def test_the_detectors_pass_the_same_shots_as_the_written_ones(name):
    written = OTHERS[name]()
    found = annotated_quietly(stripped(written))
    theirs = spanned(written)
    assert found.num_detectors == len(spanned(found)) == len(theirs)
    assert all(vector_of(parity) in theirs for parity in parities(found))


@pytest.mark.parametrize("pairs", [[(0, 5)], [(0, 5), (1, 4)], [(0, 5)] * 2])
def test_a_cat_state_keeps_every_parity(pairs):
    written = made.verified_cat(6, pairs)
    with pytest.warns(qi.InsituWarning, match="every fixed parity became a detector"):
        assert len(spanned(qi.annotate(stripped(written)))) == written.num_detectors


@pytest.mark.parametrize("name", OTHERS)
def test_an_observable_that_is_not_named_is_never_taken_in_silence(name):
    with pytest.warns(qi.InsituWarning, match="--observable"):
        qi.annotate(stripped(OTHERS[name](), "OBSERVABLE"))


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_the_second_observable_stays_one_though_a_single_fault_flips_it(rounds):
    written = made.memory(made.FOUR_QUBITS, rounds)
    with pytest.warns(qi.InsituWarning, match="1 more parity lasts"):
        found = qi.annotate(stripped(written, "OBSERVABLE_INCLUDE(1)"))
    assert set(parities(found)) == set(parities(written))


@pytest.mark.parametrize("rounds", [1, 5])
def test_a_memory_that_is_read_in_its_unprotected_basis(rounds):
    check = "CX 0 1 2 3\nCX 2 1 4 3\nMR 1 3\n"
    with pytest.warns(qi.InsituWarning, match="1 more parity lasts"):
        found = qi.annotate(stim.Circuit(f"RX 0 2 4\n{check * (rounds + 1)}MX 0 2 4"))
    assert set(parities(found)) == {frozenset([first, first + 2]) for first in range(2 * rounds)}


def test_a_logical_operator_that_is_measured_as_a_product_is_no_detector():
    checks = "MPP X0*Z1*Z2*X3 X1*Z2*Z3*X4 X0*X2*Z3*Z4 Z0*X1*X3*Z4\n"
    logical = "MPP X0*X1*X2*X3*X4\n"
    with pytest.warns(qi.InsituWarning, match="1 more parity lasts"):
        assert qi.annotate(stim.Circuit("RY 0 1 2 3 4\n" + logical + checks * 5 + logical)).num_detectors == 16


@pytest.mark.parametrize("options", [{"helpers": "flag"}, {"helpers": "flag", "resets": False}, {"helpers": "bridges"}])
def test_a_toric_code_can_be_matched_without_losing_distance(options):
    written = made.memory(TORUS, 3, **options)
    found = annotated_quietly(stripped(written))
    assert found.num_detectors == written.num_detectors
    # The written ones have one to spare, and lack the product of the first X checks.
    assert len(set(parities(found)) - set(parities(written))) == 1
    assert pymatching.Matching(found.detector_error_model(decompose_errors=True)).num_detectors == found.num_detectors
    assert len(found.shortest_graphlike_error()) == len(written.shortest_graphlike_error())


def test_a_toric_code_with_bridges_decodes_about_as_well_as_with_the_written_detectors():
    written = made.memory(TORUS, 3, helpers="bridges")
    shots = written.compile_sampler(seed=1).sample(50_000)

    def errors(circuit):
        dets, obs = circuit.compile_m2d_converter().convert(measurements=shots, separate_observables=True)
        matching = pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
        return (matching.decode_batch(dets) != obs).any(axis=1).sum()

    assert errors(qi.annotate(stripped(written))) < 1.3 * errors(written)


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        ("REPEAT 4000000 {\nMZZ 0 1\n}", "4,000,002 measurements"),
        ("REPEAT 60000 {\nMZZ 0 1\n}", "60,002 fixed parities"),
        ("REPEAT 5000 {\nREPEAT 5000 {\nCX 0 1\n}\n}", "targets to annotate"),
        (f"H {' '.join(map(str, range(50_000)))}", "50,000 qubits"),
    ],
    ids=["measurements", "parities", "gates", "qubits"],
)
def test_a_circuit_past_a_limit_is_refused(loop, message):
    with pytest.raises(qi.InputError, match=f"{message}.*the limit is"):
        qi.annotate(stim.Circuit(f"{loop}\nM 0 1"))


def test_qubits_cost_nothing_for_their_numbers():
    found = qi.annotate(stim.Circuit("R 0 99999\nMZZ 0 99999\nMZZ 0 99999\nM 0 99999"), "rec[-1]")
    assert set(parities(found)) == {frozenset(own) for own in ([0], [0, 1], [1, 2, 3])}
