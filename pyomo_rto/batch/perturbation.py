"""The second-order model of an optimum under uncertainty, and its expected loss.

Batches and steady processes share it. With ``z`` the decisions, ``p`` the parameters and ``g`` the
active limits, ``g = H dz + G dp`` and ``q = [dz; dp]' L [dz; dp] / 2``, where ``L`` is the Hessian
of the Lagrangian with the model's equations eliminated. The method is that of Loeblein, Perkins,
Srinivasan and Bonvin (1997), extended to any objective and to path limits.

Every random vector is kept as the matrix that multiplies ``(1, dp, noise)``, whose entries are
uncorrelated and of unit size, so an expectation is a trace.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from pyomo_rto.errors import ModelError, SolveError

# A singular value below this counts as zero. The rows are scaled to unit length first.
_RANK = 1e-7
# For central differences of exact slopes, in a decision's scale and a parameter's prior std.
_STEP_OF_DECISION, _STEP_OF_PARAMETER = 1e-3, 2e-2


class Binding(NamedTuple):
    """A limit that the optimum is on.

    Attributes
    ----------
    label, name
        What it is called at this point, and wherever it holds.
    last_task
        The last task before its time has passed.
    """

    label: str
    name: str
    last_task: float
    equality: bool = False
    backed_off: bool = True


@dataclass(frozen=True)
class Optimum:
    """What the analysis needs to know of an optimum. All numbers are in the tags' units.

    Attributes
    ----------
    slopes
        Takes a change of the decisions and then the parameters, and returns the derivatives there
        of the cost and then of the ``limits``, in the same two.
    sides
        For each decision, -1 on its lower bound, 1 on its upper, 2 on both, and otherwise 0.
    sensed, noise
        For each task from 1: the sensors' derivatives in the parameters, and their noise.
    """

    decisions: list[str]
    scales: np.ndarray
    last_task: np.ndarray
    sides: np.ndarray
    parameters: list[str]
    std: np.ndarray
    limits: list[Binding]
    slopes: Callable[[np.ndarray], np.ndarray]
    sensors: list[str]
    sensed: np.ndarray
    noise: np.ndarray


class Loss(NamedTuple):
    """An expected loss.

    Attributes
    ----------
    back_off, certain
        The part that is linear in the margins, and all that they cost at the nominal parameters.
    shift
        How far the optimum's own mean is from the nominal one.
    """

    total: float
    back_off: float
    certain: float
    shift: float
    margins: np.ndarray
    std: np.ndarray


def update(
    covariance: np.ndarray, slopes: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Kalman's gain for some readings, and the covariance after them."""
    whitened = slopes / noise[:, None]
    root = np.linalg.cholesky(covariance)
    # The information form, (P^-1 + S' R^-1 S)^-1, written without an inverse of P.
    seen = whitened @ root
    after = root @ np.linalg.solve(np.eye(len(root)) + seen.T @ seen, root.T)
    after = (after + after.T) / 2
    return after @ whitened.T / noise, after


