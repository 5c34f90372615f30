"""Decoding text files, however an editor, a spreadsheet or Windows saved them."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.outputs import PathLike

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def read_text(path: PathLike) -> str:
    """The whole of a small file, with plain newlines and no byte-order mark."""
    with open_text(Path(path), remedy="save it as UTF-8") as stream:
        return stream.read().lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def open_text(
    path: Path, encoding: str | None = None, *, remedy: str = f"pass {kw.encoding}, or save it as UTF-8"
) -> Iterator[io.TextIOWrapper]:
    """Open a file, compressed or not, as text. Failures while reading become `InputError`."""
    try:
        encoding, errors = _choose_encoding(path, encoding, remedy)
        with io.TextIOWrapper(_open_bytes(path), encoding=encoding, errors=errors) as stream:
            yield stream
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding} text; {remedy}") from None
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zlib.error):
        raise InputError(f"{path} is truncated or damaged; copy it again") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}; check the path") from None


def _open_bytes(path: Path) -> Any:
    with path.open("rb") as stream:
        start = stream.read(8)
    opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def _choose_encoding(path: Path, asked: str | None, remedy: str) -> tuple[str, str]:
    """The codec, and the handler of bytes that it rejects."""
    with _open_bytes(path) as stream:
        start = stream.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding, "strict"
    if asked is not None:
        return asked, "strict"
    if b"\0" in start:
        return _unmarked_utf16(path, start), "strict"
    line = _first_line_outside_utf8(path)
    if line is None:
        return "utf-8", "strict"
    # Code pages cannot be told apart by their bytes. They agree on digits, so only names are at stake.
    warn(
        f"{path}, line {line} is not UTF-8, so such bytes are read as Windows-1252; "
        f"if its letters come out wrong, {remedy}"
    )
    codecs.register_error("lenkf-cp1252", _as_cp1252)
    return "utf-8", "lenkf-cp1252"


def _as_cp1252(error: Any) -> tuple[str, int]:
    """Only the offending bytes, so that one pasted character does not garble the rest of a UTF-8 file."""
    return error.object[error.start : error.end].decode("cp1252"), error.end


def _unmarked_utf16(path: Path, start: bytes) -> str:
    """Mostly-ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = (start[offset::2].count(0) / max(len(start) // 2, 1) for offset in (0, 1))
    if max(even, odd) < 0.6 or min(even, odd) > 0.05:
        raise InputError(f"{path} is not a text file, or is damaged; check the path")
    return "utf-16-be" if even > odd else "utf-16-le"


def _first_line_outside_utf8(path: Path) -> int | None:
    decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
    with _open_bytes(path) as stream:
        try:
            while block := stream.read(1 << 20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            remaining = stream.tell() - len(error.object) + error.start
            stream.seek(0)
            while block := stream.read(min(remaining, 1 << 20)):
                line, remaining = line + block.count(b"\n"), remaining - len(block)
            return line
    return None
