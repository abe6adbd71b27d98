"""The error classes. They live here because the store, the lowest layer, raises them too."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from streampod.store.dialect import command


class StreampodError(Exception):
    """Base of every error that streampod reports without a traceback."""


class InputError(StreampodError, ValueError):
    """An input file, an option or the output folder is wrong."""

    def __init__(self, *message: Any, inputs: Iterable[str] = (), remedies: Iterable[str] = ()) -> None:
        """`inputs` names those that may be at fault, and `remedies` the keywords that the message advises changing.

        A rerun goes by these two, and never by the message.
        """
        super().__init__(*message)
        self.inputs, self.remedies = tuple(inputs), tuple(remedies)


class DamageError(StreampodError):
    """A stored file is missing or fails its checksum."""

    def __init__(self, path: Path, cause: str) -> None:
        self.path, self.cause = path, cause
        super().__init__(self._message())

    def _message(self) -> str:
        return (
            f"{self.path}: {self.cause}. The store is damaged: {command('verify')} lists all damaged files, and "
            "running the job again rebuilds them."
        )

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return type(self), (self.path, self.cause)


class ReplacedError(DamageError):
    """A file of an open result is gone because a later run has replaced that result. The store is sound."""

    def _message(self) -> str:
        return f"{self.path}: {self.cause}. To use the present one, open it again."
