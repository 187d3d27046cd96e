"""What a running posterior remembers of its rounds."""

import itertools
from typing import Any, TypeAlias

import numpy as np

from qec_insitu.channels.estimate.bayes.one_round import OneRound
from qec_insitu.channels.model.codes import syndrome_bits
from qec_insitu.channels.model.settings import Rotation, Settings, settings_of_rounds
from qec_insitu.channels.records.counts import Counts

_FEW_KINDS_OF_ROUND = 33
"""Exact moves cost time for each distinct round, so beyond this they are made only at need."""
_MOST_KINDS_OF_ROUND = 2**17
"""About 25 MB. Beyond this the older half is dropped, and the rest serves only to test the fit."""
_MOST_SETTINGS = 32
"""More might reveal a parameter that these do not, and each costs time in every estimate."""

SettingKey: TypeAlias = tuple[Any, Any]
"""tau and omega_c, in a form that a set can hold."""


class Past:
    """The rounds so far. They let the particles be moved exactly, and the posterior be tested.

    Attributes:
        settings: The first different ones, to say whether they determine the parameters. These are never dropped.
        batches: The sum of what came as records, if anything did.
        singles: How often each (syndrome, tau, omega_c) came as a single round.
        is_whole: Whether these are all the rounds, so that with the priors they give the posterior.
    """

    def __init__(self, one_round: OneRound, *, is_whole: bool) -> None:
        self._one_round = one_round
        self.settings: set[SettingKey] = set()
        self.batches: Counts | None = None
        self.singles: dict[tuple[str, Any, Any], int] = {}
        self.is_whole = is_whole

    @property
    def is_cheap(self) -> bool:
        """Whether the exact posterior is quick enough to use at every renewal."""
        return self.is_whole and len(self.singles) <= _FEW_KINDS_OF_ROUND

    def add_round(self, syndrome: str, tau: float | None, omega_c: Rotation, turned: Any = None) -> None:
        """The round is kept with its control less the rotation `turned`, if that is given."""
        if not (isinstance(omega_c, float | int) and isinstance(tau, float | int | None)):
            tau, omega_c = setting_key(self._one_round.setting(tau, omega_c))
        if len(self.settings) < _MOST_SETTINGS:
            self.settings.add((tau, omega_c))
        if turned is not None:
            omega_c = _less(omega_c, turned)
        kind = (syndrome, tau, omega_c)
        self.singles[kind] = self.singles.get(kind, 0) + 1
        if len(self.singles) > _MOST_KINDS_OF_ROUND:
            self.singles = dict(itertools.islice(self.singles.items(), _MOST_KINDS_OF_ROUND // 2, None))
            self.batches = None
            self.is_whole = False

    def add_counts(self, counts: Counts, turned: Any = None) -> None:
        """As `add_round`."""
        settings = counts.settings
        for index in range(min(len(settings), _MOST_SETTINGS)):
            self.settings.add(setting_key(settings[index : index + 1]))
        if turned is not None:
            shifted = Settings(settings.tau, settings.omega_c - Settings.one(None, turned).omega_c)
            counts = Counts(shifted, counts.setting, counts.syndromes, counts.count)
        # Once the past is not whole, the latest batch is test enough.
        self.batches = self.batches + counts if self.batches is not None and self.is_whole else counts

    def settings_seen(self) -> Settings:
        """There must be at least one."""
        return Settings.join([self._one_round.setting(tau, omega_c) for tau, omega_c in self.settings])

    def counts(self) -> Counts | None:
        """All that is kept, with the settings as the channel feels them. None before the first round."""
        parts = [] if self.batches is None else [self.batches]
        if self.singles:
            syndromes, taus, rotations = zip(*self.singles, strict=True)
            settings = self._one_round.as_felt(settings_of_rounds(taus, rotations))
            bits = syndrome_bits(syndromes, len(syndromes[0]))
            parts.append(Counts(settings, np.arange(len(bits)), bits, np.array(list(self.singles.values()))))
        return Counts.total(parts) if parts else None


def setting_key(setting: Settings) -> SettingKey:
    """Of a list of one setting."""
    return float(setting.tau[0]), tuple(map(tuple, setting.omega_c[0].tolist()))


def _less(omega_c: Any, rotation: Any) -> Any:
    """Their difference, in the form of a key."""
    if isinstance(omega_c, float | int) and isinstance(rotation, float):
        return omega_c - rotation
    difference = Settings.one(None, omega_c).omega_c - Settings.one(None, rotation).omega_c
    return tuple(map(tuple, difference[0].tolist()))
