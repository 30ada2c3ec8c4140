"""Keeps the parts' finished fits in one journal, in batches, since each is too quick to save."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from nnbsde.regression.backward import Journal

_BATCHES = 32


class SharedJournal:
    """The parts must take their `n_steps` in all in the same order on every run."""

    def __init__(self, journal: Journal, n_steps: int) -> None:
        self._journal, self._size = journal, math.ceil(n_steps / _BATCHES)
        self.saved: dict[int, list[dict[str, Any]]] = defaultdict(list)
        self._pending: list[tuple[int, dict[str, Any]]] = []
        batches = journal.open(n_batches := n_steps // self._size)
        self._index = n_batches - 1 - len(batches)
        for number, state in (each for batch in batches for each in batch["fits"]):
            self.saved[number].append(state)

    def add(self, number: int, state: dict[str, Any]) -> None:
        self._pending.append((number, state))
        if len(self._pending) == self._size:
            self._journal.add(self._index, {"fits": self._pending})
            self._index, self._pending = self._index - 1, []


@dataclass(frozen=True)
class PartJournal:
    shared: SharedJournal
    number: int

    def open(self, n_steps: int) -> list[dict[str, Any]]:
        return self.shared.saved[self.number]

    def add(self, index: int, state: dict[str, Any]) -> None:
        self.shared.add(self.number, state)
