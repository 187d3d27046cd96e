"""Learning the [[144,12,12]] code from one flat rate, beside Stim's sampling of the shots."""

import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import stim

from benchmarks.measure import claim, command, data_folder, timed
from tests.oracle import mechanisms_of

SHOTS = (131_072, 2_097_152)
"""Those of NVIDIA's benchmark."""
FLAT_RATE = 0.001
WAYS = {"moments": "", "moments, unpooled": "--no_pool", "likelihood": "--method likelihood"}


def flat_model(truth: dict[str, float], dem: stim.DetectorErrorModel) -> str:
    """One rate for each mechanism, and the detectors' coordinates."""
    errors = [f"error({FLAT_RATE}) D{detectors.replace(' ', ' D')}" for detectors in truth]
    return "\n".join([*errors, *re.findall("^detector.*", str(dem.flattened()), re.MULTILINE), ""])


def main() -> None:
    if (data := data_folder()) is None:
        return
    circuit = stim.Circuit.from_file(data / "codes/bicycle_144_p003.stim")
    dem = circuit.detector_error_model()
    truth = mechanisms_of(dem)
    sampler = circuit.compile_detector_sampler(seed=1)
    sampling, _ = timed(partial(sampler.sample, SHOTS[0], bit_packed=True), 3)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "flat.dem").write_text(flat_model(truth, dem))
        line = f"learn --circuit {folder}/flat.dem --dets {folder}/dets.b8 --out {folder}/learned.dem"
        for shots in SHOTS:
            writing, _ = timed(partial(sampler.sample_write, shots, filepath=f"{folder}/dets.b8", format="b8"))
            for way, flags in WAYS.items():
                has_targets = (shots, way) == (SHOTS[0], "moments")
                seconds, memory = command(f"{line} {flags}", 3 if has_targets else 1)
                learned = mechanisms_of(stim.DetectorErrorModel.from_file(f"{folder}/learned.dem"))
                miss = float(np.median([abs(np.log(learned[name] / true)) for name, true in truth.items()]))
                cost = f"in {seconds:.1f} s and {memory:,.0f} MB"
                claim(f"{shots:,} shots, {way}: median |ln|", miss, cost, most=None if "--no_pool" in flags else 0.11)
                if has_targets:
                    claim("its time over Stim's `sample`", seconds / sampling, f"against {sampling:.2f} s", most=4)
                    claim("and over Stim's `sample_write`", seconds / writing, f"against {writing:.2f} s")
                    claim("its MB", memory, most=900)
