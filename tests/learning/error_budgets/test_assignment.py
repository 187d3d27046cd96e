import numpy as np
import pytest

import qec_insitu as qi
from tests.devices import experiment, generated, rescaled
from tests.oracle import mechanisms_of


@pytest.mark.parametrize("noiseless", [False, True])
def test_the_budget_finds_a_bad_gate_and_groups_what_it_cannot_split(noiseless):
    nominal = generated(5, 5)
    device = rescaled(nominal, lambda qubits: 5 if qubits == [41, 40] else 1)
    budget = qi.error_budget(
        qi.learn(experiment(nominal.without_noise() if noiseless else nominal, device, 2e5, seed=11))
    )
    table = budget.to_frame()
    assert (table["locations"][0], table["probability"][0]) == ("CX 41 40", pytest.approx(0.015, rel=0.1))
    (group,) = table[table["locations"].str.contains(r"\bH 46\b")].itertuples()
    assert "MR 46" in group.locations
    assert np.isnan(group.probability)
    fitted, truth = (mechanisms_of(circuit.detector_error_model()) for circuit in (budget.circuit, device))
    assert {name: fitted.get(name, 0) for name in truth} == pytest.approx(truth, abs=0.002)
