"""What a fit determines, how well, and what it leaves to test: all to first order.

Several data sets are coupled only through the parameters that they share. So each set is reduced
alone, to a ``Part``, and the cost grows linearly with their number.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_rto.estimation import linear
from pyomo_rto.estimation.block import Correlation, whitening
from pyomo_rto.estimation.estimator import Estimator, FittedState, Pairs
from pyomo_rto.estimation.linear import row_squares

_BLIND = 1e-7  # a value that moves by this share of an unseen direction is not determined
_REDUNDANT = 1e-7  # the least share of a reading's variance that can be tested


class Suspect(NamedTuple):
    """A hypothesis: that a tag's reading in one set, or in all (None), or its prior is wrong."""

    tag: str
    row: int | None = None
    prior: bool = False


@dataclass(eq=False)
class Part:
    """One data set, with its own unknowns eliminated.

    Attributes
    ----------
    names
        A ``Suspect`` for each residual.
    residuals, white
        Reading less fit, in standard deviations and decorrelated; and the matrix that decorrelates.
    basis, coupling
        An orthonormal basis of the residuals' slopes in the set's own unknowns, and what is left of
        their slopes in the shared parameters.
    variance, unseen, motion, sizes
        For each tag and then each variable: its variance at given parameters, whether it is
        unobservable even so, its total slopes in the parameters, and its natural size.
    spread, blind
        For the estimator's free tags, at given parameters: a square root of their covariance, and
        the directions in which the data say nothing.
    """

    names: list[Suspect]
    residuals: np.ndarray
    white: np.ndarray | None
    basis: np.ndarray
    coupling: np.ndarray
    variance: np.ndarray
    unseen: np.ndarray
    motion: np.ndarray
    sizes: np.ndarray
    spread: np.ndarray
    blind: np.ndarray


