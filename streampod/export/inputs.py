"""Telling the files that a result was made from, which no export may replace."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from streampod.core.names import numbers_in
from streampod.core.series import is_file
from streampod.core.settings import STATIC_FIELDS
from streampod.core.stamps import covers_file, file_state
from streampod.errors import InputError
from streampod.export.spec import SourceFile
from streampod.sources.discovery.files import find_files
from streampod.stored.analyses import saved_inputs
from streampod.stored.result import StoredResult


def is_input(path: Path, is_export: bool, stored: StoredResult, further: Sequence[SourceFile]) -> bool:
    """Whether the existing, resolved `path` is an input of the job, of a stored analysis, or among `further`."""
    catalog = [SourceFile(each.name, each.stamp) for each in stored.series.catalog().ranges]
    sources = [*catalog, *map(SourceFile._make, saved_inputs(stored)), *further]
    for name in filter(is_file, {*(source.name for source in sources), *_named_by_options(stored)}):
        source = Path(os.path.realpath(name))
        if source.is_relative_to(path) or path.is_relative_to(source):
            return True
    if not path.is_file():
        return False
    # An input is named after its first file. Its stamp also covers the other fields' files, and linked ones.
    state = file_state(path.stat().st_size, path.stat().st_mtime_ns)
    if any(covers_file(source.stamp, state) for source in sources):
        return True
    return not is_export and any(_is_partner(path, source.name, stored.summary["fields"]) for source in sources)


def _named_by_options(stored: StoredResult) -> Iterator[str]:
    for settings in (stored.settings, stored.series.settings):
        yield from filter(None, map(settings.static_file, STATIC_FIELDS))
        yield from settings.read.lists
        with suppress(InputError):  # there are no lists, or they have changed
            yield from (name for group in find_files(None, settings.read).groups for name in group)


def _is_partner(path: Path, name: str, fields: Sequence[str]) -> bool:
    """Whether it is named like another field's file of that input, though it has been touched since."""
    source = Path(name)
    if len(fields) < 2 or source.suffix != path.suffix or not is_file(name):
        return False
    alike = numbers_in(source.stem) == numbers_in(path.stem) != () or path.stem.startswith(tuple(fields[1:]))
    return alike and Path(os.path.realpath(source.parent)) == path.parent
