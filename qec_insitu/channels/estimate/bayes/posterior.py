"""A posterior that a lab can feed a round at a time, or a billion rounds at once."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from qec_insitu import parallel
from qec_insitu.channels.estimate.bayes import saving
from qec_insitu.channels.estimate.bayes.belief import TrackedBelief
from qec_insitu.channels.estimate.bayes.joint_tracker import JointTracker
from qec_insitu.channels.estimate.bayes.self_test import checked
from qec_insitu.channels.estimate.bayes.summary import summarize
from qec_insitu.channels.estimate.optimize.priors import Priors
from qec_insitu.channels.estimate.optimize.time_unit import space_before_data
from qec_insitu.channels.estimate.results.details import PosteriorSample
from qec_insitu.channels.estimate.results.fit import Fit
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import Code, as_code
from qec_insitu.channels.model.likelihood import Likelihood
from qec_insitu.channels.model.readout import Readout, with_readout
from qec_insitu.channels.model.settings import Rotation
from qec_insitu.channels.records.reading import count_records
from qec_insitu.channels.records.tables import Table
from qec_insitu.errors import naming_file, refusing_damage
from qec_insitu.files.json_files import read_json, write_json
from qec_insitu.files.outputs import PathLike


class Posterior(TrackedBelief):
    """A particle posterior over the parameters that `channel` leaves unset.

    Time is in any one unit that you choose: tau is in it, omega and omega_c in radians per that unit, and gamma per
    that unit.

    Args:
        code: A `Code`, or its name.
        channel: A `Channel`, or its name. The values that it sets are held fixed.
        priors: By parameter: a `Normal`, a `Uniform`, or text such as "normal:1,0.1". A parameter with none gets a wide
            one, as in `fit`: it suits the first rounds, and widens if later ones are much shorter.
        particles: How many. More are more accurate, and slower.
        drift: The standard deviation by which each rotation rate walks in a round, in radians per unit of time.
        exact: Keep the coherences that the Pauli twirl drops.
        readout: The probability that each bit of a syndrome is misread, or "fit" to estimate it as the parameter
            `readout`. By default it is taken to be 0, and `estimate` says where that assumption matters.
        seed: Makes the results repeatable.

    Raises:
        InputError: The channel leaves nothing to estimate, a prior does not suit it, or there is `drift` and no
            rotation to estimate.

    Examples:
        >>> posterior = Posterior("repetition:3", "flips", priors={"p": "uniform:0,0.5"}, seed=1)
        >>> for syndrome in ["00"] * 73 + ["01", "10", "11"] * 9:
        ...     posterior.update(syndrome)
        >>> round(posterior.mean["p"], 1)
        0.1
    """

    def __init__(
        self,
        code: Code | str,
        channel: Channel | str,
        *,
        priors: Priors | None = None,
        particles: int = 2000,
        drift: float = 0.0,
        exact: bool = False,
        readout: Readout = None,
        seed: int | None = None,
    ) -> None:
        code = as_code(code)
        channel = with_readout(channel, readout, estimable=True)
        space = space_before_data(channel, code.qubits, priors)
        space.check_estimable(drift)
        likelihood = Likelihood(code, channel, exact)
        rng = np.random.default_rng(parallel.root_seed(seed))
        self._joint = JointTracker(likelihood, space, particles, drift, rng)
        self._readout_is_stated = readout is not None
        super().__init__(self._joint)

    @property
    def rounds(self) -> int:
        """How many it has taken in."""
        return self._joint.rounds

    @rounds.setter
    def rounds(self, rounds: int) -> None:
        self._joint.rounds = rounds

    def update(self, syndrome: str, *, tau: float | None = None, omega_c: Rotation = 0.0) -> None:
        """Takes in one round. A round that is refused leaves the posterior as it was.

        Args:
            syndrome: Text of 0 and 1, with a bit for each stabilizer.
            tau: The round's length, in your unit of time. A channel of probabilities alone needs none.
            omega_c: Its counter-rotation, in radians per that unit: one about x, a list by qubit, or rows of (x, y, z).

        Raises:
            InputError: The syndrome or a control is malformed, or the syndrome is impossible under the channel.
        """
        self._joint.update(syndrome, tau, omega_c)

    def update_records(self, records: Table) -> None:
        """Takes in any number of rounds at once. The parameters are taken to be steady during them.

        It warns if the posterior does not fit its rounds, or a prior seems to exclude them.

        Args:
            records: A file or a DataFrame of records.

        Raises:
            InputError: The records are malformed, or impossible under the channel and its priors.
        """
        counts = count_records(records, self.code).acting_on(self.channel, self.code.qubits)
        self._joint.update_counts(counts)
        checked(self._joint)

    def estimate(self) -> Fit:
        """Sums up the posterior as it stands, and tests it against its own rounds.

        It warns if it does not fit them, if a prior seems to exclude them, or if readout error explains them better.
        With `drift`, it does not look into readout error.

        Returns:
            The means, covariance, credible intervals, modes, log evidence and goodness of fit.
            Later rounds do not change it.
        """
        cloud = self._joint.cloud
        sample = PosteriorSample(cloud.points.copy(), cloud.weights.copy(), cloud.log_evidence)
        validation = checked(self._joint)
        identifiable = self._joint.is_identifiable()
        remarks = () if self._readout_is_stated else self._joint.readout_remarks()
        summary = summarize(
            self._joint.space, sample, method="smc", rounds=self.rounds, identifiable=identifiable, remarks=remarks
        )
        return dataclasses.replace(summary, validation=validation)

    def save(self, path: PathLike) -> None:
        """Writes the whole state. After `load`, the same rounds give the same results.

        Args:
            path: The JSON file to write.

        Raises:
            InsituError: The file cannot be written.
        """
        write_json(path, saving.state_of(self._joint, readout_is_stated=self._readout_is_stated))

    @classmethod
    def load(cls, path: PathLike) -> Posterior:
        """Resumes a saved posterior.

        Args:
            path: A file that `save` wrote.

        Returns:
            The posterior as it was, with the state of its random numbers.

        Raises:
            InputError: The file is no saved posterior, or a later release wrote it.
        """
        state = read_json(Path(path))
        with naming_file(path), refusing_damage(f"{path} is not a saved posterior, or is damaged"):
            setup = saving.setup_in(state, path)
            posterior = cls(setup.code, setup.channel, priors=setup.priors, particles=setup.particles, **setup.options)
            saving.restore(posterior._joint, state)
        return posterior
