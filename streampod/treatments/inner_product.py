"""The inner product that a job's options define: a scale for each field, and a weight for each point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from streampod.core.names import listing, vectors_among
from streampod.core.series import Survey
from streampod.core.settings import Settings
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.runtime.context import Context
from streampod.runtime.progress import Reporter
from streampod.treatments.weights import PointWeights, open_weights


class InnerProduct(NamedTuple):
    """`<u, v>` is the weighted mean of `u * v` over the points, summed over the fields times their squared scales."""

    scales: list[float]
    weights: PointWeights | None  # with the mask; None if all points count alike


def open_inner_product(
    series: Survey, settings: Settings, variances: Sequence[float], context: Context
) -> InnerProduct:
    """`variances` are those of the fields, where a scale is "std"."""
    scales = _resolved(series.layout.fields, chosen_scales(series, settings), variances, context.reporter)
    return InnerProduct(
        scales, open_weights(series.layout, series.inputs[0].name, settings, context.reporter, context.budget)
    )


def chosen_scales(series: Survey, settings: Settings) -> list[float | str]:
    """A number or "std" for each field. A vector's name stands for its components, unless they are named too."""
    fields = series.layout.fields
    vectors = vectors_among(fields)
    chosen = dict.fromkeys(fields, settings.scale.get("*", 1.0))
    for name in sorted(settings.scale.keys() - {"*"}, key=lambda name: name in fields):
        if name not in fields and name not in vectors:
            raise InputError(
                f"{series.inputs[0].name}: {option('scale')} names {name}, but the fields are {listing(fields, 30)}. "
                f"Name one of those, or add it with {option('fields')}."
            )
        chosen |= dict.fromkeys([name] if name in fields else vectors[name], settings.scale[name])
    return list(chosen.values())


def _resolved(
    fields: Sequence[str], scales: Sequence[float | str], variances: Sequence[float], reporter: Reporter
) -> list[float]:
    factors, found = [], []
    for index, (name, scale) in enumerate(zip(fields, scales, strict=True)):
        if scale != "std":
            factors.append(float(scale))
        elif deviation := math.sqrt(variances[index]):
            factors.append(1 / deviation)
            found.append(f"{name} by {deviation:.6g}")
        else:
            factors.append(1.0)
            reporter.notice(f"{name} does not vary in time, so {option('scale', 'std')} leaves it as it is.")
    if found:
        reporter.fact(f"scale     std divides {listing(found)}")
    return factors
