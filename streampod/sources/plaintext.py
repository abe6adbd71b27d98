"""Text as editors and spreadsheets save it."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def plain_bytes(content: bytes) -> bytes:
    """The text in an encoding that extends ASCII, with no byte-order mark, and a line feed ending each line."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and _looks_like_utf16(content[:64]):
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding:
        content = content.decode(encoding, "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return content if b"\n" in content[:65536] else content.replace(b"\r", b"\n")


def _looks_like_utf16(head: bytes) -> bool:
    """Every other byte of Latin text is zero."""
    fewer, more = sorted((head[::2].count(0), head[1::2].count(0)))
    return fewer == 0 and 3 * more > len(head)


def decoded(content: bytes) -> str:
    """The text as UTF-8, or else as Windows' Western encoding."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")
