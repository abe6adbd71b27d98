"""`--scale`: the factor on each field in the inner product."""

import math
from typing import Any

from streampod.context import Context
from streampod.errors import InputError
from streampod.settings import Settings
from streampod.sources.names import listing, vectors_among


def chosen_scales(series: Any, settings: Settings) -> list[float | str]:
    """A number or "std" for each field. A vector's name stands for its components, unless they are named too."""
    fields = series.layout.fields
    vectors = vectors_among(fields)
    chosen = dict.fromkeys(fields, settings.scale.get("*", 1.0))
    for name in sorted(settings.scale.keys() - {"*"}, key=lambda name: name in fields):
        if name not in fields and name not in vectors:
            raise InputError(
                f"{series.inputs[0].name}: --scale names {name}, but the fields are {listing(fields, 30)}. "
                "Name one of those, or add it with --field."
            )
        chosen |= dict.fromkeys([name] if name in fields else vectors[name], settings.scale[name])
    return list(chosen.values())


def field_scales(series: Any, settings: Settings, weights: object, context: Context) -> list[float]:
    """`series` is the treated one, whose `variances` were taken under the same `weights`."""
    factors, found = [], []
    for index, (name, scale) in enumerate(zip(series.layout.fields, chosen_scales(series, settings), strict=True)):
        if scale != "std":
            factors.append(float(scale))
        elif deviation := math.sqrt(series.variances[index]):
            factors.append(1 / deviation)
            found.append(f"{name} by {deviation:.6g}")
        else:
            factors.append(1.0)
            context.reporter.notice(f"{name} does not vary in time, so --scale std leaves it as it is.")
    if found:
        context.reporter.fact(f"scale     std divides {listing(found)}")
    return factors
