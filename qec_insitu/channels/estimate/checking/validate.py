"""Tests the analytic likelihood against records, or against the explicit circuit."""

from collections.abc import Mapping, Sequence
from typing import Any

from qec_insitu import parallel
from qec_insitu.channels.estimate.checking.goodness import ALPHA, goodness
from qec_insitu.channels.estimate.checking.validation import Validation
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.physics import physics_of
from qec_insitu.channels.model.readout import with_readout
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.reading import count_records
from qec_insitu.channels.records.tables import Table
from qec_insitu.channels.simulate.records import RecordJob, chosen_columns
from qec_insitu.errors import InputError, whole
from qec_insitu.files.journal import Journal

_DEFAULT_SHOTS = 10**6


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
    readout: float = 0.0,
    alpha: float = ALPHA,
    seed: int | None = None,
    workers: parallel.Workers = 1,
) -> Validation:
    """Tests whether syndromes follow the likelihood of a channel with known values.

    Args:
        records: A file or a DataFrame of records. With None, fresh rounds are sampled, as `sample` would.
        code: A `Code`, or its name.
        channel: The channel to test. A parameter that is not set is 0.
        tau: The round lengths to sample at, in any one unit of time.
        omega_c: The counter-rotations to sample at, in radians per that unit. Each goes with every `tau`.
        controls: A table of settings to sample at, instead of `tau` and `omega_c`.
        shots: The rounds to sample at each setting. By default, a million.
        exact: Keep the coherences that the Pauli twirl drops.
        readout: The probability that each bit of a syndrome is misread.
        alpha: The p-value below which the likelihood is rejected.
        seed: Makes the sampling repeatable.
        workers: How many workers sample, or an executor, or None for a worker on each core.

    Returns:
        The verdict, with p-values overall and for each setting.

    Raises:
        InputError: The records or the settings are malformed, both are given, or `alpha` is not between 0 and 1.

    Examples:
        >>> import pandas as pd
        >>> from qec_insitu import Flips
        >>> records = pd.DataFrame({"syndrome": ["00", "01", "10", "11"], "count": [7300, 900, 900, 900]})
        >>> validate(records, "repetition:3", Flips(p=0.1)).agrees
        True
        >>> validate(records, "repetition:3", Flips(p=0.12)).agrees
        False
    """
    code = as_code(code)
    channel = with_readout(channel, readout)
    likelihood = Likelihood(code, channel, exact)
    physics = physics_of(channel, code.qubits)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha}.")
    if records is None:
        settings = Settings.from_columns(chosen_columns(controls, tau=tau, omega_c=omega_c), code.qubits)
        rounds = whole("shots", _DEFAULT_SHOTS if shots is None else shots)
        job = RecordJob(code, channel, settings, rounds, exact)
        counts = job.counts(Journal(None, None, seed), workers)
    elif any(value is not None for value in (tau, omega_c, controls, shots)):
        raise InputError(
            "records have their own controls and rounds. Leave out either them, or tau, omega_c and shots."
        )
    else:
        counts = count_records(records, code)
    likelihood.warn_of_twirl(physics, counts.settings.acting_on(channel, code.qubits), counts.per_setting)
    return goodness(likelihood, physics, counts, alpha=alpha, seed=parallel.root_seed(seed or 0))
