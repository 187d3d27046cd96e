"""Each qubit's ω and γ from noisy circuits, while the gate and measurement noise is unknown.

An idle qubit under `bitflip` adds 4γτ − ln|cos((ω − ω_c)τ)| to the attenuation of each mechanism that its flip causes.
The controls move that term, and leave the rest of the mechanism, its floor, alone.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import stim
from scipy.special import chdtrc

from qec_insitu import parallel
from qec_insitu.arrays import Array, connected, distinct, sum_by
from qec_insitu.data.records.controls import as_columns, as_controls, marked_settings
from qec_insitu.data.shots.experiment import Experiment, as_experiments, recording_of
from qec_insitu.dem.attenuation import attenuation
from qec_insitu.dem.instructions import add, marked_qubits
from qec_insitu.dem.locations import TAG, incidence
from qec_insitu.dem.mechanisms import Mechanisms
from qec_insitu.dem.standard_noise import STANDARD_NOISE, with_standard_noise
from qec_insitu.dem.stim_files import error_model
from qec_insitu.errors import InputError, listing, warn
from qec_insitu.estimate.optimize.objective import Objective, finite_differences
from qec_insitu.estimate.optimize.priors import as_prior
from qec_insitu.estimate.optimize.search import explore
from qec_insitu.estimate.optimize.space import ParameterSpace, Priors, family
from qec_insitu.estimate.optimize.uncertainty import solve
from qec_insitu.estimate.results.fit import Fit, blanked, estimates
from qec_insitu.files.outputs import PathLike
from qec_insitu.learning.inversion import Inversion, block_variance
from qec_insitu.model.channels import BitFlip, Channel, Term, as_channel, terms_of
from qec_insitu.model.physics import physics_of
from qec_insitu.model.settings import Settings
from qec_insitu.simulate.noise import at_marks


def fit_memory(
    experiments: Iterable[Experiment | PathLike] | PathLike,
    channel: Channel | str = "bitflip",
    *,
    per_qubit: bool = False,
    priors: Priors | None = None,
    workers: parallel.Workers = None,
) -> Fit:
    """Estimates the channel at a circuit's I[idle] marks, from experiments that differ in their controls.

    With `per_qubit`, qubits are named by their Stim index. Two that flip the same detectors share a summed γ.
    """
    runs, channel = as_experiments(experiments), as_channel(channel)
    if not isinstance(channel, BitFlip):
        raise InputError(f"from experiments, only bitflip can be fitted, not {channel.name}.")
    circuit = _common_circuit(runs)
    marked = marked_qubits(circuit)
    settings = Settings.join([marked_settings(as_columns(run.controls or {}), marked, run.name) for run in runs])
    if settings.acting_on(channel, len(marked)).omega_c[..., 1:].any():
        raise InputError("from experiments, only counter-rotations about x can be fitted.")
    data = _measure(runs, circuit, marked, settings, workers)
    fixed = np.broadcast_to(physics_of(channel, len(marked)), (len(marked), len(Term)))
    causes = data.flips.T @ data.flips > 0
    parts = connected(causes) if per_qubit else [np.arange(len(marked))]
    objectives = [_Idling(data, qubits, marked, fixed, channel, per_qubit, priors) for qubits in parts]
    names = [name for objective in objectives for name in objective.space.names]
    if not any(family(name) in channel.parameters for name in names):
        raise InputError("every parameter of bitflip is set, so there is nothing to estimate.")
    if strays := set(priors or ()) - set(names) - set(map(family, names)):
        raise InputError(
            f"there is a prior on {listing(sorted(strays))}, which is not among the parameters to estimate."
        )
    solutions = [solve(objective, *explore(objective)) for objective in objectives]

    values, undetermined = (np.concatenate([getattr(s, part) for s in solutions]) for part in ("point", "undetermined"))
    kept = [index for kind in channel.parameters for index, name in enumerate(names) if family(name) == kind]
    covariance = blanked(scipy.linalg.block_diag(*(s.covariance for s in solutions)), undetermined)[np.ix_(kept, kept)]
    chi2 = -2 * sum(s.height for s in solutions)
    freedom = int((data.weight > 0).sum()) - len(names)
    if freedom > 0 and chdtrc(freedom, chi2 / 1.25) < 0.001:  # The variances are estimates themselves.
        warn(
            f"bitflip does not fit these experiments: χ² = {chi2:,.0f} for {freedom}. Do the qubits differ "
            "(--per_qubit), or did other noise change "
            "between them?"
        )
    rotation = np.zeros((len(marked), 3))
    for objective, solution in zip(objectives, solutions, strict=True):
        rotation[objective.qubits, 0] = objective.rates(solution.point[None])[0][0]
    remarks, swappable = _remarks(data, marked, per_qubit, bool(undetermined[kept].any()))
    return Fit(
        method="mle",
        rounds=sum(run.shots for run in runs),
        unit="shots",
        parameters=estimates([names[index] for index in kept], values[kept], covariance),
        identifiable=not undetermined[kept].any() and not swappable,
        alternatives=[
            {n: v for n, v in zip(objective.space.names, other.tolist(), strict=True) if family(n) == "omega"}
            for objective, solution in zip(objectives, solutions, strict=True)
            for other in solution.alternatives[:4]
        ],
        controls=as_controls(
            Settings(np.array([np.median(settings.tau)]), rotation[None, : None if per_qubit else 1]), marked
        ),
        priors={name: str(as_prior(prior)) for name, prior in (priors or {}).items()},
        _covariance=covariance,
        _bounds=tuple(np.concatenate([getattr(s.space, end) for s in objectives])[kept] for end in ("low", "high")),
        _remarks=remarks,
        _open="which qubit has which ω",
    )


def _common_circuit(runs: Sequence[Experiment]) -> stim.Circuit:
    for run in runs:
        if not isinstance(run.circuit, stim.Circuit):
            raise InputError(f"{run.name} has no circuit, and so no marks that say where the channel acts.")
        if "tau" not in (run.controls or {}):
            raise InputError(f'{run.name} needs a controls.json with its round length: {{"tau": 0.6, "omega_c": 0.7}}.')
        if run.circuit.without_noise() != runs[0].circuit.without_noise():
            raise InputError(f"{runs[0].name} and {run.name} have different circuits. Only their noise may differ.")
    return runs[0].circuit


@dataclass(frozen=True)
class _Data:
    """Mechanisms that the same qubits' flips cause form a class, such as one qubit's in every round."""

    flips: Array
    """[class, qubit]: how many of that qubit's marks cause each mechanism of the class."""
    attenuation: Array
    """[setting, class]: the mean."""
    weight: Array
    """Its inverse variance."""
    settings: Settings


