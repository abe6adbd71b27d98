"""The faults that a user can mend. Each message gives the file, the cause and what to do."""

import importlib
from types import ModuleType


class StreampodError(Exception):
    """Base of every error that streampod reports without a traceback."""


class InputError(StreampodError, ValueError):
    """An input file or an option is wrong."""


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
