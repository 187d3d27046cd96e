"""After each of a real device's troubles, it must be no worse than if it had been left alone, but for the budget."""

import warnings

import numpy as np
import pytest

import qec_insitu as qi
from tests.steering.helpers import loop, memory, steered

BUDGET = 0.1


def ends_no_worse(run, *, share=1.0):
    """Where the controls can mend it, only this `share` of the excess may be left."""
    ran, alone = run.ran[-10:].mean(), run.alone[-10:].mean()
    assert 1 + ran <= (1 + share * alone) * (1 + BUDGET)


def chip(kind=qi.DriftingDevice, **options):
    return kind(memory(), **{"each": 2, "seed": 1} | options)


@pytest.mark.filterwarnings("ignore:in epoch")
@pytest.mark.parametrize("factor", [0.1, 10, 100, "mixed"])
def test_a_wrong_scale(factor):
    device = chip(offset=1)
    wrong = np.resize([0.1, 1, 20], len(device.controls)) if factor == "mixed" else factor
    steering = steered(device, device.controls.assign(scale=device.controls.scale * wrong), budget=BUDGET)
    ends_no_worse(loop(device, steering, 60), share=0.2)
    learned = steering.report().to_frame().scale / device.controls.scale
    assert 0.6 < learned.median() < 1.6
    assert "The scale seems over 3 times too" in str(steering.report())


class Saturating(qi.DriftingDevice):
    def _added(self, miss):
        return -0.03 * np.expm1(-super()._added(miss) / 0.03)


def test_an_error_that_saturates():
    device = chip(Saturating, offset=2.5, drift="none")
    ends_no_worse(loop(device, steered(device, budget=BUDGET), 70), share=0.1)


class Interacting(qi.DriftingDevice):
    """All of a gate's controls turn nearly the same knob."""

    def _added(self, miss):
        together = (np.sqrt(self._curvature) * miss).reshape(len(miss), -1, self._each).sum(axis=2)
        return 0.95 * together**2 + 0.05 * super()._added(miss)


def test_controls_that_interact():
    device = chip(Interacting, each=6, offset=1)
    ends_no_worse(loop(device, steered(device, budget=BUDGET), 60), share=0.2)


def test_a_control_with_no_effect_is_named_and_stays():
    device = chip(offset=1)
    dud = device.controls.index[device.controls.gate == "MR"][0]
    device._curvature[dud] = 0
    steering = steered(device, budget=BUDGET)
    ends_no_worse(loop(device, steering, 80), share=0.2)
    row = device.controls.loc[dud]
    assert steering.report().unsteered == {row["name"]: "no effect"}
    assert abs(steering.values[dud] - row.value) < row.scale


def test_a_sudden_jump_is_mended_and_is_no_trouble():
    device = chip(drift="none")
    steering = steered(device, budget=BUDGET)
    loop(device, steering, 30)
    device.optimum[::5] += 3 * device.controls.scale[::5]
    run = loop(device, steering, 35)
    assert run.alone[0] > 1
    ends_no_worse(run, share=0.05)
    assert steering.report().trouble is None


def test_a_dead_qubit():
    device = qi.DriftingDevice(memory(distance=5), each=2, offset=1, seed=1)
    steering = steered(device, budget=BUDGET)
    loop(device, steering, 3)
    device.idle[2] = 0.75
    with pytest.warns(qi.InsituWarning) as said:
        run = loop(device, steering, 35)
    assert "fired in about half the shots" in str(said[0].message)
    ends_no_worse(run, share=0.5)
    report = steering.report()
    assert report.finding.startswith("The device has become worse")
    assert "idling of 2" in report.trouble
    assert {name.split(".")[0] for name in report.unsteered} >= {"MR_1", "MR_3"}
    assert set(report.unsteered.values()) == {"saturated"}
    model = steering.gate_model()
    assert not model.agrees
    assert set(model.dead_qubits) & {"1", "2", "3"}


def test_settings_that_ran_other_than_as_asked():
    device = chip(offset=1)
    steering = steered(device, budget=BUDGET)
    grid, rng = device.controls.scale.to_numpy() / 8, np.random.default_rng(1)
    stuck = device.controls.index[device.controls.gate == "H"].union([1])

    def alter(settings):
        """Rounded, shuffled, with some left out, and with a control that does not respond."""
        ran = np.round(settings / grid) * grid
        ran[:, stuck] = device.controls.value[stuck]
        return rng.permutation(ran)[:-3]

    ends_no_worse(loop(device, steering, 60, alter=alter), share=0.3)
    assert steering.report().unsteered == dict.fromkeys(device.controls.name[stuck], "not run")


@pytest.mark.parametrize(
    ("trouble", "words"), [("qubit", "idling of 2"), ("chip", "all over the chip"), ("gate", "CX 0 1|coupler 0 1")]
)
def test_a_worsening_that_no_control_mends_is_said_and_moves_nothing(trouble, words):
    device = qi.DriftingDevice(memory(distance=6), each=1, drift="none", seed=1)
    steering = steered(device, budget=BUDGET)
    loop(device, steering, 15)
    assert steering.report().trouble is None
    if trouble == "gate":
        device._floor[list(device._template.gates).index(("CX", (0, 1)))] *= 5
    else:
        device.idle[2 if trouble == "qubit" else slice(None)] *= 6 if trouble == "qubit" else 3
    with pytest.warns(qi.InsituWarning, match=f"no control mends it.*({words})"):
        run = loop(device, steering, 40)
    ends_no_worse(run)
    assert run.values[-10:].mean() < 0.03


def test_bounds_and_steps_hold_though_the_optima_lie_beyond():
    device = chip(offset=3, drift="sine", speed=3)
    start, scale = device.controls.value.to_numpy(), device.controls.scale.to_numpy()
    low, high, step = start - np.resize([0, 0.5, 2], len(start)) * scale, start + scale, 0.2 * scale
    steering = steered(device, device.controls.assign(low=low, high=high, step=step), budget=BUDGET)
    values = []

    def check(settings):
        assert ((low <= settings) & (settings <= high)).all()
        assert (abs(settings - steering.values) <= step * (1 + 1e-9)).all()
        values.append(steering.values)
        return settings

    with warnings.catch_warnings(action="ignore", category=qi.InsituWarning):
        ends_no_worse(loop(device, steering, 40, alter=check), share=0.8)
    assert (abs(np.diff(values, axis=0)) / step).max() == pytest.approx(1)
    assert "at a bound" in steering.report().unsteered.values()


def test_a_device_with_no_errors_or_nothing_but_noise_moves_nothing():
    device = chip()
    for chance in (0, 0.5):
        steering, rng = steered(device), np.random.default_rng(1)
        with warnings.catch_warnings(action="ignore", category=qi.InsituWarning):
            for _ in range(20):
                settings = steering.ask(8)
                steering.tell(settings, rng.random((8, 200, device.circuit.num_detectors)) < chance)
        assert np.isfinite(settings).all()
        assert steering.values == pytest.approx(device.controls.value.to_numpy())
        steering.report().to_dict()
