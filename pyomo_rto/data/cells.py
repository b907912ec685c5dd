"""Numbers as people and programs write them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import cache

_SPACES = " \u00a0\u202f\u2009'\u2019"
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_SIGN = "[-+\u2212]?"
STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "wahr": 1.0, "falsch": 0.0}


@cache
def _pattern(decimal: str, thousands: str | None = None) -> re.Pattern[str]:
    marks = _SPACES + ",.".replace(decimal, "") if thousands is None else thousands
    point, mark = re.escape(decimal), f"[{re.escape(marks)}]"
    # Groups of three, or the Indian groups of two before the last.
    grouped = rf"|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}" if marks else ""
    whole = rf"(?:\d+{grouped})"
    return re.compile(rf"{_SIGN}(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}", re.ASCII)


def is_number(text: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_pattern(".").fullmatch(text) or _pattern(",").fullmatch(text))


def to_numbers(texts: Iterable[str], decimal: str, thousands: str | None) -> list[float]:
    """Convert cells that are numbers from end to end. All others give NaN."""
    match = _pattern(decimal, thousands).fullmatch
    table: dict[str, str | None] = dict.fromkeys(_SPACES + ",." + (thousands or ""))
    table |= {decimal: ".", "\u2212": "-", "d": "e", "D": "e"}
    plain = str.maketrans(table)
    return [float(t.translate(plain)) if match(t) else math.nan for t in map(str.strip, texts)]


class DecimalMark:
    """Weighs the evidence for a decimal point against a decimal comma.

    Attributes
    ----------
    doubtful : list
        Some cells, such as ``1,234``, that are different numbers under the two.
    mixed : bool
        Whether a column has both those and whole numbers, as it would if it crossed 1000.
    """

    def __init__(self) -> None:
        self._votes: Counter[str] = Counter()
        self.doubtful: list[str] = []
        self.mixed = False

    def see(self, column: Iterable[str]) -> None:
        """Take note of a column's cells."""
        point, comma = _pattern(".").fullmatch, _pattern(",").fullmatch
        whole = doubt = False
        for text in map(str.strip, column):
            as_point, as_comma = point(text), comma(text)
            if bool(as_point) != bool(as_comma):
                self._votes["." if as_point else ","] += 1
            elif as_point and ("." in text or "," in text):
                doubt = True
                if len(self.doubtful) < 100:
                    self.doubtful.append(text)
            elif as_point:
                whole = True
        self.mixed |= whole and doubt

    @property
    def found(self) -> str | None:
        """The mark that most of the telling cells use, or None if there is none."""
        return max(".,", key=self._votes.__getitem__) if self._votes else None
