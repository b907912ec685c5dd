"""Linear bounds on the atoms: tangents on the convex side, and chords on the other."""

from __future__ import annotations

import numpy as np

from pyomo_rto.solvers.gdp.atoms import finite_box
from pyomo_rto.solvers.gdp.hull import Hull, Rows
from pyomo_rto.solvers.gdp.programme import Numbers

_LARGEST = 1e9  # a cut with a larger number in it would do the simplex method more harm than good
_NEWTON_STEPS = 6  # far from a parabola's level set, each halves the distance


class Cuts:
    """Makes the cuts that are valid for one solve's numbers and bounds.

    Inside a term a cut is multiplied by the term's binary, which makes it a tangent of the
    perspective function, and so of the convex hull.

    Attributes
    ----------
    under, over : numpy.ndarray
        Whether the model would gain from too low a value of each atom, or from too high a one.
    tangible : numpy.ndarray
        Whether the atom's tangents bound it on such a side.
    loose : numpy.ndarray
        Whether there is such a side on which they do not. The model is convex if none is loose.
    box : tuple of numpy.ndarray
        The bounds of the arguments.
    """

    def __init__(self, hull: Hull, numbers: Numbers, low: np.ndarray, high: np.ndarray) -> None:
        self._hull, p = hull, hull.programme
        self._atoms = atoms = p.atoms
        self._term, self._columns = p.atom_term, p.size + np.arange(atoms.count)
        capped, floored = (numbers.row_upper < np.inf), (numbers.row_lower > -np.inf)
        capped[-1] = True
        capped, floored = capped[p.rows], floored[p.rows]
        plus, minus, width = numbers.entries > 0, numbers.entries < 0, p.size + atoms.count
        self.under = np.bincount(p.columns, plus & capped | minus & floored, width)[p.size :] > 0
        self.over = np.bincount(p.columns, minus & capped | plus & floored, width)[p.size :] > 0
        self._low, self._high = self.box = low[hull.arguments], high[hull.arguments]
        atoms.analyse(self._low, self._high, self.under | self.over)
        below, above = self.under & atoms.convex, self.over & atoms.concave
        self.tangible, self._sign = below | above, 1 * below - above
        self.loose = (self.under & ~below) | (self.over & ~above)
        small = self.loose & (atoms.sizes <= 2) & ~atoms.assumed
        self._above = small & self.over & (atoms.convex | atoms.bilinear)
        self._below = small & self.under & (atoms.concave | atoms.bilinear)
        self.assumed = bool((atoms.assumed & self.tangible).any())
        self._near = np.nan_to_num(numbers.start[p.arguments])
        self._span = finite_box(self._low, self._high, self._near, 1.0)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The atoms' bounds, on the sides that matter."""
        atoms = self._atoms
        return (
            np.where(self.under & (abs(atoms.low) < _LARGEST), atoms.low, -np.inf),
            np.where(self.over & (abs(atoms.high) < _LARGEST), atoms.high, np.inf),
        )

    def narrow(self, low: np.ndarray, high: np.ndarray) -> None:
        """Bound the argument of each atom in one variable by the atom's own bounds, in place.

        Newton's method approaches the edge of a convex function's level set from outside, so each
        of its steps is a valid bound.
        """
        atoms, places = self._atoms, self._hull.arguments
        chosen = (self.tangible & (atoms.sizes == 1) & ~atoms.assumed)[atoms.owner]
        level = np.where(self._sign > 0, high[self._columns], low[self._columns])
        for inward, ends, keep in ((1, low, np.maximum), (-1, high, np.minimum)):
            at = ends[places]
            for _ in range(_NEWTON_STEPS):
                values, slopes = atoms.evaluate(at)
                excess = (values - level)[atoms.owner]
                step = -excess / slopes
                outside = chosen & (self._sign[atoms.owner] * excess > 0) & (inward * step > 0)
                at = np.clip(np.where(outside & np.isfinite(step), at + step, at), *self.box)
            keep.at(ends, places, at)

    def initial(self, points: list[np.ndarray], count: int) -> list[Rows]:
        """Chords, ``count`` tangents across the box, and tangents at some given arguments."""
        start, end = self._span
        points = [start + k / (count - 1) * (end - start) for k in range(count)] + points
        rows = [self.tangents(points, self.tangible)] if self.tangible.any() else []
        return rows + self.chords(self._low, self._high, self.loose)

    def distant(self) -> Rows | None:
        """Tangents far out, for atoms whose arguments lack a bound."""
        endless = self.tangible & ~np.isfinite(self._atoms.total(self._high - self._low))
        if not endless.any():
            return None
        rng, points = np.random.default_rng(0), []
        for reach in (10.0, 1e2, 1e3, 1e4):
            start, end = finite_box(self._low, self._high, self._near, reach)
            points += [start, end, *np.where(rng.random((4, start.size)) < 0.5, start, end)]
        return self.tangents(points, endless)

    def _rows(
        self,
        values: np.ndarray,
        slopes: np.ndarray,
        at: np.ndarray,
        sign: np.ndarray,
        keep: np.ndarray,
    ) -> Rows:
        """Planes through points of the atoms. Each array has a row for each set of planes."""
        count, sets = self._atoms.count, len(values)
        owner = (self._atoms.owner + count * np.arange(sets)[:, None]).ravel()
        slopes, total = slopes.ravel(), count * sets
        offset = np.bincount(owner, slopes * at.ravel(), total) - values.ravel()
        sound = abs(offset) + np.bincount(owner, abs(slopes), total) < _LARGEST
        return Rows(
            np.concatenate([np.arange(total), owner]),
            np.concatenate([self._columns] * sets + [self._hull.arguments] * sets),
            np.concatenate([np.ones(total), -slopes]),
            np.concatenate([self._term] * sets),
            offset,
            sign.ravel(),
            keep.ravel() & sound,
        )

    def _linearise(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evaluate inside the box, and step off an edge where the slope is infinite."""
        atoms = self._atoms
        at = np.minimum(np.maximum(point, self._low), self._high)
        values, slopes = atoms.evaluate(at)
        if not np.isfinite(values.sum() + slopes.sum()):
            edge = ~np.isfinite(values + atoms.total(slopes))[atoms.owner]
            at = np.where(edge, at + 1e-6 * (sum(self._span) / 2 - at), at)
            values, slopes = atoms.evaluate(at)
        return values, slopes, at

    def tangents(self, points: list[np.ndarray], chosen: np.ndarray) -> Rows:
        """The chosen atoms' tangents at each of some values of the arguments."""
        values, slopes, at = map(np.array, zip(*map(self._linearise, points), strict=True))
        sign, keep = np.array([self._sign] * len(at)), np.array([chosen & self.tangible] * len(at))
        return self._rows(values, slopes, at, sign, keep)

    def linearised(self, point: np.ndarray, chosen: np.ndarray) -> Rows:
        """Equations that replace the chosen loose atoms by their tangents. They are not valid."""
        values, slopes, at = (a[None] for a in self._linearise(point))
        return self._rows(values, slopes, at, 0 * self._sign, chosen & self.loose)

    def violated(self, solution: np.ndarray, weights: np.ndarray, tolerance: float) -> Rows | None:
        """The tangents that cut off a solution, in which the terms' binaries are ``weights``."""
        y = weights[self._term]
        scale = np.maximum(y, 1e-6)
        values, slopes, at = self._linearise(
            solution[self._hull.arguments] / scale[self._atoms.owner]
        )
        error = y * values - solution[self._columns]
        excess = np.where(self._sign, self._sign * error, abs(error))
        chosen = self.tangible & (y > 1e-6) & (excess > tolerance * abs(values) + 1e-7)
        if not chosen.any():
            return None
        rows = self._rows(values[None], slopes[None], at[None], self._sign, chosen)
        return rows if rows.keep.any() else None

    def sagging(self, solution: np.ndarray) -> np.ndarray:
        """Whether a solution with whole binaries misses each atom on the side of its chords."""
        values = self._linearise(solution[self._hull.arguments])[0]
        error, margin = solution[self._columns] - values, 1e-6 * (1 + abs(values))
        return (self._above & (error > margin)) | (self._below & (error < -margin))

    def chords(self, low: np.ndarray, high: np.ndarray, chosen: np.ndarray) -> list[Rows]:
        """Planes through the corners of a box of the arguments, for the chosen atoms.

        A function that is convex in each variable lies below its bilinear interpolant, and two
        of the interpolant's four corner planes lie above that. These are McCormick's bounds.
        """
        atoms = self._atoms
        chosen = chosen & np.isfinite(atoms.total(high - low))
        above, below = chosen & self._above, chosen & self._below
        if not (above.any() or below.any()):
            return []
        second = np.arange(atoms.owner.size) != atoms.first[atoms.owner]
        raised = np.array([np.zeros_like(second), ~second, second, np.ones_like(second)])
        at = np.where(raised, high, low)
        values = np.array([atoms.evaluate(corner)[0] for corner in at])
        corners = np.arange(4)[:, None]
        across = values[corners ^ (1 + second), atoms.owner] - values[corners, atoms.owner]
        width = high - low
        slopes = np.where(width > 0, np.where(raised, -across, across) / width, 0.0)
        twist = values[0] + values[3] - values[1] - values[2]
        side = np.where(twist >= 0, 1, -1) * np.array([[1], [-1], [-1], [1]])
        keep = np.where(side > 0, below, above) & np.isfinite(twist)
        keep[2:] &= atoms.sizes == 2
        return [self._rows(values, slopes, at, side, keep)]
