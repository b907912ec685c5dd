"""How a batch is cut up, and the layout of its decisions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.batch.statement import FINAL_TIME, Statement
from pyomo_rto.errors import ModelError, whole

SCHEMES = {"radau": "LAGRANGE-RADAU", "legendre": "LAGRANGE-LEGENDRE"}
MOST_ELEMENTS = 5000


@dataclass(frozen=True)
class Mesh:
    """The finite elements in each interval, and the collocation points in each of those."""

    elements: tuple[int, ...]
    points: int
    scheme: str

    @classmethod
    def checked(cls, intervals: Any, elements: Any, points: Any, scheme: Any) -> Mesh:
        """Make a mesh from a user's options."""
        intervals = whole("intervals", intervals, 1, MOST_ELEMENTS)
        counts = list(elements) if isinstance(elements, Iterable) else [elements] * intervals
        counts = [whole("elements", count, 1, MOST_ELEMENTS) for count in counts]
        if len(counts) != intervals:
            raise ModelError(f"elements has {len(counts)} numbers for {intervals} intervals.")
        if sum(counts) > MOST_ELEMENTS:
            raise ModelError(f"A mesh may have {MOST_ELEMENTS} elements in all, not {sum(counts)}.")
        name = str(scheme).lower().removeprefix("lagrange-")
        if name not in SCHEMES:
            raise ModelError(f"scheme must be 'radau' or 'legendre', not {scheme!r}.")
        return cls(tuple(counts), whole("points", points, 1, 10), name)

    @property
    def intervals(self) -> int:
        """The number of intervals."""
        return len(self.elements)


class Site(NamedTuple):
    """A limit at one point. ``kind`` is "point", "switch", "end" or "step"."""

    name: str
    kind: str
    point: float
    interval: int
    sign: int
    size: float
    excess: Any

    @property
    def key(self) -> tuple[str, str, float]:
        """Its index in the block's ``limit`` and ``back_off``."""
        return self.name, self.kind, self.point


class Decisions:
    """The vector of a recipe: the scalar inputs, the others interval by interval, the final time.

    Attributes
    ----------
    keys : list
        The tag of each entry, and its interval from 1, or None.
    last_task : numpy.ndarray
        The last task that can change each entry. Task ``i`` ends interval ``i``.
    """

    def __init__(self, statement: Statement, intervals: int) -> None:
        self._statement, self.intervals = statement, intervals
        self.keys: list[tuple[str, int | None]] = [(name, None) for name in statement.scalars]
        self.keys += [(name, k + 1) for k in range(intervals) for name in statement.profiles]
        last = [(k or 1) - 1 for _, k in self.keys]
        if statement.free_time:
            self.keys.append((FINAL_TIME, None))
            last.append(intervals - 1)
        self.last_task = np.array(last, int)
        self.labels = [name if k is None else f"{name}[{k}]" for name, k in self.keys]
        self.lower, self.upper = (
            np.array([statement.bounds[name][side] for name, _ in self.keys], float)
            for side in (0, 1)
        )

    def vector(self, values: Mapping[str, Any]) -> np.ndarray:
        """Lay out a number, or one for each interval, by tag. Other tags give NaN."""
        found = [(values.get(name, np.nan), k) for name, k in self.keys]
        return np.array([x[k - 1] if k and np.ndim(x) else x for x, k in found], float)

    def places(self, interval: int) -> dict[str, int]:
        """Return the entries that hold the inputs during an interval, by tag."""
        s = self._statement
        start = len(s.scalars) + (interval - 1) * len(s.profiles)
        places = {name: i for i, name in enumerate(s.scalars)}
        places |= {name: start + i for i, name in enumerate(s.profiles)}
        return {name: places[name] for name in s.inputs}

    def during(self, recipe: np.ndarray, interval: int) -> dict[str, float]:
        """Return the inputs during an interval, by tag."""
        return {name: float(recipe[i]) for name, i in self.places(interval).items()}

    def times(self, recipe: np.ndarray, past: Any = ()) -> np.ndarray:
        """Return the start and the intervals' ends. Those after ``past`` share the time left."""
        s = self._statement
        start, end = (0.0, recipe[-1]) if s.free_time else (s.first, s.first + s.span)
        known = [start, *past]
        return np.append(known[:-1], np.linspace(known[-1], end, self.intervals + 2 - len(known)))
