"""The stage by which a loop keeps its commitments and its levels, and follows a plan."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from pyomo_rto.data import samples
from pyomo_rto.data.trust.expectation import is_sentinel
from pyomo_rto.errors import ModelError, SolveError
from pyomo_rto.planning.clock import CommitmentClock
from pyomo_rto.planning.first_period import FirstPeriod, Guidance
from pyomo_rto.planning.forecast import ForecastMemory, Steps
from pyomo_rto.planning.horizon import Horizon
from pyomo_rto.planning.ledger import Ledger
from pyomo_rto.planning.level_watch import LevelWatch
from pyomo_rto.planning.outlook import Outlook, Spell, zone_of
from pyomo_rto.planning.points import PeriodSolver
from pyomo_rto.planning.rolling import replan
from pyomo_rto.planning.statement import final_levels, forecastable
from pyomo_rto.process import Optimizer, Process
from pyomo_rto.process.deadline import time_left
from pyomo_rto.process.linking import is_on
from pyomo_rto.solvers.private import put
from pyomo_rto.stages import Cycle, Hold, Request

logger = logging.getLogger(__name__)

# Cycles come with some jitter. One that is this much early still counts a minimum time as over,
# or every other spell would last a whole cycle longer than was planned.
_JITTER = 0.01  # of a cycle
_LONGEST_JITTER = 10.0  # seconds
_INTERVALS = 5  # of which the median is a cycle's length, where no period is given
_LONG_ABSENCE = 4  # periods: what a level did over a longer time teaches nothing
_NOTICE = (
    2  # cycles: a level that will leave its bounds within these cannot wait for a steady state
)
_FADE = 0.98  # each cycle, of the largest back-off that a limit has lately had


class LookAhead:
    """Keeps the units' clocks and the levels' accounts, and steers each cycle by a plan.

    A loop has this stage if its process has inventories, commitments or budgets, or if it has a
    horizon. It changes the problem only through ``constrain``.
    """

    def __init__(self, process: Process, horizon: Horizon | None, period: float | None) -> None:
        if horizon is not None:
            if not isinstance(horizon, Horizon):
                raise ModelError("horizon= takes a Horizon, such as Horizon(24, forecast).")
            if period is None and not horizon.lengths:
                raise ModelError("A horizon needs the length of a period. Give the loop period=.")
            horizon.check(process)
        elif process.peaks:
            logger.warning("A charge on a peak is weighed only by a loop with a horizon.")
        self.process, self.horizon, self.period = process, horizon, period
        self._clock, self._ledger, self._forecasts = CommitmentClock(), Ledger(), ForecastMemory()
        self._last: dict[str, Any] | None = None  # the cycle that was seen last
        self._origin: float | None = None  # the time of the first cycle
        self._guidance: list[Guidance] = []  # what is left of the last plan
        self._back_off: dict[str, float] = {}
        self._cycle: Cycle | None = None
        self._fetched: tuple[Cycle, tuple[Mapping[str, Steps], str]] | None = None
        self._margins_before: Mapping[str, float] = {}
        self._watches: dict[str, LevelWatch] = {}
        self._read: dict[str, float] = {}  # this cycle's levels, as they were read

    def setup(self, optimizer: Optimizer) -> None:
        """Put the prices of the linked quantities on the loop's problem."""
        self.solver = PeriodSolver(optimizer)

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Return the request for the first period of a plan, or else for a single period."""
        self._cycle, process, solver = cycle, self.process, self.solver
        now, usual = self._time(cycle), self._cycle_length(cycle)
        read = {name: x for name, x in self._read.items() if name not in cycle.given}
        request = request.replace(values={**request.values, **read})
        # Bounds that other stages have set for this move do not hold for later ones.
        lasting = request.replace(bounds=cycle.bounds)
        self._margins_before = request.margins
        solver.begin(lasting.tightened(self._back_off))
        if not solver.calibrated:
            solver.calibrate(
                request.values, np.array([request.values[k] for k in solver.links.heads])
            )
        accrued = self._observe(cycle, lasting, now, usual)
        request = self._with_levels(cycle, request)
        for name, total in accrued.items():
            cycle.report[f"so_far.{name}"] = total

        first = FirstPeriod(solver, self._spells(usual), usual)
        first.set_margins(
            {name: self._margin(name, usual, 1.0) for name in process.inventories}, accrued
        )
        request, released = first.keeping_minimum_times(request, cycle.inputs)
        cycle.notes += [f"'{name}' cannot finish its minimum time" for name in released]
        guidance = None
        if self.horizon is not None:
            outlook = self._outlook(cycle, request, first.spells, accrued, usual)
            if self._plan(cycle, outlook, usual):
                return first.following(request, self._guidance[0], cycle.inputs)
            guidance = next(
                (g for g in self._guidance if g.start - usual / 2 <= now < g.end - usual / 2), None
            )
            cycle.report["plan"] = "none" if guidance is None else "last"
            cycle.notes[-1] += ", so this cycle " + (
                "looks no further than itself" if guidance is None else "follows the last one"
            )
        request = (
            first.alone(request)
            if guidance is None
            else first.following(request, guidance, cycle.inputs)
        )
        request, notes = first.without_dead_ends(request)
        cycle.notes += notes
        return request

    def first_look(self, cycle: Cycle) -> None:
        """Before the other screens: fill in from the forecast, and say if the cycle cannot wait."""
        self._from_forecast(cycle)
        if self._is_pressing(cycle):
            cycle.patience = 0.0

    def stand_in(self, cycle: Cycle) -> None:
        """After them: give a bad level or a bad forecast tag a value, so that the cycle goes on.

        A hold would leave a pump running into a full tank. The tag stays in ``cycle.bad``.
        """
        for name in cycle.readings.keys() & self.process.disturbances:
            x, usual = cycle.readings[name], self.process.tags[name].typical
            if is_sentinel(x, self._last["values"].get(name, usual) if self._last else usual):
                cycle.reject(name, f"reads the sentinel {x:g}")
        self._from_forecast(cycle)
        read = {k: cycle.readings[k] for k in self.process.inventories if k in cycle.readings}
        self._read = read | self._latest(cycle)
        hours = self._elapsed(cycle) / self.process.time_unit
        for name, watch in self._watches.items() if self._is_recent(cycle) else ():
            # Only constrain() has the flows to judge by. Until then the model keeps the last level.
            leap = abs(self._read.get(name, math.inf) - watch.level)
            if watch.doubt or leap > 2 * self._ledger.account(name).range * hours:
                cycle.readings[name] = watch.level

    def _from_forecast(self, cycle: Cycle) -> None:
        absent = [k for k in forecastable(self.process) if k not in cycle.readings]
        if self.horizon is None or not absent:
            return
        now, usual = self._time(cycle), self._cycle_length(cycle)
        edges = self.horizon.edges(now, usual)
        fresh, _ = self._fetch(cycle, edges, usual)
        for name in absent:
            if (number := self._forecasts.first(name, fresh, edges)) is not None:
                cycle.readings[name] = number
                if cycle.bad.get(name) == "is missing":  # as a price often is, which is no fault
                    del cycle.bad[name]
            elif (number := self._forecasts.earlier(name, edges)) is not None:
                cycle.readings[name] = number  # the tag stays bad, which raises an alarm in time

    def _is_pressing(self, cycle: Cycle) -> bool:
        """Whether the plan's next period has begun, or a level is heading out of its bounds."""
        if self._last is None or cycle.samples is None:
            return False
        now, usual = self._time(cycle), self._cycle_length(cycle)
        if self._guidance and now >= self._guidance[0].end - usual / 2:
            return True
        cycles = max(self._elapsed(cycle) / usual, 1.0)
        for name, x in self._latest(cycle).items():
            low, high = self.process.inventories[name].bounds
            trend = (x - self._last["values"].get(name, x)) / cycles
            if not low <= x + _NOTICE * trend <= high:
                return True
        return False

    def _fetch(
        self, cycle: Cycle, edges: list[float], usual: float
    ) -> tuple[Mapping[str, Steps], str]:
        """Ask for the forecast, once in a cycle."""
        assert self.horizon is not None
        if self._fetched is None or self._fetched[0] is not cycle:
            origin = edges[0] - cycle.number * usual if self._origin is None else self._origin
            self._fetched = cycle, self.horizon.fetch(cycle, edges, usual, origin)
        return self._fetched[1]

    # The time.

    def _time(self, cycle: Cycle) -> float:
        """Return the present time in seconds, on the plant's clock if it has one."""
        if cycle.samples is None or not _is_timed(cycle):
            if self.period is None and not (self.horizon and self.horizon.lengths):
                raise Hold(
                    "the loop has no clock for the levels and the minimum times; give it period=, "
                    "or let the plant return frames with times"
                )
            return cycle.number * self._cycle_length(cycle)
        return float(samples.seconds(cycle.samples.index)[-1])

    def _cycle_length(self, cycle: Cycle) -> float:
        """Return for how many seconds this cycle's setpoints are expected to stand."""
        if self.period is not None:
            return self.period
        past = cycle.past if _is_timed(cycle) else None
        ends = {sample.cycle: sample.time for sample in past or ()}
        if len(ends) > 1:
            return float(np.median(np.diff([*ends.values()][-_INTERVALS - 1 :])))
        lengths = self.horizon.lengths if self.horizon else None
        return lengths[0] if lengths else self.process.time_unit

    def _elapsed(self, cycle: Cycle) -> float:
        """Return the seconds since the last cycle that this stage saw."""
        return 0.0 if self._last is None else max(self._seconds(cycle) - self._last["time"], 0.0)

    def _seconds(self, cycle: Cycle) -> float:
        # The plant's stamps date the forecast, but may be set back. The loop's seconds never are.
        return cycle.seconds if _is_timed(cycle) else self._time(cycle)

    def _period(self, usual: float) -> float:
        return max(usual, self.horizon.lengths[0] if self.horizon and self.horizon.lengths else 0)

    def _is_recent(self, cycle: Cycle) -> bool:
        """Whether the last cycle is near enough for the flows to say where a level has gone."""
        longest = _LONG_ABSENCE * self._period(self._cycle_length(cycle))
        return self._last is not None and self._elapsed(cycle) <= longest

    def _latest(self, cycle: Cycle) -> dict[str, float]:
        """Return each level's last sample, since the mean of a frame lags behind a level."""
        frame = cycle.samples
        names = [k for k in self.process.inventories if frame is not None and k in frame]
        last = {name: frame[name].dropna() for name in names}  # type: ignore[index]
        return {k: float(x.iloc[-1]) for k, x in last.items() if len(x) and k not in cycle.bad}

    # The past.

    def _observe(
        self, cycle: Cycle, request: Request, now: float, usual: float
    ) -> dict[str, float]:
        """Bring the clocks and the accounts up to date, and return what has accrued."""
        process, last = self.process, self._last
        elapsed = self._elapsed(cycle)
        if self._origin is None:
            self._origin = now - cycle.number * usual
        running = {name: is_on(switch, cycle.mode) for name, switch in process.switches.items()}
        self._clock.advance(elapsed, running)
        self._set_biases()

        # The inputs have stood since the last cycle, under the disturbances that were read since.
        quantities: dict[tuple[str, str], float] = {}
        if last is not None and elapsed and self.solver.links.linked:
            earlier = [s.values for s in cycle.past or () if last["cycle"] < s.cycle < cycle.number]
            seen = {
                k: [x[k] for x in (last["values"], *earlier) if k in x]
                for k in process.disturbances
            }
            means = {name: float(np.mean(xs)) for name, xs in seen.items() if xs}
            past = request.replace(values={**request.values, **means}, key="last cycle")
            with suppress(SolveError):
                quantities = self.solver.measure(past.at(cycle.inputs, cycle.mode))
        for name in process.inventories:
            rate = quantities.get(("inventory", name)) if self._is_recent(cycle) else None
            self._follow_level(cycle, name, request.values[name], rate, list(running.values()))
        self._set_biases()
        values = {name: request.values[name] for name in process.disturbances} | self._levels()
        self._last = {"time": self._seconds(cycle), "cycle": cycle.number, "values": values}
        return self._ledger.accrue(process, quantities, now, elapsed, zone_of(cycle.time))

    def _follow_level(
        self, cycle: Cycle, name: str, x: float, rate: float | None, running: list[bool]
    ) -> None:
        """Judge a level's reading, and learn from it. ``rate`` is the model's since last time."""
        process, watch = self.process, self._watches.get(name)
        if watch is None or name in cycle.given:
            self._watches[name] = LevelWatch.at(x)
            return
        usual, account = self._cycle_length(cycle), self._ledger.account(name)
        hours, length = self._elapsed(cycle) / process.time_unit, usual / process.time_unit
        before, was_blind, change = watch.level, watch.blind, hours * (rate or 0.0)
        low, high = process.inventories[name].bounds
        span = high - low if high - low < math.inf else process.scale(name)
        if name in cycle.bad:
            watch.miss(change)
        elif rate is None and not (watch.doubt and x == watch.reading):
            watch = self._watches[name] = LevelWatch.at(x)
        else:
            error = float(account.margin(length, max(hours / length, 1.0), span))
            std = process.inventories[name].std or 0.0
            watch.take(x, change, reach=account.range * hours, error=error, std=std, span=span)

        if not watch.due and not watch.blind:
            account.confirm()
        if watch.blind:
            if watch.due and not was_blind:  # it was stuck for a while before that showed
                account.take_back()
            cycle.bad.setdefault(name, watch.doubt)
            why = f" {watch.doubt}, so it" if cycle.bad[name] == watch.doubt else ""
            cycle.notes.append(f"'{name}'{why} is put at {watch.level:.4g} from the flows")
        elif rate is not None and not was_blind:
            period = self._period(usual) / process.time_unit
            account.learn(rate, running, x - before - change, hours, length, period)

    def _with_levels(self, cycle: Cycle, request: Request) -> Request:
        """Give the rest of the cycle the levels that are believed."""
        levels = self._levels()
        stale = any(cycle.values[name] != x for name, x in levels.items())
        cycle.readings |= levels
        cycle.values |= levels
        request = request.replace(values={**request.values, **levels})
        if stale and cycle.present is not None:
            with suppress(SolveError):
                cycle.present = self.solver.optimizer.solve(request.at(cycle.inputs, cycle.mode))
        return request

    def _levels(self) -> dict[str, float]:
        return {name: watch.level for name, watch in self._watches.items()}

    def _set_biases(self) -> None:
        for j, name in enumerate(self.process.inventories, 1):
            account, block = self._ledger.account(name), self.solver.optimizer.economics.ahead
            account.range = account.range or float(self.solver.scales[j])
            for i, number in enumerate(account.bias(len(self.process.commitments))):
                put(block.bias[name, i], number)

    def _spells(self, usual: float) -> dict[str, Spell]:
        early = min(_JITTER * usual, _LONGEST_JITTER)
        return {
            name: Spell(on, age + early, tuple(start + early for start in starts))
            for name, (on, age, starts) in self._clock.spells.items()
        }

    def _margin(self, name: str, usual: float, cycles: Any) -> Any:
        low, high = self.process.inventories[name].bounds
        cycles = cycles + self._watches[name].blind  # the errors add up while the meter is out
        return self._ledger.account(name).margin(usual / self.process.time_unit, cycles, high - low)

    # The future.

    def _outlook(
        self,
        cycle: Cycle,
        request: Request,
        spells: dict[str, Spell],
        accrued: dict[str, float],
        usual: float,
    ) -> Outlook:
        assert self.horizon is not None
        process, edges = self.process, self.horizon.edges(self._time(cycle), usual)
        fresh, trouble = self._fetch(cycle, edges, usual)
        present = {name: request.values[name] for name in forecastable(process)}
        forecast, filled = self._forecasts.complete(fresh, edges, present)
        if trouble:
            filled = "the last good one is used" if forecast else "the present values are used"
            filled = f"{trouble}, so {filled}"
        cycle.notes += [filled] * bool(filled)

        levels = {name: request.values[name] for name in process.inventories}
        # A level's error can build up for as long as a minimum time ties the units' hands.
        tied = max((max(x.min_up, x.min_down) for x in process.commitments.values()), default=0.0)
        cycles = np.clip(np.subtract(edges[1:], edges[0]), usual, max(tied, usual)) / usual
        margins = {}
        for name in process.inventories:
            more = max(self._back_off.get(f"{name}.{side}", 0.0) for side in ("lower", "upper"))
            margins[name] = (self._margin(name, usual, cycles) + more).tolist()
        return Outlook(
            edges,
            forecast,
            levels,
            final_levels(process, levels),
            values={
                k: x for k, x in request.values.items() if k not in levels and k not in forecast
            },
            zone=zone_of(cycle.time),
            limits=dict(request.limits),
            margins=margins,
            spells=spells,
            inputs=cycle.inputs,
            mode=dict(cycle.mode),
            cycle=usual,
            accrued=accrued,
            rolling=True,
        )

    def _plan(self, cycle: Cycle, outlook: Outlook, usual: float) -> bool:
        """Plan anew, and say whether that worked. If not, the last note says why."""
        assert self.horizon is not None
        seconds = min(self.horizon.time_limit or usual / 2, (time_left() or math.inf) / 2)
        try:
            plan, self._guidance, why = replan(
                self.solver, outlook, self.horizon.gap, seconds, self._guidance
            )
        except SolveError as error:
            cycle.notes.append(
                f"no plan was found ({self.solver.optimizer.problem.in_own_names(error)})"
            )
            return False
        cycle.notes += filter(None, [why, plan.remark and f"in the plan, {plan.remark}"])
        cycle.details |= {"plan": plan.to_dict(), "outlook": outlook.to_dict()}
        cycle.report |= {"plan": "new", "plan.objective": plan.objective}
        return True

    # The other hooks.

    def recorded(self, record: Any) -> None:
        """Note which switches were ordered, and the margins that the gates added."""
        cycle, self._cycle = self._cycle, None
        if cycle is None or cycle.optimum is None:
            return
        if record.status == "moved":
            mode, switches = cycle.optimum.mode, self.process.switches
            self._clock.order({name: is_on(switch, mode) for name, switch in switches.items()})
        added = cycle.request.tightened({k: -x for k, x in self._margins_before.items()}).margins
        faded = {name: _FADE * x for name, x in self._back_off.items()}
        self._back_off = faded | {k: x for k, x in added.items() if x > faded.get(k, 0.0)}

    def get_state(self) -> dict[str, Any]:
        """Return the clocks, the accounts, the last forecast and the last plan, as plain data."""
        return {
            "clock": self._clock.get_state(),
            "ledger": self._ledger.get_state(),
            "forecasts": self._forecasts.get_state(),
            "watches": {name: asdict(watch) for name, watch in self._watches.items()},
            "last": self._last,
            "origin": self._origin,
            "guidance": [list(period) for period in self._guidance],
            "linked": self._linked(),
            "back_off": dict(self._back_off),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned. A plan for another set-up is left out."""
        self._clock.set_state(state["clock"])
        self._ledger.set_state(state["ledger"])
        self._forecasts.set_state(state["forecasts"])
        watches = state.get("watches", {})
        self._watches = {
            k: LevelWatch(**watches[k]) for k in self.process.inventories if k in watches
        }
        self._last, self._origin = state["last"], state["origin"]
        fits = state["linked"] == self._linked()
        self._guidance = [Guidance(*period) for period in state["guidance"] if fits]
        limits = self.solver.optimizer.limit_scales
        self._back_off = {name: x for name, x in state["back_off"].items() if name in limits}

    def _linked(self) -> list[Any]:
        links = self.solver.links
        return [*map(list, links.linked), *links.binaries, *self.process.inputs]

    def __repr__(self) -> str:
        return "LookAhead()"


class StandIns:
    """A screen by which ``LookAhead`` sees the readings before they are used."""

    def __init__(self, screen: Callable[[Cycle], None]) -> None:
        self.screen = screen


def _is_timed(cycle: Cycle) -> bool:
    """Whether the plant's rows have times, and not only numbers."""
    return cycle.samples is not None and not samples.is_numbered(cycle.samples.index)
