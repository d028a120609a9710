"""Decoding text files in the encodings that editors and spreadsheets use, and writing files atomically."""

import codecs
import os
import re
import uuid
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE = 1 << 16


def decode(data: bytes) -> str:
    """Returns the text of a file, with every line ending in ``\\n``.

    Reads UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and takes anything else for
    Windows-1252. Another code page then garbles its own letters, but no digit or punctuation.

    Raises:
        ValueError: if the bytes are not text.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"the file starts as {encoding.upper()} text but is damaged at byte {error.start}; "
                "save it again as UTF-8"
            ) from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # padding, and DOS's end-of-file mark
    if "\x00" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise ValueError("the file holds binary data, not text; save it as UTF-8 text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _wide_encoding(data: bytes) -> str | None:
    """Returns the encoding of UTF-16 or UTF-32 text that has no byte-order mark, or None for other data.

    It goes by where the zero bytes of ASCII characters fall.
    """
    sample = data[:_SAMPLE]
    zeros = tuple(3 * sample[i::4].count(0) > len(sample[i::4]) for i in range(4))
    layouts: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return layouts.get(zeros)


def write_atomically(path: Path, data: bytes) -> None:
    """Writes the file so that it holds either all of `data` or, after a failure, what it held before."""
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(data)
        return
    target = Path(os.path.realpath(path))  # write through a link, not over it
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:  # name the file that was asked for, not the temporary one
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
