"""Historians' quality flags."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from pyomo_rto.data.notes import Notes
from pyomo_rto.data.table import Labels
from pyomo_rto.data.tags import plain

_GOOD = ("good", "ok", "true", "valid", "gut", "normal")
_BAD = ("bad", "uncertain", "false", "invalid", "questionable", "error", "fail", "schlecht")
_CODE = re.compile(r"\d{1,10}|-\d{9,10}|0x[\da-f]{1,8}", re.ASCII)
_UA_DOUBT = 2**30  # OPC UA's two top bits mark uncertain and bad


def good_flags(
    flags: Labels, header: str, good: Collection[Any] | None, notes: Notes
) -> np.ndarray:
    """Return which rows are of good quality. An empty flag says nothing against a value."""
    texts = [plain(text).removesuffix(".0") for text in flags.texts]
    codes = {t: int(t, 16 if "x" in t else 10) % 2**32 for t in texts if _CODE.fullmatch(t)}
    if good is not None:
        accepted = {plain(flag) for flag in ([good] if isinstance(good, (str, int)) else good)}
    elif plain(header) == "questionable":
        accepted = {"0", "false", "no"}
    elif any(text.startswith(_GOOD) for text in texts):
        accepted = {text for text in texts if text.startswith(_GOOD)}
    elif any(code >= _UA_DOUBT for code in codes.values()):
        accepted = {text for text, code in codes.items() if code < _UA_DOUBT}
    elif set(texts) <= {"", "g", "b", "u"}:
        accepted = {"g"}
    elif "192" in texts:  # OPC's two top bits
        accepted = {text for text in texts if text.isdigit() and int(text) & 192 == 192}
    elif plain(header) in ("validity", "good", "isgood"):
        accepted = {"1"}
    else:  # 0 is good in OPC UA and PI, but bad in classic OPC
        unknown = [bool(text) and not any(word in text for word in _BAD) for text in texts]
        counts = np.bincount(flags.codes) * np.array(unknown)
        accepted = {texts[int(counts.argmax())]} if counts.any() else set()
        if np.count_nonzero(counts) > 1:
            notes.remark(
                f"the commonest flag in '{header}', {min(accepted)}, is taken as good; the option "
                "good_quality says otherwise",
                warn=True,
            )
    return np.asarray(np.array([not text or text in accepted for text in texts])[flags.codes])
