"""Analyses on disk: each in a folder of its own beside the POD, which only ever holds a whole one."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streampod.errors import DamageError
from streampod.runtime.budget import Budget
from streampod.store.array_files import read_array, write_array
from streampod.store.drafts import drafting
from streampod.store.files import read_optional, write_record
from streampod.stored.result import StoredResult

RECORD = "analysis.json"

Arrays = dict[str, np.ndarray]
Options = dict[str, Any]


class Saved(NamedTuple):
    options: Options  # all that decides the arrays, and survives a trip through JSON
    arrays: Arrays


def is_saved(stored: StoredResult, name: str) -> bool:
    """Also where it is damaged."""
    return (stored.path / name).exists()


def saved_options(stored: StoredResult, name: str) -> Options | None:
    """None where the analysis is absent, or its record damaged."""
    record = read_optional(stored.path / name / RECORD)
    return record and record["options"]


def saved_bytes(stored: StoredResult, name: str) -> int:
    return int((read_optional(stored.path / name / RECORD) or {}).get("bytes", 0))


def saved_inputs(stored: StoredResult) -> Iterator[tuple[str, str]]:
    """The name and the stamp of each input that a stored analysis has read."""
    for path in stored.path.glob(f"*/{RECORD}"):
        options = (read_optional(path) or {}).get("options", {})
        yield from options.get("sources") or ([(options["first_input"], "")] if "first_input" in options else [])


def read_saved(stored: StoredResult, name: str, options: Options, budget: Budget) -> Saved | None:
    """None unless the analysis is stored with these options, and is sound."""
    folder = stored.path / name
    record = read_optional(folder / RECORD)
    if not record or record["options"] != options:
        return None
    budget.require(record["bytes"], f"loading the stored {name}")
    try:
        arrays = {array: read_array(folder / f"{array}.npy") for array in record["arrays"]}
    except DamageError:
        return None
    # Nothing is locked, so another process may have replaced the folder meanwhile.
    return Saved(options, arrays) if read_optional(folder / RECORD) == record else None


def write_saved(stored: StoredResult, name: str, options: Options, arrays: Mapping[str, np.ndarray]) -> None:
    """The caller holds the lock."""
    with drafting(stored.path / name) as draft:
        draft.mkdir()
        for array, values in arrays.items():
            write_array(draft / f"{array}.npy", values)
        size = sum(values.nbytes for values in arrays.values())
        write_record(draft / RECORD, {"options": options, "arrays": list(arrays), "bytes": size})
