"""What every decoder must cope with: threads, and batches or models with nothing in them."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sinter
import stim

import qec_insitu as qi
from qec_insitu.decoding.decoders import OUR_DECODERS, compile_decoder
from tests.devices import generated

ECHO = stim.DetectorErrorModel("error(0.1) D0 L0")


class Stateful(sinter.Decoder, sinter.CompiledDecoder):
    """All its instances share one array, which is also its answer."""

    shared = np.zeros((100, 1), np.uint8)

    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        self.shared[:] = bit_packed_detection_event_data
        print("decoding")
        time.sleep(0.005)
        return self.shared


class Exiting(Stateful):
    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        sys.exit("no licence")


class Fractional(Stateful):
    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return bit_packed_detection_event_data / 2


def test_anothers_decoder_serves_one_thread_at_a_time(capsys):
    batches = np.random.default_rng(1).integers(2, size=(16, 100, 1), dtype=np.uint8)
    decoders = [compile_decoder(f"{__name__}:Stateful", ECHO) for _ in range(2)] * 8
    stdout = sys.stdout
    with ThreadPoolExecutor(4) as threads:
        answers = list(threads.map(lambda decoder, dets: decoder(dets), decoders, batches))
    assert np.array_equal(answers, batches)
    assert sys.stdout is stdout
    assert capsys.readouterr() == ("", "decoding\n" * 16)


@pytest.mark.parametrize(("name", "beam"), [*((name, None) for name in OUR_DECODERS), ("best", 4)])
def test_threads_can_share_one_of_ours(name, beam):
    dem = generated(3 if beam is None else 5, 3, 0.01).detector_error_model(decompose_errors=True)
    batches = np.split(dem.compile_sampler(seed=1).sample(800, bit_packed=True)[0], 8)
    stdout = sys.stdout
    with ThreadPoolExecutor(4) as threads:
        answers = list(threads.map(compile_decoder(name, dem, beam), batches))
    assert np.array_equal(answers, list(map(compile_decoder(name, dem, beam), batches)))
    assert sys.stdout is stdout


@pytest.mark.parametrize("name", OUR_DECODERS)
@pytest.mark.parametrize(
    ("model", "dets", "expected"),
    [
        ("error(0.1) D0 L0", np.zeros((0, 1)), np.zeros((0, 1))),
        ("error(0.1) L0\nerror(0.9) L1", np.zeros((3, 0)), np.full((3, 1), 0b10)),
        ("error(0.1) L0", np.zeros((0, 0)), np.zeros((0, 1))),
        ("error(0.1) D0", np.ones((3, 1)), np.zeros((3, 0))),
        ("", np.zeros((3, 0)), np.zeros((3, 0))),
    ],
    ids=["no shots", "no detectors", "neither", "no observables", "no model"],
)
def test_a_batch_with_nothing_in_it(name, model, dets, expected):
    answer = compile_decoder(name, stim.DetectorErrorModel(model))(dets.astype(np.uint8))
    assert answer.dtype == np.uint8
    assert np.array_equal(answer, expected)


@pytest.mark.parametrize(("name", "cause"), [("Exiting", "SystemExit: no licence"), ("Fractional", "type float64")])
def test_a_decoders_failure_is_named(name, cause):
    with pytest.raises(qi.InputError, match=cause):
        compile_decoder(f"{__name__}:{name}", ECHO)(np.zeros((3, 1), np.uint8))


class NeverFlipped(sinter.Decoder, sinter.CompiledDecoder):
    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return np.zeros((len(bit_packed_detection_event_data), 1), np.uint8)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_decoder_may_be_given_as_an_object(workers):
    run = qi.Experiment(ECHO, dets=[[1], [0], [1], [1]] * 1000, obs=[[1], [0], [1], [1]] * 1000)
    assert qi.decode(run, ECHO, decoder=NeverFlipped(), workers=workers).errors == 3000
    for decoders, name in (([NeverFlipped()], "NeverFlipped"), ({"pymatching": NeverFlipped()}, "pymatching")):
        row = qi.bench(run, decoders=decoders, workers=workers).results[0]
        assert (row["decoder"], row["errors"]) == (name, 3000)


def test_what_is_no_decoder_or_shares_a_name_is_refused():
    run = qi.Experiment(ECHO, dets=[[1], [0]], obs=[[1], [0]])
    for decoders, message in (([3], "int is no decoder"), ([NeverFlipped(), NeverFlipped()], "two decoders")):
        with pytest.raises(qi.InputError, match=message):
            qi.bench(run, decoders=decoders)
