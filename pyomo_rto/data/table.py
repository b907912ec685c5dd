"""Read a file's rows into columns, a block at a time, with pandas's parser."""

from __future__ import annotations

import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.data.cells import STATES, DecimalMark, kind_of, split_quantity, to_numbers
from pyomo_rto.data.dialect import Dialect, spanned, split
from pyomo_rto.data.limits import MAX_VALUES, too_sparse
from pyomo_rto.data.notes import Notes
from pyomo_rto.data.source import Source
from pyomo_rto.errors import counted, listed

ON, OFF = 1.25e308, -1.25e308
"""Stand for words such as "On" and "False" in a column of numbers."""

_NO_MARK = "\x01"  # until the decimal mark is known, only whole numbers are converted
# Text that deserves a warning, such as 12%, 1,23,4, <= 5 or about 1.5, unlike a code such as E12.
_NEARLY = re.compile(r"(?:\W{0,3}[-+]?\d|\D{1,8}\d+[.,]\d)[\d.,]*\D{0,6}")
_LOOK_BACK = 5000  # rows, in which a long file has a tag's last few readings
_BOOKKEEPING = ("$RT_", '"$RT_')


class Labels(NamedTuple):
    """A column of text, as codes into its distinct ``texts``."""

    codes: np.ndarray
    texts: list[str]


