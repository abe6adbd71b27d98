"""The error classes. They live here because the store, the lowest layer, raises them too."""

from pathlib import Path


class StreampodError(Exception):
    """Base of every error that streampod reports without a traceback."""


class InputError(StreampodError, ValueError):
    """An input file, an option or the output folder is wrong."""


class DamageError(StreampodError):
    """A stored file is missing or fails its checksum."""

    def __init__(self, path: Path, cause: str) -> None:
        replaced = (
            "If a later run has replaced this result, open it again. Otherwise the"
            if not path.parent.exists()
            else "The"
        )
        super().__init__(
            f"{path}: {cause}. {replaced} store is damaged: `streampod verify` lists all damaged files, "
            "and running the job again rebuilds them."
        )
        self.path = path
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return type(self), (self.path, self.cause)
