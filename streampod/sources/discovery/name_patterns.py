"""Sorts files into series by their names: ux_*.h5 is one family, uy_*.h5 another, mesh.h5 none."""

import os
import re
from collections.abc import Callable, Iterable, Sequence

from streampod.core.names import field_options, listing, numbers_in, pattern_of, vectors_among
from streampod.errors import InputError

Family = list[str]

_NUMBERED_LABEL = re.compile(r"([A-Za-z]+\d{1,2})[_-](.*\d.*)")  # phi1_0042
_NO_SNAPSHOT = re.compile(r"(?<![a-z])(mean|avg|average|std|rms|stats|mesh|grid|coords|mask|weights)(?![a-z])")


def stem_of(path: str) -> str:
    stem, dot, suffix = path.rpartition(os.sep)[2].rpartition(".")
    return stem if dot and not suffix.isdigit() else stem + dot + suffix


def grouped(paths: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for path in paths:
        groups.setdefault(key(path), []).append(path)
    return groups


def families_of(paths: Iterable[str]) -> list[Family]:
    by_pattern = grouped(paths, lambda path: pattern_of(stem_of(path).lower()))
    return [part for family in by_pattern.values() for part in _split_by_label(family)]


def _split_by_label(family: Family) -> list[Family]:
    """phi1_7 and phi2_7 are two families, since the 7 repeats. step1_t0.5 and step2_t1.0 are one."""
    labels, counters = {}, set()
    for path in family:
        match = _NUMBERED_LABEL.fullmatch(stem_of(path))
        if not match:
            return [family]
        labels[path] = match[1]
        counters.add(match[2])
    return [family] if len(counters) == len(family) else list(grouped(family, labels.__getitem__).values())


def _words(family: Family) -> list[str]:
    """The parts of the name that all members share."""
    first, last = stem_of(family[0]), stem_of(family[-1])
    shared = [word for word in re.split(r"[\W_]+", first) if word in re.split(r"[\W_]+", last)]
    return [word for word in shared if not word.isdigit()] or re.findall(r"[^\W\d_]+", first)


def _is_named(family: Family, field: str) -> bool:
    """Whether the field's name stands in every file name, and not as a part of a longer word."""
    name = re.escape(field)
    alone = re.compile(rf"(?<![^\W\d_]){name}(?![^\W_])|(?<![^\W_]){name}(?=\d{{3}}|[\d.]+$)")
    return all(alone.search(stem_of(path)) for path in (family[0], family[-1]))


def columns_for(fields: Sequence[str], paths: Sequence[str], families: list[Family]) -> list[Family] | None:
    """One family for each field, where the names of the files or of their folders are those of the fields."""
    columns = []
    for field in fields:
        named = [family for family in families if _is_named(family, field)]
        named = [family for family in named if len(family) > 1] or named
        if len(named) > 1:
            named = [family for family in named if _words(family) == [field]]
        if len(named) == 1 and named[0] not in columns:
            columns.append(named[0])
    if len(columns) < len(fields) and len(fields) > 1:
        by_folder = grouped(paths, lambda path: os.path.basename(os.path.dirname(path)))
        columns = [by_folder[field] for field in fields if field in by_folder]
    return columns if fields and len(columns) == len(fields) else None


def paired(fields: Sequence[str], columns: Sequence[Family]) -> list[tuple[str, ...]]:
    """One file of each field for every snapshot. Their names must carry the same numbers."""
    if len(columns) > 1:
        counters = [
            {numbers_in(stem_of(path).replace(field, "", 1)): path for path in column}
            for field, column in zip(fields, columns, strict=True)
        ]
        for own in counters:
            for field, other in zip(fields, counters, strict=True):
                if lone := [path for counter, path in own.items() if counter not in other]:
                    raise InputError(
                        f"{lone[0]} has no partner for the field {field}. "
                        "Add the missing file, leave this one out, or pair the files with one --list for each field."
                    )
    require_equal_counts(fields, columns)
    return list(zip(*columns, strict=True))


def require_equal_counts(labels: Sequence[str], columns: Sequence[Family]) -> None:
    if len({len(column) for column in columns}) > 1:
        counts = ", ".join(f"{label} has {len(column)}" for label, column in zip(labels, columns, strict=True))
        raise InputError(f"The fields have different numbers of files: {counts}. Give one file of each for every time.")


def _labels(families: list[Family]) -> list[str]:
    """What tells the families' names apart."""
    words = [_words(family) for family in families]
    labels = ["_".join(word for word in own if not all(word in other for other in words)) for own in words]
    return sorted(label or stem_of(family[0]) for label, family in zip(labels, families, strict=True))


def only_vector(families: list[Family]) -> tuple[str, ...]:
    """The components' names, if the series of files are those of one vector and nothing else."""
    names = _labels([family for family in families if len(family) > 1])
    return next((tuple(vector) for vector in vectors_among(names).values() if len(vector) == len(names) > 1), ())


def only_series(paths: list[str], families: list[Family], named: set[str], fields: Sequence[str]) -> list[str]:
    """The files of the one series among `paths`. Lone files beside it stay only if they are `named` by the user."""
    several = [family for family in families if len(family) > 1]
    lone = [family[0] for family in families if len(family) == 1]
    numbered = [path for path in lone if numbers_in(stem_of(path))]
    if len(several) == 1 and (2 * len(numbered) < len(several[0]) or named.issuperset(numbered)):
        usual = set(_NO_SNAPSHOT.findall(stem_of(several[0][0]).lower()))
        # A glob such as u_* also catches u_mean.
        strays = {
            path for path in lone if path not in named or set(_NO_SNAPSHOT.findall(stem_of(path).lower())) - usual
        }
        return [path for path in paths if path not in strays]
    if not several and not _look_like_fields(lone, named):
        return paths
    families = several if len(several) > 1 else families
    names = _labels(families)
    asked = f" --field {', '.join(fields)} does not tell them apart." if fields else ""
    raise InputError(
        f"{os.path.commonpath(paths)} holds several series of files: {listing(names)}.{asked} Choose with "
        f"{field_options(names)} or with a quoted glob. If they are one series, give it with --list."
    )


def _look_like_fields(lone: list[str], named: set[str]) -> bool:
    """ux_7 beside uy_7, or a folder of arrays such as u.npy and v.npy that have nothing inside to tell them apart."""
    if len(lone) < 2:
        return False
    stems = [stem_of(path) for path in lone]
    counters = {re.sub(r"^\D*", "", stem) for stem in stems}
    if counters != {""}:
        return len(counters) == 1
    return (lone[0].endswith(".npy") and not named) or [len(stems)] == list(map(len, vectors_among(stems).values()))
