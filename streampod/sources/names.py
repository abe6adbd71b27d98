"""What names say: their natural order, their pattern, and which of them form a vector."""

import re
import sys
from collections.abc import Iterable, Sequence

# A minus is a sign only where it cannot be a separator. In 2001.1.15 the dots are no decimal points.
_NUMBER = re.compile(r"((?:(?<![^_=/])-)?(?:(?<!\d\.)\d+\.\d+(?!\.?\d)|\d+)(?:[eE][+-]\d+)?)")
_MONTH = re.compile(r"(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?![a-z])")
_COMPONENT_MARKS = (
    re.compile(r"(?P<stem>.+?)[ _.:-]?(?P<mark>[xyz])", re.IGNORECASE),
    re.compile(r"(?P<stem>.+):(?P<mark>[012])"),
    re.compile(r"(?P<stem>(?:.*[_/])?)(?P<mark>[uvw])(?P<rest>\d*|[aos]|vel|wnd|_.+)", re.IGNORECASE),
    re.compile(r"(?P<mark>[xyz])[ _-]?(?P<stem>.+)", re.IGNORECASE),
)


def natural_key(name: str) -> tuple[str | float, ...]:
    """Sorts u_2 before u_10, and t0.25 before t0.5."""
    parts = _NUMBER.split(name)
    return tuple(_number(part) if place % 2 else sys.intern(part.lower()) for place, part in enumerate(parts))


def _number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def natural_order(names: Iterable[str]) -> list[str]:
    return sorted(sorted(names), key=natural_key)


def numbers_in(name: str) -> tuple[float, ...]:
    return tuple(map(_number, _NUMBER.findall(name)))


def pattern_of(name: str) -> str:
    """The name with # for each number and month."""
    return _MONTH.sub("#", _NUMBER.sub("#", name))


def vectors_among(names: Sequence[str]) -> dict[str, list[str]]:
    """The names that are components of a vector (u, v; ux, uy; U:0, U:1), in order, by the vector's name."""
    vectors: dict[str, list[str]] = {}
    free = list(names)
    for marks in _COMPONENT_MARKS:
        found: dict[str, dict[str, str]] = {}
        for name in free:
            if match := marks.fullmatch(name):
                stem = match["stem"] + match.groupdict().get("rest", "")
                found.setdefault(stem, {})[match["mark"].lower()] = name
        for stem, components in found.items():
            if len(components) > 1:
                vectors[stem] = [components[mark] for mark in sorted(components)]
                free = [name for name in free if name not in vectors[stem]]
    return vectors


def listing(names: Iterable[str], most: int = 8) -> str:
    """The first few names, for a message."""
    every = list(names)
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")
