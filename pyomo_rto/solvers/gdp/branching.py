"""Choose the integer to branch on, and follow a decision through the tree of terms."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.solvers.gdp.programme import Programme

HOLDS = 1e-6
"""A row holds if it is missed by less than this share of its size."""


class Branch(NamedTuple):
    """The modes within some bounds on the integers, and a lower bound on their cost.

    ``origin`` says which side of which integer made it, and how far that moved the integer.
    """

    bound: float
    lower: np.ndarray
    upper: np.ndarray
    origin: tuple[int, int, float] | None = None

    @classmethod
    def of(cls, mode: np.ndarray) -> Branch:
        """The branch that holds just one mode."""
        return cls(-math.inf, mode.copy(), mode.copy())


class Branching:
    """Branches by pseudo-costs, which carry over from one solve to the next."""

    def __init__(self, programme: Programme) -> None:
        structure, place = programme.structure, programme.indicator - programme.n
        choices = structure.choices
        self._terms = np.array([term for choice in choices for term in choice], dtype=np.intp)
        self._members = place[self._terms]
        self._row_term, self._term_count = programme.row_term, len(structure.parents)
        self._choice = np.repeat(np.arange(len(choices)), [len(choice) for choice in choices])
        self._first = np.searchsorted(self._choice, np.arange(len(choices)))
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

    def nearest(self, branch: Branch, misses: np.ndarray, values: np.ndarray) -> tuple[Any, Any]:
        """Round ``values`` to the terms that a point comes nearest to, given the rows' ``misses``.

        Returns the mode, and for each integer whether the point misses every term of its choice.
        """
        members, worst = self._members, np.zeros(self._term_count)
        np.maximum.at(worst, self._row_term, misses)
        worst = np.where(branch.upper[members] > 0, worst[self._terms], np.inf)
        worst[worst < HOLDS] = 0.0
        # Within each choice, the term that is missed least comes first, and then the fuller.
        best = np.lexsort((-values[members], worst, self._choice))[self._first]
        mode, broken = np.round(values) + 0.0, np.zeros(values.size, dtype=bool)
        mode[members] = 0.0
        mode[members[best]] = 1.0
        broken[members] = worst[best][self._choice] > 0
        while (orphans := mode[self._children] > mode[self._parents]).any():
            mode[self._children[orphans]] = 0.0
        return np.clip(mode, branch.lower, branch.upper), broken

    def learn(self, branch: Branch, bound: float) -> None:
        """Record how far a branch raised the bound."""
        if branch.origin is not None and math.isfinite(bound - branch.bound):
            side, j, distance = branch.origin
            self._gains[side, j] += max(bound - branch.bound, 0.0) / distance
            self._counts[side, j] += 1

    def on_fraction(self, branch: Branch, values: np.ndarray, broken: Any = False) -> list[Branch]:
        """Split between the whole numbers around one of ``values``, the nearer side first.

        An integer of a ``broken`` choice comes first. Another could be rounded at no cost.
        """
        down = values - np.floor(values)
        usual = self._gains.sum() / max(self._counts.sum(), 1.0) or 1.0
        rates = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1.0), usual)
        scores = (np.maximum(rates, 1e-4 * usual) * [down, 1 - down]).prod(axis=0)
        split = np.minimum(down, 1 - down) > 1e-6
        if (urgent := split & broken).any():
            split = urgent
        j = int(np.argmax(np.where(split, scores, -1.0)))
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
