"""Proper orthogonal decomposition of snapshot series far larger than memory.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from typing import TYPE_CHECKING, Any

from streampod.api import info, open, plan, pod, resume, verify
from streampod.errors import BudgetError, DamageError, InputError, StreampodError

if TYPE_CHECKING:
    from streampod.result import Result

__all__ = [
    "BudgetError", "DamageError", "InputError", "Result", "StreampodError",
    "info", "open", "plan", "pod", "resume", "verify",
]  # fmt: skip
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name == "Result":  # imported late, since it brings numpy and numba
        from streampod.result import Result

        return Result
    raise AttributeError(f"module 'streampod' has no attribute {name!r}")
