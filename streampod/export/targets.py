"""Where an export may go, and putting it there only when it is complete."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from streampod.errors import InputError, explain_system_error
from streampod.export.product import MAKER
from streampod.export.raw import is_our_npy
from streampod.sources.names import numbers_in
from streampod.store.files import PARTIAL, unique_name
from streampod.store.folder import remove
from streampod.store.zarr_nodes import METADATA
from streampod.stored import StoredResult
from streampod.wording import size_text

_STORE_ENTRIES = ("store", METADATA, "eigenvalues", "coefficients", "times")


def target_path(target: str | os.PathLike[str]) -> Path:
    return Path(os.path.abspath(Path(target).expanduser()))


def is_ours(path: Path) -> bool:
    """Whether an earlier export or report made this file or folder."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (path / METADATA).is_file():
            return str(json.loads((path / METADATA).read_bytes())["attributes"]["source"]).startswith(MAKER)
        if path.is_dir():
            return all(entry.is_file() and is_ours(entry) for entry in path.iterdir())
        with path.open("rb") as file:
            head = file.read(512)
        if head.startswith(b"\x89HDF"):
            with h5py.File(path, "r", locking=False) as content:
                source = content.attrs["source"]
            return (source.decode() if isinstance(source, bytes) else str(source)).startswith(MAKER)
        return MAKER.encode() in head or is_our_npy(head)
    return False


class Targets:
    """The files of one export. Each is written under a temporary name, and all are renamed at the end."""

    def __init__(self, stored: StoredResult, overwrite: bool) -> None:
        self._stored, self._overwrite = stored, overwrite
        self._temporaries: dict[Path, Path] = {}

    @property
    def paths(self) -> list[Path]:
        return list(self._temporaries)

    def claim(self, target: Path, *, folder: bool = False, replaceable: bool = False) -> Path:
        """The temporary path to write `target` at."""
        if objection := self._objection(target, folder, replaceable):
            raise InputError(f"{target}: {objection}")
        if target not in self._temporaries:
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                temporary = target.with_name(f".{unique_name()}{PARTIAL}")
                temporary.mkdir() if folder else temporary.touch(exist_ok=False)
            except OSError as error:
                raise InputError(f"{target}: cannot write there ({error.strerror}). Choose another place.") from error
            self._temporaries[target] = temporary
        return self._temporaries[target]

    def _objection(self, target: Path, folder: bool, replaceable: bool) -> str | None:
        if len(os.fsencode(target.name)) > 255:
            return "the name is too long. Choose a shorter one."
        real, root = Path(os.path.realpath(target)), self._stored.folder.root.resolve()
        if root.is_relative_to(real) or any(real.is_relative_to(root / name) for name in _STORE_ENTRIES):
            return "this is among the store's own files. Choose another place."
        if not target.exists():
            return None
        if self._is_input(real):
            return "this is an input of the result, and is never written over. Choose another name."
        if target.is_dir():
            return None if folder and is_ours(target) else "this folder is no export of streampod. Choose another name."
        if not target.is_file():
            return "this is not an ordinary file. Choose another name."
        if self._overwrite or replaceable or is_ours(target):
            return None
        return "this file exists, and is no export of streampod. Choose another name, or use --overwrite."

    def _is_input(self, real: Path) -> bool:
        settings = self._stored.settings
        names = {run.name for run in self._stored.series.catalog().runs} | set(settings.read.lists)
        for overlay in filter(None, (settings.mask, settings.weights)):
            names |= {overlay, overlay.rpartition(":")[0] or overlay}
        # Of a file for each field, the catalog names only the first. The others differ from it in no number.
        paired = len(self._stored.layout.fields) > 1 and real.is_file() and not is_ours(real)
        for name in filter(os.path.isabs, names):
            source = Path(os.path.realpath(name))
            if source.is_relative_to(real) or real.is_relative_to(source):
                return True
            beside = paired and (source.parent, source.suffix) == (real.parent, real.suffix)
            if beside and (
                numbers_in(source.stem) == numbers_in(real.stem) != ()
                or any(real.stem.startswith(field) for field in self._stored.layout.fields[1:])
            ):
                return True
        return False

    def _commit(self) -> None:
        for target, temporary in reversed(self._temporaries.items()):  # the main file, which names the others, is last
            if temporary.is_dir() and (target.exists() or target.is_symlink()):
                target.unlink() if target.is_symlink() else remove(target)
            os.replace(temporary, target)

    @contextmanager
    def writing(self, target: Path) -> Iterator[None]:
        with explain_system_error(target):
            try:
                yield
                self._commit()
            finally:
                for temporary in self._temporaries.values():
                    shutil.rmtree(temporary) if temporary.is_dir() else temporary.unlink(missing_ok=True)


def require_disk(target: Path, size: int, advice: str) -> None:
    free = shutil.disk_usage(next(folder for folder in target.parents if folder.exists())).free
    if size > free:
        raise InputError(f"{target} would take {size_text(size)}, and its disk has {size_text(free)} free. {advice}")
