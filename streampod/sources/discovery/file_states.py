"""The sizes and times of files, from which their stamps are made."""

import os
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from streampod.core.series import Input
from streampod.core.stamps import Stamp, file_state
from streampod.sources.file_access import unreadable


class FileState(NamedTuple):
    """Of a file; or of a folder, as its files' total size and latest time."""

    size: int
    modified: int
    linked: tuple[str, ...] = ()  # the states of the folders that symbolic links within a folder lead to


def state_of(path: str, enclosing: frozenset[str] = frozenset()) -> FileState:
    """The state of a file or a folder. `enclosing` are the folders whose links led here."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise unreadable(path, error) from None
    if not stat.S_ISDIR(status.st_mode):
        return FileState(status.st_size, status.st_mtime_ns)
    size = modified = 0
    links: list[str] = []
    for folder, subfolders, names in os.walk(path):
        links += filter(os.path.islink, (os.path.join(folder, name) for name in subfolders))
        for name in names:
            member = state_of(os.path.join(folder, name))
            size, modified = size + member.size, max(modified, member.modified)
    enclosing |= {os.path.realpath(path)}
    targets = [state_of(link, enclosing) for link in sorted(links) if os.path.realpath(link) not in enclosing]
    linked = [text for each in targets for text in (file_state(each.size, each.modified), *each.linked)]
    return FileState(size, modified, tuple(linked))


def linked_states(paths: Iterable[str]) -> list[str]:
    """The states of linked files, for a stamp's detail. A missing file has none: reading will report it."""
    states = []
    for path in paths:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            status = os.stat(path)
            states.append(file_state(status.st_size, status.st_mtime_ns))
    return states


def input_of(group: Sequence[str], states: Sequence[FileState], steps: int, linked: Sequence[str] = ()) -> Input:
    """The record of an input whose files are in these `states`, and whose links lead to files in the `linked` ones."""
    size, main, detail = 0, [], list(linked)
    for state in states:
        size += state.size
        main.append(file_state(state.size, state.modified))
        detail += state.linked
    return Input(group[0], Stamp(" ".join(main), " ".join(detail)), steps, size)