def _measure(
    runs: Sequence[Experiment], circuit: stim.Circuit, marked: list[int], settings: Settings, workers: parallel.Workers
) -> _Data:
    def probe(qubits: Sequence[int], out: stim.Circuit) -> None:
        for qubit in qubits:
            add(out, "X_ERROR", [qubit], STANDARD_NOISE, tag=f"{TAG}{marked.index(qubit)}")

    # Every error that the circuit might have is in the model, so that none is mistaken for the channel.
    tagged = at_marks(with_standard_noise(circuit, STANDARD_NOISE), probe)
    mechanisms = Mechanisms.of(error_model(tagged))
    flips = np.rint(incidence(tagged, mechanisms.sets, len(marked)).toarray() / attenuation(np.array(STANDARD_NOISE)))
    if not (caused := np.flatnonzero(flips.any(axis=1))).size:
        raise InputError("no detector of this circuit sees an X error on a marked qubit.")
    first, label = distinct(flips[caused])

    def mean(values: Array) -> Array:
        return np.asarray(sum_by(label, values[caused], len(first)) / np.bincount(label))

    means, weights = [], []
    for run in runs:
        inversion = Inversion.of(recording_of(run).dets, mechanisms.detectors, mechanisms.given, workers=workers)
        variance = block_variance(map(mean, inversion.deviations()), inversion.parities.shots)
        variance = np.maximum(
            variance, 2 * np.maximum(mean(inversion.estimate), 2 / run.shots) / run.shots / np.bincount(label)
        )
        # A saturated detector hides its own mechanisms, and spoils those that they are subtracted from.
        spoiled = np.isin(mechanisms.detectors, np.setdiff1d(mechanisms.detectors[inversion.blind], [-1])).any(axis=1)
        if (lost := mean(spoiled.astype(float)) > 0).any():
            warn(f"in {run.name}, some detectors fire half the time, so it says nothing of the qubits near them.")
        means.append(mean(inversion.estimate))
        weights.append(np.where(lost, 0, 1 / variance))
    return _Data(flips[caused[first]], np.array(means), np.array(weights), settings)


