"""Arrays that suit the vector units."""

import numpy as np
from numpy.typing import DTypeLike


def aligned_empty(count: int, dtype: DTypeLike) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two."""
    size = count * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)
