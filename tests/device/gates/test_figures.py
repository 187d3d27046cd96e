"""The maps of a chip, which must be legible whatever its shape."""

import itertools
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import qec_insitu as qi

CHIPS = {
    "chain": list(itertools.pairwise(range(21))),
    "ring with like branches": [*itertools.pairwise([*range(12), 0]), (0, 12), (12, 13), (12, 14), (6, 15)],
    "two patches": [(0, 1), (1, 2), (3, 4), (4, 5)],
    "one coupler": [(0, 1)],
}


@pytest.mark.parametrize("couplers", CHIPS.values(), ids=CHIPS)
def test_a_chip_without_coordinates_has_its_qubits_and_labels_apart(tmp_path, couplers):
    rows = [{"kind": "gate2", "qubits": pair, "rate": 0.0025} for pair in couplers]
    (tmp_path / "chip.json").write_text(json.dumps({"operations": rows}))
    figure = Figure()
    ax = qi.GateModel.load(tmp_path / "chip.json").plot(figure.subplots())
    figure.draw_without_rendering()
    assert len(ax.texts) == len(couplers) + len(np.unique(couplers))
    gap = pdist([circle.center for circle in ax.patches]).min() - 2 * ax.patches[0].radius
    for text in ax.texts:
        text.set_rotation(0)
        assert text.get_window_extent().transformed(ax.transData.inverted()).width < gap
    assert min(text.get_fontsize() for text in ax.texts) > 5
