"""Each analysis in a few lines and one table, for the terminal and the report."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from streampod.analyses.analysis import Analysis
from streampod.analyses.dmd import DMD
from streampod.analyses.mpod import MPOD
from streampod.analyses.projection import Projection
from streampod.analyses.spod import SPOD
from streampod.arrays import Ints
from streampod.report.sections import Rows
from streampod.wording import count_text

_MOST_ROWS = 12
_SHOWN_COEFFICIENTS = 3


class Summary(NamedTuple):
    headline: str
    table: Rows
    remark: str = ""

    def text(self) -> str:
        lines = [self.table.header, *self.table.rows] if self.table.rows else []
        widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
        table = "\n".join("".join(map(str.rjust, line, widths)) for line in lines)
        return "\n\n".join(filter(None, [self.headline, table, self.remark]))


def _rows(columns: dict[str, np.ndarray], chosen: Ints | None = None) -> Rows:
    cells = [values[slice(None) if chosen is None else chosen][:_MOST_ROWS].tolist() for values in columns.values()]
    texts = [[cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in zip(*cells, strict=True)]
    return Rows(list(columns), texts)


def _step(analysis: Analysis) -> str:
    return "with dt = {dt:.6g} {unit}".format(**analysis._options).strip()


def _rest(count: int) -> str:
    return f"These are the first {_MOST_ROWS} of {count:,}; an export as CSV has all. " if count > _MOST_ROWS else ""


def distinct_modes(dmd: DMD) -> Ints:
    """One of each conjugate pair."""
    return np.flatnonzero(dmd.eigenvalues.imag >= 0)


def peaks(spod: SPOD) -> Ints:
    """The local maxima of the leading eigenvalue over frequency, highest first."""
    power = np.pad(spod.eigenvalues[:, 0], 1, constant_values=-1)
    found = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    return found[np.argsort(-spod.eigenvalues[found, 0], kind="stable")]


def band_names(mpod: MPOD) -> list[str]:
    edges = [0, *mpod.splits, 0.5 / mpod.dt]
    return [f"{edges[band]:.4g} to {edges[band + 1]:.4g}" for band in range(len(edges) - 1)]


@singledispatch
def summarise(analysis: Analysis) -> Summary:
    raise TypeError(f"no summary of a {type(analysis).__name__}")


@summarise.register
def _dmd(dmd: DMD) -> Summary:
    columns = {
        "mode": np.arange(1, dmd.rank + 1),
        "frequency": dmd.frequencies,
        "growth rate": dmd.growth_rates,
        "amplitude": dmd.amplitudes,
        "residual": dmd.residuals,
    }
    shown = distinct_modes(dmd)
    remark = _rest(len(shown)) + "The conjugate of each oscillating mode follows it, and is not shown." * (
        len(shown) < dmd.rank
    )
    return Summary(f"DMD of rank {dmd.rank} {_step(dmd)}", _rows(columns, shown), remark.strip())


@summarise.register
def _spod(spod: SPOD) -> Summary:
    leading, totals = spod.eigenvalues[:, 0], spod.eigenvalues.sum(axis=1)
    lower, upper = (bounds[:, 0] for bounds in spod.confidence_intervals())
    columns = {
        "frequency": spod.frequencies,
        "power of mode 1": leading,
        "95 % from": lower,
        "to": upper,
        "share of the bin": leading / np.where(totals > 0, totals, 1),
        "resolved": np.where(spod.unresolved, "no", "yes"),
    }
    length, hop, count = spod._welch
    remark = "These are the highest peaks of the spectrum."
    if spod.unresolved.any():
        remark += (
            f" At {spod.unresolved.sum()} of {len(leading)} frequencies the power is under the compression error; "
            "a run with a smaller --tolerance resolves more."
        )
    headline = f"SPOD of {count} blocks of {length} snapshots, overlapping by {length - hop}, {_step(spod)}"
    return Summary(headline, _rows(columns, peaks(spod)), remark)


@summarise.register
def _mpod(mpod: MPOD) -> Summary:
    names, shares = np.array(band_names(mpod)), 100 * mpod.energies / (mpod._stored.summary["energy"] or 1)
    columns = {
        "mode": np.arange(1, mpod.rank + 1),
        "band": names[mpod.bands],
        "energy": mpod.energies,
        "share in %": shares,
    }
    headline = f"mPOD of {count_text(mpod.rank, 'mode')} in {len(names)} bands {_step(mpod)}"
    return Summary(headline, _rows(columns), f"{_rest(mpod.rank)}The modes hold {shares.sum():.5g} % of the energy.")


@summarise.register
def _projection(projection: Projection) -> Summary:
    (count, rank), residuals = projection.coefficients.shape, projection.residuals
    columns = {"snapshot": np.arange(count), "time": projection.times, "residual": residuals}
    columns |= {f"mode {k + 1}": projection.coefficients[:, k] for k in range(min(rank, _SHOWN_COEFFICIENTS))}
    missed = residuals @ projection.energies / (projection.energies.sum() or 1)
    remark = (
        f"{_rest(count)}The modes miss {100 * missed:.4g} % of the energy; the most, {100 * residuals.max():.4g} %, "
        f"in snapshot {residuals.argmax()}."
    )
    return Summary(
        f"Projection of {count_text(count, 'snapshot')} on {count_text(rank, 'mode')}", _rows(columns), remark
    )
