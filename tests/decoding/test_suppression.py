"""Λ, the names of series, and shipped predictions. The memories flip unseen, so their errors per round are known."""

import numpy as np
import pytest
import sinter
import stim
from matplotlib.figure import Figure

import qec_insitu as qi
from tests.devices import experiment, generated

pytestmark = pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")


def run(distance, basis, error, rounds, place=0, detection=0.1):
    checks = "".join(f"error({detection}) D{k}\ndetector({place + k}, 0) D{k}\n" for k in range(distance))
    body = f"{checks}error({error}) L0\nshift_detectors(0, 1) {distance}\n"
    model = stim.DetectorErrorModel(f"repeat {rounds + 1} {{\n{body}}}")
    made = experiment(model, model, 20_000, seed=rounds + 100 * place + distance)
    made.metadata, made.name = {"distance": distance, "basis": basis}, f"{distance}{basis}{place}_{rounds}"
    return made


def bench(memories, lengths=(2, 12)):
    runs = [run(*memory[:3], rounds, *memory[3:]) for memory in memories for rounds in lengths]
    return qi.bench(runs, decoders=["vacuous"], method="moments")


def test_lambda_is_of_means_over_patches_and_then_over_bases():
    small = [(3, "X", 0.01), (3, "X", 0.03, 10), (3, "Z", 0.04, 20)]
    result = bench([*small, (5, "X", 0.005), (5, "Z", 0.015, 10), (5, "Y", 0.04, 20)])
    row = result.suppression[0]
    assert [mean["error_per_round"] for mean in row["distances"]] == pytest.approx([0.03, 0.01], rel=0.05)
    assert 2.7 < row["lambda_interval"][0] < 3 < row["lambda_interval"][1] < 3.3
    assert result.finding.startswith("Λ is ")
    assert any(note.startswith("Λ leaves out d=5 Y") for note in result.notes)
    assert len({fit["series"] for fit in result.error_per_round}) == 6
    assert result.plot(Figure().subplots()).get_xlabel() == "code distance"
    assert result.plot(Figure().subplots(), figure="rounds").get_xlabel() == "rounds"


def test_one_length_of_each_distance_gives_lambda_with_a_caveat():
    result = bench([(3, "X", 0.02), (7, "X", 0.005)], lengths=[10])
    assert result.suppression[0]["lambda"] == pytest.approx(2, rel=0.06)
    assert any("from one length" in note for note in result.notes)


def test_two_devices_give_no_lambda():
    result = bench([(3, "X", 0.02), (3, "X", 0.002, 0, 0.02), (5, "X", 0.01)], lengths=[6])
    assert not result.suppression
    assert any("different devices" in note for note in result.notes)
    assert "of 3 experiments" in result.finding


def test_the_circuit_gives_distance_and_basis_to_the_csv(tmp_path):
    circuits = [generated(d, 2, 0.01, f"surface_code:rotated_memory_{basis}") for d, basis in ((3, "x"), (5, "z"))]
    runs = [experiment(each, each, 500, seed=1) for each in circuits]
    qi.bench(runs, decoders=["pymatching"], method="moments", out=tmp_path / "b.csv")
    rows = [stats.json_metadata for stats in sinter.read_stats_from_csv_files(tmp_path / "b.csv")]
    assert {(row["series"], row["distance"], row["patch"]) for row in rows} == {
        ("d=3 X", 3, "3,3"),
        ("d=5 Z", 5, "5,5"),
    }


def test_shipped_predictions_are_scored_and_paired(cli, tmp_path):
    made = qi.sample_circuit(generated(3, 2, 0.01), shots=2001, seed=1, out=tmp_path / "run")
    flips = made.observables()[:, 0]
    is_wrong = np.arange(2001) % 7 == 0
    np.savetxt("run/obs_flips_predicted_by_theirs.01", flips ^ is_wrong, "%d")
    fields = cli("bench run --decoder vacuous --predictions theirs --workers 1 --json").json
    assert [fields["results"][-1][key] for key in ("decoder", "model", "errors")] == ["theirs", "shipped", 286]
    paired = fields["differences"][-1]
    reach = 1.96 * np.std(is_wrong.astype(int) - flips) * 2001**0.5
    assert (paired["difference"], paired["high"]) == (
        286 - int(flips.sum()),
        pytest.approx(paired["difference"] + reach, abs=0.1),
    )

    assert "no predictions called others" in cli("bench run --predictions others", status=2).err
    with pytest.raises(qi.InputError, match="holds 5 predictions"):
        qi.bench(made, predictions={"short": [np.zeros((5, 1), bool)]})


def test_like_memories_on_other_qubits_are_series_of_their_own():
    """With no coordinates, as on IBM's chips, a patch is known by its qubits' indices."""

    def on_qubits(first, rounds):
        a, b, c = range(first, first + 3)
        one_round = f"X_ERROR(0.05) {a} {b} {c}\nMZZ(0.02) {a} {b} {b} {c}\n"
        bare = stim.Circuit(f"R {a} {b} {c}\n{one_round * rounds}M {a} {b} {c}")
        return qi.sample_circuit(qi.annotate(bare, "rec[-1]"), shots=4000, seed=first + rounds)

    runs = [on_qubits(first, rounds) for first in (0, 5) for rounds in (3, 6)]
    fits = qi.bench(runs, decoders=["pymatching"]).error_per_round
    assert {fit["series"] for fit in fits} == {"d=3 Z on qubits 0 1 2", "d=3 Z on qubits 5 6 7"}
