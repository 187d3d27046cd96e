"""The circuits that are built for a code."""

from pathlib import Path

import pytest
import stim

import qec_insitu as qi
from qec_insitu.dem.standard_noise import with_standard_noise
from qec_insitu.dem.stim_files import circuit_text
from tests.simulate.examples import CHANNELS, NAMED

pytestmark = pytest.mark.filterwarnings("ignore:the Pauli twirl")


@pytest.mark.parametrize("code", [*NAMED, "repetition:14", "XYZ,ZIX", "surface:2x3"])
@pytest.mark.parametrize("channel", CHANNELS, ids=lambda channel: channel.name)
def test_circuits_agree_with_the_likelihood(code, channel):
    assert qi.validate(None, code, channel, tau=[0.4, 0.9], omega_c=0.3, shots=200_000, seed=1, alpha=1e-4).agrees


@pytest.mark.parametrize("code", NAMED)
def test_the_readable_circuits_are_what_the_builder_makes(code):
    stored = stim.Circuit.from_file(Path(__file__).parents[2] / "circuits" / f"{code.replace(':', '_')}.stim")
    assert stored == qi.circuit(code, qi.Flips(p=0.01))


@pytest.mark.parametrize(
    ("code", "basis", "distance"),
    [("surface:3x5", "z", 3), ("surface:3x5", "x", 5), ("surface:4", "x", 4), ("repetition:5", "z", 5)],
)
def test_memories_keep_their_distance_under_gate_noise(code, basis, distance):
    memory = qi.circuit(code, "flips", rounds=3, noise=0.001, basis=basis)
    assert len(memory.shortest_graphlike_error()) == distance


def test_circuit_text_loses_nothing():
    circuit = stim.Circuit("X_ERROR[a(1)](0.123456789012) 0\nREPEAT[b] 2 {\nM(1e-9) !0\nDETECTOR(1, 2.5) rec[-1]\n}")
    assert stim.Circuit(circuit_text(circuit)) == circuit


def test_standard_noise_follows_each_gate_of_a_line():
    noisy = with_standard_noise(stim.Circuit("CX 0 1 2 3 1 2"), 0.01)
    assert noisy == stim.Circuit("CX 0 1 2 3\nDEPOLARIZE2(0.01) 0 1 2 3\nCX 1 2\nDEPOLARIZE2(0.01) 1 2")
