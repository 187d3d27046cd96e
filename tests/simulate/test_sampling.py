from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import stim
from scipy.stats import chi2_contingency

import qec_insitu as qi
from qec_insitu.dem.standard_noise import with_standard_noise
from qec_insitu.dem.stim_files import circuit_text
from qec_insitu.simulate.frames import with_coins
from tests import oracle
from tests.devices import generated

pytestmark = pytest.mark.filterwarnings("ignore:the Pauli twirl")

TURN = {"omega_x": 0.2, "omega_y": 0.4, "omega_z": 0.6}
CHANNELS = [
    qi.BitFlip(omega=1, gamma=0.01),
    qi.Flips(p=0.01),
    qi.PairFlips(p=0.07, q=0.04),
    qi.Pauli(px=0.02, py=0.03, pz=0.05, **TURN),
    qi.Lindblad(gamma_x=0.01, gamma_y=0.02, gamma_z=0.005, **TURN),
]
NAMED = ["repetition:3", "five_qubit", "steane", "shor"]


@pytest.mark.parametrize("code", [*NAMED, "repetition:14", "XYZ,ZIX", "surface:2x3"])
@pytest.mark.parametrize("channel", CHANNELS, ids=lambda channel: channel.name)
def test_circuits_agree_with_the_likelihood(code, channel):
    assert qi.validate(None, code, channel, tau=[0.4, 0.9], omega_c=0.3, shots=200_000, seed=1, alpha=1e-4).agrees


@pytest.mark.parametrize("code", ["five_qubit", "steane"])
def test_exact_samples_pass_the_exact_test_and_fail_the_twirled(code):
    records = qi.sample(code, CHANNELS[-1], tau=1, shots=100_000, exact=True, seed=2)
    assert qi.validate(records, code, CHANNELS[-1], exact=True).agrees
    with pytest.warns(qi.InsituWarning, match="standard deviations at this many rounds"):
        assert not qi.validate(records, code, CHANNELS[-1]).agrees


@pytest.mark.parametrize("channel", CHANNELS[:4], ids=lambda channel: channel.name)
def test_the_density_matrix_agrees_with_the_exact_likelihood(channel):
    assert qi.validate(None, "XXXX,ZZZZ,YYYY", channel, tau=0.7, omega_c=0.2, exact=True, seed=3).agrees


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


def test_coins_change_no_error():
    circuit = qi.circuit("steane", qi.Flips(p=np.linspace(0.01, 0.3, 7)), rounds=2, noise=0.03).flattened()
    assert "MPAD" in str(with_coins(circuit))
    expected = oracle.mechanisms_of(circuit.detector_error_model())
    assert oracle.mechanisms_of(with_coins(circuit).detector_error_model()) == pytest.approx(expected)


def test_circuit_text_loses_nothing():
    circuit = stim.Circuit("X_ERROR[a(1)](0.123456789012) 0\nREPEAT[b] 2 {\nM(1e-9) !0\nDETECTOR(1, 2.5) rec[-1]\n}")
    assert stim.Circuit(circuit_text(circuit)) == circuit


@pytest.mark.parametrize(("code", "exact"), [("repetition:3", False), ("repetition:12", False), ("steane", True)])
def test_counts_are_the_rows_counted(code, exact):
    options = {"tau": [0.5, 1], "shots": 70_001, "seed": 4, "exact": exact}
    rows, counts = qi.sample(code, CHANNELS[0], **options), qi.sample(code, CHANNELS[0], counts=True, **options)
    assert (
        rows.groupby(["tau", "syndrome"]).size().to_dict() == counts.set_index(["tau", "syndrome"])["count"].to_dict()
    )
    assert rows["round"].tolist() == list(range(140_002))


@pytest.mark.parametrize("name", ["r.parquet", "r.csv", "r.tsv.gz"])
def test_files_hold_the_same_records(tmp_path, name):
    options = {"controls": {"tau": [0.1 + 0.2, 1], "omega_c_2": [0, 0.5]}, "shots": 500, "seed": 5}
    qi.sample("repetition:3", CHANNELS[0], out=tmp_path / name, **options)
    pd.testing.assert_frame_equal(
        qi.read_records(tmp_path / name, "repetition:3"),
        qi.sample("repetition:3", CHANNELS[0], **options),
        check_dtype=False,
    )
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_large_records_are_row_groups_that_say_what_made_them(tmp_path):
    qi.sample("repetition:3", CHANNELS[1], shots=2**21 + 1, out=tmp_path / "r.parquet", seed=6)
    stored = pq.ParquetFile(tmp_path / "r.parquet")
    assert stored.num_row_groups == 3
    about = {
        key.decode().removeprefix("qec_insitu."): value.decode() for key, value in stored.schema_arrow.metadata.items()
    }
    assert (
        about.items()
        >= {"format_version": "1", "seed": "6", "parameters": '{"p": 0.01}', "code": '"repetition:3"'}.items()
    )


def test_experiments_agree_with_stims_own_sampler(tmp_path):
    circuit = generated(3, 3, p=0.01)
    run = qi.sample_circuit(circuit, shots=50_003, out=tmp_path / "run", seed=7)
    ours = stim.read_shot_data_file(path=tmp_path / "run/detection_events.b8", format="b8", num_detectors=24)
    flips = stim.read_shot_data_file(path=tmp_path / "run/obs_flips_actual.01", format="01", num_observables=1)
    theirs = circuit.compile_detector_sampler(seed=7).sample(50_003, append_observables=True)
    tables = [
        np.bincount(2 * np.minimum(bits[:, :-1].sum(axis=1), 8) + bits[:, -1])
        for bits in (np.hstack([ours, flips]), theirs)
    ]
    assert run.shots == len(ours) == 50_003
    assert chi2_contingency(np.array(tables)[:, 2:]).pvalue > 1e-4


def test_a_random_detector_is_named_before_sampling():
    with pytest.raises(qi.InputError, match=r"non-deterministic.*D1"):
        qi.sample_circuit(stim.Circuit("H 1\nM(0.1) 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]"), shots=10)


@pytest.mark.parametrize("device", [qi.LikelihoodDevice, qi.CircuitDevice])
@pytest.mark.parametrize(
    ("code", "channel", "wrong"),
    [
        ("repetition:3", CHANNELS[0], qi.BitFlip(omega=1.2, gamma=0.01)),
        ("repetition:3", CHANNELS[2], qi.Flips(p=0.1)),
        ("five_qubit", CHANNELS[3], CHANNELS[4]),
    ],
)
def test_both_devices_follow_the_likelihood(device, code, channel, wrong):
    running = device(code, channel, seed=8)
    records = pd.DataFrame({"syndrome": [running.round(0.9, 0.2) for _ in range(4000)], "tau": 0.9, "omega_c": 0.2})
    assert qi.validate(records, code, channel).agrees
    assert not qi.validate(records, code, wrong).agrees


def test_standard_noise_follows_each_gate_of_a_line():
    noisy = with_standard_noise(stim.Circuit("CX 0 1 2 3 1 2"), 0.01)
    assert noisy == stim.Circuit("CX 0 1 2 3\nDEPOLARIZE2(0.01) 0 1 2 3\nCX 1 2\nDEPOLARIZE2(0.01) 1 2")