class Table:
    """The rows of a file.

    Attributes
    ----------
    lines : numpy.ndarray
        The line of each row.
    repeated_headers : list
        The lines on which the header comes again.
    labels : dict
        The ``Labels`` of each column that was asked for as text.
    units : dict
        The ``Labels`` of the units in each column of numbers that has them in its cells.
    """

    def __init__(
        self,
        source: Source,
        dialect: Dialect,
        notes: Notes,
        numbers: Sequence[int],
        labels: Sequence[int],
        decimal: str | None,
        thousands: str | None,
    ) -> None:
        self._source, self._dialect, self._notes = source, dialect, notes
        self._numbers: dict[int, list[Any]] = {j: [] for j in numbers}
        self._labels: dict[int, list[Any]] = {j: [] for j in labels}
        self._units: dict[int, list[Any]] = {j: [] for j in numbers if j in dialect.quantities}
        self._mark, self._thousands = DecimalMark(), thousands
        self._words: dict[int, Counter[str]] = defaultdict(Counter)
        self.repeated_headers: list[int] = []
        self._skipped: Counter[str] = Counter()
        self.decimal = decimal or self._guess_mark()
        lines, before, size = [], 0, 0
        for block in source.blocks():
            skip = max(dialect.start - 1 - before, 0)
            before, size = before + len(block), size + sum(map(len, block))
            # Short rows are padded, so a small file with a long header could fill the memory.
            if too_sparse((before - dialect.start) * len(numbers), size):
                raise notes.error(
                    f"the table is over the limit of {MAX_VALUES:,} values, or is large and "
                    "almost empty; export less",
                    before,
                )
            raw, places = self._sift(block[skip:], before - len(block) + skip + 1)
            if places:
                self._parse(raw, places)
                lines.append(np.array(places))
        if not lines:
            notes.close(0)
            raise notes.error("there is no whole row of data", dialect.start)
        self.lines = np.concatenate(lines)
        self.labels = {j: _join(parts) for j, parts in self._labels.items()}
        self.units = {j: _join(parts) for j, parts in self._units.items()}
        self.decimal = notes.format["decimal"] = self.decimal or self._settle_mark()
        for what, count in self._skipped.items():
            notes.remark(f"{what} dropped: {count}")

    def _guess_mark(self) -> str | None:
        if self._thousands in (".", ","):
            return ".,".replace(self._thousands, "")
        for j in self._numbers:
            self._mark.see(self._dialect.columns[j][:60])
        doubtful, separator = self._mark.doubtful, self._dialect.separator
        if self._mark.found is None and all("." in text for text in doubtful):
            plenty = len(doubtful) >= 100 and not self._mark.mixed
            if separator == "," or (plenty and separator != ";"):
                return "."
        return self._mark.found

    def _settle_mark(self) -> str:
        """Decide when no number in the whole file tells."""
        doubtful, separator = self._mark.doubtful, self._dialect.separator
        marks = {"." if "." in text else "," for text in doubtful}
        if not marks or (marks == {"."} and separator != ";"):
            return "."
        if len(marks) > 1 or self._mark.mixed or separator == ",":
            rows = zip(*self._dialect.columns, strict=True)
            row = next((i for i, row in enumerate(rows) if doubtful[0] in row), 0)
            raise self._notes.error(
                f"nothing in the file tells whether {doubtful[0]} has a decimal or a thousands "
                "mark; give decimal='.' or decimal=',' (--decimal)",
                self.lines[min(row, self.lines.size - 1)],
            )
        self._notes.remark(
            f"{doubtful[0]} is taken to have a decimal mark; if that is a thousands mark, give the "
            "option decimal",
            warn=True,
        )
        return marks.pop()

    def _sift(self, lines: list[str], first: int) -> tuple[bytes, list[int]]:
        """Return the whole rows, ready for the parser, and their lines. Most need only a count."""
        dialect = self._dialect
        separator, marks = dialect.separator, len(dialect.names) - 1
        # A line with the right number of separators and no odd start goes to pandas as it is.
        quick = separator not in ("", " ")
        heads = (row[0] for row in dialect.repeats if row[0])
        odd = (*(q + x for x in heads for q in ("", '"')), "#", separator or "#", *_BOOKKEEPING)
        cut = len(lines) - 1 if self._source.unfinished else -1
        if quick and cut < 0 and _all_plain(raw := _encoded(lines), lines, separator, marks, odd):
            return raw, list(range(first, first + len(lines)))
        kept: list[str] = []
        places, resume = [], 0
        for i, line in enumerate(lines):
            if i < resume:
                continue
            if (
                not quick
                or line.count(separator) != marks
                or line.startswith(odd)
                or "\0" in line
                or i == cut
                or ('"' in line and not _quotes_are_plain(line, separator))
            ):
                resume = i + spanned(lines, i, separator)
                fields = split("\n".join(lines[i:resume]), separator, marks + 1)
                if resume > i + 1 and len(fields) != marks + 1:  # stray quotes, not a long field
                    resume, fields = i + 1, split(line, separator, marks + 1)
                if i == cut and any(fields) and self._is_cut(fields, kept[-_LOOK_BACK:]):
                    self._notes.drop([first + i], "being cut off at the end of the file")
                    continue
                if not self._is_row(fields, first + i):
                    continue
                line = self._written((fields + [""] * marks)[: marks + 1])
            kept.append(line)
            places.append(first + i)
        return _encoded(kept), places

    @property
    def _delimiter(self) -> str:
        return self._dialect.separator.strip(" ") or "\t"

    def _written(self, fields: list[str]) -> str:
        line = self._delimiter.join(fields)
        if '"' in line or line.count(self._delimiter) >= len(fields):
            line = self._delimiter.join('"' + text.replace('"', '""') + '"' for text in fields)
        return line

    def _is_cut(self, fields: list[str], before: list[str]) -> bool:
        """Whether a last line without a line break is short of fields, or of its usual digits."""
        if fields[0].startswith(_BOOKKEEPING) or self._dialect.ragged:
            return False
        if len(fields) < len(self._dialect.names):
            return bool(self._dialect.names[len(fields)] or self._dialect.kinds[len(fields)])
        if self._has_lost_digits(fields, before):
            return True
        # If the last eight rows all end with the same number of decimals, this one should too.
        ends = [split(line, self._delimiter)[-1] for line in before[-8:]]
        decimals = {
            len(re.split("[.,]", text + ".")[1]) for text in ends if kind_of(text) == "number"
        }
        if len(ends) < 8 or not all(ends):
            return False
        if not fields[-1] or len(decimals) != 1:
            return not fields[-1]
        return kind_of(fields[-1]) == "number" and len(re.split("[.,]", fields[-1] + ".")[1]) < min(
            decimals
        )

    def _has_lost_digits(self, fields: list[str], before: list[str]) -> bool:
        """Whether the last number is only the beginning of one as large as its tag's others."""
        if not re.fullmatch(r"-?[1-9]\d*", fields[-1]):
            return False
        tags = [j for j in self._labels if self._dialect.kinds[j] == "text"]
        ends: list[str] = []
        for line in reversed(before):
            if len(ends) < 8 and all(fields[j] in line for j in tags):
                row = split(line, self._delimiter)
                if all(row[j] == fields[j] for j in tags):
                    ends.append(row[-1])
        sizes = [abs(x) for x in self.to_numbers(ends) if not np.isnan(x)]
        return len(sizes) >= 3 and 5 * abs(float(fields[-1])) < min(sizes)

    def _is_row(self, fields: list[str], line: int) -> bool:
        dialect, width = self._dialect, len(self._dialect.names)
        filled = [text for text in fields if text]
        if not filled:
            return False
        if fields[0].startswith(_BOOKKEEPING):
            self._skipped["lines of the logger's bookkeeping"] += 1
        elif any(filled == [text for text in row if text] for row in dialect.repeats):
            self._skipped["repeated headers"] += 1
            self.repeated_headers += [line] * (len(fields) == width)
        elif fields[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", fields[0]):
            self._skipped["comment lines"] += 1
        elif any("\0" in text for text in fields):
            self._notes.drop([line], "binary noise")
        elif dialect.header and len(filled) > 1 and fields[0] == dialect.names[0] != "":
            if any(kind_of(text) != "text" for text in filled):
                return len(fields) == width
            raise self._notes.error(
                f"a new header with other columns ({listed(filled[1:], 3)}) starts here; read the "
                "parts as separate files",
                line,
            )
        elif any(fields[width:]):
            self._notes.drop([line], "too many fields")
        elif not dialect.ragged and any(
            dialect.names[len(fields) :] + dialect.kinds[len(fields) :]
        ):
            self._notes.drop([line], "too few fields")
        else:
            return True
        return False

    def _parse(self, raw: bytes, places: list[int]) -> None:
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep=self._delimiter,
            header=None,
            names=range(len(self._dialect.names)),
            index_col=False,
            converters=dict.fromkeys([*self._labels, *self._units], str.strip),
            decimal=self.decimal or _NO_MARK,
            keep_default_na=False,
            na_values=["", "NaN", "nan"],
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            float_precision="round_trip" if self._source.kind == "parquet" else None,
        )
        if len(frame) != len(places):
            raise self._notes.error("the quotes from here on do not pair up", places[0])
        for j, parts in self._labels.items():
            parts.append(pd.factorize(frame[j].to_numpy(object, na_value="")))
        # A column that pandas could not convert is kept as text, until the decimal mark is known.
        plain = [j for j, kind in frame.dtypes.items() if j in self._numbers and kind.kind in "fiu"]
        numbers = dict(
            zip(plain, np.ascontiguousarray(frame[plain].to_numpy(float).T), strict=True)
        )
        for j, parts in self._numbers.items():
            if j in numbers:
                parts.append(numbers[j].copy())
                continue
            codes, texts = pd.factorize(frame[j].to_numpy(object, na_value=""))
            if j in self._units:
                texts, units = np.array(list(map(split_quantity, texts)), object).T
                kinds, units = pd.factorize(units)
                self._units[j].append((kinds[codes], units))
            parts.append(Labels(codes.astype(np.int32), [str(text) for text in texts]))
            if self.decimal is None:
                self._mark.see(parts[-1].texts)
        self.decimal = self.decimal or self._mark.found
        if self.decimal:
            for j, parts in self._numbers.items():
                parts[-1] = self._convert(parts[-1], self._words[j])

    def _convert(self, part: Any, words: Counter[str]) -> np.ndarray:
        if not isinstance(part, Labels):
            return np.asarray(part)
        numbers = np.array(self.to_numbers(part.texts))
        counts = np.bincount(part.codes, minlength=numbers.size)
        for i in np.flatnonzero(np.isnan(numbers)).tolist():
            word = part.texts[i].strip()
            if word.lower() in STATES:
                # Marked by size, until it is known whether the tag has numbers too.
                numbers[i] = ON if STATES[word.lower()] else OFF
            elif word:
                words[word[:40] if len(words) < 100 else next(iter(words))] += int(counts[i])
        return np.asarray(numbers[part.codes])

    def to_numbers(self, texts: Iterable[str]) -> list[float]:
        """Convert cells, with the file's decimal mark."""
        return to_numbers(texts, self.decimal or ".", self._thousands)

    def numbers(self, column: int) -> np.ndarray:
        """Return a column of numbers."""
        parts = self._numbers[column]
        if len(parts) > 1 or isinstance(parts[0], Labels):
            parts[:] = [np.concatenate([self._convert(x, self._words[column]) for x in parts])]
        return np.asarray(parts[0])

    def take(self, column: int) -> np.ndarray:
        """Return a column of numbers, and free it."""
        numbers = self.numbers(column)
        del self._numbers[column]
        return numbers

    def labelled(self, column: int) -> Labels:
        """Return a column as text, even if it was read as numbers."""
        if column not in self.labels:
            codes, numbers = pd.factorize(self.numbers(column), use_na_sentinel=False)
            texts = ["" if np.isnan(x) else f"{x:.15g}" for x in numbers]
            self.labels[column] = Labels(codes, texts)
        return self.labels[column]

    def report_words(self, columns: Iterable[int]) -> None:
        """Remark on the text that stood in place of numbers in these columns."""
        columns = list(columns)
        words = sum((self._words[j] for j in columns), Counter[str]())
        if words:
            # A few words for bad values are usual. Many, or text much like a number, are a loss.
            numeric = [j for j in columns if self._dialect.kinds[j] == "number"] or columns
            many = 2 * sum(self._words[j].total() for j in numeric) > len(numeric) * self.lines.size
            self._notes.remark(
                f"text is NaN in {counted(words.total(), 'cell')}, such as "
                f"{listed((repr(word) for word, _ in words.most_common(5)), 5)}",
                warn=many or any(map(_NEARLY.fullmatch, words)),
            )


