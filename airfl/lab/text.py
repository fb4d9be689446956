"""Decode a text file, however an editor or a spreadsheet saved it."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, errors: str) -> str:
    """Return the text with plain line ends. `errors` treats bytes of a legacy code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors=errors).lstrip("\ufeff").rstrip("\x1a")
    if "\r" not in text:
        return text
    # A pattern that begins with a literal is found many times faster than \r+ is.
    return re.sub(r"\r\r*\n?", "\n", text)
