"""The paper's test of model choice: how soon syndromes show whether qubits flip alone or in pairs too."""

import numpy as np
import pandas as pd
from scipy.special import expit

from qec_insitu import parallel
from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.fitting.evidence import Model, evidence_curve
from qec_insitu.channels.estimate.optimize.priors import Uniform
from qec_insitu.channels.estimate.optimize.time_unit import space_before_data
from qec_insitu.channels.model.channels import Channel, Flips, PairFlips
from qec_insitu.channels.model.codes import all_syndromes
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.settings import Settings
from qec_insitu.channels.records.counts import Counts
from qec_insitu.showcase.paper_tables import THREE_QUBITS

_RIVALS = (Flips(), PairFlips())
_PRIOR = Uniform(0, 0.1)
_CHECKPOINTS = np.array([1, 2, 5, 10, 20, 30, 50, 70, 100, 150, 200, 300, 400, 500, 700, 1000])
"""The numbers of rounds after which the models are weighed."""
_PARTICLES = 2000


def model_choice_table(runs: int, seed: int, workers: parallel.Workers) -> pd.DataFrame:
    """With each rival as the truth: the median and the quartiles of its probability over the devices."""
    tables = []
    for truth, channel in enumerate(_RIVALS):
        tasks = ((truth, parallel.chunk_seed(seed, truth, run)) for run in range(runs))
        probabilities = list(parallel.run(true_model_probability, tasks, workers))
        median, q1, q3 = np.quantile(probabilities, [0.5, 0.25, 0.75], axis=0)
        columns = {"truth": channel.name, "rounds": _CHECKPOINTS, "median": median, "q1": q1, "q3": q3}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def true_model_probability(truth: int, seed: int) -> Array:
    """[checkpoint], for one device drawn from the prior of `flips` (0) or of `pairflips` (1)."""
    rng = np.random.default_rng(seed)
    models = [_model(channel) for channel in _RIVALS]
    windows = _rounds_of_a_device(models[truth], rng)
    log_evidence = [evidence_curve(model, windows, _PARTICLES, rng) for model in models]
    return np.asarray(expit(log_evidence[truth] - log_evidence[1 - truth]))


def _model(channel: Channel) -> Model:
    priors = dict.fromkeys(channel.parameters, _PRIOR)
    return Model(Likelihood(THREE_QUBITS, channel), space_before_data(channel, THREE_QUBITS.qubits, priors))


def _rounds_of_a_device(model: Model, rng: np.random.Generator) -> list[Counts]:
    """The counts from each checkpoint to the next, for values drawn from the prior."""
    physics = model.space.physics(model.space.draw(1, rng))
    chances = model.likelihood.table(physics, Settings.one(1.0))[0, 0]
    by_window = rng.multinomial(np.diff(_CHECKPOINTS, prepend=0), chances / chances.sum())
    syndromes = all_syndromes(len(THREE_QUBITS.stabilizers))
    return [Counts.of(Settings.one(1.0), np.zeros(len(syndromes), int), syndromes, count) for count in by_window]
