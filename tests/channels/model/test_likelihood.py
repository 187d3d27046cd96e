import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qec_insitu as qi
from qec_insitu.channels.model.channels import physics_of
from qec_insitu.channels.model.codes import all_syndromes
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Settings
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore:the Pauli twirl")

TURN = {"omega_x": 0.2, "omega_y": 0.4, "omega_z": 0.6}
BIASED = {"px": 0.02, "py": 0.03, "pz": 0.05}
LINDBLAD = qi.Lindblad(gamma_x=0.01, gamma_y=0.02, gamma_z=0.005, **TURN)
EVEN = qi.Pauli(px=0.1 / 3, py=0.1 / 3, pz=0.1 / 3)
THREE = ["00", "10", "01", "11"]
FIVE = ["0000", "0001", "0010", "0111"]

# Worked out from density matrices, apart from this package: the twirled values, and the exact ones if they differ.
CHECKED = [
    ("repetition:3", qi.BitFlip(omega=1, gamma=0.01), 0.718, THREE, [0.65164947, *[0.11611684] * 3], None),
    ("repetition:3", qi.PairFlips(p=0.07, q=0.04), 1, THREE, [0.74671536, 0.09350064, 0.09350064, 0.06628336], None),
    ("five_qubit", EVEN, 1, FIVE, [0.59140741, *[0.02723951] * 3], None),
    ("five_qubit", qi.Pauli(**BIASED), 1, FIVE, [0.59139805, 0.01851061, 0.03781417, 0.02539561], None),
    (
        "five_qubit",
        qi.Pauli(**BIASED, **TURN),
        1,
        FIVE,
        [0.30579311, 0.03091953, 0.06286432, 0.04505753],
        [0.32860728, 0.03151746, 0.05862556, 0.04413553],
    ),
    (
        "five_qubit",
        LINDBLAD,
        1,
        FIVE,
        [0.35645666, 0.02742564, 0.05398278, 0.04730024],
        [0.38477281, 0.02770940, 0.04909164, 0.04624440],
    ),
    ("steane", LINDBLAD, 1, ["000000"], [0.23484905], [0.28589054]),
]


@pytest.mark.parametrize(("code", "channel", "tau", "syndromes", "twirled", "whole"), CHECKED)
def test_checked_values(code, channel, tau, syndromes, twirled, whole):
    for exact, expected in ((False, twirled), (True, whole or twirled)):
        found = qi.probs(code, channel, tau=tau, exact=exact).probabilities
        assert [found[s] for s in syndromes] == pytest.approx(expected, abs=1e-8)


@given(st.floats(-3, 3), st.floats(0, 1), st.floats(0, 5), st.floats(-3, 3))
def test_the_papers_three_qubit_forms(omega, gamma, tau, omega_c):
    result = qi.probs("ZZI,IZZ", qi.BitFlip(omega=omega, gamma=gamma), tau=tau, omega_c=omega_c)
    p = oracle.flip_probability(omega - omega_c, gamma, tau)
    assert list(result.probabilities.values()) == pytest.approx(oracle.three_qubit(p), abs=1e-14)
    assert result.risk == pytest.approx(3 * p**2 * (1 - p) + p**3, abs=1e-14)


@given(st.floats(0, 1), st.floats(0, 1))
def test_the_papers_correlated_forms(p, q):
    shared = (1 - 2 * p) ** 2
    edge = p * (1 - p) + q * (1 - q) * shared
    middle = p * (1 - p) + q**2 * shared
    found = qi.probs("repetition:3", qi.PairFlips(p=p, q=q)).probabilities
    assert list(found.values()) == pytest.approx([1 - 3 * p * (1 - p) - q * (2 - q) * shared, edge, edge, middle])


