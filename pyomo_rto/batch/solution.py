"""The result of optimising or simulating a batch, and its check against the integrator."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_rto.batch import plots
from pyomo_rto.batch.mesh import Decisions
from pyomo_rto.batch.problems import Plan, Planner
from pyomo_rto.batch.statement import Statement
from pyomo_rto.batch.trajectory import Follower
from pyomo_rto.errors import SolveError
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.solution import LimitState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["BatchSolution"]

ACCURACY = 1e-4
"""The error, as a share of a quantity's size, above which a mesh is too coarse."""
OVERSHOOT = 1e-3
"""The excess, as a share of a limit's size, above which it is broken between points."""


@dataclass(frozen=True, eq=False)
class BatchSolution:
    """A recipe, and the batch that follows from it. Tags are in their own units.

    Attributes
    ----------
    objective, final_time : float
        The objective's value, and when the batch ends.
    inputs : pandas.DataFrame
        A column for each input, and a row for each interval, indexed by the time of its start.
    outputs : pandas.DataFrame
        The measurements at the end of each interval, indexed by time.
    states : pandas.DataFrame
        The model's time-indexed Vars in the model's units, indexed by time.
    parameters : dict
        The values of the parameters.
    limits : dict
        A ``LimitState`` by name. A path limit has its largest excess, and the sum of its prices.
    elements : tuple
        The number of finite elements in each interval. It is empty for a simulation.
    error : float
        The largest difference from the integrator, in a state at the end of an interval or in
        the objective, as a share of its size.
    warnings : tuple of str
        What that comparison found wrong.
    """

    objective: float
    final_time: float
    inputs: pd.DataFrame
    outputs: pd.DataFrame
    states: pd.DataFrame
    parameters: dict[str, float] = field(default_factory=dict)
    limits: dict[str, LimitState] = field(default_factory=dict)
    elements: tuple[int, ...] = ()
    error: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def active_limits(self) -> dict[str, float]:
        """The shadow price of each limit that the batch reaches."""
        return {name: limit.price for name, limit in self.limits.items() if limit.active}

    @property
    def violations(self) -> dict[str, float]:
        """How far each violated limit is exceeded."""
        return {name: limit.excess for name, limit in self.limits.items() if limit.violated}

    def to_frame(self) -> pd.DataFrame:
        """Return the recipe: a row for each interval, with its start, its end and its inputs."""
        starts = self.inputs.index.to_numpy()
        times = pd.DataFrame({"start": starts, "end": np.append(starts[1:], self.final_time)})
        frame = pd.concat([times, self.inputs.reset_index(drop=True)], axis=1)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="interval"))

    def plot(self, states: Iterable[str] | None = None) -> Figure:
        """Plot the inputs and the named ``states``, or else the first eight, against time."""
        return plots.solution(self, states)

    def __repr__(self) -> str:
        parts = [f"objective={self.objective:.7g}", f"final_time={self.final_time:.7g}"]
        parts += [f"intervals={len(self.inputs)}", f"active_limits={list(self.active_limits)}"]
        parts += [f"violations={list(self.violations)}"] if self.violations else []
        parts += [f"warnings={list(self.warnings)}"] if self.warnings else []
        return f"BatchSolution({', '.join(parts)})"


class Check(NamedTuple):
    """How a plan compares with the integrator, and the intervals that need more elements."""

    error: float
    warnings: tuple[str, ...]
    coarse: np.ndarray


def _collocated(planner: Planner, plan: Plan, names: list[str]) -> np.ndarray:
    """Return some unknowns at every point of the mesh."""
    planner.load(plan)
    b, states = planner.block, set(planner.statement.dynamics.states)
    columns = [b.state if name in states else b.algebraic for name in names]
    pairs = list(zip(names, columns, strict=True))
    return np.array([[var[name, t].value for name, var in pairs] for t in b.t], float)


def check(follower: Follower, planner: Planner, plan: Plan, values: Mapping[str, float]) -> Check:
    """Integrate a plan's recipe, and compare."""
    s, mesh, sizes = follower.statement, planner.mesh, follower.sizes
    advice = "Use more elements or points"
    steps = 4 * mesh.points * max(mesh.elements) if s.path else 2
    try:
        course = follower.follow(planner.decisions, plan.recipe, values, plan.times, steps)
    except SolveError as error:
        words = f"The recipe could not be checked, so the mesh may be too coarse. {error} {advice}."
        return Check(math.inf, (words,), np.ones(mesh.intervals, bool))
    names, points = s.dynamics.states, list(planner.block.t)
    ends = np.searchsorted(points, planner.block._edges[1:])
    exact = course.unknowns[..., : len(names)]
    size = np.maximum(abs(exact).max(axis=(0, 1)), [1e-3 * sizes.unknowns[n] for n in names])
    errors = abs(_collocated(planner, plan, names)[ends] - exact[:, -1]) / size
    in_objective = abs(plan.objective - course.objective)
    in_objective /= max(abs(course.objective), 0.01 * sizes.objective)
    by_interval = errors.max(axis=1)
    by_interval[-1] = max(by_interval[-1], in_objective)
    largest, warnings = float(by_interval.max()), []
    if largest > ACCURACY:
        k, j = np.unravel_index(errors.argmax(), errors.shape)
        what = f"'{names[j]}' at time {plan.times[k + 1]:.4g}"
        warnings.append(
            f"The mesh is too coarse: {'the objective' if in_objective == largest else what} "
            f"differs from the integrator's by {largest:.2g} of its size. {advice}."
        )
    # An error at the end of one interval may have been made in any before it.
    coarse = np.maximum.accumulate(by_interval[::-1])[::-1] > ACCURACY
    for j, limit in enumerate(s.path):
        excess = course.path[..., j]
        broken = excess.max(axis=1) > OVERSHOOT * _size(excess, sizes.rows[id(limit.row)])
        if broken.any():
            coarse |= broken
            warnings.append(
                f"The limit '{limit.row.name}' is broken between points, by {excess.max():.3g} at "
                f"time {course.times.ravel()[excess.argmax()]:.4g}. {advice}."
            )
    return Check(largest, tuple(warnings), coarse)


