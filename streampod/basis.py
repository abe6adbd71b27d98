"""What the stages need from a way of turning snapshots into trees.

`legendre` and the adaptive `cdfXY` trees implement it. Catalog, correlation, eigensolve, certificate and result are
the same for both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from streampod.arrays import Box, Floats, Ints
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.settings import Settings
from streampod.sources.protocol import Layout, Survey
from streampod.store.forest import Forest


class Estimate(NamedTuple):
    """What `plan` reports of the compression stage."""

    least_bytes: int  # the least spare memory with which the basis can compress, combine and render
    description: list[str]  # lines for the user
    store_bytes: int | None = None  # from a few sampled snapshots


@dataclass(frozen=True, slots=True)
class Mixture:
    """Linear combinations of a forest's rows, to be stored as the rows of another."""

    weights: Floats  # (rows of the forest, combinations)
    errors: Floats  # for each combination, the most that storing it may add: a norm, not divided by the volume


Rebuild = Callable[[int], Floats]
"""For a snapshot's row, its weights on the rows of a forest."""


class Basis(Protocol):
    """Norms and energies here are plain sums or integrals. The stages divide by `volume`."""

    layout: Layout  # `shape` is that of the dense arrays that `render` makes
    block_size: int  # values in a stored block
    parts: int  # a snapshot is complete when its ledger has an entry for each part

    @property
    def volume(self) -> float:
        """The sum of the weights of the unmasked points, or the volume of the box."""

    @property
    def leaks(self) -> bool:
        """Whether trees hold energy at masked points, so that `overlaps` differs from their dot products."""

    def compress(self, series: Any, catalog: Catalog, target: Path, tolerance: float, context: Context) -> None:
        """Add to the forest in `target` every (row, part) of the catalog's open inputs that it lacks.

        Each gets a ledger entry with its `time`, its `energy` (after the reference is subtracted) and `error`, an upper
        bound on the squared norm of what storing changed. Together, the errors should stay within `tolerance` of the
        series' norm (of its fluctuation's, when centring); 0 means the input's own precision. Every rank calls this.
        """

    def orthonormal(self, trees: Forest, scratch: Path, context: Context) -> Forest:
        """The same rows as a forest whose plain dot product is the inner product, to float64 rounding.

        `scratch` is a folder for this purpose, which may hold the work of an earlier call on fewer rows.
        """

    def combine(self, trees: Forest, mixture: Mixture, target: Path, context: Context) -> Forest:
        """Store the combinations as the forest in `target`, going on where an earlier call stopped."""

    def overlaps(self, trees: Forest, scratch: Path, context: Context) -> Floats:
        """The matrix of the rows' inner products over the unmasked points."""

    def boxes(self) -> list[Box]:
        """Boxes that tile the grid, each small enough to render within `Estimate.least_bytes`."""

    def render(self, trees: Forest, rows: Ints, weights: Floats, box: Box, offset: float) -> np.ndarray:
        """`offset * reference + sum(weights[n] * trees[rows[n]])` as float64 (fields, *box), in physical units.

        Masked points are NaN. The reference is what was subtracted from every snapshot before compressing, if any.
        """

    def residual(
        self, series: Any, catalog: Catalog, trees: Forest, rebuild: Rebuild, mean: Floats, context: Context
    ) -> tuple[float, float]:
        """Read the inputs again, and return the sums over the snapshots of `|u - rebuilt|²` and of `|u - mean|²`.

        Both `rebuild(row)` and `mean` are weights on the rows of `trees`, to which the reference is added.
        """


class BasisKind(Protocol):
    """A module that makes bases."""

    def load_kernels(self, settings: Settings, layout: Layout) -> None:
        """Compile or load every kernel that the job will call, so that the memory floor can be measured."""

    def estimate(self, series: Survey, settings: Settings, spare_bytes: int, threads: int, sample: bool) -> Estimate:
        """Plan the compression. Only with `sample` may it read snapshots."""

    def create(self, series: Any, settings: Settings, folder: Path, context: Context) -> dict[str, Any]:
        """Fix what every snapshot will share, writing any arrays to `folder`; return the rest, for JSON."""

    def load(self, record: dict[str, Any], layout: Layout, folder: Path) -> Basis:
        """The basis that `create` described. It needs no input."""
