"""Sizes, shapes, counts and options as messages show them."""

from decimal import ROUND_CEILING, Context, Decimal

from streampod.store.dialect import command, flag, option, spoken

__all__ = [
    "bound_text",
    "command",
    "count_text",
    "duration_text",
    "flag",
    "option",
    "shape_text",
    "size_text",
    "spoken",
]


def size_text(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PiB"


def shape_text(shape: tuple[int, ...] | list[int]) -> str:
    return " x ".join(map(str, shape))


def count_text(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def bound_text(share: float) -> str:
    """As a percentage, rounded up, so that it is still a bound."""
    return f"{float(Context(3, ROUND_CEILING).multiply(Decimal(share), 100)):.3g} %"


def duration_text(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes = round(seconds / 60)
    return (
        f"{int(seconds // 60)} min {int(seconds % 60)} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
    )
