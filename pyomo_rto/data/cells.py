"""What a cell holds, and numbers as people and programs write them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import cache, lru_cache

from pyomo_rto.data.stamps import stamp_kind

TIMES = ("stamp", "date", "clock")
_SPACES = " \u00a0\u202f\u2009'\u2019"
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_SIGN = "(?:[-+\u2212] *)?"  # loggers pad between the sign and the digits
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789+-.,"}  # as typed in East Asia
STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "wahr": 1.0, "falsch": 0.0}
_UNIT = re.compile(
    r"[%‰€$£]|[°º] ?[cfk]?|deg ?[cfk]?|[^\W\d]{1,6}[23²³]?/[^\W\d]{1,8}[23²³]?"
    r"|%\w{1,4}|(?:wt|mol|vol)%"
    r"|[kmgµμuhc]?(?:pa[ag]?|w|wh|j|v|va|var|a|g|l|m|n|nm|s|hz|mol)|m?bar[ag]?|psi[ag]?|atm|[cfkht]"
    r"|ph|pp[mb]|rpm|gpm|min|tph|mm(?:hg|h2o)?|inh2o|n?m3h|sec|m[23²³]|lbs?|ntu|db|lx",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"([€$£]?)([-+\u2212]?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)(\s?)(.{0,15})"
)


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


def is_unit(text: str) -> bool:
    """Whether a text is one of the usual units of a plant."""
    return bool(_UNIT.fullmatch(text))


def split_quantity(text: str) -> tuple[str, str]:
    """Split ``"70.5 °C"`` into its number and its units. Any other cell has no units."""
    match = _QUANTITY.fullmatch(text) if len(text) < 60 else None
    if match is None or bool(match[1]) == bool(match[4]):
        return text, ""
    currency, number, space, units = match.groups()
    if number.isdigit() and not space and len(units) == 1 and units.isalpha():
        return text, ""  # a name, such as that of pump 2A
    return (number, currency or units) if is_unit(currency or units) else (text, "")


@lru_cache(maxsize=4096)
def kind_of(text: str) -> str:
    """Return "number", one of ``TIMES``, "text", or "" for an empty cell."""
    if not text:
        return ""
    return "number" if is_number(text) else stamp_kind(text) or "text"


def to_numbers(texts: Iterable[str], decimal: str, thousands: str | None) -> list[float]:
    """Convert cells that are numbers from end to end. All others give NaN."""
    match = _pattern(decimal, thousands).fullmatch
    table: dict[str, str | None] = dict.fromkeys(_SPACES + ",." + (thousands or ""))
    table |= {decimal: ".", "\u2212": "-", "d": "e", "D": "e"}
    plain = str.maketrans(table)
    cells = (t if t.isascii() else t.translate(_FULL_WIDTH) for t in map(str.strip, texts))
    return [float(t.translate(plain)) if match(t) else math.nan for t in cells]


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
