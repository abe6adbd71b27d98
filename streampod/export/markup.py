"""Users' text in XML."""

import re
from collections.abc import Iterable
from html import escape

from streampod.export.product import SIGNATURE

PROLOGUE = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- {SIGNATURE} -->\n'
_UNPRINTABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def as_text(text: str) -> str:
    """For an element's content or a quoted attribute. XML cannot hold control characters at all."""
    return escape(_UNPRINTABLE.sub("\ufffd", text))


def spaced(values: Iterable[object]) -> str:
    return " ".join(map(str, values))
