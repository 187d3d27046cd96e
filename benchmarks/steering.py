"""Steering: its excess beside a tuned policy gradient, the logical errors it saves, and its cost at distance 15."""

import itertools
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import numpy as np
import pymatching
import stim

import qec_insitu as qi
from benchmarks.measure import claim
from qec_insitu.dem.operations import TYPICAL, CircuitOperations
from qec_insitu.steering.controls import Controls
from qec_insitu.steering.response import Response

SETTINGS, SHOTS = 40, 500
SETTLED = range(60, 240)
SCENES = {
    "a walk": ({"drift": "walk"}, SETTLED),
    "a slow sine": ({"drift": "sine"}, SETTLED),
    "a sine three times as fast": ({"drift": "sine", "speed": 3}, SETTLED),
    "a bad start": ({"drift": "none", "offset": 1}, range(100)),
}
RATES, BONUSES = (0.03, 0.07, 0.15, 0.35), (0.01, 0.02, 0.05)


class PolicyGradient:
    """Our reading of Sivak et al., arXiv:2511.08493, whose code is closed.

    The policy is a normal distribution for each control, sampled in mirrored pairs. A control is rewarded by the quiet
    of the detectors that its gate reaches. The means follow the gradient of the reward, and the widths that of the
    reward plus a bonus for their entropy. Unlike `Steering`, it is told the typical error of each kind of gate.
    """

    def __init__(self, circuit, table, rate, bonus, errors):
        operations = CircuitOperations.of(circuit)
        controls = Controls.of(table, operations.table.operations)
        response = Response(operations, controls)
        self.reaches = (response.members @ response.effect > 0).astype(float)[:, response.group]
        per_use = {gate: sum(sum(TYPICAL[kind].values()) for kind in kinds) for gate, (_, kinds) in errors.items()}
        amount = np.array([2 * errors[gate][0] / per_use[gate] for gate in table.gate])
        self.doubling = np.where(response.is_seen, response.events[response.group] * amount, np.inf)
        self.values, self.scale = controls.start.copy(), controls.scale
        self.rate, self.bonus, self.rng = rate, bonus, np.random.default_rng(0)
        self.variance = np.full(len(amount), bonus)

    def ask(self, count):
        self.offsets = np.sqrt(self.variance) * self.rng.standard_normal((count // 2, len(self.values)))
        return self.values + self.scale * np.vstack([self.offsets, -self.offsets])

    def tell(self, settings, dets):
        attenuation = -np.log1p(-2 * np.minimum(dets.mean(axis=1), 0.49))
        ahead, behind = np.split((attenuation - attenuation.mean(axis=0)) @ self.reaches / self.doubling, 2)
        gradient = np.mean((ahead - behind) / 2 * self.offsets, axis=0) / self.variance
        width = np.sqrt(self.variance)
        self.values = self.values - self.scale * np.clip(self.rate * gradient / 2, -width, width)
        cost_of_width = np.mean((ahead + behind) / 2 * (self.offsets**2 / self.variance - 1), axis=0) / 2
        self.variance *= np.exp(np.clip(0.005 * (1 - cost_of_width / self.bonus), -0.2, 0.2))


DEVICE_ERRORS = {
    "H": (5e-4, ["gate1"]),
    "CX": (3e-3, ["gate2"]),
    "M": (7e-3, ["measure"]),
    "R": (2e-3, ["reset"]),
    "MR": (7e-3, ["measure", "reset"]),
}


def chip(distance=3, seed=11, **options):
    memory = stim.Circuit.generated("surface_code:rotated_memory_z", distance=distance, rounds=6)
    return qi.DriftingDevice(memory, seed=seed, **options)


def steering(device):
    return qi.Steering(device.circuit, device.controls, seed=0)


def excess(device, controller, epochs):
    """The mean over these epochs, with the controller and with none."""
    found = []
    for _ in range(epochs.stop):
        settings = controller.ask(SETTINGS)
        found.append((device.excess(settings), device.excess(device.controls.value)))
        controller.tell(settings, device.run(settings, SHOTS))
    return np.mean(found[epochs.start :], axis=0)


def scenes():
    for name, (scene, epochs) in SCENES.items():
        tuned = {}
        for tuning in itertools.product(RATES, BONUSES):
            device = chip(**scene)
            baseline = PolicyGradient(device.circuit, device.controls, *tuning, DEVICE_ERRORS)
            tuned[tuning] = excess(device, baseline, epochs)[0]
        best = min(tuned, key=tuned.get)
        ours, alone = excess(device := chip(**scene), steering(device), epochs)
        detail = f"{ours:.3f} against {tuned[best]:.3f} at the rate and bonus {best}; {alone:.2f} with no steering"
        claim(f"{name}: excess over the policy gradient's", ours / tuned[best], detail, most=0.65)


def calm():
    claim(
        "excess on a calibrated device", excess(device := chip(drift="none"), steering(device), SETTLED)[0], most=0.02
    )


def logical_errors():
    """Idling wanders too, which no control mends. A decoder that does not follow has the first true model."""

    def matcher(circuit):
        return pymatching.Matching(
            circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
        )

    def failures(settings, *matchers):
        counts = np.zeros(len(matchers), int)
        for values in settings:
            sampler = device.noisy_circuit(values).compile_detector_sampler(seed=int(rng.integers(2**63)))
            dets, flips = sampler.sample(shots // len(settings), separate_observables=True)
            counts += [np.sum(each.decode_batch(dets) != flips) for each in matchers]
        return counts

    device, rng, shots, counts = chip(5), np.random.default_rng(0), 200_000, []
    controller, first = steering(device), matcher(device.noisy_circuit(device.optimum))
    for epoch in range(1, SETTLED.stop + 1):
        settings = controller.ask(SETTINGS)
        if epoch > SETTLED.start and epoch % 45 == 15:
            following = matcher(qi.apply(controller.gate_model(), device.circuit).circuit)
            counts.append(
                [
                    *failures([device.controls.value], first),
                    *failures(settings, first, following),
                    *failures([device.optimum], matcher(device.noisy_circuit(device.optimum))),
                ]
            )
        controller.tell(settings, device.run(settings, SHOTS))
        device.idle *= rng.lognormal(0, 0.05, len(device.idle))
    names = ("no steering", "steering", "steering, and the decoder follows", "a perfect calibration and model")
    for name, count in zip(names, np.sum(counts, axis=0), strict=True):
        claim(f"logical errors at distance 5 with {name}", count, f"in {shots * len(counts):,} shots")


def cost():
    """Stim samples all the shots from one circuit, packed, which is faster than a circuit for each setting."""
    device = chip(15, each=17)
    controller, sampler = steering(device), device.noisy_circuit(device.optimum).compile_detector_sampler()
    ours, stims = [], []
    for _ in range(41):
        start = process_time()
        settings = controller.ask(SETTINGS)
        asked = process_time()
        dets = device.run(settings, SHOTS)
        ran = process_time()
        controller.tell(settings, dets)
        told = process_time()
        sampler.sample(SETTINGS * SHOTS, bit_packed=True)
        ours.append(asked - start + told - ran)
        stims.append(process_time() - told)
    ours, stims = np.mean(ours[1:]), np.mean(stims[1:])  # The first loads the kernels.
    detail = f"{ours:.3f} s against {stims:.3f} s, for {len(device.controls):,} controls"
    claim("ask and tell over Stim's sampling at distance 15", ours / stims, detail, most=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    claim("GB there, with the device", peak, most=2)


def distances():
    epochs = range(60, 160)
    small = np.mean([excess(device := chip(seed=seed), steering(device), epochs)[0] for seed in range(11, 14)])
    large = excess(device := chip(15), steering(device), epochs)[0]
    claim(
        "excess at distance 15 over that at 3", large / small, f"{large:.3f} against {small:.3f}", least=0.75, most=1.25
    )


def quietly(part):
    with warnings.catch_warnings(action="ignore", category=qi.InsituWarning):
        part()


def main() -> None:
    for part in (cost, scenes, calm, logical_errors, distances):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # So that each peak of memory is its own.
            fresh.submit(quietly, part).result()
