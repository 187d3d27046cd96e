"""The chip's gate model, from the running means of the mechanisms."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.special
import stim

from qec_insitu.arrays import Array
from qec_insitu.dem.attenuation import LARGEST_ATTENUATION
from qec_insitu.dem.origin import LEARNED, Origin
from qec_insitu.device.gates.assignment import Estimates
from qec_insitu.device.gates.files import Contents
from qec_insitu.device.gates.model import DEAD_RATE, GateModel
from qec_insitu.device.gates.noise import ChipNoise
from qec_insitu.device.gates.rates import RateFit
from qec_insitu.files.names import natural_key
from qec_insitu.learning.check import FALSE_ALARM
from qec_insitu.steering.levels import Levels
from qec_insitu.steering.response import Response

_VARIANCE_ALLOWANCE = 1.25
"""The variances are estimates themselves, and the mechanisms' estimates are not quite independent."""


def fitted_model(circuit: stim.Circuit, response: Response, levels: Levels, less: Array, saturated: Array) -> GateModel:
    """Of the mechanisms' means, less the amounts less[group]. The detectors saturated[detector] hide theirs."""
    operations = response.operations
    weight = levels.effective_shots / levels.variance(response)
    rows = response.members[np.flatnonzero(saturated)] @ response.design
    estimates = Estimates(
        scipy.sparse.csr_array(scipy.sparse.vstack([response.design, rows])),
        np.append(levels.mean - response.effect @ less, np.full(saturated.sum(), LARGEST_ATTENUATION)),
        np.append(weight, np.ones(saturated.sum())),
    )
    is_suspect = (weight @ response.design == 0) & (rows.sum(axis=0) > 0)
    suspects = {q for number in np.flatnonzero(is_suspect) for q in operations.components[number].operation.qubits}
    fit = RateFit(operations.components, levels.typical(response), dead=suspects)
    fit.fit(estimates)
    fit.converge(estimates)

    rates = fit.rates()
    chi_squared = weight @ (estimates.value - estimates.design @ rates.attenuation)[: len(weight)] ** 2
    # The effective number of parameters is the sum of the fitted values' variances, each over its estimate's.
    parameters = weight @ np.mean((response.design @ (rates.attenuation * rates.draws).T) ** 2, axis=1)
    degrees = max(np.count_nonzero(weight) - parameters, 1)
    p_value = float(scipy.special.chdtrc(degrees, chi_squared / _VARIANCE_ALLOWANCE))
    fits = p_value >= FALSE_ALARM and not saturated.any()
    dispersion = 1.0 if fits else max(chi_squared / degrees, 1.0)
    if dispersion > 1:
        rates = fit.rates(dispersion)

    failing = {
        q for each, rate in zip(rates.operations, rates.rate, strict=True) if rate > DEAD_RATE for q in each.qubits
    }
    places = circuit.get_final_qubit_coordinates().items()
    return GateModel(
        Contents(
            noise=ChipNoise(rates, (), (), p_value, dispersion),
            without_states=rates,
            origin=Origin(LEARNED, round(np.median(levels.effective_shots)), fits),
            places={operations.names[qubit]: (*place, 0.0)[:2] for qubit, place in places if place},
            dead_qubits=tuple(sorted(failing, key=natural_key)),
            reported=None,
        )
    )
