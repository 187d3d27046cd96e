import qec_insitu as qi


def test_biased_noise_wants_a_rectangle():
    plan = qi.plan_surface(qi.Pauli(px=0.003, pz=0.03), tau=1, qubits=49, rounds=3, shots=20_000, seed=9)
    dx, dz = map(int, plan.best.removeprefix("surface:").split("x"))
    assert dx < dz
    assert 2 * dx * dz - 1 <= 49
    assert plan.checked[plan.best]["high"] < plan.checked["surface:5x5"]["low"]


def test_each_row_gives_its_interval_as_a_pair():
    found = qi.plan_surface(qi.Pauli(px=0.01, pz=0.05), tau=1, qubits=17, shots=1000, rounds=2, seed=1).to_dict()
    for row in [*found["candidates"], *found["checked"].values()]:
        assert row["interval"] == [row["low"], row["high"]]
        assert row["low"] < row["logical_error"] < row["high"]