def reduce(
    estimator: Estimator,
    point: FittedState,
    correlation: Correlation,
    shared: Sequence[str] = (),
    *,
    bounded: bool = False,
) -> Part:
    """Reduce a solved set. With ``bounded``, the bounds that it is on count as equations."""
    data, slopes = point.data, point.slopes
    names = [Suspect(name) for name in data.readings]
    names += [Suspect(name, prior=True) for name in data.priors]
    rows = [estimator.place[name.tag] for name in names]
    center, std = np.reshape([*data.readings.values(), *data.priors.values()], (-1, 2)).T
    residuals, white = (center - point.numbers[rows]) / std, None
    if correlation:
        white = np.eye(len(names))
        tied = {tag for pair in correlation for tag in pair}
        at = [i for i, tag in enumerate(data.readings) if tag in tied]
        white[np.ix_(at, at)] = whitening([names[i].tag for i in at], correlation)
        residuals = white @ residuals

    pinned = {id(estimator.components[name]) for name in data.pinned if name not in shared}
    moves = np.array([id(var) not in pinned for var in slopes.variables], bool)
    if bounded:
        moves[slopes.bound] = False
    columns = np.flatnonzero(moves)
    equations, tags = slopes.equations, slopes.tags
    if columns.size < moves.size:
        equations, tags = equations[:, columns], tags[:, columns]
    sizes, directions = linear.scaled_tangents(equations, tags, slopes.values[columns])
    tags = linear.scaled(tags, np.ones(tags.shape[0]), sizes)
    if bounded and slopes.limits.shape[0]:
        across = (slopes.limits[:, columns] * sizes) @ directions
        directions = directions @ linear.tangents(across)
    along = directions[:, :0]
    if shared:
        scales = np.reshape([estimator.process.scale(name) for name in shared], (-1, 1))
        shift = tags[[estimator.place[name] for name in shared]] @ directions / scales
        along = directions @ np.linalg.pinv(shift, rcond=1e-12)
        directions = directions @ linear.tangents(shift)

    sensed = linear.scaled(tags[rows], 1 / std, np.ones(sizes.size))
    reference = linear.largest(sensed, 1).max(initial=0.0)
    if white is not None:
        sensed = white @ sensed
    spread, blind = linear.resolve(sensed @ directions, directions, reference)
    spread = np.ascontiguousarray(spread)
    basis, coupling = sensed @ spread, sensed @ along
    gross = np.sqrt(row_squares(coupling.T))
    along = along - spread @ (basis.T @ coupling)
    coupling = sensed @ along
    coupling[:, np.sqrt(row_squares(coupling.T)) <= 1e-9 * gross] = 0.0

    def of_all(of_tags: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        of_variables = np.zeros((moves.size, *of_columns.shape[1:]), of_columns.dtype)
        of_variables[columns] = of_columns
        return np.concatenate([of_tags, of_variables])

    tag_sizes, tag_spread, tag_blind = linear.largest(tags, 1), tags @ spread, tags @ blind
    free = [estimator.place[name] for name in estimator.free]
    return Part(
        names,
        residuals,
        white,
        basis,
        coupling,
        of_all(row_squares(tag_spread), row_squares(spread) * sizes**2),
        of_all(
            linear.largest(tag_blind, 1) > _BLIND * tag_sizes, linear.largest(blind, 1) > _BLIND
        ),
        of_all(tags @ along, along * sizes[:, None]),
        of_all(tag_sizes, sizes),
        tag_spread[free],
        tag_blind[free],
    )


class Statistics:
    """The statistics of solved sets that share the parameters ``shared``, which have ``priors``.

    A single set may hold its parameters and priors itself. ``at_bound`` names the shared
    parameters that ended on a bound. The tests treat a bound that binds as an equation, while the
    standard deviations ignore it.

    Attributes
    ----------
    chi2, dof
        The statistic of the global test, and its degrees of freedom.
    """

    def __init__(
        self,
        estimator: Estimator,
        points: Sequence[FittedState],
        correlation: Correlation | None = None,
        shared: Sequence[str] = (),
        priors: Pairs | None = None,
        at_bound: Sequence[str] = (),
    ) -> None:
        self.estimator, self.points, self._shared = estimator, list(points), list(shared)
        self._parts = [reduce(estimator, p, correlation or {}, shared) for p in points]
        self._tested = [
            reduce(estimator, p, correlation or {}, shared, bounded=True)
            if p.slopes.bound or p.slopes.limits.shape[0]
            else part
            for p, part in zip(points, self._parts, strict=True)
        ]
        self._priors = dict(priors or {})
        self._prior_rows = np.zeros((len(self._priors), len(shared)))
        self._prior_residuals = np.zeros(len(self._priors))
        for i, (name, (center, std)) in enumerate(self._priors.items()):
            self._prior_rows[i, shared.index(name)] = estimator.process.scale(name) / std
            self._prior_residuals[i] = (center - self.value(name)) / std
        self._spread, self._blind = self._resolve(self._parts, ())
        self._test_spread = self._resolve(self._tested, at_bound)[0]
        residuals = np.concatenate([*(p.residuals for p in self._parts), self._prior_residuals])
        self.chi2 = float(residuals @ residuals)
        unknowns = sum(part.basis.shape[1] for part in self._tested) + self._test_spread.shape[1]
        self.dof = residuals.size - unknowns

    def _resolve(
        self, parts: Sequence[Part], fixed: Sequence[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.vstack([*(part.coupling for part in parts), self._prior_rows])
        norms = np.sqrt(row_squares(slopes.T))
        basis = np.diag(1 / np.where(norms > 1e-9, norms, 1.0))
        basis = basis[:, [j for j, name in enumerate(self._shared) if name not in fixed]]
        return linear.resolve(slopes @ basis, basis, 1.0)

    def value(self, tag: str, row: int = 0) -> float:
        """Return a tag's fitted value, whether or not the data determine it."""
        return float(self.points[row].numbers[self.estimator.place[tag]])

    def std(self, row: int = 0) -> np.ndarray:
        """The standard deviation of each tag and then each variable; infinite if unobservable."""
        part = self._parts[row]
        variance = part.variance + row_squares(part.motion @ self._spread)
        unseen = part.unseen | (linear.largest(part.motion @ self._blind, 1) > _BLIND * part.sizes)
        return np.where(unseen, math.inf, np.sqrt(variance))

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the estimator's free tags in the first set. One that is not determined has inf."""
        part, rows = self._parts[0], [self.estimator.place[name] for name in self.estimator.free]
        spread = np.hstack([part.spread, part.motion[rows] @ self._spread])
        covariance = spread @ spread.T
        blind = np.flatnonzero(np.isinf(self.std()[rows]))
        covariance[blind, :] = covariance[:, blind] = 0.0
        covariance[blind, blind] = math.inf
        return np.asarray(covariance)

    def finite_covariance(self) -> np.ndarray:
        """For one set, the free tags' covariance with the vague priors in place of infinities.

        Unlike ``covariance``, it is right for a product of parameters that is determined although
        its factors are not.
        """
        part = self._parts[0]
        vague = np.reshape([*map(self.estimator.vague, self.estimator.free)], (-1, 1))
        spread = part.spread / np.maximum(linear.largest(part.spread / vague, 0), 1.0)
        if part.blind.size:
            directions, sizes, _ = np.linalg.svd(part.blind / vague, full_matrices=False)
            spread = np.hstack([spread, vague * directions[:, sizes > 1e-12]])
        return np.asarray(spread @ spread.T)

    def contradiction(self) -> float:
        """For one set, the part of ``chi2`` that would remain without any bound."""
        part = self._parts[0]
        return self.chi2 - float(np.sum((part.basis.T @ part.residuals) ** 2))

    def residual_covariance(self, rows: Sequence[int], *, whole: bool = True) -> np.ndarray:
        """For one set with independent errors, that of some readings less their fitted values.

        Unless it is ``whole``, only its diagonal is returned.
        """
        std = np.array([std for _, std in self.points[0].data.readings.values()])[list(rows)]
        basis = self._parts[0].basis
        own = basis[list(rows)]
        if not whole:
            return np.asarray(np.maximum(1 - row_squares(own), 0.0) * std**2)
        # These are rows of the projection I - Q Q'. As a product, it stays a covariance.
        root = -own @ basis.T
        root[np.arange(std.size), list(rows)] += 1.0
        root *= std[:, None]
        return np.asarray(root @ root.T)

    @property
    def undetermined(self) -> list[str]:
        """The free tags that the data do not determine, in the first set."""
        pairs = zip(self.estimator.free, self.covariance.diagonal().tolist(), strict=True)
        return [name for name, variance in pairs if variance == math.inf]

    @cached_property
    def scores(self) -> dict[Suspect, float]:
        """The measurement test's statistic for each hypothesis that the data can test.

        It is the generalised likelihood ratio for a bias, which is standard normal without one.
        For independent errors in one set, that is the adjustment over its own standard deviation.
        """
        spread = self._test_spread
        prior_slopes = self._prior_rows @ spread
        terms = []  # a hypothesis, its pull, its size, what its set leaves of that, and the rest
        slack = prior_slopes.T @ self._prior_residuals
        for row, part in enumerate(self._tested):
            basis, coupling = part.basis, part.coupling @ spread
            pull, size = part.residuals - basis @ (basis.T @ part.residuals), np.ones(len(basis))
            slack = slack + coupling.T @ pull
            if (white := part.white) is not None:
                pull, size = white.T @ pull, row_squares(white.T)
                basis, coupling = white.T @ basis, white.T @ coupling
            left = size - row_squares(basis)
            names = part.names
            if len(self._tested) > 1:
                names = [name._replace(row=row) for name in names]
            terms.append((names, np.column_stack([pull, size, left, coupling])))
        if len(self._tested) > 1:
            totals: dict[Suspect, list[np.ndarray]] = {}
            for names, numbers in terms:
                for name, line in zip(names, numbers, strict=True):
                    totals.setdefault(Suspect(name.tag), []).append(line)
            sums = {name: sum(lines) for name, lines in totals.items() if len(lines) > 1}
            terms.append((list(sums), np.reshape(list(sums.values()), (-1, 3 + spread.shape[1]))))
        ones = np.ones(len(self._priors))
        names = [Suspect(name, prior=True) for name in self._priors]
        terms.append((names, np.column_stack([self._prior_residuals, ones, ones, prior_slopes])))

        numbers = np.vstack([numbers for _, numbers in terms])
        pull = numbers[:, 0] - numbers[:, 3:] @ slack
        left = numbers[:, 2] - row_squares(numbers[:, 3:])
        testable = left > _REDUNDANT * numbers[:, 1]
        scores = pull / np.sqrt(np.where(testable, left, 1.0))
        found = zip((n for ns, _ in terms for n in ns), scores.tolist(), testable, strict=True)
        return {name: score for name, score, tested in found if tested}
