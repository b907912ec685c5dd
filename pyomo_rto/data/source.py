"""Turn a text file or a workbook into blocks of lines."""

from __future__ import annotations

import codecs
import io
import os
import re
import stat
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date, time, timedelta
from decimal import Decimal
from typing import IO, Any

from pyomo_rto.data.notes import Notes
from pyomo_rto.errors import DataError, suggestion

MAX_BYTES = 8 * 10**9
MAX_UNPACKED = 4 * 10**9
MAX_PACKING = 100
MAX_LINE = 4 * 10**6
MAX_COLUMNS = 20_000
MAX_VALUES = 500 * 10**6

_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF; export the data as .csv or .xlsx",
    b'{"': "JSON; export the data as .csv or .xlsx",
    b"[{": "JSON; export the data as .csv or .xlsx",
    b"<?xml": "XML; export the data as .csv or .xlsx",
    b"PAR1": "a Parquet file; read it with pandas.read_parquet",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_ESCAPED = re.compile("[\udc80-\udcff]")
# A byte that is not UTF-8 is Windows-1252 or, where that has a gap, Latin-1.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


class Source:
    """The lines of a file. A sheet's rows become lines with tabs, under the same numbers.

    Attributes
    ----------
    sheet : bool
        Whether the lines are a sheet's, where a row ends at its last value.
    unfinished : bool
        Whether the last block so far ended without a line break.
    """

    def __init__(
        self, given: Any, notes: Notes, stack: ExitStack, encoding: str | None, sheet: Any
    ) -> None:
        self._notes, self.sheet, self.unfinished = notes, False, False
        self.tabbed = False
        file = _open(given, notes, stack)
        start = file.read(4096)
        if not start:
            raise notes.error("the file is empty", 1)
        for mark, kind in _OTHER_KINDS.items():
            if start.startswith(mark):
                raise notes.error(f"this is no table of text but {kind}", 1)
        if start.startswith(b"PK\x03\x04"):
            text = stack.enter_context(tempfile.SpooledTemporaryFile(_BLOCK))  # noqa: SIM115
            self.tabbed = _copy_sheet(file, text, sheet, notes)
            self._file: Any = text
            self._encoding, self._guessed, self.sheet = "utf-8", False, True
            return
        if sheet is not None:
            raise notes.error("this is a text file, so it has no sheets")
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


def _open(given: Any, notes: Notes, stack: ExitStack) -> IO[bytes]:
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
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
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


def _copy_sheet(file: IO[bytes], text: IO[bytes], wanted: Any, notes: Notes) -> bool:
    """Write a sheet as text, and return whether it has more than one column."""
    import openpyxl

    try:
        _check_archive(file, notes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet = _choose(book.worksheets, wanted, notes)
            sheet.reset_dimensions()
            widest = cells = 0
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(row)
                if number > 2**20 or cells > MAX_VALUES:
                    raise notes.error(
                        f"the sheet is over the limit of {MAX_VALUES:,} cells", number
                    )
                line = "\t".join(map(_text, row)).rstrip("\t")
                widest = max(widest, line.count("\t"))
                text.write(line.encode("utf-8", "replace") + b"\n")
    except DataError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        cause = str(error).strip("\"'.")[:80]
        raise notes.error(f"the workbook is cut off, damaged or no .xlsx ({cause})") from None
    notes.format["sheet"] = sheet.title
    return widest > 0


def _check_archive(file: IO[bytes], notes: Notes) -> None:
    """The sizes can be trusted, because ``zipfile`` unpacks no more than they state."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    packed = file.seek(0, os.SEEK_END)
    if unpacked > MAX_UNPACKED:
        raise notes.error(f"the workbook unpacks to over the limit of {MAX_UNPACKED // 10**9} GB")
    if unpacked > max(MAX_PACKING * packed, 10**7):
        raise notes.error(f"the workbook unpacks to over the limit of {MAX_PACKING} times its size")


def _choose(sheets: list[Any], wanted: Any, notes: Notes) -> Any:
    by_name = {sheet.title: sheet for sheet in sheets}
    if wanted is not None:
        if wanted not in by_name:
            raise DataError(f"{notes.name} has no sheet {wanted!r}. {suggestion(wanted, by_name)}")
        return by_name[wanted]

    def numbers(sheet: Any) -> int:
        sheet.reset_dimensions()
        rows = sheet.iter_rows(max_row=50, values_only=True)
        return sum(any(re.search(r"^[-+]?\d", str(x)) for x in row) for row in rows)

    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return visible[0]
    chosen = max(visible, key=numbers)
    others = ", ".join(repr(sheet.title) for sheet in visible if sheet is not chosen)
    notes.remark(f"the sheet '{chosen.title}' is read; the option sheet chooses among {others}")
    return chosen


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        # Without a decimal mark, so that numbers stored as text may use either.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, timedelta):
        return _text(cell.total_seconds())
    if isinstance(cell, (date, time)):
        return cell.isoformat()
    return re.sub(r"[\t\r\n]", " ", str(cell))
