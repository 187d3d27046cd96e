"""sinter's conventions, and the error per round."""

import numpy as np
import pytest
import sinter
import stim

import qec_insitu as qi
from qec_insitu.decoding.decoders import compile_decoder
from tests.devices import experiment, generated


def unseen_flips(rounds, probability=0.01, observables=1, detection=0.1):
    """Each observable flips unseen in each round, and once more at readout."""
    flips = "".join(f"error({probability}) L{k}\n" for k in range(observables))
    body = f"error({detection}) D0\n{flips}detector(0, 0) D0\nshift_detectors(0, 1) 1\n"
    model = stim.DetectorErrorModel(f"repeat {rounds + 1} {{\n{body}}}")
    return experiment(model, model, 50_000, seed=rounds)


def test_several_observables_fail_more_than_half_the_time_and_still_have_an_error_per_round():
    result = qi.bench([unseen_flips(rounds, observables=12) for rounds in (2, 8, 20)], decoders=["vacuous"])
    fit = result.error_per_round[0]
    assert (len(fit["experiments"]), fit["fits"]) == (3, True)
    assert abs(fit["value"] - (1 - 0.99**12)) < 4 * fit["stderr"] < 0.005
    longest = result.results[-1]
    assert longest["error_per_round"] == pytest.approx(1 - 0.99 ** (12 * 21 / 20), rel=0.03)


def test_two_devices_get_two_errors_per_round():
    runs = [unseen_flips(r, p, detection=10 * p) for p, r in ((0.002, 3), (0.002, 9), (0.02, 6), (0.02, 12))]
    fits = [fit for fit in qi.bench(runs, decoders=["vacuous"]).error_per_round if fit["model"] == "given"]
    assert [fit["value"] for fit in fits] == pytest.approx([0.002, 0.02], rel=0.2)


def test_runs_that_no_one_error_per_round_fits_say_so_first():
    runs = [unseen_flips(3, 0.01), unseen_flips(6, 0.03), unseen_flips(12, 0.01)]
    with pytest.warns(qi.InsituWarning, match="do not grow with the rounds"):
        result = qi.bench(runs, decoders=["vacuous"])
    assert not result.error_per_round[0]["fits"]
    assert result.notes[0].startswith("No one error per round fits")


def test_fewer_errors_in_a_longer_run_fit_no_error_per_round():
    with pytest.warns(qi.InsituWarning, match="do not grow with the rounds"):
        result = qi.bench([unseen_flips(3, 0.02), unseen_flips(12, 0.001)], decoders=["vacuous"])
    assert not result.error_per_round[0]["fits"]
    assert "the longer runs made fewer errors" in result.notes[0]


def test_no_errors_make_an_error_per_round_of_plain_zero():
    result = qi.bench([unseen_flips(rounds, 0) for rounds in (3, 12)], decoders=["vacuous"])
    fit = result.error_per_round[0]
    assert (str(fit["value"]), fit["fits"], str(result.results[0]["error_per_round"])) == ("0.0", True, "0.0")
    assert "-0.0" not in str(result)


def test_lengths_that_cannot_be_fitted_together_are_named():
    runs = [experiment(generated(d, r), generated(d, r), 3000, seed=1) for d, r in ((3, 3), (5, 4))]
    assert "No error per round is fitted to" in qi.bench(runs, decoders=["pymatching"]).notes[0]


def test_other_models_on_the_same_shots_are_other_tasks(tmp_path):
    run = experiment(generated(3, 3), generated(3, 3), 4000, seed=1)
    other = qi.Experiment(generated(3, 3, 0), dets=run.detection_events(), obs=run.observables())
    for name, one in (("a.csv", run), ("b.csv", other)):
        qi.bench(one, decoders=["pymatching"], out=tmp_path / name)
    merged = sinter.read_stats_from_csv_files(tmp_path / "a.csv", tmp_path / "b.csv")
    assert [stats.shots for stats in merged] == [4000] * 4


class DiscardsOnFirstDetector(sinter.Decoder, sinter.CompiledDecoder):
    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        first = bit_packed_detection_event_data[:, 0] & 1
        return np.column_stack([np.zeros_like(first), first])


def test_discards_count_neither_way(tmp_path):
    run = unseen_flips(3, 0.05)
    kept = run.detection_events()[:, 0] & 1 == 0
    errors = int(run.observables()[kept].sum())
    name = "tests.decoding.test_conventions:DiscardsOnFirstDetector"
    row = qi.bench(run, decoders=[name], out=tmp_path / "b.csv").results[0]
    assert (row["errors"], row["discards"], row["rate"]) == (errors, (~kept).sum(), errors / kept.sum())
    stats = sinter.read_stats_from_csv_files(tmp_path / "b.csv")[0]
    assert (stats.shots, stats.errors, stats.discards) == (run.shots, errors, (~kept).sum())


@pytest.mark.parametrize("decoder", ["pymatching", "correlated", "best"])
def test_an_error_likelier_than_not_is_taken_to_have_happened(decoder):
    dem = stim.DetectorErrorModel("error(0.9) D0 L0\nerror(0.01) D0 D1\nerror(0.2) D1")
    # With nothing fired, it is likelier that the first error stayed away than that all three happened.
    assert compile_decoder(decoder, dem)(np.array([[0], [1], [3]], np.uint8))[:, 0].tolist() == [0, 1, 1]
