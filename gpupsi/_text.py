"""The one place where a user's file becomes text."""

import codecs
import gzip
import zlib
from pathlib import Path

from gpupsi._errors import ModelError, notice

_CHUNK_BYTES = 2**22  # read at a time, so that a file over the limit is never held whole
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """A gzipped file is unpacked, and the limit holds for what comes out."""
    try:
        with path.open("rb") as file:
            is_packed, chunks, size = file.peek(2).startswith(b"\x1f\x8b"), [], path.stat().st_size
            source, left = gzip.GzipFile(fileobj=file) if is_packed else file, limit
            while size <= limit and left >= 0 and (chunk := source.read(_CHUNK_BYTES)):
                chunks.append(chunk)
                left -= len(chunk)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ModelError(f"the gzipped file is damaged ({error}). Pack or fetch it again.") from None
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror}. Check the path.") from error
    if size > limit or left < 0:
        raise too_large(limit)
    return b"".join(chunks)


def too_large(limit: int) -> ModelError:
    return ModelError(f"the file is over the limit of {limit // 2**20:,} MB. Is it the right one?")


def read_text(path: Path, limit: int) -> str:
    return as_text(read_bytes(path, limit), path)


def as_text(data: bytes, path: Path) -> str:
    return cleaned(_decode(data, path))


def cleaned(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ModelError("this is not a text file. Is it the right one?")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # The code page can only change how names are spelt, never a number, so a guess with a notice is safe.
    if encoding == "utf-8" and b"\0" not in data:
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            pass
        else:
            notice(
                f"{path}: line {line} is not UTF-8; read as Windows-1252. If names look wrong, save as UTF-8."
            )
            return text
    raise ModelError(f"line {line} is not valid {encoding.upper()} text. Save the file as UTF-8.")