def test_the_papers_twirl_of_a_general_rotation():
    flips = np.array([0.02, 0.03, 0.05])
    axis = np.array([2, 3, 6]) / 7
    angle = 0.9
    c = np.cos(angle / 2) ** 2
    s = np.sin(angle / 2) ** 2
    twirl = [
        flips[j] * c
        + s * ((1 - flips.sum()) * axis[j] ** 2 + flips[j - 1] * axis[j - 2] ** 2 + flips[j - 2] * axis[j - 1] ** 2)
        for j in range(3)
    ]
    channel = qi.Pauli(**BIASED, **dict(zip(TURN, angle * axis, strict=True)))
    expected = oracle.syndromes_of(qi.Code.five_qubit().stabilizers, [[1 - sum(twirl), *twirl]] * 5)
    assert qi.probs("five_qubit", channel, tau=1).probabilities == pytest.approx(dict(expected))


def test_rates_are_probabilities_that_grow_with_tau():
    by_rates = qi.probs("repetition:4", qi.Channel.parse("pairflips", gamma=0.03, gamma_pair=0.01), tau=2)
    p, q = oracle.flip_probability(0, np.array([0.03, 0.01]), 2)
    assert by_rates.probabilities == pytest.approx(qi.probs("repetition:4", qi.PairFlips(p=p, q=q)).probabilities)


@pytest.mark.parametrize("name", ["five_qubit", "XXXX,ZZZZ,YYYY", "repetition:4", "XYZ,ZIX"])
def test_qubits_that_differ_against_a_density_matrix(name):
    code = qi.Code.parse(name)
    rng = np.random.default_rng(0)
    flips = rng.uniform(0, 0.1, (code.qubits, 3))
    omega, omega_c = rng.normal(0, 0.5, (2, code.qubits, 3))
    channel = qi.Pauli(**dict(zip(qi.Pauli().parameters, np.hstack([flips, omega]).T, strict=True)))
    expected = oracle.coherent_syndromes(code.stabilizers, flips, 0.8 * (omega - omega_c))
    assert qi.probs(code, channel, tau=0.8, omega_c=omega_c, exact=True).probabilities == pytest.approx(
        expected, abs=1e-12
    )


