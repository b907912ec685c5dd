"""Turn a text file, a workbook, a Parquet file or an archive into blocks of lines."""

from __future__ import annotations

import codecs
import io
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from pyomo_rto.data import archive
from pyomo_rto.data.limits import MAX_BYTES, MAX_LINE
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.parquet import copy_parquet
from pyomo_rto.data.workbook import copy_workbook
from pyomo_rto.errors import DataError

_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or .csv",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"%PDF": "a PDF; export the data as .csv or .xlsx",
    b'{"': "JSON; export the data as .csv or .xlsx",
    b"[{": "JSON; export the data as .csv or .xlsx",
    b"<?xml": "XML; export the data as .csv or .xlsx",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_ESCAPED = re.compile("[\udc80-\udcff]")
# A byte that is not UTF-8 is Windows-1252 or, where that has a gap, Latin-1.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


class Source:
    """The lines of a file. A sheet's rows become lines with tabs, under the same numbers.

    Attributes
    ----------
    kind : str
        "text", "workbook", where a row ends at its last value, or "parquet".
    separator, zone : str or None
        What the kind of file says of its separator and of its time zone.
    parts : list
        The sheets of a workbook, or the members of an archive, that were joined into one table.
    headed : bool
        Whether the later sheets have a header of their own.
    unfinished : bool
        Whether the last block so far ended without a line break.
    """

    def __init__(
        self, file: IO[bytes], notes: Notes, stack: ExitStack, encoding: str | None, sheet: Any
    ) -> None:
        self._notes, self.kind, self.unfinished = notes, "text", False
        self.separator: str | None = None
        self.zone: str | None = None
        self.parts: list[str] = []
        self.headed = False
        start = _start(file)
        if archive.is_archive(file, start):
            self.parts = archive.unpack(file, file := _scratch(stack), sheet, notes)
            sheet, start = None if sheet in self.parts else sheet, _start(file)
            if archive.is_archive(file, start) or start[257:262] == b"ustar":
                raise notes.error("the archive holds another archive; unpack it first")
        if not start:
            raise notes.error("the file is empty", 1)
        for mark, kind in _OTHER_KINDS.items():
            if start.startswith(mark):
                raise notes.error(f"this is no table of text but {kind}", 1)
        if start.startswith(archive.ZIP):
            self._file = _scratch(stack)
            self.parts, tabbed, self.headed = copy_workbook(file, self._file, sheet, notes)
            self.kind, self.separator = "workbook", "\t" if tabbed else None
        elif sheet is not None:
            raise notes.error("this is no workbook, so it has no sheets")
        elif start.startswith(b"PAR1\x15"):
            self._file = _scratch(stack)
            self.kind, self.separator = "parquet", ","
            self.zone = copy_parquet(file, self._file, notes)
        if self.kind != "text":
            self._encoding, self._guessed = "utf-8", False
            return
        self._file, self._encoding = file, encoding or _encoding(start)
        self._guessed = encoding is None and self._encoding == "utf-8"
        try:
            "".encode(self._encoding)
        except LookupError:
            raise DataError(f"There is no encoding {encoding!r}.") from None
        notes.format["encoding"] = self._encoding

    def blocks(self) -> Iterator[list[str]]:
        """Yield the lines from the start, a few megabytes at a time."""
        self._file.seek(0)
        errors = "surrogateescape" if self._guessed else "replace"
        bytewise = codecs.getincrementaldecoder(self._encoding)(errors)
        decoder, rest, done = io.IncrementalNewlineDecoder(bytewise, True), "", 0
        while True:
            raw = self._file.read(_BLOCK)
            last = len(raw) < _BLOCK
            try:
                text = rest + decoder.decode(raw, last)
            except UnicodeError as error:
                raise self._notes.error(
                    f"this is not {self._encoding} ({error})", done + 1
                ) from None
            if not text.isascii():
                text = text.replace("\ufeff", "")
                if self._guessed and _ESCAPED.search(text):
                    text = text.translate(_WESTERN)
                    self._notes.format["encoding"] = "cp1252"
            lines = text.split("\n")
            if not done and _is_binary(text[:20_000]):
                raise self._notes.error("this is binary data, not text or an .xlsx workbook", 1)
            rest = lines.pop()
            if len(rest) > MAX_LINE:
                raise self._notes.error(
                    f"the line is longer than the limit of {MAX_LINE:,} characters",
                    done + len(lines) + 1,
                )
            if last and rest.strip("\x1a\0 "):
                lines.append(rest.rstrip("\x1a\0"))
                self.unfinished = True
            done += len(lines)
            if lines:
                yield lines
            if last:
                return


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    return file.read(4096)


def _scratch(stack: ExitStack) -> IO[bytes]:
    return stack.enter_context(tempfile.TemporaryFile())


def open_file(given: Any, notes: Notes, stack: ExitStack) -> IO[bytes]:
    """Open a path, or copy a stream, so that it can be read more than once."""
    if hasattr(given, "read"):
        return _spool(given, notes, stack)
    if not isinstance(given, (str, os.PathLike)):
        raise DataError(f"read_history takes a path or an open file, not {type(given).__name__}.")
    try:
        file = stack.enter_context(open(os.path.expanduser(given), "rb"))  # noqa: SIM115
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise notes.error(f"the file cannot be opened ({cause})") from None
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        return _spool(file, notes, stack)
    _check_size(status.st_size, notes)
    return file


def _spool(stream: Any, notes: Notes, stack: ExitStack) -> Any:
    copy = _scratch(stack)
    try:
        while chunk := stream.read(_BLOCK):
            copy.write(chunk.encode("utf-8", "replace") if isinstance(chunk, str) else chunk)
            _check_size(copy.tell(), notes)
    except UnicodeError:
        raise notes.error("the file was opened in the wrong encoding; pass its path") from None
    copy.seek(0)
    return copy


def _check_size(size: int, notes: Notes) -> None:
    if size > MAX_BYTES:
        raise notes.error(f"the file is over the limit of {MAX_BYTES // 10**9} GB; export less")


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _is_binary(text: str) -> bool:
    lines = [line for line in text.split("\n") if line]
    spoilt = sum(bool(_CONTROL.search(line)) for line in lines)
    return 2 * spoilt > len(lines) and len(_CONTROL.findall(text)) > 0.02 * len(text)
