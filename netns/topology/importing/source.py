"""Reads a topology file, whatever its encoding, and finds its format from its content."""

import re
from contextlib import suppress
from pathlib import Path

from netns.topology.importing import gml, graphml
from netns.topology.importing.graph import Graph
from pimd.config.errors import InputError, quoted
from pimd.config.text import read_text

MAX_BYTES = 64 * 2**20

_COMPRESSION_SIGNATURES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ")  # gzip, zip, bzip2, xz
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]{1,40})["']""")
_LATIN_1_NOTE = "not UTF-8, so read as ISO 8859-1, GML's own encoding; check the names"


def read(path: Path) -> Graph:
    notes: list[str] = []
    try:
        text = read_text(path, MAX_BYTES)
    except InputError as error:
        text, notes = _read_legacy(path, error)
    if not text.strip():
        raise InputError("this file is empty", place=str(path))
    parse = graphml.parse if text.lstrip().startswith("<") else gml.parse
    graph = parse(text, str(path))
    graph.notes += notes
    return graph


def _read_legacy(path: Path, original_error: InputError) -> tuple[str, list[str]]:
    """Read a file that is not Unicode: XML in the encoding that it declares, and GML in Latin-1."""
    data = b""
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= MAX_BYTES:
            data = path.read_bytes()
    if data.startswith(_COMPRESSION_SIGNATURES):
        raise InputError("this file is compressed; unpack it first", place=str(path)) from None
    declared = _XML_ENCODING.match(data)
    if declared and not declared[1].lower().startswith(b"utf"):
        encoding = declared[1].decode()
        try:
            return data.decode(encoding), []
        except (LookupError, UnicodeError):
            cause = f"cannot be read as {quoted(encoding)}, which it declares; save it as UTF-8"
            raise InputError(cause, place=f"{path}:1") from None
    is_binary = b"\0" in data
    is_xml = b"<" in data.lstrip()[:4]  # a byte order mark of three bytes may come first
    if not data or is_binary or is_xml:
        raise original_error
    return data.decode("iso-8859-1"), [_LATIN_1_NOTE]
