"""Options that take one number or several, from Python or as the command line's text."""

import math
from collections.abc import Iterable
from typing import Any


def entries(value: Any) -> list[Any]:
    """Text is cut at its commas."""
    if isinstance(value, str):
        return list(value.split(","))
    if isinstance(value, Iterable) and getattr(value, "shape", None) != ():
        return [entry for item in value for entry in entries(item)]
    return [value]


def number(value: Any) -> float:
    """NaN for what is none, which fails every test of a range."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
