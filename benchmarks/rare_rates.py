"""Rates too low to sample: against long direct runs, an exact value, and scalerqec."""

import contextlib
import io
import tempfile
from time import process_time

import pymatching
import stim
from scipy.stats import binom

import qec_insitu as qi
from benchmarks.measure import claim, timed
from qec_insitu.report.numbers import Z95, wilson_interval
from tests.devices import generated

SAMPLED = {5: (347, 10**8), 7: (137, 96 * 10**7)}
"""By distance: the errors and shots of long runs of Stim and PyMatching, with all four rates at 3e-4."""
BATCH = 10**5
PACKED = {"bit_packed_shots": True, "bit_packed_predictions": True}


def split(model, **options):
    """The prediction, its relative standard error, and its seconds."""
    started = process_time()
    found = qi.predict(model, decoder="pymatching", **options)
    low, high = found.interval
    print(f"    {found.finding} {found.to_dict().get('mixing')}", flush=True)
    return found, ((high / low) ** 0.5 - 1) / Z95, process_time() - started


def sample(circuit, shots):
    """The errors, and the seconds."""
    matching = pymatching.Matching.from_detector_error_model(circuit.detector_error_model(decompose_errors=True))
    sampler = circuit.compile_detector_sampler(seed=1)
    started, errors = process_time(), 0
    for _ in range(shots // BATCH):
        dets, obs = sampler.sample(BATCH, separate_observables=True, bit_packed=True)
        errors += int((matching.decode_batch(dets, **PACKED) != obs).sum())
    return errors, process_time() - started


def beside_sampling() -> None:
    for distance, (errors, shots) in SAMPLED.items():
        circuit = generated(distance, distance, 3e-4)
        found, stderr, seconds = split(circuit)
        is_inside = found.interval[0] <= errors / shots <= found.interval[1]
        detail = f"which is {'inside' if is_inside else 'outside'} the interval"
        claim(f"d = {distance}: over the sampled rate", found.rate * shots / errors, detail, least=0.75, most=1.25)
        needed = sample(circuit, 20 * BATCH)[1] / (20 * BATCH) * shots / errors / stderr**2
        detail = f"{seconds:.0f} s against {needed:,.0f} s, for {stderr:.1%}"
        claim(
            f"d = {distance}: times faster than sampling", needed / seconds, detail, least=50 if distance > 5 else None
        )


def exact(distance=25, p=0.0218) -> None:
    edges = ["D0 L0", *(f"D{i} D{i + 1}" for i in range(distance - 2)), f"D{distance - 2}"]
    found, _, seconds = split(stim.DetectorErrorModel("\n".join(f"error({p}) {edge}" for edge in edges)))
    truth = binom.sf(distance // 2, distance, p)
    claim(f"repetition code: over the exact {truth:.3g}", found.rate / truth, f"{seconds:.0f} s", least=0.75, most=1.25)


def large() -> None:
    found, _, seconds = split(generated(11, 11, 5e-4))
    claim("d = 11: the factor that it is known within", found.interval[1] / found.rate, "", most=1.5)
    claim("d = 11: seconds", seconds, "", most=600)


def beside_scalerqec(distance=7, p=1e-3, shots=6 * 10**6) -> None:
    """On its own noise, which depolarizes each qubit before each operation. It gets the time that we took."""
    from scalerqec.Clifford.stimparser import rewrite_stim_code
    from scalerqec.QEC.noisemodel import SIDNoiseModel
    from scalerqec.Stratified.Scaler import Scaler

    noiseless = generated(distance, distance, 0).without_noise().flattened()
    noisy = SIDNoiseModel(p).inject_noise(stim.Circuit(rewrite_stim_code(str(noiseless))))
    seconds, (found, _, _) = timed(lambda: split(noisy.detector_error_model(decompose_errors=True)))
    rates = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        noiseless.to_file("memory.stim")
        for _ in range(2):
            rates.append(Scaler(p, round(seconds)).calculate_LER_from_file("memory.stim", p, distance))
    detail = f"{rates[0]:.3g} and {rates[1]:.3g} in two runs of {seconds:.0f} s"
    claim(f"d = {distance}, p = {p}: scalerqec's rate over ours", sum(rates) / 2 / found.rate, detail)
    errors, _ = sample(noisy, shots)
    low, high = wilson_interval(errors, shots)
    claim("and that of direct sampling", errors / shots / found.rate, f"{errors} errors: {low:.3g} to {high:.3g}")


def main() -> None:
    split(generated(3, 3, 1e-5), precision=0.5)  # It compiles the kernels.
    beside_sampling()
    exact()
    large()
    beside_scalerqec()
