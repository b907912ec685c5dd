"""Branch and bound for the level at which two confidence regions meet.

Each input is on its lower bound, free, or on its upper bound. A full choice is a face, and on a
face the problem is convex. In an undecided input the multipliers may have either sign, which
relaxes the problem. The unknowns are the common point ``x`` and each region's multipliers, and
region ``j`` reaches ``x`` at the radius ``|inv(L_j) (x + inv(H_j) mu_j - m_j)|``.

The larger of the two radii is minimised through weighted sums of their squares. The pairs of
radii that can be had form a convex set, so each weighted solution gives a line that supports it,
and where that line crosses the diagonal is a lower bound.
"""

from __future__ import annotations

import heapq
import itertools
import math
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_rto.analysis.least_squares import bounded

if TYPE_CHECKING:
    from pyomo_rto.analysis.optimum import UncertainOptimum

GAP = 1e-8
"""The search ends when its bounds on ``c`` differ by this share of ``1 + c``."""

_LOWER, _FREE, _UPPER = -1, 0, 1
_LOPSIDED = 22.0  # the largest logarithm of the ratio of the weights
_QUEUE = 100_000  # beyond this many open nodes the search goes depth first, to bound its memory


class _Node(NamedTuple):
    bound: float
    order: int
    lower: np.ndarray
    upper: np.ndarray
    point: np.ndarray
    free: np.ndarray
    odds: float
    branch: int


