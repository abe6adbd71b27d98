"""The record that says what an output folder holds. Replacing it is the one step that makes a change visible."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streampod.store.errors import DamageError
from streampod.store.files import read_record, write_record
from streampod.store.folder import Folder

STATE, REQUEST, PROGRESS = "state.json", "request.json", "progress.json"
SERIES, CATALOG, MANIFEST, COMPLAINT = "series.json", "catalog.json", "files.json", "complaint.json"


@dataclass(frozen=True, slots=True, kw_only=True)
class State:
    """Paths are relative to the folder's `data`."""

    series: str | None = None  # the folder of the series that the latest job works on
    finished: bool = False  # the latest job reached its end
    result: str | None = None  # the folder of the last finished solution, which may belong to an earlier series
    manifest: str | None = None  # the record that lists the result's files
    summary: dict[str, Any] | None = None  # of that result

    def has_result_in(self, series: Path) -> bool:
        return self.result is not None and Path(self.result).parts[0] == series.name

    def write(self, folder: Folder) -> None:
        write_record(folder.data / STATE, {name: getattr(self, name) for name in self.__slots__})

    @classmethod
    def read(cls, folder: Folder) -> "State":
        if not (folder.data / STATE).exists() and not series_folders(folder):
            return cls()
        return cls(**read_record(folder.data / STATE))

    @classmethod
    def recover(cls, folder: Folder) -> "State":
        """If the record is damaged, take up the newest series as an unfinished job."""
        try:
            return cls.read(folder)
        except DamageError:
            newest = max(series_folders(folder), key=lambda path: (path / SERIES).stat().st_mtime_ns, default=None)
            return cls(series=newest.name if newest else None)


def series_folders(folder: Folder) -> list[Path]:
    return [path.parent for path in folder.data.glob(f"series-*/{SERIES}")]


def read_optional(path: Path) -> Any:
    """A record that only informs: None where it is absent or damaged."""
    try:
        return read_record(path)
    except (DamageError, OSError):
        return None
