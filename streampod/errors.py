"""The faults that a user can mend. Each message gives the file, the cause and what to do."""

import importlib
from types import ModuleType

from streampod.store.errors import DamageError, InputError, StreampodError

__all__ = ["BudgetError", "DamageError", "InputError", "StreampodError", "import_extra"]


class BudgetError(InputError):
    """The job does not fit the memory cap."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}, which did not load ({error}). "
            f'In the streampod folder, run: pip install ".[{extra}]"'
        ) from error
