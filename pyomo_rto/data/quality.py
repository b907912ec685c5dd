"""Historians' quality flags."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pyomo_rto.data.notes import Notes
from pyomo_rto.data.table import Labels
from pyomo_rto.data.tags import plain

_GOOD = ("good", "ok", "true", "valid", "gut", "normal")
_BAD = ("bad", "uncertain", "false", "invalid", "questionable", "error", "fail", "schlecht")
_CODE = re.compile(r"\d{1,10}|-\d{9,10}|0x[\da-f]{1,8}", re.ASCII)
_UA_DOUBT = 2**30  # OPC UA's two top bits mark uncertain and bad
_OPC_GOOD = 192  # classic OPC sets both top bits of the low byte
_AVEVA = {"", "0", "1", "16", "133"}  # good, bad, doubtful, and the good first value of a query


def good_rows(
    columns: Mapping[str, Labels], good: Collection[Any] | None, notes: Notes
) -> np.ndarray:
    """Return the rows that no column of flags, by its header, says anything against.

    A column in a known code outranks one whose code has to be guessed.
    """
    texts = {k: [plain(text).removesuffix(".0") for text in x.texts] for k, x in columns.items()}
    first = next(iter(columns))
    if good is not None:
        given = {plain(flag) for flag in ([good] if isinstance(good, (str, int)) else good)}
        accepted = {k: given for k in columns if given & set(texts[k])} or {first: given}
    else:
        known = {k: _known_code(texts[k], plain(k)) for k in columns}
        accepted = {k: flags for k, flags in known.items() if flags is not None}
        accepted = accepted or {first: _commonest(texts[first], columns[first].codes, first, notes)}
    verdicts = [
        np.array([not text or text in flags for text in texts[k]])[columns[k].codes]
        for k, flags in accepted.items()
    ]
    return np.asarray(np.all(verdicts, axis=0))


def _known_code(texts: list[str], header: str) -> set[str] | None:
    """Return the good flags of a column, or None if they are in no code that is known."""
    codes = {t: int(t, 16 if "x" in t else 10) % 2**32 for t in texts if _CODE.fullmatch(t)}
    if header == "questionable":
        return {"0", "false", "no"}
    if any(text.startswith(_GOOD) for text in texts):
        return {text for text in texts if text.startswith(_GOOD)}
    if any(code >= _UA_DOUBT for code in codes.values()):
        return {text for text, code in codes.items() if code < _UA_DOUBT}
    if set(texts) <= {"", "g", "b", "u"}:
        return {"g"}
    if "192" in texts or (header.startswith("opc") and any(codes.values())):
        return {text for text, code in codes.items() if code & _OPC_GOOD == _OPC_GOOD}
    if header == "confidence":  # Honeywell's, in per cent
        return {"100"}
    if header in ("validity", "good", "isgood"):
        return {"1"}
    if "133" in texts and set(texts) <= _AVEVA:
        return {"0", "133"}
    return None


def _commonest(texts: list[str], codes: np.ndarray, header: str, notes: Notes) -> set[str]:
    """Take the commonest flag for good: 0 is good in OPC UA and PI, but bad in classic OPC."""
    unknown = [bool(text) and not any(word in text for word in _BAD) for text in texts]
    counts = np.bincount(codes, minlength=len(texts)) * np.array(unknown)
    if not counts.any():
        return set()
    flag = texts[int(counts.argmax())]
    if np.count_nonzero(counts) > 1:
        notes.remark(
            f"the commonest flag in '{header}', {flag}, is taken as good; the option "
            "good_quality says otherwise",
            warn=True,
        )
    return {flag}
