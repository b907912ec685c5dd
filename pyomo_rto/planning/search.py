"""Find a plan by column generation, with the full model solved for one period at a time.

1. Survey each state of the committed units: its extremes, and points along each inventory's rate.
2. The master problem picks a schedule of modes, and mixes the known points within each.
3. Its prices on the linked quantities go to the full model, which answers with better points.
4. A period that mixes points is solved at the mixture. If the full model does worse there, the
   mode is not convex, as under a negative price, and the cell is split at the mixture.

Steps 2 to 4 repeat until they gain less than the gap.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.errors import SolveError
from pyomo_rto.planning.master import Cell, Master, Mixture, Shortfall
from pyomo_rto.planning.outlook import Outlook
from pyomo_rto.planning.points import STEEP, STIFF, OperatingPoint, PeriodSolver, Recipe
from pyomo_rto.planning.prices import Prices
from pyomo_rto.process.deadline import DeadlineError, until
from pyomo_rto.process.linking import is_on

_HEAD_STEP = 0.02  # of a level's range: the difference over which its effect is measured
_SAME = 1e-7  # of a quantity's range: closer than this, two points are one


class Effort(NamedTuple):
    """How hard to search.

    Attributes
    ----------
    gap
        The share of the money at stake that is not worth another round.
    surveys
        The most combinations of a situation and a state of the units to survey beforehand.
    rounds
        The most times that the schedule is chosen.
    patience
        After so many like periods without a better point, the others are not asked in that round.
    exact
        Whether to price every state of the units, and to meet each mixture to the solver's digits.
    """

    gap: float
    surveys: int
    rounds: int
    patience: int
    exact: bool


class Draft(NamedTuple):
    """A plan, in the planner's terms: a mixture and an operating point for each period."""

    mixtures: list[Mixture]
    points: list[OperatingPoint | None]
    heads: np.ndarray
    shortfalls: list[Shortfall]
    cost: float
    gap: float


@dataclass(eq=False)
class _Situation:
    """Periods that differ only in their prices. They share points.

    ``typical`` is the one whose costs choose the points of a survey.
    """

    prices: Prices
    typical: int
    points: list[OperatingPoint] = field(default_factory=list)
    surveyed: set[object] = field(default_factory=set)

    @property
    def periods(self) -> list[int]:
        return self.prices.periods

    def fitting(self, recipe: Recipe) -> list[OperatingPoint]:
        """Return the known points in a recipe's mode, or in its state of the units."""
        if recipe.mode is not None:
            return [point for point in self.points if point.mode == recipe.mode]
        return [point for point in self.points if recipe.units in (None, point.units)]


