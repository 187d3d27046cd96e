import re

import pytest
import stim

from qec_insitu.dem.layout import layout_of
from qec_insitu.dem.mechanisms import Mechanisms
from tests.devices import generated

DETECTOR = re.compile(r"DETECTOR\((\d+), (\d+), (\d+)\)")
SPELLINGS = {
    "stim": lambda x, y, t: (x, y, t),
    "time first": lambda x, y, t: (t, 0, 7 * x + y),
    "time between": lambda x, y, t: (x, t, y, 5),
    "never shifted": lambda x, y, t: (x, y, 0),
    "a triple for each measurement": lambda x, y, t: (x, y, t, x, y, t - 1) if t else (x, y, t),
    "time alone": lambda x, y, t: (t,),
    "none": lambda x, y, t: (),
}


def layout(structure, rounds=None):
    return layout_of(Mechanisms.of(structure), structure, rounds)


def respelled(circuit, spelling):
    def rewrite(match):
        return f"DETECTOR({', '.join(map(str, spelling(*map(int, match.groups()))))})".replace("()", "")

    return stim.Circuit(DETECTOR.sub(rewrite, str(circuit.flattened())))


def partition(labels):
    return {tuple(i for i, other in enumerate(labels) if other == label) for label in labels}


@pytest.mark.parametrize("rounds", [1, 2, 6])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_sites_and_rounds_whatever_the_coordinates(spelling, rounds):
    circuit = generated(3, rounds)
    found = layout(respelled(circuit, SPELLINGS[spelling]))
    places = [tuple(place[:2]) for place in circuit.get_detector_coordinates().values()]
    assert partition(found.site.tolist()) == partition(places)
    assert found.rounds == rounds


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_lengths_of_one_memory_match_and_its_other_basis_does_not(spelling):
    circuits = [generated(3, 3), generated(3, 7), generated(3, 3, task="surface_code:rotated_memory_x")]
    short, long, other = (layout(respelled(circuit, SPELLINGS[spelling])).patch for circuit in circuits)
    assert short == long != other


def repetition(rounds, gap=" ", by_stabilizer=False):
    """Five qubits under MPP, with every detector declared at the end."""
    text = "R 0 1 2 3 4\n" + rounds * f"MPP {gap.join(f'Z{i}*Z{i + 1}' for i in range(4))}\n" + "M 0 1 2 3 4\n"
    detectors = {}
    for t in range(rounds + 1):
        for i in range(4):
            now = [4 * t + i] if t < rounds else [4 * t + i, 4 * t + i + 1]
            records = now + [4 * t + i - 4] * (t > 0)
            detectors[i, t] = f"DETECTOR({i}, {t}) " + " ".join(f"rec[{r - 4 * rounds - 5}]" for r in records)
    return stim.Circuit(text + "\n".join(detectors[key] for key in (sorted(detectors) if by_stabilizer else detectors)))


@pytest.mark.parametrize("by_stabilizer", [False, True])
@pytest.mark.parametrize("gap", [" ", "\nTICK\nMPP "])
def test_rounds_whatever_the_lines_and_the_order_of_declaration(gap, by_stabilizer):
    found = layout(repetition(7, gap, by_stabilizer))
    assert (found.rounds, found.sites) == (7, 4)


def test_standard_noise_comes_between_products_on_one_line_too():
    assert set(Mechanisms.of(repetition(3)).sets) == set(Mechanisms.of(repetition(3, "\nTICK\nMPP ")).sets)


def test_a_single_layer_of_a_line_of_checks_is_one_round():
    checks = "\n".join(f"MPP Z{i}*Z{i + 1}\nDETECTOR({i}, 0) rec[-1]" for i in range(8))
    found = layout(stim.Circuit(checks))
    assert (found.rounds, found.sites) == (1, 8)


def test_given_rounds_override():
    bare = stim.DetectorErrorModel("\n".join(f"error({0.01 + i / 1000}) D{i}" for i in range(12)))
    assert (layout(bare, rounds=3).rounds, layout(bare, rounds=3).sites) == (3, 3)
    assert layout(generated(3, 5), rounds=6).rounds == 6


def test_what_counts_as_noise_is_what_an_instruction_does():
    plain = generated(3, 2).without_noise()
    annotated = stim.Circuit(str(plain).replace("TICK", "I_ERROR[leakage](0.001) 1\nTICK", 1))
    assert Mechanisms.of(annotated).sets == Mechanisms.of(plain).sets
    padded = Mechanisms.of(stim.Circuit("MPAD(0.1) 0\nM 0\nDETECTOR rec[-1]\nDETECTOR rec[-2]"))
    assert padded.sets == [(1,)]


@pytest.mark.parametrize(("task", "sites"), [("surface_code:rotated_memory_z", 24), ("repetition_code:memory", 4)])
def test_a_bare_model_repeats_with_its_rounds_and_not_along_its_rows(task, sites):
    dem = generated(5, 8, task=task).detector_error_model().flattened()
    bare = stim.DetectorErrorModel("\n".join(str(line) for line in dem if line.type == "error"))
    assert layout(bare).sites == sites


@pytest.mark.parametrize("opening", ["MR {0}", "M {0}\nM {0}\nR {0}"])
@pytest.mark.parametrize("task", ["repetition_code:memory", "surface_code:rotated_memory_z", "color_code:memory_xyz"])
def test_measurements_that_only_prepare_the_qubits_are_no_round(task, opening):
    text = re.sub(r"(?m)^R (.*)", lambda match: opening.format(match[1]), str(generated(3, 4, task=task)))
    assert layout(stim.Circuit(text)).rounds == 4
