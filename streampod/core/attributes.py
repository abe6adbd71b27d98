"""The attributes of files and arrays."""

from typing import Any

import numpy as np


def text_of(value: Any) -> str:
    """An attribute as text, however the format stores it; empty if it is none."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return str(value).strip("\0 ") if isinstance(value, str) else ""
