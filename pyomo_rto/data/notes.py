"""What a reader guessed and dropped, and its errors."""

from __future__ import annotations

import logging
import sys
import warnings
from typing import Any

from pyomo_rto.errors import DataError, DataWarning, listed

logger = logging.getLogger("pyomo_rto.data")


def warn(text: str) -> None:
    """Report a possible loss: to the log, and as a Python warning, which a plain script shows."""
    logger.warning("%s", text)
    # The warning points at the first line outside this package.
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pyomo_rto."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, DataWarning, stacklevel=level)


class Notes:
    """Collects the report on one file.

    Attributes
    ----------
    format : dict
        How the file was read, mostly under the names of the options that override it.
    remarks : list
        A sentence for each thing that was dropped or assumed.
    corrupt : dict
        The lines that were lost, by cause.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.format: dict[str, Any] = {}
        self.remarks: list[str] = []
        self.corrupt: dict[str, list[int]] = {}
        self._warnings: list[str] = []

    def error(self, cause: str, line: int | None = None) -> DataError:
        """Return an error of one sentence."""
        return DataError(f"{self.name}{f', line {line}' if line else ''}: {cause}.")

    def remark(self, text: str, *, warn: bool = False) -> None:
        """Put something in the report. ``warn`` is for what may be a loss or a wrong guess."""
        if text in self.remarks:
            return
        self.remarks.append(text)
        if warn:
            self._warnings.append(text)

    def withdraw(self, start: str) -> None:
        """Take back the remarks that begin with a text."""
        for texts in (self.remarks, self._warnings):
            texts[:] = [text for text in texts if not text.startswith(start)]

    def drop(self, lines: Any, cause: str) -> None:
        """Record lines that could not be read. ``cause`` is a noun phrase."""
        if len(lines):
            self.corrupt.setdefault(cause, []).extend(map(int, lines))

    def close(self, rows: int) -> dict[str, Any]:
        """Give the warnings and return the report, or raise if most of the file was lost."""
        lost = sorted(line for lines in self.corrupt.values() for line in lines)
        if len(lost) > rows:
            cause, lines = max(self.corrupt.items(), key=lambda item: len(item[1]))
            raise self.error(
                f"{len(lost)} of the {len(lost) + rows} rows are lost to {cause}", lines[0]
            )
        for cause, lines in self.corrupt.items():
            which = f"line {lines[0]} is" if len(lines) == 1 else f"lines {listed(lines)} are"
            self.remark(f"{which} dropped for {cause}", warn=True)
        for text in self._warnings:
            warn(f"{self.name}: {text}.")
        return {**self.format, "dropped_lines": lost[:1000], "remarks": self.remarks}
