"""Rules out from its bytes that a small HDF5 file links to others, in a fraction of the library's time."""

import re

from streampod.sources.file_access import first_bytes

_MOST_BYTES = 1 << 16
# How the messages in an object's header begin. Other bytes may match by chance, which only costs a closer look.
_EXTERNAL_LINK = re.compile(rb"\x01[\x08-\x0f\x18-\x1f]\x40")  # version 1, flags that announce a type, type 64
_EXTERNAL_STORAGE = re.compile(rb"\x07.{3,7}\x01\0\0\0", re.DOTALL)  # type 7, the rest of its header, version 1
_VIRTUAL_LAYOUT = re.compile(rb"\x08.{3,7}[\x04-\x07]\x03", re.DOTALL)  # type 8, the rest, version 4 on, class 3


def may_hold_links(path: str) -> bool:
    """False only for a file that has no external link, no external storage and no virtual dataset."""
    content = first_bytes(path, _MOST_BYTES)
    if len(content) == _MOST_BYTES:
        return True
    return any(mark.search(content) for mark in (_EXTERNAL_LINK, _EXTERNAL_STORAGE, _VIRTUAL_LAYOUT))
