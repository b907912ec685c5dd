"""What a reader guessed and dropped, and its errors."""

from __future__ import annotations

import logging
from typing import Any

from pyomo_rto.errors import DataError, listed

logger = logging.getLogger("pyomo_rto.data")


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
        self.remarks.append(text)
        if warn:
            self._warnings.append(text)

    def drop(self, lines: Any, cause: str) -> None:
        """Record lines that could not be read. ``cause`` is a noun phrase."""
        if len(lines):
            self.corrupt.setdefault(cause, []).extend(map(int, lines))

    def close(self, rows: int) -> dict[str, Any]:
        """Log the warnings and return the report, or raise if most of the file was lost."""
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
            logger.warning("%s: %s.", self.name, text)
        return {**self.format, "dropped_lines": lost[:1000], "remarks": self.remarks}
