"""The output folder: whether it is ours, its format version, and its lock."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streampod.store import zarr_nodes
from streampod.store.errors import DamageError, InputError
from streampod.store.files import PARTIAL, unique_name
from streampod.store.lock import is_locked, writer_lock
from streampod.store.zarr_nodes import METADATA, Node

FORMAT_VERSION = 1
_HOLDER = {"zarr_format": 3, "node_type": "group", "attributes": {}}
_DATA = zarr_nodes.array_node((0,), ("none",), {"description": "holds streampod's own files"})


class Folder:
    """Everything that is not plain Zarr lies under `data`, which is an empty array: Zarr readers don't look inside."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.data = root / "store" / "data"
        self._lock = root / "store" / "data" / "lock"

    def require_ours(self) -> None:
        if not self.root.exists():
            raise InputError(f"{self.root}: no such folder. Give the folder that `streampod run -o` wrote.")
        if not self._is_ours():
            raise InputError(f"{self.root}: not a streampod result. Give the folder that `streampod run -o` wrote.")

    def require_usable(self) -> None:
        """Refuse a place that holds anything but a store of ours."""
        if self.root.is_dir():
            empty = all(entry.name.endswith(PARTIAL) for entry in self.root.iterdir())
            if empty or self._is_ours():
                return
        elif not self.root.exists() and not self.root.is_symlink():
            return
        raise InputError(
            f"{self.root}: this exists and is not a streampod result, so nothing is written there. "
            "Give -o a new or an empty folder."
        )

    def _is_ours(self) -> bool:
        try:
            version = json.loads((self.root / METADATA).read_bytes())["attributes"]["streampod"]["format"]
        except (OSError, ValueError, KeyError, TypeError):
            if self._lock.exists():
                raise DamageError(self.root / METADATA, "the file is missing or unreadable") from None
            return False
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self.root}: the store has format version {version}, and this streampod reads version "
                f"{FORMAT_VERSION}. Install a newer streampod."
            )
        return True

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Make the folder if it is new, hold its lock, and clear what a dead writer left half-written."""
        try:
            self.require_usable()
        except DamageError:
            with writer_lock(self._lock, self.root):
                self.list_members({})
        try:
            if not (self.root / METADATA).exists():
                self.list_members({})
            for folder, node in self.fixed_nodes().items():
                path = folder / METADATA
                if not path.exists() or path.read_bytes() != zarr_nodes.node_text(node):
                    zarr_nodes.write_node(folder, node)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{self.root}: cannot write there ({error.strerror}). Give -o another folder.") from error
        with writer_lock(self._lock, self.root):
            remove(*self.root.rglob(f".*{PARTIAL}"))
            yield

    def fixed_nodes(self) -> dict[Path, Node]:
        return {self.data.parent: _HOLDER, self.data: _DATA}

    def root_node(self, members: dict[str, Node]) -> Node:
        return zarr_nodes.group_node({"streampod": {"format": FORMAT_VERSION}}, members)

    def list_members(self, members: dict[str, Node]) -> None:
        zarr_nodes.write_node(self.root, self.root_node(members))

    def has_writer(self) -> bool:
        return is_locked(self._lock)


def remove(*paths: Path) -> None:
    """Delete files or folders. A folder is renamed first, so that a crash never leaves half of it in use."""
    for path in paths:
        if path.is_dir():
            doomed = path.with_name(f".{unique_name()}{PARTIAL}")
            path.rename(doomed)
            shutil.rmtree(doomed)
        else:
            path.unlink(missing_ok=True)
