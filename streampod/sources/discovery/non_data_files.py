"""Tells the files of the data from the notes, previews, logs and meshes that lie beside them."""

import os
import re

from streampod.core.names import listing
from streampod.core.series import ReadOptions
from streampod.errors import InputError
from streampod.sources.discovery import name_patterns
from streampod.sources.formats import registry

_BYPRODUCTS = ("image", "tiff", "table", "raw")  # also previews and logs; the earlier, the likelier
_ROW_OF_NUMBERS = re.compile(rb"\n[-+.,;\deE \t]{8,}\r?\n")
_COMPANION = re.compile(
    r"readme|licen[cs]e|notes|sources|changelog|mesh|grid|coord(inate)?s?|geometry|mask|weights?|mean|[xyzt]|times?"
    r"|(cell_?)?(area|volume)s?"
)


def of_one_format(found: dict[str, bool], named: set[str], options: ReadOptions, source: str) -> list[str]:
    """`found` says of each path whether it is a folder. The user `named` some, rather than their folder."""

    def kind_of(path: str) -> str:
        if found[path]:
            return (
                "zarr"
                if (path.endswith(".zarr") or registry.is_zarr(path)) and not registry.is_own_output(path)
                else "other"
            )
        stem = name_patterns.stem_of(path)
        if len(found) > 1 and _COMPANION.fullmatch(stem.lower()) and stem not in options.fields:
            return "other"
        return registry.kind_by_suffix(path) or ""

    by_kind = name_patterns.grouped(found, kind_of)
    by_kind.pop("other", None)
    for paths in name_patterns.grouped(by_kind.pop("", []), _suffix_class).values():
        kind = "raw" if options.shape else next(filter(None, map(registry.kind_by_content, paths[:3])), None)
        if kind or named.issuperset(found):
            by_kind.setdefault(kind or "unknown", []).extend(paths)
    if len(by_kind) > 1:
        by_kind.pop("unknown", None)
    if not by_kind and (tables := _numbered_text(found)):
        return tables
    if not by_kind:
        own = any(is_folder and registry.is_own_output(path) for path, is_folder in found.items())
        raise InputError(
            f"{source} holds no snapshots in a known format"
            + (f", only {listing(sorted(map(os.path.basename, found)), 5)}" if found else "")
            + (" (streampod's own output is no input)" if own else "")
            + ". Name the data files, or the folder that holds them; a glob like 'run/*/u.h5' reaches into subfolders. "
            "Raw binary needs --shape and --dtype."
        )
    paths = next(iter(by_kind.values())) if len(by_kind) == 1 else _likeliest(by_kind, options, source)
    by_suffix = name_patterns.grouped(paths, _suffix_class)
    if len(by_suffix) > 1 and len({os.path.splitext(path)[0] for path in paths}) < len(paths):
        raise _several_formats(source, list(by_suffix.values()))  # each snapshot would come twice
    return paths


def _numbered_text(found: dict[str, bool]) -> list[str]:
    """Tables that their names do not give away, such as fort.12, u-0040 or u_7.out."""
    paths = [
        path
        for path, is_folder in found.items()
        if not is_folder and (registry.kind_by_suffix(path) is None or path.endswith(".out"))
    ]
    return [
        path
        for family in name_patterns.families_of(paths)
        if len(family) > 1 and _ROW_OF_NUMBERS.search(registry.first_bytes(family[0], 1 << 16))
        for path in family
    ]


def _suffix_class(path: str) -> str:
    return os.path.splitext(path)[1].rstrip("0123456789")


def _likeliest(by_kind: dict[str, list[str]], options: ReadOptions, source: str) -> list[str]:
    """The format that has a numbered series; among several, the one that is no preview or log."""
    if options.shape and (raw := by_kind.get("raw") or by_kind.get("table")):
        return raw
    serial = [kind for kind, paths in by_kind.items() if len(name_patterns.families_of(paths)) < len(paths)]
    rivals = serial or list(by_kind)
    main = [kind for kind in rivals if kind not in _BYPRODUCTS]
    if not main:
        # Frames beside a calibration file, or plots beside one file of data: the larger is the data.
        byproduct = max(rivals, key=_BYPRODUCTS.index)
        size = _size(by_kind[byproduct])
        main = [kind for kind in by_kind if kind not in _BYPRODUCTS and (kind == "zarr" or _size(by_kind[kind]) > size)]
        main = main or [byproduct]
    if len(main) > 1:
        raise _several_formats(source, [by_kind[kind] for kind in main])
    return by_kind[main[0]]


def _size(paths: list[str]) -> int:
    return sum(os.path.getsize(path) for path in paths if os.path.isfile(path))


def _several_formats(source: str, rivals: list[list[str]]) -> InputError:
    examples = [os.path.basename(min(paths)) for paths in rivals]
    return InputError(
        f"{source} holds data in several formats ({listing(examples)}). "
        f"Name the files, or use a glob like '*{os.path.splitext(examples[0])[1]}'."
    )
