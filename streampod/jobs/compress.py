"""The compression stage, for any basis: store each part of each snapshot that a forest lacks."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import numpy as np

from streampod.bases.protocol import Basis, Encoder
from streampod.core.catalog import Catalog
from streampod.core.ledger import stored_parts
from streampod.core.trees import AnySeries
from streampod.runtime.context import Context
from streampod.runtime.progress import Stage
from streampod.store.drafts import make_folder
from streampod.store.segments import SegmentWriter

Meanwhile = Callable[[int | None, Stage, Context], AbstractContextManager[None]]
"""Work beside the compression. It gets the most memory that this takes, if that is known."""


def compress(
    series: AnySeries, catalog: Catalog, basis: Basis, encoder: Encoder, target: Path, context: Context,
    meanwhile: Meanwhile = lambda *_: nullcontext(),
) -> None:  # fmt: skip
    """Add to the forest in `target` the catalog's rows whose inputs are in `series`. Every rank calls this."""
    readable = np.zeros((catalog.next_row, basis.parts), bool)
    for _, source in catalog.readable(series):
        readable[source.rows] = True
    wanted = readable & ~stored_parts(target, catalog.next_row, basis.parts)
    context.ranks.on_root(lambda: make_folder(target))  # and no rank adds to it before all have looked
    pull = encoder.pull(series, catalog, context)
    total = pull.amount(readable)
    with context.reporter.stage("compress", total, pull.unit, total - pull.amount(wanted)) as stage:
        with (
            meanwhile(pull.peak_bytes, stage, context),
            SegmentWriter(target, basis.block_size, pull.segment_bytes) as writer,
        ):
            pull.run(wanted, writer, stage)
        context.ranks.barrier()
