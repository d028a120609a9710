"""The contents of a compressed file."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from jaxqueue._logs.limits import MOST_BYTES, check_size
from jaxqueue._logs.table import listing

ZIP = b"PK\x03\x04"
DAMAGE = (EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_ARCHIVES = rb"(?s)\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]"
_WORKBOOK_PARTS = ("[Content_Types].xml", "xl/workbook.xml", "content.xml")


def unpacked(data: bytes) -> bytes:
    """What a gzip, bzip2, xz or zip file holds. A workbook, or any other file, is returned as it is."""
    for mark, opened in _STREAMS.items():
        if re.match(mark, data):
            data = _within_limit(opened(io.BytesIO(data)))
    if data.startswith(ZIP) and (member := _lone_member(data)) is not None:
        data = member
    if data.startswith(ZIP):
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_size(size, MOST_BYTES, "bytes when unpacked")
    if re.match(_OTHER_ARCHIVES, data):
        raise ValueError("the file is a tar, 7z, RAR or Zstandard archive; unpack it, and give the log in it")
    return data


def _lone_member(data: bytes) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(name in _WORKBOOK_PARTS for name in archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:  # the bit of a password
        raise ValueError(f"the archive holds {listing(names) or 'nothing'}; unpack it, and give one log")
    return _within_limit(archive.open(names[0]))


def _within_limit(stream: IO[bytes]) -> bytes:
    contents = io.BytesIO()
    with stream:
        while block := stream.read(1 << 24):
            contents.write(block)
            check_size(contents.tell(), MOST_BYTES, "bytes or more when unpacked")
    return contents.getvalue()
