"""What the results of all analyses share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from streampod.analyses.saving import Arrays, Desk, Saved, open_desk, read_saved
from streampod.context import Context, open_context
from streampod.fields import Combination, Fields
from streampod.stored import StoredResult

Weights = Callable[[int], np.ndarray]
"""For a field's number, its weight on each snapshot in the order of time."""


class Analysis(ABC):
    """`print` shows its main table."""

    _name: ClassVar[str]  # of its command and its folder

    def __init__(self, stored: StoredResult, saved: Saved) -> None:
        self._stored, self._options, self._arrays = stored, saved.options, saved.arrays

    @staticmethod
    @abstractmethod
    def _compute(desk: Desk, options: dict[str, Any]) -> Arrays: ...

    @classmethod
    def _obtain(cls, stored: StoredResult, options: dict[str, Any], context: Context) -> Self:
        """The stored analysis, if it is sound and has these options; else a new one, which replaces it."""
        if saved := read_saved(stored, cls._name, options, context):
            return cls(stored, saved)
        with open_desk(stored, context) as desk:
            return cls(stored, desk.save(cls._name, options, cls._compute(desk, options)))

    def _fields(self, count: int, weights: Weights, dtype: type, *, reference: bool = False) -> Fields:
        """Combinations of the snapshots. Weights that add up to zero, or an uncentred store, need no `reference`."""
        stored = self._stored

        def combination(number: int) -> Combination:
            own = weights(number)
            return Combination(stored.snapshots, stored.order, own, own.sum().item() if reference else 0.0)

        return Fields(stored.basis, count, combination, dtype)

    def __repr__(self) -> str:
        from streampod.analyses.summaries import summarise

        return f"<streampod {summarise(self).headline}, from {self._stored.folder.root}>"

    def __str__(self) -> str:
        from streampod.analyses.summaries import summarise

        return summarise(self).text()

    def export(
        self,
        target: str | os.PathLike[str],
        *,
        memory: int | str | None = None,
        threads: int | None = None,
        **options: Any,
    ) -> Path:
        """Write the analysis in the format that the suffix of `target` names: its table as CSV, else fields too.

        The `options` are those of `streampod export`: `modes`, `table`, `box`, `level`, `overwrite`, and for SPOD
        `frequency`.
        """
        with open_context(memory, threads) as context:
            from streampod.analyses.exports import write_analysis

            return write_analysis(self, target, context, **options)
