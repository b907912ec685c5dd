"""Unpack an export that was saved as zip, gzip, bzip2 or xz."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO, Any

from pyomo_rto.data.limits import Allowance
from pyomo_rto.data.notes import Notes
from pyomo_rto.errors import DataError, listed, suggestion

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_STREAMS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
_CHUNK = 2**20
# zipfile raises RuntimeError for a password, and its subclass for an unknown method of packing.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def is_archive(file: IO[bytes], start: bytes) -> bool:
    """Whether a file is packed. A workbook is a zip file too, but does not count."""
    if not start.startswith(ZIP):
        return start.startswith(tuple(_STREAMS))
    try:
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
    except (*_DAMAGE, ValueError):
        return not any(part in start for part in (b"[Content_Types]", b"docProps/", b"xl/"))
    return not any(name.startswith(("[Content_Types]", "xl/", "META-INF/")) for name in names)


def unpack(file: IO[bytes], copy: IO[bytes], wanted: str | None, notes: Notes) -> list[str]:
    """Copy what an archive holds, and return the names of the members that were read.

    Several members are the parts of one table if they begin with the same line.
    """
    advice = "if it is sound, unpack it first"
    allowance = Allowance(file.seek(0, os.SEEK_END), "archive", notes, advice)

    def pour(stream: IO[bytes]) -> bytes:
        last = b""
        with stream:
            while chunk := stream.read(_CHUNK):
                allowance.spend(len(chunk))
                copy.write(last := chunk)
        return last

    file.seek(0)
    start = file.read(10)
    file.seek(0)
    try:
        for mark, opener in _STREAMS.items():
            if start.startswith(mark):
                pour(opener(file))
                return []
        with zipfile.ZipFile(file) as archive:
            names = _members(archive, wanted, notes)
            for name in names:
                end = pour(archive.open(name))
                if len(names) > 1 and not end.endswith((b"\n", b"\r")):
                    copy.write(b"\n")
    except DataError:
        raise
    except (*_DAMAGE, ValueError) as error:
        cause = str(error).strip("\"'.")[:80]
        raise notes.error(f"the archive is cut off, damaged or locked ({cause})") from None
    return names


def _members(archive: zipfile.ZipFile, wanted: str | None, notes: Notes) -> list[str]:
    # macOS and editors leave hidden files in an archive.
    names = sorted(
        member.filename
        for member in archive.infolist()
        if member.file_size and not PurePosixPath(member.filename).name.startswith((".", "~$"))
    )
    if wanted in names:
        return [wanted]
    tables = [name for name in names if name.lower().endswith(_TABLES)] or names
    if not tables:
        raise notes.error("the archive is empty")
    if len(tables) == 1:  # ``wanted`` may still name a sheet of this one
        return tables
    if wanted is not None:
        raise DataError(f"{notes.name} holds no file {wanted!r}. {suggestion(wanted, tables)}")
    heads = set()
    for name in tables:
        with archive.open(name) as member:
            heads.add(member.readline(_CHUNK).strip())
    # Workbooks and UTF-16 cannot be joined byte by byte. Both have a zero byte early on.
    if len(heads) > 1 or b"\0" in heads.pop():
        raise notes.error(
            f"the archive holds several files ({listed(map(repr, tables))}); choose one with the "
            "option sheet"
        )
    return tables
