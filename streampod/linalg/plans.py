"""How the products divide their memory. Pure arithmetic, done before any work."""

from dataclasses import dataclass, replace

MIB = 1 << 20
BAND = 512
"""Rows and columns of a stored tile of the correlation matrix."""

FIXED_BYTES = 6 * MIB  # for each worker: BLAS's buffers, the read buffer, the encoder and index entries
SHARED_BYTES = 10 * MIB  # the forests' caches of their indices
_LEAST_PANEL, _MOST_PANEL = 1 * MIB, 16 * MIB
_LEAST_LOAD, _MOST_LOAD = 4 * MIB, 256 * MIB
_MOST_BANDS = 4  # a larger tile would gain little, and its steps would take many seconds


@dataclass(frozen=True, slots=True, kw_only=True)
class TilePlan:
    workers: int
    bands: int  # along each side of the tile that a worker holds
    tile_bytes: int
    panel_bytes: int
    load_bytes: int  # decoded chunks, of both sides together

    @property
    def peak_bytes(self) -> int:
        """For each worker: the tile, one product, two panels and the load."""
        return SHARED_BYTES + self.workers * (
            FIXED_BYTES + 2 * self.tile_bytes + 2 * self.panel_bytes + self.load_bytes
        )


def plan_tiles(rows: int, spare: int, threads: int) -> TilePlan:
    """The plan for a correlation of `rows` snapshots. Where no plan fits `spare`, the smallest is returned."""

    def plan(workers: int, bands: int) -> TilePlan:
        tile = 8 * min(rows, bands * BAND) ** 2
        left = (spare - SHARED_BYTES) // workers - FIXED_BYTES - 2 * tile
        panel = min(_MOST_PANEL, max(_LEAST_PANEL, left // 12))
        load = min(_MOST_LOAD, max(_LEAST_LOAD, left - 2 * panel))
        return TilePlan(workers=workers, bands=bands, tile_bytes=tile, panel_bytes=panel, load_bytes=load)

    for workers in range(threads, 0, -1):
        for bands in range(min(_MOST_BANDS, -(-rows // BAND)), 0, -1):
            candidate = plan(workers, bands)
            roomy = candidate.load_bytes >= (2 if bands > 1 else 1) * candidate.tile_bytes
            if roomy and candidate.peak_bytes <= spare:
                return candidate
    return plan(1, 1)


@dataclass(frozen=True, slots=True, kw_only=True)
class PassPlan:
    """For `linalg.passes`."""

    workers: int
    load_bytes: int  # a group of rows, with their side of the product
    sums_bytes: int  # the other side, for a run of keys
    segment_bytes: int = 0  # if the sums are stored

    @property
    def peak_bytes(self) -> int:
        """A load's room is kept, while its lists and its rows' vectors come and go beside it.

        Sums that are stored need room for a copy, and for their chunks.
        """
        each = FIXED_BYTES + 2 * self.load_bytes + (3 if self.segment_bytes else 1) * self.sums_bytes
        return SHARED_BYTES + 2 * self.segment_bytes + self.workers * each


def plan_pass(vectors: int, block_size: int, spare: int, threads: int, *, storing: bool = False) -> PassPlan:
    """The largest plan that fits `spare`, or else the smallest."""
    one_key = 8 * (vectors + 24) * (block_size + 16)
    least = PassPlan(
        workers=1, load_bytes=2 * MIB, sums_bytes=max(MIB, one_key) // 64 * 64, segment_bytes=storing * MIB
    )
    workers = next((n for n in range(threads, 1, -1) if replace(least, workers=n).peak_bytes <= spare), 1)
    extra = max(0, spare - replace(least, workers=workers).peak_bytes)
    more_segment = storing * min(128 * MIB, extra // 16)
    each = (extra - 2 * more_segment) // workers
    more_load = min(4 * MIB, each // 8)
    more_sums = min(64 * MIB, (each - 2 * more_load) // (3 if storing else 1)) // 64 * 64
    return PassPlan(
        workers=workers, load_bytes=least.load_bytes + more_load, sums_bytes=least.sums_bytes + more_sums,
        segment_bytes=least.segment_bytes + more_segment,
    )  # fmt: skip


def least_product_bytes(rows: int, vectors: int, block_size: int) -> int:
    """Spare memory with which both kinds of plan fit."""
    return max(plan_tiles(rows, 0, 1).peak_bytes, plan_pass(vectors, block_size, 0, 1, storing=True).peak_bytes)
