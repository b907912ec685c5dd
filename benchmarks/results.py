"""What a benchmark returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Finding:
    """One measured figure.

    Attributes
    ----------
    name, unit
        What was measured, and in what.
    value
        Our figure. It is None if it could not be measured, and ``note`` then says why.
    spread
        The lowest and the highest over the seeds or repeats.
    published
        A paper's figure for the same thing.
    target, met
        What the figure should be, in words such as ">= 25", and whether it is.
    note
        Anything needed to read it rightly.
    reproduced
        False for a published figure or claim that does not reproduce, and ``note`` then says how.
    """

    name: str
    value: float | None
    unit: str = ""
    spread: tuple[float, float] | None = None
    published: float | None = None
    target: str = ""
    met: bool | None = None
    note: str = ""
    reproduced: bool | None = None


@dataclass
class Result:
    """A benchmark's findings, and its plots by name."""

    findings: list[Finding] = field(default_factory=list)
    plots: dict[str, Figure] = field(default_factory=dict)
