"""Historians' quality flags."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from pyomo_rto.data.notes import Notes
from pyomo_rto.data.table import Labels
from pyomo_rto.data.tags import plain

_GOOD = ("good", "ok", "true", "valid", "gut", "normal")
_BAD = ("bad", "uncertain", "false", "invalid", "questionable", "error", "fail", "schlecht")


def good_flags(
    flags: Labels, header: str, good: Collection[Any] | None, notes: Notes
) -> np.ndarray:
    """Return which rows are of good quality. An empty flag says nothing against a value."""
    texts = [plain(text).removesuffix(".0") for text in flags.texts]
    if good is not None:
        accepted = {plain(flag) for flag in ([good] if isinstance(good, (str, int)) else good)}
    elif any(text.startswith(_GOOD + _BAD) for text in texts):
        accepted = {text for text in texts if text.startswith(_GOOD)}
    elif "192" in texts:  # OPC's two top bits
        accepted = {text for text in texts if text.isdigit() and int(text) & 192 == 192}
    elif plain(header) in ("validity", "good", "isgood"):
        accepted = {"1"}
    else:  # 0 is good in OPC UA and PI, but bad in classic OPC
        counts = np.bincount(flags.codes) * np.array([bool(text) for text in texts])
        accepted = {texts[int(counts.argmax())]}
        if np.count_nonzero(counts) > 1:
            notes.remark(
                f"the commonest flag in '{header}', {min(accepted)}, is taken as good; the option "
                "good_quality says otherwise",
                warn=True,
            )
    return np.asarray(np.array([not text or text in accepted for text in texts])[flags.codes])
