"""The command line's contract."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import stim

import qec_insitu as qi
from tests.devices import generated

MODEL = "--code repetition:3 --channel bitflip --set omega=1 --set gamma=0.01"
COMMAND = [sys.executable, "-m", "qec_insitu"]


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qec_insitu", "learn", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "numba", "stim", "matplotlib", "pymatching", "pyarrow"}


def test_decoding_and_predicting_start_without_scipy_stats():
    program = "import sys, qec_insitu as qi; qi.decode, qi.bench, qi.predict; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "pymatching" in loaded
    assert "scipy.stats" not in loaded


def test_every_public_name_exists():
    assert all(getattr(qi, name).__doc__ for name in qi.__all__)


def test_records_from_sample_to_fit(cli):
    assert cli(f"probs {MODEL} --tau 0.718 --json").json["probabilities"]["00"] == pytest.approx(0.65164947)
    assert stim.Circuit(cli(f"circuit {MODEL} --tau 0.718 --omega-c 0.1,0.2,0.3").out).num_detectors == 2
    assert (
        cli(f"sample {MODEL} --tau 0.3,0.6 --omega_c 0.7,1.3 --shots 1e5 --out r.csv --seed 1 --json").json["shots"]
        == 400_000
    )
    assert cli(f"validate r.csv {MODEL} --json").json["agrees"] is True
    assert cli(f"validate r.csv {MODEL.replace('omega=1', 'omega=1.1')} --json", status=1).json["p_value"] < 1e-9
    fit = cli("fit r.csv --code ZZI,IZZ --channel bitflip --per-qubit --out controls.json --json").json
    assert (fit["identifiable"], fit["parameters"]["omega_2"]["value"]) == (True, pytest.approx(1, abs=0.03))
    cli(f"sample {MODEL} --controls controls.json --tau 0.5 --shots 1e5 --counts --out next.parquet")
    assert pd.read_parquet("next.parquet")["omega_c_2"][0] == fit["parameters"]["omega_2"]["value"]
    assert (
        cli("fit next.parquet --code ZZI,IZZ --channel bitflip --per_qubit --json").json["parameters"]["omega_0"][
            "stderr"
        ]
        is None
    )
    models = cli(
        "compare r.csv --code repetition:3 --channel flips --channel bitflip --prior omega=normal:1,0.1 --seed 1 --json"
    ).json["models"]
    assert (models["bitflip"]["probability"], models["bitflip"]["priors"]["omega"]) == (1, "normal:1,0.1")


def test_a_plans_settings_go_straight_to_sample(cli):
    assert cli(f"plan {MODEL} --risk 0.05 --out plan.csv --json").json["longest_round"] == pytest.approx(0.721735)
    assert cli(f"sample {MODEL} --controls plan.csv --shots 1e5 --counts --out r.csv --json").json["settings"] == 6
    assert cli("fit r.csv --code repetition:3 --channel bitflip --json").json["identifiable"]


def test_experiments_from_sample_to_bench(cli):
    generated(3, 3, 0.01).to_file("c.stim")
    cli("sample --circuit c.stim --shots 20000 --out run --seed 1 --workers 1")
    learned = cli(
        "learn run --out m.dem --table m.csv --discover --drift --budget b.csv --budget_circuit b.stim --json"
    ).json
    assert (learned["shots"], learned["discovered"], learned["change_points"]) == (20_000, [], [])
    assert list(pd.read_csv("m.csv")) == ["detectors", "probability", "stderr", "given"]
    assert len(pd.read_csv("m.csv")) == learned["mechanisms"] == generated(3, 3).detector_error_model().num_errors
    assert stim.Circuit.from_file("b.stim").without_noise() == generated(3, 3).without_noise()
    scored = cli(
        "bench --circuit m.dem --dets run/detection_events.b8 --obs run/obs_flips_actual.01 --dem m.dem "
        "--workers 1 --json"
    )
    assert [row["model"] for row in scored.json["results"]] == ["given", "learned", "m.dem"] * 2
    assert "learned from these very shots" in scored.err


def test_a_users_own_marked_circuit(cli):
    Path("c.stim").write_text(
        "R 4 7 9\nI[idle] 4 9\nCX 4 7\nM 7 4 9\nDETECTOR rec[-3]\nDETECTOR rec[-2] rec[-3]\nDETECTOR rec[-1]"
    )
    cli(
        "sample --circuit c.stim --channel bitflip --set omega=0.8,1.2 --set gamma=0.01 --noise 0.01 --tau "
        "0.3,0.8 --omega_c 0.2,1,1.8 --shots 1e5 --out runs --seed 1 --workers 1"
    )
    fit = cli("fit --channel bitflip --per_qubit --json", *sorted(Path("runs").iterdir())).json
    assert fit["controls"]["omega_c"] == pytest.approx({"4": 0.8, "9": 1.2}, abs=0.02)
    assert list(fit["parameters"]) == ["omega_4", "omega_9", "gamma_4", "gamma_9"]


def test_control(cli):
    result = cli(
        "control --strategy budget --risk 0.002 --rounds 200 --runs 2 --seed 1 --workers 1 --out c.csv --json"
    ).json
    assert result["mean_risk"] == pytest.approx(0.002, rel=0.5)
    assert pd.read_csv("c.csv")["omega_median"].iloc[-1] == pytest.approx(result["median_squared_error"]["omega"])


def test_the_papers_figures_and_numbers(cli, tmp_path):
    cli("paper --out p --runs 2 --rounds 50 --workers 1")
    assert {path.stem for path in (tmp_path / "p").glob("*.png")} == {"risk", "strategies", "contours", "model_choice"}
    ours = pd.read_csv("p/numbers.csv")["ours"]
    assert ours[:5].tolist() == pytest.approx([0.13535036, 7.89177755, 0.721735, 0.71410, 0.05093], abs=5e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"probs {MODEL}", "give tau"),
        (f"probs {MODEL} --tau nan", "not a number"),
        (f"probs {MODEL} --tau -1", "0 or more"),
        (f"probs {MODEL} --tau 1 --set omega=2", "given twice"),
        (f"probs {MODEL} --tau 1 --colour", "--colour"),
        (f"circuit {MODEL} --tau 1 --exact", "Pauli noise only"),
        (f"sample {MODEL} --tau 1 --shots 0 --out r.csv", "shots must be"),
        (f"sample {MODEL} --tau 1 --shots 1.5 --out r.csv", "not a whole number"),
        (f"sample {MODEL} --tau 1 --shots 9 --out r.xlsx", ".parquet"),
        (f"sample {MODEL} --tau 1 --shots 9 --noise 0.1 --out r.csv", "without --rounds"),
        ("sample --code repetition:41 --channel bitflip --tau 1 --shots 9 --exact --out r.csv", "limit is 10"),
        ("fit absent.csv --code steane --channel flips", "absent.csv does not exist"),
        ("learn absent --out m.dem", "absent does not exist"),
        ("control --strategy clever", "no strategy"),
        ("control --prior omega=cauchy:0,1", "no prior"),
        ("control --prior p=uniform:0,1", "prior on p"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, tmp_path, line, message):
    result = cli(f"{line} --json", status=2)
    assert (result.out, result.err.count("error:"), list(tmp_path.iterdir())) == ("", 1, [])
    assert message in result.err


def test_no_output_replaces_an_input(cli, tmp_path):
    qi.sample_circuit(generated(3, 2), shots=3000, out="run", seed=1)
    Path("link.dem").symlink_to("run/circuit.stim")
    before = {path: path.read_bytes() for path in tmp_path.glob("run/*")}
    for line in (
        "learn run --out run/detection_events.b8",
        "learn run --out link.dem",
        "bench run --report run/obs_flips_actual.01",
    ):
        assert "is an input" in cli(line, status=2).err
    assert "two outputs" in cli("learn run --out a --table a", status=2).err
    assert "not a writable folder" in cli("learn run --out a.dem --table link.dem/t.csv", status=2).err
    cli("sample --circuit run/circuit.stim --shots 5 --out run", status=2)
    assert {path: path.read_bytes() for path in tmp_path.glob("run/*")} == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link.dem", "run"]


def test_sampling_replaces_only_its_own_folders(cli, tmp_path):
    generated(3, 2).to_file("c.stim")
    for shots in (9, 5):
        cli(f"sample --circuit c.stim --shots {shots} --out run --workers 1")
    assert qi.Experiment.from_folder("run").shots == 5
    (tmp_path / "run/experiment.json").unlink()
    assert "did not write" in cli("sample --circuit c.stim --shots 5 --out run", status=2).err


@pytest.mark.parametrize("name", ["r.csv", "r.parquet"])
def test_a_full_disk_leaves_the_old_file(tmp_path, name):
    (tmp_path / name).write_text("old")
    done = subprocess.run(
        [*COMMAND, *f"sample {MODEL} --tau 1 --shots 1e6 --out {name}".split()],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(
            resource.RLIMIT_FSIZE, (200_000 if "parquet" in name else 2 * 10**6,) * 2
        ),
    )
    assert (done.returncode, done.stderr.startswith("error: cannot write"), done.stderr.count("\n")) == (2, True, 1)
    assert (tmp_path / name).read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {name, f".{name}.resume"}  # The finished chunks are kept.


def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, *f"probs {MODEL} --tau 1".split()], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_sampling_again_leaves_the_users_own_files(cli, tmp_path):
    qi.sample_circuit(generated(3, 2), shots=9, out="run", seed=1)
    generated(3, 2).to_file("run/circuit_ideal.stim")
    qi.sample_circuit("run/circuit_ideal.stim", shots=5, out="run", seed=1)
    assert (tmp_path / "run/circuit_ideal.stim").exists()
    assert "is a folder" in cli("learn run --out m.dem --table run", status=2).err
    assert not (tmp_path / "m.dem").exists()
