import qec_insitu as qi


def test_biased_noise_wants_a_rectangle():
    plan = qi.plan_surface(qi.Pauli(px=0.003, pz=0.03), tau=1, qubits=49, rounds=3, shots=20_000, seed=9)
    dx, dz = map(int, plan.best.removeprefix("surface:").split("x"))
    assert dx < dz
    assert 2 * dx * dz - 1 <= 49
    assert plan.checked[plan.best]["high"] < plan.checked["surface:5x5"]["low"]
