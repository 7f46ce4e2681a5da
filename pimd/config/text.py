"""Reads a text file in UTF-8, UTF-16 or UTF-32, with any kind of line ending."""

import codecs
from pathlib import Path

from pimd.config.errors import InputError

MAX_BYTES = 4 * 2**20  # a larger file is refused, unless the caller gives another limit

# UTF-32 comes first, because its little-endian byte order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, limit: int = MAX_BYTES) -> str:
    """Return the file's text, with every line ending converted to a newline.

    Raises InputError if the file is unreadable, wrongly encoded, or larger than `limit` bytes.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", str(path)) from None
    if len(data) > limit:
        raise InputError(f"larger than the limit of {limit / 2**20:g} MiB", str(path))
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        cause = f"not valid {encoding.upper()}; save the file as UTF-8"
        raise InputError(cause, f"{path}:{line}") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # There is no byte order mark. The first character is assumed to be ASCII, so in UTF-16 one of
    # its two bytes is zero.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
