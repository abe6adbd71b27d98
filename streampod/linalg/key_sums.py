"""What a pass over a forest adds up for each key."""

import math

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.runtime.ranks import Ranks

_SLAB_VALUES = 1 << 16


class KeySums:
    """An array for each key of a run. Keys get a slot as they are met; if there are too many, the run ends sooner."""

    def __init__(self, room: Floats, shape: tuple[int, ...], keys: range, is_rest: bool) -> None:
        self.values = room[: len(room) - len(room) % math.prod(shape)].reshape(-1, *shape)
        self.covers = keys
        self.is_rest = is_rest  # of a run that ended sooner, whose groups had these keys too
        self.keys, self.slots = np.empty((2, 0), np.int64)  # by ascending key

    def find(self, keys: Ints) -> Ints:
        """The slots of those keys, or -1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.slots[places], -1)

    def admit(self, keys: Ints) -> Ints:
        """The same, after giving slots to the new ones that the run covers."""
        slots = self.find(keys)
        new = keys[(slots < 0) & (keys < self.covers.stop)]
        if not len(new):
            return slots
        merged, owners = np.append(self.keys, new), np.append(self.slots, np.full(len(new), -1))
        order, most = np.argsort(merged), len(self.values)
        if len(order) > most:
            self.covers = range(self.covers.start, int(merged[order[most]]))
        self.keys, self.slots = merged[order[:most]], owners[order[:most]]
        is_free = np.ones(len(self.keys), bool)
        is_free[self.slots[self.slots >= 0]] = False
        self.slots[self.slots < 0] = free = np.flatnonzero(is_free)
        self.values[free] = 0
        return self.find(keys)

    def _slabs(self) -> list[slice]:
        """Of `keys` and `slots`."""
        step = max(1, _SLAB_VALUES // self.values[0].size)
        return [slice(start, start + step) for start in range(0, len(self.keys), step)]

    def _make_way(self, keys: Ints, stop: int) -> None:
        """For the sums of another worker, whose run ends at `stop`. If that is sooner, it has as many keys as fit."""
        self.admit(keys)
        self.covers = range(self.covers.start, min(self.covers.stop, stop))

    def add(self, other: "KeySums") -> None:
        """The sums of other rows."""
        self._make_way(other.keys, other.covers.stop)
        for slab in other._slabs():
            slots = self.find(other.keys[slab])
            self.values[slots[slots >= 0]] += other.values[other.slots[slab][slots >= 0]]

    def add_up(self, ranks: Ranks) -> None:
        """Every rank calls this, and then has the sums of all."""
        for keys, stop in ranks.gather((self.keys, self.covers.stop)):
            self._make_way(keys, stop)
        for slab in self._slabs():
            self.values[self.slots[slab]] = ranks.add_up(self.values[self.slots[slab]])

    def transpose(self) -> None:
        """Each key's matrix, in its place."""
        turned = self.values.reshape(len(self.values), *self.values.shape[:0:-1])
        for slab in self._slabs():
            turned[: len(self.keys)][slab] = self.values[: len(self.keys)][slab].swapaxes(1, 2).copy()
        self.values = turned
