"""Our likelihoods and priors in the forms that QInfer takes."""

from typing import Any

import numpy as np

from qec_insitu.arrays import Array
from qec_insitu.channels.estimate.bayes.one_round import OneRound
from qec_insitu.channels.estimate.bayes.qinfer_import import Distribution, FiniteOutcomeModel
from qec_insitu.channels.estimate.optimize.channel_space import ChannelSpace
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.time_unit import space_before_data
from qec_insitu.channels.model.channels import Channel, as_channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.physics import rotation_axes
from qec_insitu.channels.model.settings import Rotation


class QInferModel(FiniteOutcomeModel):
    """Any code and channel as a `qinfer.Model`, for QInfer's updaters, heuristics and plots.

    Its parameters are those that the channel leaves unset. An outcome is the syndrome read as a binary number.
    An experiment has the fields `tau` and `omega_c`, and with a rotation about y or z `omega_cy` and `omega_cz` too.
    tau is in any one unit of time, and the counter-rotations in radians per that unit.

    Args:
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are held fixed.
        exact: Keep the coherences that the Pauli twirl drops.

    Raises:
        InputError: The code or the channel is unknown, or the code is too large for `exact`.

    Examples:
        >>> QInferModel("repetition:3", "bitflip").modelparam_names
        ['omega', 'gamma']
    """

    def __init__(self, code: Code | str, channel: Channel | str, *, exact: bool = False) -> None:
        self._likelihood = Likelihood(as_code(code), as_channel(channel), exact)
        self._space = space_before_data(self._likelihood.channel, self._likelihood.code.qubits)
        self._latest_round: dict[int, OneRound] = {}
        super().__init__()

    @property
    def n_modelparams(self) -> int:
        """How many parameters the channel leaves unset."""
        return len(self._space.names)

    @property
    def modelparam_names(self) -> list[str]:
        """Their names, in the order of a model's columns."""
        return list(self._space.names)

    @property
    def expparams_dtype(self) -> list[tuple[str, str]]:
        """The fields of an experiment."""
        names = ["tau", "omega_c"]
        if any(axis > 0 for axis in rotation_axes(self._space.channel)):
            names += ["omega_cy", "omega_cz"]
        return [(name, "float") for name in names]

    @property
    def is_n_outcomes_constant(self) -> bool:
        """True: every experiment has the same syndromes."""
        return True

    def n_outcomes(self, expparams: Any) -> int:
        """Counts the syndromes.

        Args:
            expparams: The experiments, which make no difference.

        Returns:
            Two to the power of the number of stabilizers.
        """
        return 1 << len(self._likelihood.code.stabilizers)

    def are_models_valid(self, modelparams: Array) -> Array:
        """Says which models are physically possible.

        Args:
            modelparams: [model, parameter].

        Returns:
            [model]: whether its rates and probabilities are within their bounds.
        """
        return self._space.valid(modelparams)

    def likelihood(self, outcomes: Any, modelparams: Array, expparams: Array) -> Array:
        """The probabilities of syndromes.

        Args:
            outcomes: Syndromes, each read as a binary number.
            modelparams: [model, parameter].
            expparams: [experiment], with the fields of `expparams_dtype`.

        Returns:
            [outcome, model, experiment].

        Raises:
            InputError: An outcome is no syndrome of this code, or a control is out of range.
        """
        super().likelihood(outcomes, modelparams, expparams)  # QInfer counts the calls.
        one_round = self._one_round_for(len(modelparams))
        columns = np.ascontiguousarray(modelparams.T, float)
        width = len(self._likelihood.code.stabilizers)
        experiments = expparams[[name for name, _ in self.expparams_dtype]].tolist()
        table = np.empty((np.size(outcomes), len(modelparams), len(expparams)))
        for row, outcome in enumerate(np.ravel(outcomes).tolist()):
            syndrome = format(int(outcome), f"0{width}b")
            for place, (tau, *rotation) in enumerate(experiments):
                omega_c: Rotation = rotation[0] if len(rotation) == 1 else [rotation]
                table[row, :, place] = one_round.likelihoods(columns, syndrome, tau, omega_c)
        return table

    def prior(self, priors: Priors | None = None, *, tau: float | None = None, seed: int | None = None) -> Any:
        """Makes a prior for QInfer's updaters.

        Args:
            priors: By parameter: a `Normal`, a `Uniform`, or text such as "normal:1,0.1". A parameter with none gets a
                wide one that suits rounds of length `tau`.
            tau: A typical round's length, in your unit of time. By default, what the other priors imply, or 1.
            seed: Makes its samples repeatable.

        Returns:
            A `qinfer.Distribution` of this model's parameters.

        Raises:
            InputError: A prior is malformed, or is on no parameter of this model.
        """
        space = space_before_data(self._space.channel, self._likelihood.code.qubits, priors, unit=tau)
        return PriorDistribution(space, np.random.default_rng(seed))

    def _one_round_for(self, models: int) -> OneRound:
        """Its buffers suit one number of models, so the latest is kept."""
        if models not in self._latest_round:
            self._latest_round = {models: OneRound(self._likelihood, self._space, models)}
        return self._latest_round[models]


class PriorDistribution(Distribution):
    """A space's priors."""

    def __init__(self, space: ChannelSpace, rng: np.random.Generator) -> None:
        self._space = space
        self._rng = rng

    @property
    def n_rvs(self) -> int:
        return len(self._space.names)

    def sample(self, n: int = 1) -> Array:
        return self._space.draw(n, self._rng)
