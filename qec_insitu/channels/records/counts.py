"""Records reduced to what a likelihood needs: how often each syndrome came at each setting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qec_insitu.arrays import Array, distinct, pack, sum_by
from qec_insitu.channels.model.channels import Channel
from qec_insitu.channels.model.codes import syndrome_numbers
from qec_insitu.channels.model.settings import Settings


@dataclass(frozen=True, eq=False)
class Counts:
    """A row for each distinct setting and syndrome."""

    settings: Settings
    setting: Array
    """[row]: its place in `settings`."""
    syndromes: Array
    """[row, stabilizer]."""
    count: Array
    """[row]: the number of such rounds."""

    @classmethod
    def of(cls, settings: Settings, setting: Array, syndromes: Array, count: Array) -> Counts:
        """Merges equal settings and equal rows, and drops those of no rounds."""
        occurs = count > 0
        syndromes = syndromes[occurs]
        used, place_among_used = np.unique(setting[occurs], return_inverse=True)
        settings, merged_place = settings[used].distinct()
        setting = merged_place[place_among_used]

        setting_bytes = setting.astype(np.uint32)[:, None].view(np.uint8)
        first, merged_row = distinct(np.hstack([setting_bytes, pack(syndromes)]))
        return cls(settings, setting[first], syndromes[first], sum_by(merged_row, count[occurs], len(first)))

    @classmethod
    def total(cls, parts: Sequence[Counts]) -> Counts:
        """The sum of the parts."""
        stack = cls.stacked(parts)
        return stack.with_count(stack.count)

    @classmethod
    def stacked(cls, parts: Sequence[Counts]) -> Counts:
        """One after another, with nothing merged."""
        offsets = np.cumsum([0, *(len(part.settings) for part in parts[:-1])])
        return cls(
            Settings.join([part.settings for part in parts]),
            np.concatenate([part.setting + offset for part, offset in zip(parts, offsets, strict=True)]),
            np.concatenate([part.syndromes for part in parts]),
            np.concatenate([part.count for part in parts]),
        )

    def acting_on(self, channel: Channel, qubits: int) -> Counts:
        """With the settings merged that the channel cannot tell apart."""
        return Counts.of(self.settings.acting_on(channel, qubits), self.setting, self.syndromes, self.count)

    def with_count(self, count: Array) -> Counts:
        """The same rows with other counts, merged as by `of`."""
        return Counts.of(self.settings, self.setting, self.syndromes, count)

    @property
    def rounds(self) -> int:
        """The number of rounds in all."""
        return int(self.count.sum())

    @property
    def per_setting(self) -> Array:
        """[setting]: its number of rounds."""
        return sum_by(self.setting, self.count, len(self.settings))

    def table(self, stabilizers: slice = slice(None)) -> Array:
        """[setting, syndrome], of some of the stabilizers if they are many."""
        bits = self.syndromes[:, stabilizers]
        table = np.zeros((len(self.settings), 1 << bits.shape[1]), np.int64)
        np.add.at(table, (self.setting, syndrome_numbers(bits)), self.count)
        return table