def spread(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each of some linear functions of the parameters."""
    return np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0.0))


class _Task(NamedTuple):
    """The limits that a task acts on, and the combinations of them that it can hold."""

    acts: np.ndarray
    rows: np.ndarray


class Perturbation:
    """An optimum's independent active limits, in decisions and parameters of unit size.

    Attributes
    ----------
    limits, prices
        Those limits, with the decisions' bounds among them, and their multipliers.
    """

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = o = optimum
        self._n = n = len(o.decisions)
        self._units = np.append(o.scales, o.std)
        self._on = np.flatnonzero(o.sides)
        # A decision on its bound is one more active limit, which needs no back-off.
        bounds = [
            Binding(label, label, o.last_task[i], bool(o.sides[i] == 2), False)
            for i in self._on
            for label in [f"{o.decisions[i]}.{'lower' if o.sides[i] < 0 else 'upper'}"]
        ]
        limits, slopes = o.limits + bounds, self._slopes(np.zeros(self._units.size))
        prices = _multipliers(slopes[0, :n], slopes[1:, :n], [b.equality for b in limits])
        # A limit without a multiplier depends on the others, or is only just touched.
        self._kept = np.flatnonzero(~np.isnan(prices))
        self.limits, self.prices = [limits[i] for i in self._kept], prices[self._kept]
        self.H, self.G = np.hsplit(slopes[1:][self._kept], [n])
        self._norms = np.linalg.norm(self.H, axis=1)
        self._tasks: list[_Task] = []

    def _slopes(self, change: np.ndarray) -> np.ndarray:
        bounds = np.eye(change.size)[self._on] * np.sign(self.optimum.sides[self._on])[:, None]
        return np.vstack([self.optimum.slopes(change * self._units), bounds]) * self._units

    def tasks(self, wanted: int) -> int:
        """Return how many of ``wanted`` tasks have the freedom to hold the active limits."""
        while len(self._tasks) <= wanted:
            task = self._task(len(self._tasks))
            if task is None:
                break
            self._tasks.append(task)
        return min(wanted, len(self._tasks) - 1)

    def _task(self, i: int) -> _Task | None:
        # A task acts on a limit that is still to come, if a decision that is still open moves it.
        free = self.optimum.last_task >= i
        last = np.array([limit.last_task for limit in self.limits], float)
        acts = (last >= i) & (np.linalg.norm(self.H[:, free], axis=1) > _RANK * self._norms)
        if i and not free.any():
            return None
        # One input cannot hold a path limit at two points of its interval. It holds their mean.
        # Try holding every point alone, then merging those of this interval, then of all.
        for merged in (np.zeros(last.size, bool), last == i, acts):
            groups: dict[object, np.ndarray] = {}
            for k in np.flatnonzero(acts).tolist():
                key = (self.limits[k].name, last[k]) if merged[k] else k
                groups.setdefault(key, np.zeros(last.size))[k] = abs(self.prices[k]) or 1.0
            rows = np.array(list(groups.values())).reshape(len(groups), last.size)
            rows /= (rows @ self._norms)[:, None]
            _, _, dependent = _spaces(rows @ self.H[:, free])
            # Dependent limits do no harm if no parameter can pull them apart.
            if not i or (abs(dependent.T @ rows @ self.G) <= _RANK).all():
                return _Task(acts, rows)
        return None

    @cached_property
    def _curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """``L``, and each limit's Hessian in the parameters, by differences of exact slopes."""
        n, size = self._n, self._units.size
        hessian, bends = np.zeros((size, size)), np.zeros((len(self.limits), size - n, size - n))
        for j, direction in enumerate(np.eye(size)):
            step, found = _STEP_OF_DECISION if j < n else _STEP_OF_PARAMETER, []
            for move in (step, -step):
                try:
                    found.append((move, self._slopes(move * direction)))
                except SolveError:  # as beyond a bound that keeps a root defined
                    found.append((0.0, self._slopes(0 * direction)))
            (ahead, first), (behind, second) = found
            if ahead == behind:
                name = [*self.optimum.decisions, *self.optimum.parameters][j]
                raise SolveError(f"The model has no solution on either side of the best '{name}'.")
            change = (first - second) / (ahead - behind)
            hessian[j] = change[0] + self.prices @ change[1:][self._kept]
            if j >= n:
                bends[:, j - n] = change[1:][self._kept][:, n:]
        return (hessian + hessian.T) / 2, bends

    def _optimise(self, i: int, dz: np.ndarray, dp: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Return the decisions after task ``i``, which believes ``dp`` and keeps ``margins``."""
        free, rows = self.optimum.last_task >= i, self._tasks[i].rows
        hessian, dz = self._curvature[0][: self._n][free], dz.copy()
        # First the shortest change that brings the active limits back to their margins.
        excess = self.H @ dz + self.G @ dp
        excess[:, 0] += margins
        inverse, along, _ = _spaces(rows @ self.H[:, free])
        dz[free] -= inverse @ rows @ excess
        # Then a Newton step along the limits, in the directions in which the cost is curved.
        reduced = along.T @ hessian[:, : self._n][:, free] @ along
        flat = 1e-9 * abs(hessian).max(initial=0.0)
        bends, directions = np.linalg.eigh(reduced)
        curved = along @ directions[:, bends > flat]
        dz[free] -= (curved / bends[bends > flat]) @ curved.T @ hessian @ np.vstack([dz, dp])
        return dz

    def _mean(self, dz: np.ndarray, dp: np.ndarray) -> float:
        both = np.vstack([dz, dp])
        return float((both * (self._curvature[0] @ both)).sum() / 2)

    def loss(self, sensors: Sequence[str], tasks: int, quantile: float, paper: bool) -> Loss:
        """Return the expected loss with some sensors, and the margins and spreads by task."""
        o, count = self.optimum, len(self.optimum.parameters)
        tasks, used = self.tasks(tasks), [o.sensors.index(name) for name in sensors]
        # The columns stand for the constant, each parameter's error, and each reading's noise.
        sources = np.eye(1 + count + tasks * len(used))
        dp, estimate = sources[1 : 1 + count], np.zeros((count, len(sources)))
        dz, covariance = np.zeros((self._n, len(sources))), np.eye(count)
        cautious = np.array([b.backed_off and not b.equality for b in self.limits], bool)
        margins, unseen = np.zeros(len(self.limits)), np.zeros(len(self.limits))
        # The benchmark is an optimiser that knows the true parameters and keeps no margin.
        best = self._mean(self._optimise(0, dz, dp, margins), dp)
        by_task, spreads = [], []
        for i in range(tasks + 1):
            # Task 0 is the plan before any reading. Each later one makes a Kalman update.
            if i:
                row = min(i, len(o.sensed)) - 1
                slopes, noise = o.sensed[row, used] * o.std, o.noise[row, used]
                gain, covariance = update(covariance, slopes, noise)
                errors = noise[:, None] * sources[1 + count + (i - 1) * len(used) :][: len(used)]
                estimate = estimate + gain @ (slopes @ (dp - estimate) + errors)
            acts = self._tasks[i].acts
            margins = np.where(acts, quantile * cautious * spread(self.G, covariance), margins)
            # A limit that is held at the estimate is, on average, off by its own curvature.
            unseen = np.where(acts, (self._curvature[1] * covariance).sum(axis=(1, 2)) / 2, unseen)
            dz = self._optimise(i, dz, estimate, margins)
            by_task.append(margins)
            spreads.append(np.sqrt(covariance.diagonal()) * o.std)
        if paper:
            dz = self._corrected(tasks, dz, dp - estimate)
            unseen = np.where(acts, 0.0, unseen)
        # To first order a margin costs its multiplier. The rest of the loss is quadratic.
        back_off = float(self.prices @ margins)
        total = back_off + self._mean(dz, dp) - float(self.prices @ unseen) - best
        certain = back_off + self._mean(dz[:, :1], dp[:, :1])
        return Loss(total, back_off, certain, best, np.array(by_task), np.array(spreads))

    def _corrected(self, i: int, dz: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Let the last decisions that can do so hold the limits at the true parameters."""
        rows = self._tasks[i].rows
        dependent = np.zeros(0, int)
        for j in np.flatnonzero(self.optimum.last_task >= i)[::-1]:
            trial = np.append(dependent, j)
            if not _spaces(rows @ self.H[:, trial])[1].size:
                dependent = trial
        dz = dz.copy()
        dz[dependent] -= _spaces(rows @ self.H[:, dependent])[0] @ rows @ self.G @ error
        return dz


def _spaces(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pseudo-inverse, and bases of the right and the left null space."""
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > _RANK).sum())
    return (right[:rank].T / values[:rank]) @ left[:, :rank].T, right[rank:].T, left[:, rank:]


def _multipliers(gradient: np.ndarray, slopes: np.ndarray, equalities: list[bool]) -> np.ndarray:
    """Return the multipliers of an independent set of active limits, and NaN for the others."""
    norms = np.linalg.norm(slopes, axis=1)
    rows = np.flatnonzero(norms > 0)
    prices = np.full(len(slopes), np.nan)
    if not rows.size:
        return prices
    equal = np.array(equalities, bool)[rows]
    columns = (slopes[rows] / norms[rows, None]).T
    # An inequality's multiplier is not negative. An equality's has a positive and a negative part.
    # Non-negative least squares leaves the dependent limits at zero.
    both, _ = nnls(np.hstack([columns, -columns[:, equal]]), -gradient, maxiter=100 * rows.size)
    found = both[: rows.size]
    found[equal] -= both[rows.size :]
    kept = equal | (found > 1e-8 * np.linalg.norm(gradient))
    prices[rows[kept]] = found[kept] / norms[rows[kept]]
    return prices


def require_stationary(model: Perturbation, size: float) -> None:
    """Raise unless the limits that the analysis knows are all that hold the optimum."""
    gradient = model._slopes(np.zeros(model._units.size))[0, : model._n]
    left = abs(gradient + model.prices @ model.H)
    if left.max(initial=0.0) > 1e-3 * max(float(np.linalg.norm(gradient)), size):
        raise ModelError(
            f"The best '{model.optimum.decisions[int(left.argmax())]}' is held by something that "
            "is not an operating limit, such as the bound of a Var that is not measured. Write "
            "that as an inequality Constraint."
        )
