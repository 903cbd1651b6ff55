"""Bytes to lines: gzip, byte-order marks, code pages and line ends are settled here."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from egrsd_ds.data.location import Location, Warn
from egrsd_ds.errors import UserError

_PIECE = 1 << 20  # characters
_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or end its name with .xlsx",
    b"\xd0\xcf\x11\xe0": "an older Excel workbook. Save it as .xlsx or as CSV UTF-8",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with `zstd -d`",
    b"\xfd7zXZ": "compressed with xz. Unpack it with `xz -d`",
    b"BZh9": "compressed with bzip2. Unpack it with `bzip2 -d`",
    b"PAR1": "Parquet. Unpack it if it is compressed, and end its name with .parquet",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
}
# Decoding with surrogateescape turns each undecodable byte into one of these.
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\x00-\x7f\udc80-\udcff]")
# Western text has an accent here and there; Cyrillic, Greek and CJK code pages give long runs.
# The five single bytes have no meaning in Windows-1252.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{3}|[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def read_text(path: Path, encoding: str | None, warn: Warn) -> Iterator[str]:
    """The file's lines, each ended by `\\n`. A very long line comes in several pieces."""
    number = 1
    try:
        with path.open("rb") as raw:
            stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            codec = _codec(stream.peek(64)[:64], encoding, path)
            fallback = _WesternFallback(warn)
            with io.TextIOWrapper(stream, codec or "utf-8", errors="surrogateescape") as text:
                while piece := text.readline(_PIECE):
                    if not piece.isascii():
                        if codec is None:
                            piece = fallback.decode(piece, Location(str(path), number))
                        elif _UNDECODED.search(piece):
                            raise _undecodable(Location(str(path), number), f"is not {codec}")
                    yield piece
                    number += piece.endswith("\n")
    except UnicodeError as error:
        raise UserError(
            f"{path} cannot be decoded from line {number} on ({error}). It is cut short or in "
            "another encoding: save it as UTF-8, or name its encoding with --encoding."
        ) from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(
            f"{path}, line {number}: the gzip data is damaged or cut short ({error}). "
            "Copy the file again."
        ) from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror or error}.") from None


def _codec(start: bytes, encoding: str | None, path: Path) -> str | None:
    """The encoding that the file marks, else the one that the user named, else None."""
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise UserError(f"{path} is {what}.")
    for mark, codec in _MARKS:
        if start.startswith(mark):
            return codec
    if encoding:
        try:
            "".encode(encoding)
        except LookupError:
            raise UserError(
                f"--encoding {encoding} is not known. Use a name such as utf-8, cp1251 or gbk."
            ) from None
        return encoding
    if start.count(0) * 8 <= len(start):
        return None
    # UTF-16 with no mark: ASCII characters leave a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if min(even, odd) * 4 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    raise UserError(f"{path} is not a text file. Save it as JSON Lines, JSON, CSV or Parquet.")


class _WesternFallback:
    """Reads an unmarked file as UTF-8 or as Windows-1252, never as a mixture of the two."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._is_utf8: bool | None = None

    def decode(self, piece: str, where: Location) -> str:
        undecoded = _UNDECODED.search(piece)
        if not undecoded and self._is_utf8 is not False:
            self._is_utf8 = True
            return piece
        data = piece.encode("utf-8", "surrogateescape")
        if self._is_utf8 or not undecoded or _DECODED.search(piece) or _NOT_WESTERN.search(data):
            is_mixed = self._is_utf8 or not undecoded
            fault = "mixes UTF-8 with other bytes" if is_mixed else "is not UTF-8 or Windows-1252"
            raise _undecodable(where, fault)
        piece = data.decode("cp1252")
        if self._is_utf8 is None:
            self._is_utf8 = False
            sample = piece[max(undecoded.start() - 15, 0) : undecoded.end() + 15].strip()
            self._warn(
                f"{where}: not UTF-8, so the file was read as Windows-1252 ({sample!r}). "
                "If that looks wrong, name its encoding with --encoding."
            )
        return piece


def _undecodable(where: Location, fault: str) -> UserError:
    return UserError(
        f"{where}: the text {fault}. Save the file as UTF-8, or name its encoding "
        "with --encoding (such as cp1252, cp1251, gbk or shift_jis)."
    )
