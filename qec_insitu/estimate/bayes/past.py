"""What a running posterior remembers of its rounds."""

from collections import Counter
from typing import Any, TypeAlias

import numpy as np

from qec_insitu.data.records.counts import Counts
from qec_insitu.estimate.bayes.one_round import OneRound
from qec_insitu.model.settings import Rotation, Settings

_MOST_KINDS_OF_ROUND = 32
"""Exact moves cost time for each distinct round, so beyond this the past is dropped. Adaptive controls soon pass it."""
_MOST_SETTINGS = 32
"""More might reveal a parameter that these do not, and each costs time in every estimate."""

SettingKey: TypeAlias = tuple[Any, Any]
"""tau and omega_c, in a form that a set can hold."""


class Past:
    """The rounds so far, for as long as they are of few kinds. They let the particles be moved exactly.

    Attributes:
        settings: The first different ones, to say whether they determine the parameters. These are never dropped.
        batches: The sum of what came as records, if anything did.
        singles: How often each (syndrome, tau, omega_c) came as a single round. None once the past is dropped.
    """

    def __init__(self, one_round: OneRound, *, keep: bool) -> None:
        self._one_round = one_round
        self.settings: set[SettingKey] = set()
        self.batches: Counts | None = None
        self.singles: Counter[tuple[str, float | None, float]] | None = Counter() if keep else None

    def add_round(self, syndrome: str, tau: float | None, omega_c: Rotation) -> None:
        if len(self.settings) < _MOST_SETTINGS:
            is_number = isinstance(omega_c, float | int)
            self.settings.add((tau, omega_c) if is_number else setting_key(self._one_round.setting(tau, omega_c)))
        if self.singles is None:
            return
        if isinstance(omega_c, float | int) and len(self.singles) <= _MOST_KINDS_OF_ROUND:
            self.singles[syndrome, tau, omega_c] += 1
        else:
            self.singles = None
            self.batches = None

    def add_counts(self, counts: Counts) -> None:
        for index in range(min(len(counts.settings), _MOST_SETTINGS)):
            self.settings.add(setting_key(counts.settings[index : index + 1]))
        if self.singles is not None:
            self.batches = counts if self.batches is None else self.batches + counts

    def settings_seen(self) -> Settings:
        """There must be at least one."""
        return Settings.join([self._one_round.setting(tau, omega_c) for tau, omega_c in self.settings])

    def counts(self) -> list[Counts] | None:
        """Parts that add up to all the rounds so far, or None if those were dropped."""
        if self.singles is None:
            return None
        parts = [] if self.batches is None else [self.batches]
        for (syndrome, tau, omega_c), count in self.singles.items():
            setting = self._one_round.setting(tau, omega_c)
            parts.append(Counts(setting, np.zeros(1, int), self._one_round.bits(syndrome), np.array([count])))
        return parts


def setting_key(setting: Settings) -> SettingKey:
    """Of a list of one setting."""
    return float(setting.tau[0]), tuple(map(tuple, setting.omega_c[0].tolist()))
