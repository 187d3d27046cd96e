"""The circuits that are built for a code."""

from pathlib import Path

import pytest
import stim

import qec_insitu as qi
from tests.channels.simulate.examples import CHANNELS, NAMED

pytestmark = pytest.mark.filterwarnings("ignore:the Pauli twirl")


@pytest.mark.parametrize("code", [*NAMED, "repetition:14", "XYZ,ZIX", "surface:2x3"])
@pytest.mark.parametrize("channel", CHANNELS, ids=lambda channel: channel.name)
def test_circuits_agree_with_the_likelihood(code, channel):
    assert qi.validate(None, code, channel, tau=[0.4, 0.9], omega_c=0.3, shots=200_000, seed=1, alpha=1e-4).agrees


@pytest.mark.parametrize("code", NAMED)
def test_the_readable_circuits_are_what_the_builder_makes(code):
    stored = stim.Circuit.from_file(Path(__file__).parents[3] / "circuits" / f"{code.replace(':', '_')}.stim")
    assert stored == qi.circuit(code, qi.Flips(p=0.01))


@pytest.mark.parametrize(
    ("code", "basis", "distance"),
    [("surface:3x5", "z", 3), ("surface:3x5", "x", 5), ("surface:4", "x", 4), ("repetition:5", "z", 5)],
)
def test_memories_keep_their_distance_under_gate_noise(code, basis, distance):
    memory = qi.circuit(code, "flips", rounds=3, noise=0.001, basis=basis)
    assert len(memory.shortest_graphlike_error()) == distance
