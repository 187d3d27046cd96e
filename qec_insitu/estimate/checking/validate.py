"""Tests the analytic likelihood against records, or against the explicit circuit."""

from collections.abc import Mapping, Sequence
from typing import Any

from qec_insitu import parallel
from qec_insitu.data.records.reading import count_records
from qec_insitu.data.records.tables import Table
from qec_insitu.errors import InputError, whole
from qec_insitu.estimate.checking.goodness import ALPHA, Validation, goodness
from qec_insitu.files.journal import Journal
from qec_insitu.model.channels import Channel, as_channel
from qec_insitu.model.codes import Code, as_code
from qec_insitu.model.likelihood import Likelihood
from qec_insitu.model.physics import physics_of
from qec_insitu.model.settings import Settings
from qec_insitu.simulate.records import RecordJob, chosen_columns


def validate(
    records: Table | None,
    code: Code | str,
    channel: Channel | str,
    *,
    tau: float | Sequence[float] | None = None,
    omega_c: float | Sequence[float] | None = None,
    controls: Table | Mapping[str, Any] | None = None,
    shots: int | None = None,
    exact: bool = False,
    alpha: float = ALPHA,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> Validation:
    """Whether the syndromes follow the likelihood. A parameter that is not set is 0.

    With no `records`, `shots` fresh rounds (a million by default) are sampled at each setting, as `sample` would.
    """
    code, channel = as_code(code), as_channel(channel)
    likelihood, physics = Likelihood(code, channel, exact), physics_of(channel, code.qubits)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    if records is None:
        settings = Settings.from_columns(chosen_columns(controls, tau=tau, omega_c=omega_c), code.qubits)
        job = RecordJob(code, channel, settings, whole("shots", 10**6 if shots is None else shots), exact)
        counts = job.counts(Journal(None, None, seed), workers)
    elif any(value is not None for value in (tau, omega_c, controls, shots)):
        raise InputError(
            "records have their own controls and rounds. Leave out either them, or tau, omega_c and shots."
        )
    else:
        counts = count_records(records, code)
    likelihood.warn_of_twirl(physics, counts.settings.acting_on(channel, code.qubits), counts.per_setting)
    return goodness(likelihood, physics, counts, alpha=alpha, seed=parallel.root_seed(seed or 0))
