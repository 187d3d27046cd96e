"""A small chip, and the loop that steers it."""

from typing import NamedTuple

import numpy as np
import stim

import qec_insitu as qi

SETTINGS, SHOTS = 16, 1500


def memory(code="repetition_code:memory", distance=3, rounds=6):
    return stim.Circuit.generated(code, distance=distance, rounds=rounds)


class Run(NamedTuple):
    """The true excess of each epoch: of the settings that ran, of the values, and of the values at the start."""

    ran: np.ndarray
    values: np.ndarray
    alone: np.ndarray


def loop(device, steering, epochs, *, alter=lambda settings: settings, settings=SETTINGS, shots=SHOTS):
    rows = []
    for _ in range(epochs):
        ran = alter(steering.ask(settings))
        rows.append([device.excess(each) for each in (ran, steering.values, device.controls.value)])
        steering.tell(ran, device.run(ran, shots))
    return Run(*np.transpose(rows))


def steered(device, controls=None, **options):
    return qi.Steering(device.circuit, device.controls if controls is None else controls, seed=1, **options)