def _size(excess: np.ndarray, scale: float) -> float:
    """The size of a path limit: how far it ranges, unless it is ridden throughout."""
    return float(np.clip(np.ptp(excess), 0.1 * scale, scale))


def _limits(
    follower: Follower,
    decisions: Decisions,
    recipe: np.ndarray,
    entries: list[tuple[str, float, float, float]],
    prices: Iterable[float],
) -> dict[str, LimitState]:
    """Gather by name the points' excesses, sizes and prices, and the decisions' bounds."""
    sizes = follower.sizes.tags
    for i, ((name, _), price) in enumerate(zip(decisions.keys, prices, strict=True)):
        excesses = {
            "lower": decisions.lower[i] - recipe[i],
            "upper": recipe[i] - decisions.upper[i],
        }
        entries += [
            (f"{name}.{side}", float(x), sizes[name], price)
            for side, x in excesses.items()
            if x > -np.inf
        ]
    worst: dict[str, tuple[float, float, float]] = {}
    for name, excess, size, price in entries:
        most, _, total = worst.get(name, (-math.inf, size, 0.0))
        counts = abs(excess) <= TOLERANCE * size or math.isnan(price)
        worst[name] = (max(most, excess), TOLERANCE * size, total + (price if counts else 0.0))
    return {
        name: LimitState(excess, abs(excess) <= near, excess > near, price)
        for name, (excess, near, price) in worst.items()
    }


def _shown(statement: Statement, names: list[str]) -> list[str]:
    t = statement.template
    return [name for name in names if name not in t.starts]


def _frames(
    s: Statement, decisions: Decisions, recipe: Any, times: Any, measured: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = [decisions.during(recipe, k + 1) for k in range(decisions.intervals)]
    return (
        pd.DataFrame(rows, pd.Index(times[:-1], name="time"), list(s.inputs)),
        pd.DataFrame(measured, pd.Index(times[1:], name="time"), list(s.measured)),
    )


def planned(
    follower: Follower, planner: Planner, plan: Plan, values: Mapping[str, float], found: Check
) -> BatchSolution:
    """Describe an optimum."""
    s, b = follower.statement, planner.block
    at_sites, at_bounds = planner.prices(plan)
    entries = [
        (site.name, x if site.sign else abs(x), site.size, (site.sign or 1) * price)
        for site, x, price in zip(planner.sites, plan.excess.tolist(), at_sites, strict=True)
    ]
    names = _shown(s, follower.names)
    times = pd.Index(np.interp(list(b.t), b._edges, plan.times), name="time")
    return BatchSolution(
        plan.objective,
        float(plan.times[-1]),
        *_frames(s, planner.decisions, plan.recipe, plan.times, plan.measured),
        states=pd.DataFrame(_collocated(planner, plan, names), times, names),
        parameters={name: values[name] for name in s.parameters},
        limits=_limits(follower, planner.decisions, plan.recipe, entries, at_bounds),
        elements=planner.mesh.elements,
        error=found.error,
        warnings=found.warnings,
    )


def integrated(
    follower: Follower, recipe: np.ndarray, times: np.ndarray, values: Mapping[str, float]
) -> BatchSolution:
    """Integrate a recipe that switches at ``times``, and describe the batch."""
    s, decisions = follower.statement, Decisions(follower.statement, len(times) - 1)
    steps = max(4, 200 // decisions.intervals)
    course = follower.follow(decisions, recipe, values, times, steps)
    rows = [limit.row for limit in s.path] + s.end
    excesses = [*course.path.max(axis=(0, 1)).tolist(), *course.end.tolist()]
    entries = [
        (row.name, x if row.sign else abs(x), follower.sizes.rows[id(row)], math.nan)
        for row, x in zip(rows, excesses, strict=True)
    ]
    index = pd.Index(course.times.ravel(), name="time")
    states = pd.DataFrame(course.unknowns.reshape(len(index), -1), index, follower.names)
    return BatchSolution(
        course.objective,
        float(times[-1]),
        *_frames(s, decisions, recipe, times, course.measured[:, -1]),
        states=states.loc[~index.duplicated(), _shown(s, follower.names)],
        parameters={name: values[name] for name in s.parameters},
        limits=_limits(follower, decisions, recipe, entries, [math.nan] * len(recipe)),
    )
