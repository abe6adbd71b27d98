"""The compression stage, for any basis: store each part of each snapshot that a forest lacks."""

from pathlib import Path

import numpy as np

from streampod.bases.protocol import Basis, Encoder
from streampod.core.catalog import Catalog
from streampod.core.ledger import stored_parts
from streampod.core.trees import AnySeries
from streampod.runtime.context import Context
from streampod.store.drafts import make_folder
from streampod.store.segments import SegmentWriter


def compress(
    series: AnySeries, catalog: Catalog, basis: Basis, encoder: Encoder, target: Path, context: Context
) -> None:
    """Add to the forest in `target` the catalog's rows whose inputs are in `series`. Every rank calls this."""
    readable = np.zeros((catalog.next_row, basis.parts), bool)
    for _, source in catalog.readable(series):
        readable[source.rows] = True
    wanted = readable & ~stored_parts(target, catalog.next_row, basis.parts)
    context.ranks.on_root(lambda: make_folder(target))  # and no rank adds to it before all have looked
    pull = encoder.pull(series, catalog, context)
    total = pull.amount(readable)
    with context.reporter.stage("compress", total, pull.unit, total - pull.amount(wanted)) as stage:
        with SegmentWriter(target, basis.block_size, pull.segment_bytes) as writer:
            pull.run(wanted, writer, stage)
        context.ranks.barrier()
