"""Fits of records whose syndromes are misread."""

import numpy as np
import pandas as pd
import pytest

import qec_insitu as qi
from tests.channels.estimate.helpers import sigmas

pytestmark = pytest.mark.filterwarnings("error::qec_insitu.InsituWarning")


def misread_records(qubits, p, readout, rounds=20_000, seed=0):
    rng = np.random.default_rng(seed)
    flips = rng.random((rounds, qubits)) < p
    bits = flips[:, :-1] ^ flips[:, 1:] ^ (rng.random((rounds, qubits - 1)) < readout)
    return pd.DataFrame({"syndrome": ["".join("01"[bit] for bit in row) for row in bits.astype(int).tolist()]})


@pytest.mark.parametrize("method", ["mle", "smc"])
def test_it_is_fitted(method):
    fit = qi.fit(misread_records(3, 0.02, 0.01), "repetition:3", "flips", readout="fit", method=method, seed=1)
    assert abs(sigmas(fit, {"p": 0.02, "readout": 0.01})).max() < 4
    assert fit.parameters["readout"].stderr < 0.002


@pytest.mark.parametrize("qubits", [5, 13])
def test_it_is_fitted_beside_each_qubits_own_flips(qubits):
    p = np.linspace(0.01, 0.04, qubits)
    fit = qi.fit(misread_records(qubits, p, 0.01), f"repetition:{qubits}", "flips", readout="fit", per_qubit=True)
    assert abs(sigmas(fit, {"readout": 0.01} | {f"p_{qubit}": p[qubit] for qubit in range(qubits)})).max() < 4


def test_a_known_value_removes_the_bias_and_its_absence_is_noticed():
    records = misread_records(3, 0.02, 0.01)
    assert abs(sigmas(qi.fit(records, "repetition:3", "flips", readout=0.01), {"p": 0.02})) < 4
    with pytest.warns(qi.InsituWarning) as said:
        biased = qi.fit(records, "repetition:3", "flips")
    assert sigmas(biased, {"p": 0.02}) > 4
    assert "a readout error of 0.01 explains these records better" in str(said[0].message)


def test_a_fit_says_what_it_cannot_tell_from_readout_error():
    records = misread_records(3, 0.02, 0.01)
    assert "cannot tell readout error from q" in qi.fit(records, "repetition:3", "pairflips").notes[0]
    assert not qi.fit(records, "repetition:3", "pairflips", readout="fit").identifiable
    assert "readout" not in str(qi.fit(records, "repetition:3", "pairflips", readout=0))
    # In a longer code, a pair fires two stabilizers and a misreading one.
    assert "readout" not in str(qi.fit(misread_records(5, 0.02, 0), "repetition:5", "pairflips"))


def running(channel, records, **options):
    posterior = qi.Posterior("repetition:3", channel, particles=500, seed=1, **options)
    for syndrome in records["syndrome"]:
        posterior.update(syndrome)
    return posterior


def test_a_running_posterior_says_the_same(tmp_path):
    records = misread_records(3, 0.02, 0.01)
    assert "cannot tell readout error from q" in str(running("pairflips", records).estimate())
    with pytest.warns(qi.InsituWarning) as said:
        running("flips", records).estimate()
    assert any("a readout error of 0.01 explains these records better" in str(each.message) for each in said)
    assert "readout" not in str(running("flips", misread_records(3, 0.02, 0)).estimate())
    running("pairflips", records, readout=0).save(tmp_path / "told.json")
    assert "readout" not in str(qi.Posterior.load(tmp_path / "told.json").estimate())


def test_compare_does_not_take_it_for_pairs():
    arguments = (misread_records(3, 0.02, 0.01), "repetition:3", ["flips", "pairflips"])
    unaware = qi.compare(*arguments, particles=1000, seed=1)
    assert "flips with readout error would fit at least as well" in unaware.finding
    assert unaware.readout_rivals == {"flips": pytest.approx(0.01, abs=0.004)}
    assert qi.compare(*arguments, readout=0.01, particles=1000, seed=1).best == "flips"
    assert qi.compare(*arguments, readout="fit", particles=1000, seed=1).best == "flips"


def test_true_pairs_in_a_longer_code_have_no_such_rival():
    records = qi.sample("repetition:5", qi.PairFlips(p=0.02, q=0.01), shots=20_000, counts=True, seed=1)
    result = qi.compare(records, "repetition:5", ["flips", "pairflips"], particles=1000, seed=1)
    assert (result.best, result.readout_rivals) == ("pairflips", {})


def test_a_posterior_keeps_it_when_saved(tmp_path):
    posterior = qi.Posterior("repetition:3", "flips", readout="fit", seed=1)
    posterior.update_records(misread_records(3, 0.02, 0.01))
    posterior.save(tmp_path / "state.json")
    assert abs(sigmas(qi.Posterior.load(tmp_path / "state.json").estimate(), {"p": 0.02, "readout": 0.01})).max() < 4


def test_the_flag(cli):
    model = "--code repetition:3 --channel flips"
    cli(f"sample {model} --set p=0.02 --readout 0.01 --shots 1e5 --counts --seed 1 --out r.csv")
    cli(f"validate r.csv {model} --set p=0.02 --readout 0.01")
    cli(f"validate r.csv {model} --set p=0.02", status=1)
    fitted = cli(f"fit r.csv {model} --readout fit --json").json["parameters"]["readout"]
    assert abs(fitted["value"] - 0.01) < 4 * fitted["stderr"]
    assert cli(f"compare r.csv {model} --channel pairflips --readout 0.01 --seed 1 --json").json["best"] == "flips"
    assert "M(0.01)" in cli(f"circuit {model} --readout 0.01").out
    assert "--readout cannot" in cli(f"sample {model} --rounds 2 --readout 0.01 --shots 9 --out x", status=2).err