class OverlapSearch:
    """The search for one pair of regions.

    Attributes
    ----------
    lower_bound, upper_bound : float
        On ``c``, after ``run``.
    """

    def __init__(
        self, a: UncertainOptimum, b: UncertainOptimum, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        n = self._n = a.center.size
        self._regions, self._box = (a, b), (lower, upper)
        self._peaks = [region.nearest(region.center, lower, upper) for region in (a, b)]
        self._origin = (self._peaks[0] + self._peaks[1]) / 2
        matrix = np.zeros((2 * n, 3 * n))
        for j, region in enumerate((a, b)):
            rows = slice(j * n, (j + 1) * n)
            matrix[rows, :n] = region.whitening
            matrix[rows, (j + 1) * n : (j + 2) * n] = region.whitening @ region.compliance
        self._norms = np.linalg.norm(matrix, axis=0)
        self._matrix = matrix / self._norms
        self._goal = np.concatenate([r.whitening @ (r.center - self._origin) for r in (a, b)])
        self._low, self._high = ((side - self._origin) * self._norms[:n] for side in self._box)
        self._order = itertools.count()
        self._best = np.zeros(n)
        self._enough = self._aside = self.upper_bound = math.inf
        self.lower_bound = 0.0

    @property
    def point(self) -> np.ndarray:
        """The inputs at which both regions reach ``upper_bound``."""
        return np.clip(self._origin + self._best / self._norms[: self._n], *self._box)

    def run(self, threshold: float | None, deadline: float) -> None:
        """Close the gap, unless a bound passes ``threshold`` or the clock ``deadline`` first."""
        if np.array_equal(self._peaks[0], self._peaks[1]):
            self.upper_bound = 0.0
            return
        n, (lower, upper) = self._n, self._box
        settled = -1.0
        if threshold is not None:
            settled, self._enough = threshold, math.nextafter(threshold, math.inf)
        pulls = np.where([lower > -np.inf, upper < np.inf], [[-np.inf], [np.inf]], 0.0)
        low = np.concatenate([self._low, pulls[0], pulls[0]])
        high = np.concatenate([self._high, pulls[1], pulls[1]])
        root = _Node(0.0, 0, low, high, np.zeros(3 * n), np.arange(3 * n) >= n, 0.0, -1)

        sides = [(peak == upper).astype(int) - (peak == lower) for peak in self._peaks]
        shared = np.where(sides[0] == sides[1], sides[0], _FREE)
        for face in dict.fromkeys(tuple(face.tolist()) for face in (shared, *sides)):
            self._child(root._replace(free=np.arange(3 * n) < n), dict(enumerate(face)))
            if self.upper_bound <= settled:
                return
        self._aside = math.inf
        floor = self._separation()
        queue: list[_Node] = []
        stack = self._child(root._replace(bound=floor), {})
        while (stack or queue) and self.upper_bound > settled and time.perf_counter() < deadline:
            node = stack.pop() if stack else heapq.heappop(queue)
            if self._closed(node.bound):
                continue
            i = node.branch
            choices = [_FREE] + [_LOWER] * bool(pulls[0, i]) + [_UPPER] * bool(pulls[1, i])
            children = [child for side in choices for child in self._child(node, {i: side})]
            stack += sorted(children, reverse=True)
            while len(stack) > bool(children) and len(queue) < _QUEUE:
                heapq.heappush(queue, stack.pop(0))
        open_bounds = (node.bound for node in stack + queue)
        self.lower_bound = min(self.upper_bound, self._aside, *open_bounds)

    def _separation(self) -> float:
        """A lower bound from ellipsoids that hold the regions: no projection stretches."""
        shapes = [region.stretch**2 * region.compliance for region in self._regions]
        apart, scale = self._peaks[0] - self._peaks[1], self._norms[: self._n]
        normal = scale * np.linalg.solve(sum(shapes) * np.outer(scale, scale), apart * scale)
        reach = sum(math.sqrt(normal @ shape @ normal) for shape in shapes)
        return float(normal @ apart / reach) ** 2

    def _closed(self, bound: float) -> bool:
        """Whether a node with this bound needs no more work. Its bound is then kept."""
        gap = 0.1 * GAP * (1 + bound)
        if bound + gap >= self.upper_bound or bound >= self._enough:
            self._aside = min(self._aside, bound)
            return True
        return False

    def _child(self, node: _Node, marks: dict[int, int]) -> list[_Node]:
        """Solve a node with more inputs decided. Return it if it has to be branched on."""
        n, lower, upper = self._n, node.lower.copy(), node.upper.copy()
        for i, side in marks.items():
            if self._low[i] == self._high[i]:
                continue
            if side != _LOWER:
                lower[n + i] = lower[2 * n + i] = 0.0
            if side != _UPPER:
                upper[n + i] = upper[2 * n + i] = 0.0
            if side != _FREE:
                lower[i] = upper[i] = self._low[i] if side == _LOWER else self._high[i]
        bound, v, free, odds = node.bound, node.point, node.free, node.odds
        balance = _Balance()
        weights = np.empty(2 * n)
        for _ in range(100):
            weights[:n], weights[n:] = math.exp(odds / 4), math.exp(-odds / 4)
            v, free = bounded(
                self._matrix * weights[:, None], self._goal * weights, lower, upper, v, free
            )
            z = self._matrix @ v - self._goal
            first, second = math.sqrt(z[:n] @ z[:n]), math.sqrt(z[n:] @ z[n:])
            pull, larger = math.exp(odds) * first, max(first, second) ** 2
            if larger > 0:
                bound = max(bound, ((pull * first + second**2) / (pull + second)) ** 2)
            branch = self._worst(v)
            if branch < 0 and larger < self.upper_bound:
                self.upper_bound, self._best = larger, v[:n].copy()
            if self._closed(bound) and self.upper_bound < math.inf:
                return []
            following = balance.after(odds, first, second)
            if branch >= 0:
                return [_Node(bound, next(self._order), lower, upper, v, free, odds, branch)]
            if following == odds:
                break
            odds = following
        self._aside = min(self._aside, bound)
        return []

    def _worst(self, v: np.ndarray) -> int:
        """The input that is furthest from complementarity, or -1 if all of them meet it."""
        n = self._n
        x, pulls = v[:n], v[n:].reshape(2, n)
        room = np.where(pulls > 0, self._high - x, x - self._low)
        misses = np.minimum(abs(pulls), np.where(room > 0, np.inf, 0.0)).sum(axis=0)
        worst = int(misses.argmax())
        return worst if misses[worst] > 0 else -1


class _Balance:
    """Seeks the logarithm of the ratio of the weights at which the two radii are equal."""

    def __init__(self) -> None:
        self._low, self._high = -math.inf, math.inf
        self._last: tuple[float, float] | None = None

    def after(self, odds: float, first: float, second: float) -> float:
        """Return the next value to try: a secant step, kept inside what is known."""
        miss = math.log(max(first, 1e-150) / max(second, 1e-150))
        if miss > 0:
            self._low = odds
        else:
            self._high = odds
        step = miss
        if self._last is not None:
            moved, fell = odds - self._last[0], self._last[1] - miss
            step = miss * moved / fell if moved * fell > 0 else math.copysign(4.0, miss)
            if abs(miss) > 0.5 * abs(self._last[1]) and self._high - self._low < math.inf:
                step = (self._low + self._high) / 2 - odds
        self._last = odds, miss
        following = odds + min(max(step, -4.0), 4.0)
        if step and not self._low < following < self._high:
            following = (self._low + self._high) / 2 if self._high - self._low < math.inf else odds
        return min(max(following, -_LOPSIDED), _LOPSIDED)
