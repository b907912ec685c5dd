"""Choose the integer to branch on, and follow a decision through the tree of terms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_rto.solvers.gdp.programme import Programme


class Branch(NamedTuple):
    """The modes within some bounds on the integers, and a lower bound on their cost.

    ``origin`` says which side of which integer made it, and how far that moved the integer.
    """

    bound: float
    lower: np.ndarray
    upper: np.ndarray
    origin: tuple[int, int, float] | None = None


class Branching:
    """Branches by pseudo-costs, which carry over from one solve to the next."""

    def __init__(self, programme: Programme) -> None:
        structure, place = programme.structure, programme.indicator - programme.n
        choices = structure.choices
        self._members = place[[term for choice in choices for term in choice]]
        self._choice = np.repeat(np.arange(len(choices)), [len(choice) for choice in choices])
        nested = [term for term, parent in enumerate(structure.parents) if parent]
        self._children = place[nested]
        self._parents = place[[structure.parents[term] for term in nested]]
        self._gains, self._counts = np.zeros((2, 2, programme.k))

    def settle(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Turn off, in place, the terms that others exclude. Return whether a mode may be left."""
        members, children, parents = self._members, self._children, self._parents
        while children.size and (raised := lower[children] > lower[parents]).any():
            lower[parents[raised]] = lower[children[raised]]
        taken = np.bincount(self._choice, lower[members])[self._choice] > lower[members]
        upper[members[taken]] = 0.0
        while children.size and (orphans := upper[children] > upper[parents]).any():
            upper[children[orphans]] = upper[parents[orphans]]
        return bool((lower <= upper).all())

    def learn(self, branch: Branch, bound: float) -> None:
        """Record how far a branch raised the bound."""
        if branch.origin is not None and math.isfinite(bound - branch.bound):
            side, j, distance = branch.origin
            self._gains[side, j] += max(bound - branch.bound, 0.0) / distance
            self._counts[side, j] += 1

    def on_fraction(self, branch: Branch, values: np.ndarray) -> list[Branch]:
        """Split between the whole numbers around one of ``values``, the nearer side first."""
        down = values - np.floor(values)
        usual = self._gains.sum() / max(self._counts.sum(), 1.0) or 1.0
        rates = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1.0), usual)
        scores = (np.maximum(rates, 1e-4 * usual) * [down, 1 - down]).prod(axis=0)
        j = int(np.argmax(np.where(np.minimum(down, 1 - down) > 1e-6, scores, -1.0)))
        below, above = self._split(branch, j, math.floor(values[j]))
        below, above = (
            below._replace(origin=(0, j, down[j])),
            above._replace(origin=(1, j, 1 - down[j])),
        )
        return [below, above] if down[j] < 0.5 else [above, below]

    def around(
        self, branch: Branch, mode: np.ndarray, leaks: np.ndarray | float = 0.0
    ) -> list[Branch]:
        """Split off a part without ``mode``, at the worst leak if any. The other comes first."""
        undecided = branch.lower < branch.upper
        if (leaks * undecided).max() > 1e-6:
            return self._split(branch, int(np.argmax(leaks * undecided)), 0)
        if (finite := undecided & np.isfinite(branch.upper - branch.lower)).any():
            undecided = finite
        inside = undecided & (mode > branch.lower)
        j = int(np.argmax(inside if inside.any() else undecided))
        if inside[j]:
            return self._split(branch, j, mode[j] - 1)[::-1]
        return self._split(branch, j, mode[j])

    @staticmethod
    def _split(branch: Branch, j: int, last: float) -> list[Branch]:
        below = Branch(branch.bound, branch.lower.copy(), branch.upper.copy())
        above = Branch(branch.bound, branch.lower.copy(), branch.upper.copy())
        below.upper[j], above.lower[j] = last, last + 1
        return [below, above]
