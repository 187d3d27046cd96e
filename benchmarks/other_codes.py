"""`best` on a colour code and two bicycle codes, beside ldpc's BP-OSD and Tesseract on the same shots.

It draws docs/other_codes.png.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import stim
from ldpc import BpOsdDecoder
from matplotlib.figure import Figure
from scipy.sparse import csr_matrix
from scipy.stats import binomtest
from tesseract_decoder import TesseractSinterDecoder, make_tesseract_sinter_decoders_dict

from benchmarks.measure import claim, data_folder
from qec_insitu.arrays import Array, pack, unpack
from qec_insitu.decoding.decoders import compile_decoder
from qec_insitu.decoding.maximum_likelihood.decoder import DEFAULT_BEAM
from qec_insitu.dem.faults import flip_matrix
from qec_insitu.dem.text import ErrorList, detectors_of, observables_of, targets_text
from qec_insitu.report.style import BLUE, GREEN, ORANGE, style

CODES = {
    "colour_d5_p002": ("colour code, d = 5", 15),
    "bicycle_72_p003": ("[[72,12,6]]", 60),
    "bicycle_144_p003": ("[[144,12,12]]", 150),
}
"""With the seconds that each decoder gets. It decodes as many of the same shots as it reaches."""
MOST_SHOTS = 50_000
MOST_ERRORS_FOR_SHORT_BEAM = 50_000
"""On the largest code, Tesseract's usual setting takes minutes for a shot."""
BEAMS = (16, 64, DEFAULT_BEAM)
COLOURS = {"best": BLUE, "BP-OSD": ORANGE, "Tesseract": GREEN}
PICTURE = Path(__file__).parents[1] / "docs/other_codes.png"

Decode = Callable[[Array], Array]


class Run(NamedTuple):
    family: str
    setting: str
    failed: Array
    milliseconds: float


def bp_osd(dem: stim.DetectorErrorModel, **options: object) -> Decode:
    errors = ErrorList.of(dem)
    flips = flip_matrix(errors.targets, dem.num_detectors, dem.num_observables).astype(np.uint8).T.tocsr()
    checks, observables = flips[: dem.num_detectors], flips[dem.num_detectors :]
    peer = BpOsdDecoder(
        csr_matrix(checks), error_channel=list(errors.probabilities), bp_method="minimum_sum", **options
    )
    return lambda dets: pack(np.array([observables @ peer.decode(row) % 2 for row in unpack(dets, dem.num_detectors)]))


def tesseract(dem: stim.DetectorErrorModel, peer: TesseractSinterDecoder) -> Decode:
    compiled = peer.compile_decoder_for_dem(dem=dem)
    return lambda dets: compiled.decode_shots_bit_packed(bit_packed_detection_event_data=np.ascontiguousarray(dets))


def in_one_basis(build: Callable[[stim.DetectorErrorModel], Decode], dem: stim.DetectorErrorModel) -> Decode:
    """On the detectors of the memory's own basis, as such codes are often decoded. A fourth coordinate gives it."""
    is_z = np.array([place[3] >= 3 for place in dem.get_detector_coordinates().values()])
    kept = np.flatnonzero(is_z == is_z[0])
    number = {detector: place for place, detector in enumerate(kept.tolist())}
    errors, merged = ErrorList.of(dem), {}
    for probability, targets in zip(errors.probabilities.tolist(), errors.targets, strict=True):
        if own := [number[each] for each in detectors_of(targets) if each in number]:
            other = merged.get(text := targets_text(own, observables_of(targets)), 0)
            merged[text] = other + probability - 2 * other * probability
    decode = build(stim.DetectorErrorModel("\n".join(f"error({p}) {text}" for text, p in merged.items())))
    return lambda dets: decode(pack(unpack(dets, dem.num_detectors)[:, kept]))


