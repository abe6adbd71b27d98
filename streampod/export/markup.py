"""Users' text in XML."""

from collections.abc import Iterable
from html import escape

from streampod.export.labelled import UNPRINTABLE
from streampod.export.spec import SIGNATURE

PROLOGUE = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- {SIGNATURE} -->\n'


def as_text(text: str) -> str:
    """For an element's content or a quoted attribute. XML cannot hold control characters at all."""
    return escape(UNPRINTABLE.sub("\ufffd", text))


def spaced(values: Iterable[object]) -> str:
    return " ".join(map(str, values))
