"""Circuits that repeat every two or three rounds."""

import re

import numpy as np
import pytest
import stim

import qec_insitu as qi
from qec_insitu.dem.layout import translation_keys
from qec_insitu.dem.structure import CircuitStructure
from tests import unusual_circuits as made
from tests.annotation.test_detectors import stripped
from tests.devices import generated

LINE, SURFACE = made.repetition_code(3), made.surface_code(3)
MEMORIES = {
    "walking": lambda rounds: made.walking(3, rounds),
    "walking one way": lambda rounds: made.walking(5, rounds, steps=[1]),
    "two sets of ancillas": lambda rounds: made.memory(LINE, rounds, period=2),
    "two sets, with flags": lambda rounds: made.memory(SURFACE, rounds, period=2, helpers="flag"),
    "three sets, no resets": lambda rounds: made.memory(SURFACE, rounds, period=3, resets=False),
    "mid-out": lambda rounds: made.mid_out(3, rounds, resets=False),
    "X and Z in turn": lambda rounds: made.in_turns(SURFACE, rounds),
}
FORMS = {
    "written": lambda circuit: circuit,
    "no coordinates": lambda circuit: stim.Circuit(re.sub(r"DETECTOR\([^)]*\)", "DETECTOR", str(circuit))),
    "annotated": lambda circuit: qi.annotate(stripped(circuit)),
    "a model": lambda circuit: circuit.detector_error_model(decompose_errors=True),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MEMORIES)
def test_rounds_are_counted_and_odd_and_even_lengths_are_one_memory(name, form):
    even, odd = (CircuitStructure(FORMS[form](MEMORIES[name](rounds))).layout for rounds in (8, 13))
    assert (even.rounds, odd.rounds) == (8, 13)
    assert even.patch == odd.patch


@pytest.mark.parametrize("form", ["no coordinates", "annotated"])
def test_a_qubit_that_is_read_for_two_checks_in_a_round_does_not_double_the_rounds(form):
    short, long = (CircuitStructure(FORMS[form](made.heavy_hexagon(3, n, "X"))).layout for n in (4, 9))
    assert (short.rounds, long.rounds, short.patch) == (4, 9, long.patch)


@pytest.mark.parametrize("basis", "XZ")
def test_a_round_with_two_times_and_flags_is_one_round(basis):
    short, long = (CircuitStructure(made.heavy_hexagon(3, rounds, basis, ticks=2)).layout for rounds in (3, 8))
    assert long.rounds - short.rounds == 5


def test_the_steps_of_a_floquet_code_may_be_stated_as_its_rounds():
    short, long = (CircuitStructure(made.floquet(3, steps), rounds=steps).layout for steps in (36, 48))
    assert (short.rounds, long.rounds, short.patch) == (36, 48, long.patch)


@pytest.mark.parametrize("is_stated", [False, True])
def test_the_error_per_round_is_the_slope_over_true_rounds(is_stated):
    runs = []
    for rounds in (6, 15):
        circuit = made.walking(3, rounds, p=0.02)
        dets, obs = circuit.compile_detector_sampler(seed=1).sample(4000, separate_observables=True)
        runs.append(qi.Experiment(circuit, dets=dets, obs=obs, rounds=rounds if is_stated else None))
    result = qi.bench(runs, decoders=["pymatching"], workers=1)
    short, long = (1 - 2 * row["rate"] for row in result.results if row["model"] == "given")
    [fit] = [fit for fit in result.error_per_round if fit["model"] == "given"]
    assert fit["value"] == pytest.approx((1 - (long / short) ** (1 / 9)) / 2)
    assert fit["stabilizers"] == 2


@pytest.mark.parametrize("period", [1, 2, 3])
@pytest.mark.parametrize("form", ["written", "no coordinates", "annotated"])
def test_misreadings_are_pooled_with_those_of_the_same_ancilla_alone(form, period):
    structure = CircuitStructure(FORMS[form](made.memory(LINE, 12, period=period)))
    key_of = dict(zip(structure.mechanisms.sets, translation_keys(structure.mechanisms, structure.layout), strict=True))
    keys = np.array([key_of[2 * time, 2 * time + 2] for time in range(2, 9)])
    times = np.arange(len(keys))
    assert ((keys[:, None] == keys) == ((times[:, None] - times) % period == 0)).all()


def test_gates_that_are_reversed_in_odd_rounds_keep_those_apart():
    layers = ["CX 0 1 2 3", "CX 2 1 4 3"]
    text = ""
    for time in range(9):
        text += "\n".join(layers[:: -1 if time % 2 else 1]) + "\nMR(0.01) 1 3\n"
        text += "".join(f"DETECTOR({x}, {time}) rec[{x}]{f' rec[{x - 2}]' * bool(time)}\n" for x in (-2, -1))
    structure = CircuitStructure(stim.Circuit(text))
    key_of = dict(zip(structure.mechanisms.sets, translation_keys(structure.mechanisms, structure.layout), strict=True))
    assert key_of[4, 6] == key_of[8, 10] != key_of[6, 8] == key_of[10, 12]


@pytest.mark.parametrize("task", ["surface_code:rotated_memory_z", "color_code:memory_xyz"])
def test_rounds_that_are_all_alike_are_not_told_apart(task):
    layout = CircuitStructure(generated(3, 8, task=task)).layout
    assert (layout.moves, layout.gates) == (False, None)
