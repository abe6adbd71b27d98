"""Reading a file's bytes, with errors that name it."""

import os

from streampod.errors import InputError


class NoFilesError(InputError):
    """What was given leads to no file of a series at all."""


def first_bytes(path: str, count: int) -> bytes:
    """Up to `count` bytes from the start of the file, or all of them for -1."""
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise unreadable(path, error) from None


def unreadable(path: str, error: OSError) -> InputError:
    """The error for a path that the system would not open."""
    return InputError(f"{path} cannot be opened: {error.strerror}. Check the path and its permissions.")


def require_content(path: str) -> None:
    """Refuse a file that is absent or empty."""
    if not os.path.isdir(path) and not first_bytes(path, 1):
        raise InputError(f"{path} is empty. Copy or write it again, or leave it out.") from None
