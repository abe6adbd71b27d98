"""Reading again after an error of the device or the network, which often passes."""

import time
from collections.abc import Callable
from typing import TypeVar

from streampod.errors import InputError, blaming_input

Value = TypeVar("Value")

RETRY_PAUSES = (0.05, 0.25, 1.0, 3.0)


def read_patiently(read: Callable[[], Value], name: str) -> Value:
    """Return `read()`, which reads the input `name`. Any `InputError` that comes of it lists that input."""
    pauses = iter(RETRY_PAUSES)
    while True:
        try:
            with blaming_input(name):
                return read()
        except OSError as error:
            pause = None if isinstance(error, FileNotFoundError | PermissionError) else next(pauses, None)
            if pause is None:
                raise InputError(
                    f"{name}: cannot be read ({error.strerror or error}). Check the file and its disk, and run the "
                    "job again: it goes on from here.",
                    inputs=[name],
                ) from error
            time.sleep(pause)
