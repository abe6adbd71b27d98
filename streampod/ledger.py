"""Reading the snapshots' ledgers: what is stored, and its energy and error."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.arrays import Bools, Floats
from streampod.store.errors import DamageError
from streampod.store.forest import Forest
from streampod.store.segments import read_tables, segment_names


def stored_parts(folder: Path, rows: int, parts: int) -> Bools:
    """`[row, part]`: whether the forest in `folder` holds that part of that stored row."""
    stored = np.zeros((rows, parts), bool)
    for name in segment_names(folder):
        ledger = read_tables(folder / name).ledger
        ledger = ledger[ledger["row"] < rows]
        if stored[ledger["row"], ledger["part"]].any():
            raise DamageError(folder / name, "the segment repeats snapshots that another one holds")
        stored[ledger["row"], ledger["part"]] = True
    return stored


class Totals(NamedTuple):
    """For each row of a forest."""

    energy: Floats
    error: Floats
    time: Floats


def read_totals(snapshots: Forest, parts: int) -> Totals:
    """Sum the ledgers over the parts, checking that none is missing."""
    totals = Totals(*np.zeros((3, len(snapshots))))
    found = np.zeros(len(snapshots), np.int64)
    for rows, ledger in snapshots.ledgers():
        np.add.at(found, rows, 1)
        np.add.at(totals.energy, rows, ledger["energy"])
        np.add.at(totals.error, rows, ledger["error"])
        totals.time[rows] = ledger["time"]
    if (found != parts).any():
        raise DamageError(snapshots.folder, f"{int((found != parts).sum())} snapshots are not wholly stored")
    return totals
