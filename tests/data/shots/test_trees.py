"""Trees of folders, laid out as in Google's 2024 release."""

import json

import pytest
import sinter

import qec_insitu as qi
from tests.devices import generated

NAMES = [f"d3_at_{place}/{basis}/r{rounds}" for place in ("q4_5", "q8_7") for basis in "XZ" for rounds in (3, 10)]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root = tmp_path_factory.mktemp("release")
    for seed, name in enumerate(NAMES):
        _, basis, length = name.split("/")
        circuit = generated(3, int(length[1:]), 0.004, task=f"surface_code:rotated_memory_{basis.lower()}")
        (folder := root / name).mkdir(parents=True)
        circuit.to_file(folder / "circuit_noisy_si1000.stim")
        dets, obs = circuit.compile_detector_sampler(seed=seed).sample(3000, separate_observables=True, bit_packed=True)
        dets.tofile(folder / "detection_events.b8")
        obs.tofile(folder / "obs_flips_actual.b8")
        (folder / "metadata.json").write_text(json.dumps({"basis": basis, "distance": 3, "model": "Willow"}))
        (folder / "decoding_results" / "matching").mkdir(parents=True)
    return root


def test_rows_and_series_are_named_by_their_paths_and_metadata_reaches_the_csv(tree, tmp_path):
    result = qi.bench(tree, decoders=["pymatching"], out=tmp_path / "out.csv")
    assert [row["experiment"] for row in result.results[::2]] == NAMES
    assert [fit["series"] for fit in result.error_per_round[::2]] == [name.rpartition("/")[0] for name in NAMES[::2]]
    rows = [stats.json_metadata for stats in sinter.read_stats_from_csv_files(tmp_path / "out.csv")]
    assert len(rows) == 2 * len(NAMES)
    for row in rows:
        assert (row["basis"], row["distance"]) == (row["experiment"].split("/")[1], 3)
        assert (row["model"] in ("given", "learned"), row["metadata_model"]) == (True, "Willow")


def test_folders_with_the_same_names_are_told_apart(tree):
    result = qi.bench([tree / NAMES[0], tree / NAMES[2]], decoders=["pymatching"])
    assert [row["experiment"] for row in result.results[::2]] == ["X/r3", "Z/r3"]


def test_damaged_metadata_stops_no_work(tmp_path):
    generated(3, 2, 0.01).to_file(tmp_path / "circuit.stim")
    (tmp_path / "detection_events.b8").write_bytes(bytes(20))
    (tmp_path / "metadata.json").write_text("{")
    with pytest.warns(qi.InsituWarning, match="passed over"):
        assert qi.Experiment.from_folder(tmp_path).metadata == {}


def test_a_file_that_is_not_here_is_looked_for_in_each_folder(cli, tmp_path):
    for rounds in (2, 4):
        qi.sample_circuit(generated(3, rounds, 0.01), shots=500, seed=1, out=f"runs/r{rounds}")
        generated(3, rounds, 0).to_file(f"runs/r{rounds}/ideal.stim")
        (tmp_path / f"runs/r{rounds}/detection_events.b8").rename(f"runs/r{rounds}/events.b8")
    results = cli("bench runs --circuit ideal.stim --dets events.b8 --workers 1 --json").json["results"]
    assert {(row["experiment"], row["rounds"]) for row in results} == {("r2", 2), ("r4", 4)}

    def circuit():
        return qi.Experiment.from_folder("runs/r2", circuit="ideal.stim", dets="events.b8").circuit

    assert circuit() == generated(3, 2, 0)
    generated(3, 2, 0.02).to_file("ideal.stim")
    assert circuit() == generated(3, 2, 0.02)
    assert "is not in runs/r2 either" in cli("bench runs --circuit absent.stim --dets events.b8", status=2).err


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
def test_the_models_of_many_circuits_get_a_row_each_and_all_their_json(cli, tmp_path):
    for rounds in range(2, 8):
        qi.sample_circuit(generated(3, rounds, 0.005), shots=2000, seed=rounds, out=f"runs/r{rounds}")
    text = cli("learn runs --report page.html").out
    assert text.startswith("Models of 6 circuits were learned from 12,000 shots.")
    assert len(text.splitlines()) < 15
    assert (tmp_path / "page.html").read_text().count("<section>") == 1
    assert len(cli("learn runs --json").json["models"]) == 6