class _Idling(Objective):
    """Weighted least squares for some qubits. A point holds their ω, their γ, and their classes' floors."""

    def __init__(
        self,
        data: _Data,
        qubits: Array,
        marked: list[int],
        fixed: Array,
        channel: Channel,
        per_qubit: bool,
        priors: Priors | None,
    ) -> None:
        classes = np.flatnonzero(data.flips[:, qubits].any(axis=1))
        self.qubits = qubits
        self._flips = data.flips[np.ix_(classes, qubits)]
        self._fixed = fixed[qubits]
        self._seen, self._weight = data.attenuation[:, classes], data.weight[:, classes]
        self._settings = Settings(data.settings.tau, data.settings.omega_c[:, qubits % data.settings.omega_c.shape[1]])
        twin = distinct(np.column_stack([self._flips.T, np.zeros(len(qubits))]))[1]
        names, terms, self._owners = [], [], []
        for name, label in (("omega", np.arange(len(qubits))), ("gamma", twin)):
            groups = [label == k for k in range(label.max() + 1)] if per_qubit else [label >= 0]
            for group in groups if name not in channel.values else ():
                names.append("+".join(f"{name}_{marked[q]}" for q in qubits[group]) if per_qubit else name)
                terms.append(terms_of(channel)[name])
                self._owners.append(group / (group.sum() if per_qubit else 1))
        floors = [f"floor_{index}" for index in classes]
        self.space = ParameterSpace(names + floors, terms + [Term.RATE_X] * len(floors), priors, self._settings)

    def rates(self, points: Array) -> tuple[Array, Array]:
        """Each qubit's ω and γ, as [point, qubit]."""
        owners = np.reshape(self._owners, (-1, len(self.qubits)))
        own, turns = points[:, : len(owners)], self.space.turns[: len(owners)]
        omega = self._fixed[:, Term.TURN_X] + (own * turns) @ owners
        gamma = self._fixed[:, Term.RATE_X] + (own * ~turns) @ owners
        return omega, gamma

    def _predicted(self, points: Array) -> Array:
        (omega, gamma), tau = self.rates(points), self._settings.tau[:, None]
        angle = (omega[:, None] - self._settings.omega_c[..., 0]) * tau
        idle = 4 * gamma[:, None] * tau - np.log(np.maximum(abs(np.cos(angle)), 1e-12))
        return np.asarray(idle @ self._flips.T + points[:, None, len(self._owners) :] / self.space.scale[-1])

    def log_likelihood(self, points: Array) -> Array:
        return np.asarray(-((self._seen - self._predicted(points)) ** 2 * self._weight).sum(axis=(1, 2)) / 2)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        predicted, slope = finite_differences(self._predicted, points, self.space)
        gradient = np.einsum("pksc,psc->pk", slope, (self._seen - predicted) * self._weight)
        return gradient, np.einsum("pksc,plsc->pkl", slope * self._weight, slope)


def _remarks(data: _Data, marked: list[int], per_qubit: bool, undetermined: bool) -> tuple[tuple[str, ...], bool]:
    """What the circuit and the controls leave open, and whether two qubits' ω can be swapped."""
    remarks, swappable, controls = [], False, data.settings.omega_c
    if unseen := [marked[q] for q in np.flatnonzero(~data.flips.any(axis=0))]:
        remarks.append(f"No detector sees a flip of qubit {listing(unseen)}.")
    for a, b in itertools.combinations(np.flatnonzero(data.flips.any(axis=0)), 2) if per_qubit else ():
        if np.array_equal(data.flips[:, a], data.flips[:, b]):
            same = np.ptp(controls[:, a % controls.shape[1], 0] - controls[:, b % controls.shape[1], 0]) < 1e-12
            swappable |= bool(same)
            more = (
                " Their ω may be swapped: controls that vary differently for each would separate them." if same else ""
            )
            remarks.append(f"Qubits {marked[a]} and {marked[b]} give the same syndrome, so their γ is a sum.{more}")
    if undetermined:
        remarks.append(
            "γ needs two or more round lengths to stand out from the gates' noise, and ω two or more omega_c."
        )
    return tuple(remarks), swappable