def _encoded(lines: list[str]) -> bytes:
    return "\n".join([*lines, ""]).encode("utf-8", "replace")


def _all_plain(
    raw: bytes, lines: list[str], separator: str, marks: int, odd: tuple[str, ...]
) -> bool:
    """Whether no line of a block needs a closer look."""
    if b'"' in raw or b"\0" in raw or any(map(str.startswith, lines, repeat(odd))):
        return False
    others = bytes(set(range(256)) - {ord(separator), 10})
    return raw.translate(None, others) == (separator * marks + "\n").encode() * len(lines)


def _quotes_are_plain(line: str, separator: str) -> bool:
    """Whether each pair of quotes closes a field, and holds no separator."""
    pieces = line.split('"')
    return (
        len(pieces) % 2 == 1
        and separator not in "".join(pieces[1::2])
        and all(piece.startswith(separator) for piece in pieces[2:-1:2])
        and pieces[-1][:1] in ("", separator)
    )


def _join(parts: list[tuple[np.ndarray, np.ndarray]]) -> Labels:
    distinct = np.concatenate([texts for _, texts in parts])
    merged, texts = pd.factorize(distinct)
    starts = np.cumsum([0, *(len(texts) for _, texts in parts)])
    codes = [merged[start + codes] for start, (codes, _) in zip(starts, parts, strict=False)]
    return Labels(np.concatenate(codes), texts.tolist())