class PlanSearch:
    """One search for a plan.

    ``hints`` has, for some periods, the mode and the prices that an earlier plan gave them.
    """

    def __init__(
        self,
        solver: PeriodSolver,
        outlook: Outlook,
        effort: Effort,
        seconds: float = math.inf,
        hints: dict[int, Recipe] | None = None,
    ) -> None:
        self.solver, self.outlook, self.effort = solver, outlook, effort
        self.deadline = time.perf_counter() + seconds
        self._end_of_survey = time.perf_counter() + seconds / 3  # of its optional part
        self.convex = not solver.links.heads  # as far as the search has seen
        self.hints = hints or {}
        self.process, self.links = solver.process, solver.links
        self._units = len(self.process.commitments)
        self._free = np.eye(len(solver.scales))[0]  # no price but that of the cost itself
        self._heads = np.array([outlook.levels[name] for name in solver.links.heads], float)
        self._situations, self._situation_of = self._group_periods()
        self._thorough = len(self._situations) * 2**self._units <= effort.surveys
        self._failure: Exception | None = None
        self._master: Master | None = None

    def _group_periods(self) -> tuple[list[_Situation], dict[int, _Situation]]:
        forecast = self.outlook.forecast
        tags = [name for name in forecast if name in self.solver.prices]
        groups: dict[tuple[float, ...], list[int]] = {}
        for t in self.outlook.periods:
            key = tuple(column[t] for name, column in forecast.items() if name not in tags)
            groups.setdefault(key, []).append(t)
        situations = []
        for periods in groups.values():
            table = np.array([[forecast[name][t] for name in tags] for t in periods], float)
            situations.append(_Situation(Prices(tags, periods, table), periods[_dearest(table)]))
        return situations, {t: situation for situation in situations for t in situation.periods}

    # The search.

    def run(self) -> Draft:
        """Return the best plan found, or raise ``SolveError`` if none was found in time."""
        left = self.deadline - time.perf_counter()
        # An exact plan is of no use until its periods are solved, so that work may run over.
        with until(None if left == math.inf or self.effort.exact else time.monotonic() + left):
            try:
                return self._search()
            except DeadlineError:
                raise SolveError("the time limit was reached") from None

    def _search(self) -> Draft:
        self._survey()
        master = self._master = Master(self.solver, self.outlook)
        for situation in self._situations:
            for t, point in itertools.product(situation.periods, situation.points):
                master.add(t, point)
        self._tolerance = self.effort.gap * self.solver.scales[0] * float(master.hours.sum())
        if not self._thorough or any(kind == "ramp" for kind, _ in self.links.linked):
            self._refine_relaxation()

        start = {
            t: cell for t, hint in self.hints.items() for cell in master.cells[t]
            if cell.mode == hint.mode
        }  # fmt: skip
        best: Draft | None = None
        for _ in range(self.effort.rounds):
            try:
                draft, settled = self._round(start, math.inf if best is None else best.cost)
            except SolveError:
                if best is None:
                    raise
                return best._replace(gap=math.nan)
            # An earlier draft may have mixed points that cannot be mixed, so the last one counts.
            best, start = draft, dict(enumerate(mixture.cell for mixture in draft.mixtures))
            if settled:
                return best
            if self._late:
                break
        assert best is not None
        return best._replace(gap=math.nan)

    def _round(self, start: dict[int, Cell], last: float) -> tuple[Draft, bool]:
        """Choose a schedule and refine it. Also return whether another round is pointless."""
        master = self.master
        # The schedule gets most of the time that is left, and its refinement the rest.
        now = time.perf_counter()
        schedule, gap = master.schedule(self._tolerance, now + 0.7 * (self.deadline - now), start)
        mixtures = master.follow(schedule, math.inf)
        chosen = master.cost
        mixtures = self._refine(schedule, mixtures)
        shortfalls, cost = master.shortfalls(), master.cost
        points, misses = zip(*(self._realise(t, m) for t, m in enumerate(mixtures)), strict=True)
        for t, mixture in enumerate(mixtures):
            for point in (point for point in mixture.weights if point.violation):
                broken = self.solver.broken(point.solution).items()
                shortfalls += [Shortfall("limit", name, t, excess) for name, excess in broken]
        draft = Draft(mixtures, list(points), master.guesses.copy(), shortfalls, cost, gap)
        settled = abs(chosen - cost) <= self._tolerance
        if not self._late:
            if self.effort.exact or abs(last - cost) > self._tolerance:
                settled &= self._offer_other_modes(mixtures) <= self._tolerance
            settled &= not self._supply_missing_states(shortfalls)
            if sum(misses) > self._tolerance:
                settled = False
                for t, point in enumerate(points):
                    if misses[t] > self._tolerance / len(misses):
                        self._split(t, mixtures[t], point)
        return draft, settled and not self._late

    @property
    def master(self) -> Master:
        """The master problem, which exists once the survey is made."""
        assert self._master is not None
        return self._master

    @property
    def _late(self) -> bool:
        return time.perf_counter() > self.deadline

    def _refine_relaxation(self) -> None:
        """Let the relaxation's prices find the modes and the points that no survey did."""
        cost = math.inf
        for rounds in range(self.effort.rounds):
            mixtures = self.master.relax(self.deadline)
            # Prices promise more than they bring, so a plan in a loop goes by what they brought.
            # One that starts from the last plan goes on where that stopped, a round at a time.
            enough = cost - self.master.cost <= self._tolerance or (rounds and self.hints)
            if enough and not (self.effort.exact or self.master.shortfalls()):
                break
            cost = self.master.cost
            recipes = [[Recipe(m.prices, switch_prices=m.switch_prices)] for m in mixtures]
            if self._price(mixtures, recipes) <= self._tolerance:
                break

    def _refine(self, schedule: list[Cell], mixtures: list[Mixture]) -> list[Mixture]:
        """Improve the points within a schedule's modes, until the prices ask for no better."""
        master = self.master
        for _ in range(self.effort.rounds):
            if self._late:
                break
            gain = 0.0
            if self.links.heads:
                before = master.cost
                self._follow_levels(mixtures)
                mixtures = master.follow(schedule, math.inf)
                gain = abs(before - master.cost)
            recipes = [[Recipe(m.prices, mode=m.cell.mode)] for m in mixtures]
            gain += self._price(mixtures, recipes)
            mixtures = master.follow(schedule, math.inf)
            if gain <= self._tolerance * (0.1 if self.effort.exact else 1.0):
                break
        return mixtures

    def _follow_levels(self, mixtures: list[Mixture]) -> None:
        """Move the model to the plan's levels, and solve again the points in use that were far."""
        master = self.master
        master.relinearise(mixtures)
        for t, mixture in enumerate(mixtures):
            for point in mixture.weights:
                away = np.abs(point.heads - master.guesses[t]) / self._head_steps
                if (away > 1e3 * self.effort.gap / _HEAD_STEP * 0.1).any():
                    new = self._solve(t, point.recipe._replace(mode=point.mode))
                    if new is not None and mixture.cell in master.cells_for(t, new):
                        master.remove(t, point)
                        master.add(t, new)

    def _offer_other_modes(self, mixtures: list[Mixture]) -> float:
        """Price the modes beside a schedule's, and return the gain that this may bring."""
        if not self.process.modes:
            return 0.0
        recipes = []
        for t, mixture in enumerate(mixtures):
            states = [mixture.cell.units]
            if self._thorough and self.effort.exact:
                states = list(dict.fromkeys(c.units for c in self.master.cells[t]))
            recipes.append([Recipe(mixture.prices, units=state) for state in states])
        return self._price(mixtures, recipes)

    def _supply_missing_states(self, shortfalls: Sequence[Shortfall]) -> bool:
        """Survey the states that the commitments call for, and say whether any was new."""
        found = False
        for t in {shortfall.period for shortfall in shortfalls if shortfall.kind == "commitment"}:
            situation = self._situation_of[t]
            known = len(situation.points)
            self._survey_state(situation, self.master.units(t))
            for s, point in itertools.product(situation.periods, situation.points[known:]):
                self.master.add(s, point)
                found = True
        return found

    # Pricing.

    def _price(self, mixtures: list[Mixture], recipes: list[list[Recipe]]) -> float:
        """Ask the full model for better points, and return the gain that they promise, in money."""
        total, negligible = 0.0, self._tolerance / len(mixtures)
        for situation in self._situations:
            idle, patience = 0, max(self.effort.patience // len(recipes[situation.typical]), 2)
            for t in _spread(situation.periods):
                gains, known = np.zeros((len(recipes[t]), 2)), len(situation.points)
                for i, recipe in enumerate(recipes[t]):
                    # What like periods have found comes first, since it costs no solve.
                    gains[i, 0] = self._offer(t, mixtures[t], recipe, situation.fitting(recipe))
                    if idle < patience and not self._late:
                        point = self._solve(t, self.solver.tamed(recipe))
                        gains[i, 1] = self._offer(t, mixtures[t], recipe, [point] if point else [])
                if self._thorough:
                    self._survey_modes(situation, known)
                idle = 0 if gains[:, 1].max() > negligible else idle + 1
                total += gains.sum(axis=1).max()
        return total

    def _offer(
        self, t: int, mixture: Mixture, recipe: Recipe, candidates: list[OperatingPoint]
    ) -> float:
        """Give a period the point that suits a recipe best, and return the gain in money."""
        master = self.master
        if self.links.heads:  # a point from another level is only an estimate
            candidates = [p for p in candidates if (p.heads == master.guesses[t]).all()]
        if recipe.mode is None:
            cells = [c for c in master.cells[t] if recipe.units in (None, c.units)]
        else:
            cells = [mixture.cell]
            if np.isfinite([mixture.cell.lower, mixture.cell.upper]).any():
                candidates = [p for p in candidates if mixture.cell in master.cells_for(t, p)]
        if not candidates:
            return 0.0
        held = [point for cell in cells for point in cell.points]
        costs = master.costs_of(t, [*candidates, *held], recipe)
        best = int(costs[: len(candidates)].argmin())
        gain = float(costs[len(candidates) :].min(initial=math.inf) - costs[best])
        if gain <= 1e-2 * self._tolerance / float(master.hours.sum()):
            return 0.0
        master.add(t, candidates[best])
        return float(min(gain, self.solver.scales[0]) * master.hours[t])

    def _solve(self, t: int, recipe: Recipe) -> OperatingPoint | None:
        """Solve one period, and keep the point for all like periods. Return None if that fails."""
        situation, solver = self._situation_of[t], self.solver
        heads = self._heads if self._master is None else self._master.guesses[t]
        values = self.outlook.values_in(t)
        if not recipe.label and len(situation.periods) == 1:
            recipe = recipe._replace(label=f"period {t}")
        try:
            point = solver.solve(recipe, values, situation.prices, heads)
        except (SolveError, DeadlineError) as error:
            self._failure = error
            return None
        alike = situation.fitting(Recipe(self._free, mode=point.mode))
        if alike := [known for known in alike if not heads.size or (known.heads == heads).all()]:
            misses = np.array([known.outcomes[t] for known in alike]) - point.outcomes[t]
            if (same := (np.abs(misses) <= _SAME * solver.scales).all(axis=1)).any():
                return alike[int(same.argmax())]
        if self.links.heads:
            point.slopes = self._slopes(t, point)
        situation.points.append(point)
        return point

    @property
    def _head_steps(self) -> np.ndarray:
        spans = np.array([np.ptp(self.process.inventories[n].bounds) for n in self.links.heads])
        return _HEAD_STEP * np.where(np.isfinite(spans), spans, np.maximum(abs(self._heads), 1.0))

    def _slopes(self, t: int, point: OperatingPoint) -> dict[int, np.ndarray]:
        """Solve a point's recipe again at a nearby level, to see what the level does to it."""
        slopes = np.zeros((len(self.solver.scales), len(point.heads)))
        recipe = point.recipe._replace(mode=point.mode)
        values, prices = self.outlook.values_in(t), self._situation_of[t].prices
        by_period = {s: slopes.copy() for s in prices.periods}
        for i, name in enumerate(self.links.heads):
            heads, step = point.heads.copy(), self._head_steps[i]
            step *= -1 if heads[i] + step > self.process.inventories[name].bounds[1] else 1
            heads[i] += step
            try:
                other = self.solver.solve(recipe, values, prices, heads)
            except (SolveError, DeadlineError):
                continue
            for s in prices.periods:
                by_period[s][:, i] = (other.outcomes[s] - point.outcomes[s]) / step
        return by_period

    # The survey.

    def _survey(self) -> None:
        """Find the first points of each situation, and the quantities' ranges."""
        solver, outlook = self.solver, self.outlook
        if not solver.calibrated or not (self._thorough or self.hints):
            tags = self._situations[0].prices.tags
            dearest = _dearest(
                np.array([[outlook.forecast[k][t] for k in tags] for t in outlook.periods])
            )
            solver.calibrate(outlook.values_in(dearest), self._heads)
        for _ in range(2):  # once more, if the scales prove to have been far off
            for situation in self._situations:
                self._survey_situation(situation)
            tables = (
                np.array([point.outcomes[t] for point in situation.points])
                for situation in self._situations
                for t in situation.periods
            )
            if not self._thorough or solver.rescale(tables) < 10:
                break

    def _survey_situation(self, situation: _Situation) -> None:
        if self._thorough:
            situation.surveyed.clear()
            for state in itertools.product((False, True), repeat=self._units):
                self._survey_state(situation, state)
            self._survey_modes(situation, 0)
        else:
            self._seed(situation)
        if self._late:
            raise SolveError("the time limit was reached")
        if not situation.points:
            raise SolveError(f"period {situation.periods[0]} has no solution: {self._failure}")

    def _seed(self, situation: _Situation) -> None:
        """Find points for one schedule that the commitments allow, in place of a survey.

        That is the last plan's, and after its end the units stay as they are.
        """
        spells = [self.outlook.spell(name).on for name in self.process.commitments]
        tried = set()
        for t in situation.periods:
            if t in self.hints and self._solve(t, self.hints[t]):
                continue
            recipe = Recipe(self._free, units=None if None in spells else tuple(map(bool, spells)))
            if earlier := [hint for s, hint in self.hints.items() if s <= t]:
                mode, switches = earlier[-1].mode or {}, self.process.switches.values()
                recipe = Recipe(earlier[-1].prices, units=tuple(is_on(k, mode) for k in switches))
            if recipe.units not in tried:
                tried.add(recipe.units)
                _ = self._solve(t, recipe) or self._solve(t, Recipe(self._free))

    def _extremes(self, situation: _Situation, base: Recipe) -> list[list[OperatingPoint]]:
        """Return the points with the least and the most of each linked quantity."""
        found: list[list[OperatingPoint]] = []
        for j, (kind, _) in enumerate(self.links.linked, 1):
            ends = []
            for sign in (1,) if kind in ("budget", "peak") else (1, -1):
                prices = self.solver.pressing(j, sign)
                end = self._solve(
                    situation.typical, base._replace(prices=prices, label=f"end {j} {sign}")
                )
                if end is None or end.violation:  # the others would fare no better
                    return found
                ends.append(end)
            found.append(ends)
        return found

    def _survey_state(self, situation: _Situation, state: tuple[bool, ...]) -> None:
        """Find points that cover one state of the committed units."""
        if state in situation.surveyed:
            return
        situation.surveyed.add(state)
        base = Recipe(self._free, units=state)
        ends = self._extremes(situation, base)
        if not self.process.inventories and (ends or not self.links.linked):
            self._solve(situation.typical, base)
        for j, (least, most) in enumerate(ends[: len(self.process.inventories)], 1):
            self._bisect(situation, base, j, least, most)
        modes = {tuple(point.mode.items()) for pair in ends for point in pair}
        if len(modes) == 1:
            situation.surveyed |= modes

    def _survey_modes(self, situation: _Situation, known: int) -> None:
        """Find the extremes of the modes that the newer points are in."""
        for point in situation.points[known:]:
            if (key := tuple(point.mode.items())) not in situation.surveyed and not self._late:
                situation.surveyed.add(key)
                ends = self._extremes(situation, Recipe(self._free, mode=point.mode))
                for t in situation.periods if self._master is not None else ():
                    for end in (point, *itertools.chain(*ends)):
                        self.master.add(t, end)

    def _bisect(
        self, situation: _Situation, base: Recipe, j: int, low: OperatingPoint, high: OperatingPoint
    ) -> None:
        """Add points between two, until a straight line between neighbours is close enough."""
        scales, t = self.solver.scales, situation.typical
        pending = [(low, high, f"middle {j} ")]
        # Where every period has a situation of its own, pricing finds its points more cheaply.
        allowed = 4 * self.effort.surveys // (len(self._situations) * 2**self._units)
        allowed = min(allowed, 3 * len(situation.periods) + 12 * (len(self._situations) == 1))
        while pending and allowed > 0 and time.perf_counter() < self._end_of_survey:
            low, high, label = pending.pop(0)
            a, b = low.outcomes[t][j], high.outcomes[t][j]
            if b - a < 0.02 * scales[j]:
                continue
            pull = np.eye(len(scales))[j] * self.solver.pull(STEEP)
            middle = self._solve(t, base._replace(pull=pull, aim=(a + b) / 2, label=label))
            allowed -= 1
            if middle is None or not 0.05 < (share := (middle.outcomes[t][j] - a) / (b - a)) < 0.95:
                continue
            bends = [
                middle.outcomes[s][0]
                - (1 - share) * low.outcomes[s][0]
                - share * high.outcomes[s][0]
                for s in situation.periods
            ]
            self.convex &= (
                middle.mode != low.mode
                or middle.mode != high.mode
                or bool(max(bends) < 1e-4 * scales[0])
            )
            # Halving an interval leaves a quarter of the error of its chord.
            if np.abs(bends).mean() / 4 > max(self.effort.gap, 3e-5) * scales[0]:
                pending += [(low, middle, label + "<"), (middle, high, label + ">")]

    # From a mixture to a steady state.

    def _realise(self, t: int, mixture: Mixture) -> tuple[OperatingPoint | None, float]:
        """Return the full model's point at a mixture, and by how much money it falls short."""
        master, scales = self.master, self.solver.scales
        exact = self.effort.exact
        heaviest = max(mixture.weights, key=mixture.weights.__getitem__)
        aim = mixture.outcome
        alone = (np.abs(master.outcome(t, heaviest) - aim) <= _SAME * scales).all()
        if alone and not (exact and self.links.heads):
            return heaviest, 0.0
        if self._late and not exact:
            return None, 0.0
        pull = self.solver.pull(STIFF)
        recipe = self.solver.tamed(Recipe(mixture.prices, pull, aim, mode=mixture.cell.mode))
        for _ in range(3 if exact else 1):  # the method of multipliers
            point = self._solve(t, recipe)
            if point is None:
                return None, scales[0] * float(master.hours[t])
            miss = master.outcome(t, point) - aim
            if (np.abs(miss[1:]) <= 1e-2 * _SAME * scales[1:]).all():
                break
            recipe = recipe._replace(prices=recipe.prices + 2 * pull * miss)
        astray = np.maximum(np.abs(miss[1:]) / scales[1:] - (0 if exact else 1 / STIFF), 0).sum()
        shortfall = max(miss[0], 0.0) + (STEEP if exact else 1) * astray * scales[0]
        return point, shortfall * float(master.hours[t])

    def _split(self, t: int, mixture: Mixture, point: OperatingPoint | None) -> None:
        """Split a cell whose mixture the full model cannot match, in each period where it is so."""
        master, scales = self.master, self.solver.scales
        table = np.array([master.outcome(t, each) for each in mixture.weights])
        widths = np.ptp(table, axis=0)[1:] / scales[1:]
        if not widths.size or widths.max() <= _SAME:
            return
        j, self.convex = int(widths.argmax()) + 1, False
        for s in self._situation_of[t].periods:
            mixed: Any = sum(w * master.outcome(s, each) for each, w in mixture.weights.items())
            cells = [c for c in master.cells[s] if mixture.weights.keys() <= c.points.keys()]
            if s != t and (point is None or master.outcome(s, point)[0] <= mixed[0]):
                continue
            for cell in cells:
                at = mixed[j]
                if point is not None:
                    master.add(s, point)
                    if abs(master.outcome(s, point)[j] - at) < 0.1 * widths.max() * scales[j]:
                        at = master.outcome(s, point)[j]
                master.split(s, cell, j, at)


def _dearest(prices: np.ndarray) -> int:
    """Return the row with the highest prices. They make waste dear, so its points are efficient."""
    return int(prices.argsort(axis=0).argsort(axis=0).sum(axis=1).argmax())


def _spread(periods: list[int]) -> Iterator[int]:
    """Yield the first period first, and the rest so that any few of them lie far apart."""
    golden = (math.sqrt(5) - 1) / 2
    for i in sorted(range(len(periods)), key=lambda i: i * golden % 1):
        yield periods[i]
