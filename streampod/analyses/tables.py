"""Pieces of the exports that several analyses share."""

from typing import Any

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.core.arrays import Floats, Ints
from streampod.export.spec import Choice, Columns, ExportSpec, LabelledArray, parse_indices


def chosen_modes(modes: Choice | None, count: int) -> Ints:
    """All by default."""
    return parse_indices("modes", True if modes is None else modes, count, 1)


def by_mode(chosen: Ints, **values: np.ndarray) -> Columns:
    return {"mode": chosen + 1} | {name: column[chosen] for name, column in values.items()}


def by_snapshot(times: Floats, coefficients: Floats, chosen: Ints, **values: Any) -> Columns:
    """`coefficients` has a column for each of the `chosen` modes."""
    columns = {"snapshot": np.arange(len(times)), "time": times, **values}
    return columns | {f"mode_{mode + 1}": column for mode, column in zip(chosen, coefficients.T, strict=True)}


def mode_spec(
    title: str, modes: FieldSet, chosen: Ints, columns: Columns, dt: float, **tables: LabelledArray
) -> ExportSpec:
    """For modes of unit norm that combine the snapshots. `columns` have an entry for each of the chosen."""
    along = {name: LabelledArray(("mode",), values) for name, values in columns.items()}
    return ExportSpec(
        name="modes", title=title, fields=modes, chosen=chosen, axis="mode", tables=along | tables,
        attributes={"dt": dt}, unit_norms=True,
    )  # fmt: skip