@pytest.mark.parametrize(("name", "distance"), [("repetition:4", 4), ("repetition:5", 5), ("five_qubit", 5)])
def test_pair_flips_and_their_risk_against_a_list_of_all_errors(name, distance):
    code = qi.Code.parse(name)
    p = np.linspace(0.02, 0.2, code.qubits)
    result = qi.probs(code, qi.PairFlips(p=p, q=0.06))
    probabilities = [[1 - x, x, 0, 0] for x in p]
    assert result.probabilities == pytest.approx(dict(oracle.syndromes_of(code.stabilizers, probabilities, 0.06)))
    assert result.risk == pytest.approx(
        sum(w for e, w in oracle.errors_of(probabilities, 0.06) if e.weight > (distance - 1) // 2)
    )


def test_risk_takes_the_distance_over_the_errors_that_occur():
    assert qi.probs("five_qubit", EVEN, tau=1).risk == pytest.approx(0.08146)
    assert qi.probs("ZZI,IZZ", qi.Pauli(px=0.1), tau=1).risk == pytest.approx(0.028)
    assert qi.probs("ZZI,IZZ", qi.Pauli(pz=0.1), tau=1).risk == pytest.approx(1 - 0.9**3)
    assert qi.probs("ZZ", qi.Flips(p=0.1)).risk == pytest.approx(1 - 0.9**2)


@pytest.mark.parametrize(
    "channel", [qi.Flips(p=1e-9), qi.BitFlip(gamma=5e-10), qi.Lindblad(omega_x=2 * 1e-9**0.5, gamma_z=1e-30)]
)
def test_tiny_probabilities_stay_accurate(channel):
    found = qi.probs("repetition:7", channel, tau=1).probabilities
    assert found["001000"] == pytest.approx(1e-27, rel=1e-6, abs=0)


def test_a_long_code_costs_nothing_like_two_to_its_length():
    likelihood = Likelihood(qi.Code.repetition(1500), qi.Flips())
    errors = np.random.default_rng(1).random(1500) < 0.4
    syndrome = (errors[1:] ^ errors[:-1]).astype(np.uint8)[None]
    found = likelihood.log_rows(physics_of(qi.Flips(p=0.4), 1500)[None], Settings.one(1), np.zeros(1, int), syndrome)
    assert found[0, 0] == pytest.approx(np.logaddexp(*(np.log(np.where(e, 0.4, 0.6)).sum() for e in (errors, ~errors))))


@pytest.mark.parametrize("name", ["steane", "shor", "surface:3", "repetition:6"])
def test_the_trellis_and_its_gradients_equal_the_table(name):
    code = qi.Code.parse(name)
    rng = np.random.default_rng(2)
    trellis = Likelihood(code, qi.PairFlips()).trellis
    bits = all_syndromes(len(code.stabilizers))
    errors = rng.dirichlet([8, 1, 1, 1], (1, code.qubits + 1))
    setting = np.zeros(len(bits), int)
    assert np.exp(trellis.log_rows(errors[None], setting, bits)) == pytest.approx(trellis.table(errors))
    step = 1e-7 * rng.random(errors.shape)
    change = np.log(trellis.table(errors + step) / trellis.table(errors))[0]
    assert (trellis.gradients(errors, setting, bits) * step).sum(axis=(1, 2)) == pytest.approx(change, rel=1e-4)


@given(
    st.sampled_from(["repetition:2", "repetition:5", "five_qubit", "steane", "shor", "XX,ZZ,YY"]),
    st.sampled_from(["bitflip", "flips", "pairflips", "pairflips_rates", "pauli", "lindblad"]),
    st.lists(st.floats(0, 0.33), min_size=6, max_size=6),
    st.floats(0, 100),
    st.booleans(),
)
def test_likelihoods_are_distributions(code, name, values, tau, exact):
    channel = qi.Channel.parse(name, **dict(zip(qi.Channel.parse(name).parameters, values, strict=False)))
    result = qi.probs(code, channel, tau=tau, omega_c=0.1, exact=exact)
    assert min(result.probabilities.values()) >= 0
    assert sum(result.probabilities.values()) == pytest.approx(1, abs=1e-10)
    assert 0 <= result.risk <= 1


def test_the_twirl_says_how_wrong_it_is(recwarn):
    qi.probs("five_qubit", qi.BitFlip(omega=0.5), tau=1)
    qi.probs("repetition:3", LINDBLAD, tau=1)
    assert not recwarn
    with pytest.warns(qi.InsituWarning, match="off by up to 0.028"):  # 0.38477281 − 0.35645666
        qi.probs("five_qubit", LINDBLAD, tau=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qi.Code(["XI", "ZI"]), "XI and ZI do not commute"),
        (lambda: qi.Code(["ZZ", "ZZI"]), "differ in length"),
        (lambda: qi.Code.parse("toric"), "no code"),
        (lambda: qi.Code.parse("repetition:999999999"), "limit is 2,000"),
        (lambda: qi.Flips(p=1.5), "between 0 and 1"),
        (lambda: qi.Pauli(px=0.6, pz=0.6), "add up to 1.2"),
        (lambda: qi.Channel.parse("flips", omega=1), "no parameter omega"),
        (lambda: qi.probs("repetition:3", qi.Flips(p=[0.1, 0.2])), "2 values for 3 qubits"),
        (lambda: qi.probs("repetition:3", "bitflip"), "give tau"),
        (lambda: qi.probs("repetition:11", "bitflip", tau=1, exact=True), "limit is 10"),
        (lambda: qi.probs("repetition:40", "flips"), "too many to list"),
    ],
)
def test_bad_models_are_named(call, message):
    with pytest.raises(qi.InputError, match=message):
        call()
