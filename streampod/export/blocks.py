"""What the formats share that keep fields on their adaptive blocks."""

from collections.abc import Iterator, Sequence

import numpy as np

from streampod.core.trees import BlockField
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.export.job import WriteJob
from streampod.export.labelled import real_parts

_LEAST_WEIGHT = 1e-200


def require_whole_domain(job: WriteJob) -> None:
    if not job.region.is_whole:
        raise InputError(
            f"{job.target}: files of blocks hold the whole domain. Drop {option('box')}, or export as .h5."
        )


def block_parts(job: WriteJob, place: int) -> Iterator[tuple[str, Iterator[BlockField]]]:
    """One entry's real fields, by the ending of their names. The two parts of a complex one get the same blocks."""
    terms, scratch = job.fields.terms([place]), job.targets.scratch(job.target)
    weights = np.where((terms.weights == 0) & terms.weights.any(axis=1, keepdims=True), _LEAST_WEIGHT, terms.weights)
    for part, ending in enumerate(real_parts(job.spec.fields.dtype)):
        own = terms._replace(weights=weights[:, [part]], offsets=terms.offsets[[part]])
        yield ending, job.fields.basis.block_fields(own, scratch, job.context)


def xyz(values: Sequence[float], filler: float) -> list[float]:
    """From the order of an array's axes to x, y, z."""
    return [*values[::-1], filler][:3]