def contenders(dem: stim.DetectorErrorModel) -> Iterator[tuple[str, str, Decode]]:
    for beam in BEAMS:
        yield "best", f"beam {beam}", compile_decoder("best", dem, beam)
    # A scaling of 0 lets ldpc adapt it. The second setting is that of Bravyi et al., with fewer iterations.
    quick = partial(bp_osd, max_iter=30, ms_scaling_factor=0, osd_method="osd0")
    thorough = partial(bp_osd, max_iter=1000, ms_scaling_factor=0, osd_method="osd_cs", osd_order=7)
    yield "BP-OSD", "OSD-0, one basis", in_one_basis(quick, dem)
    yield "BP-OSD", "OSD-CS 7, one basis", in_one_basis(thorough, dem)
    yield "BP-OSD", "OSD-0", quick(dem)
    one_order = partial(tesseract, peer=TesseractSinterDecoder(det_beam=15, num_det_orders=1))
    yield "Tesseract", "one order, one basis", in_one_basis(one_order, dem)
    yield "Tesseract", "one order", one_order(dem)
    if dem.num_errors <= MOST_ERRORS_FOR_SHORT_BEAM:
        yield "Tesseract", "short beam", tesseract(dem, make_tesseract_sinter_decoders_dict()["tesseract-short-beam"])


def failures_within(seconds: float, decode: Decode, dets: Array, obs: Array) -> tuple[Array, float]:
    """And the milliseconds a shot. Batches grow, so that neither their overhead nor the last one's length matters."""
    decode(dets[:1])
    predictions, done, started = [], 0, time.process_time()
    while done < len(dets) and time.process_time() - started < seconds:
        predictions.append(decode(dets[done : done + 1 + done // 8]))
        done += len(predictions[-1])
    return (np.vstack(predictions) != obs[:done]).any(axis=1), 1000 * (time.process_time() - started) / done


def compared(circuit: stim.Circuit, seconds: float) -> list[Run]:
    dem = circuit.detector_error_model()
    dets, obs, _ = dem.compile_sampler(seed=1).sample(MOST_SHOTS, bit_packed=True)
    runs = []
    for family, setting, decode in contenders(dem):
        runs.append(run := Run(family, setting, *failures_within(seconds, decode, dets, obs)))
        errors = f"{run.failed.sum()} errors in {len(run.failed):,} shots"
        line = f"    {family}, {setting}: {errors}, {run.milliseconds:.3g} ms"
        if family != "best":
            default = runs[BEAMS.index(DEFAULT_BEAM)].failed
            both = min(len(default), len(run.failed))
            line += f"; {run.failed[:both].sum()} against the default's {default[:both].sum()} in the first {both:,}"
        print(line, flush=True)
    return runs


def is_ahead(peer: Run, ours: Run) -> bool:
    """In time, and in errors on the shots that both decoded by more than the paired error."""
    theirs, own = (run.failed[: min(len(peer.failed), len(ours.failed))] for run in (peer, ours))
    return peer.milliseconds < ours.milliseconds and own.sum() - theirs.sum() > np.sqrt((own != theirs).sum())


def draw(by_code: dict[str, list[Run]]) -> None:
    with style():
        figure = Figure(figsize=(5.2 * len(by_code), 4.2), layout="constrained")
        for ax, (title, runs) in zip(figure.subplots(1, len(by_code)), by_code.items(), strict=True):
            for run in runs:
                rate = run.failed.mean()
                low, high = binomtest(int(run.failed.sum()), len(run.failed)).proportion_ci(method="wilson")
                shown, marker = (rate, "o") if rate else (high, "v")
                ax.vlines(run.milliseconds, low or shown, high, color=COLOURS[run.family], linewidth=1)
                ax.plot(run.milliseconds, shown, marker, color=COLOURS[run.family], label=run.family)
                place = (run.milliseconds, high)
                ax.annotate(run.setting, place, xytext=(0, 3), textcoords="offset points", size=7, rotation=40)
            ax.set(xscale="log", yscale="log", title=title, xlabel="milliseconds per shot, on one core")
            ax.margins(x=0.15, y=0.3)
        figure.axes[0].set_ylabel("logical errors per shot, with 95% intervals")
        by_family = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        figure.axes[0].legend(by_family.values(), by_family.keys())
        figure.savefig(PICTURE, dpi=100)


def main() -> None:
    if (data := data_folder()) is None:
        return
    by_code = {}
    for name, (title, seconds) in CODES.items():
        runs = by_code[title] = compared(stim.Circuit.from_file(data / f"codes/{name}.stim"), seconds)
        ours, peers = runs[: len(BEAMS)], runs[len(BEAMS) :]
        ahead = sum(any(is_ahead(peer, own) for own in ours) for peer in peers)
        claim(f"{title}: peers that are ahead of one of our beams in both", ahead, most=0)
    draw({title: runs for title, runs in by_code.items() if title.startswith("[[")})
