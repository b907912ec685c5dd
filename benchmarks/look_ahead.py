"""A loop with a horizon: its cost against perfect foresight, and its speed against SCIP.

The prices are hourly, from a file with a column of times and a column of prices. Name it in the
environment variable ``RTO_PRICES``. The default is ``shared/data/day_ahead_prices_2024.csv`` beside
the checkout, and without that the prices are invented.

Each plant's parameters are 10% off its model's, and its meters are noisy. Perfect foresight is one
plan of the whole week on the true plant, which has to end at the level that the loop ended at.
"""

from __future__ import annotations

import itertools
import sys
import time
from dataclasses import replace
from importlib.util import find_spec
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.benchmarks._files import data_file
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.blocks import MultiPeriod
from pyomo_rto.models import desalination, mill, steam_plant, waterworks

_DAYS = (14, 105, 196, 287)  # from the file's start: in 2024, a Monday in each season
_AHEAD = 24
_LOSS, _SPEED_UP = 2.0, 5
# The gap is the horizon's. A long log would fill the pipe that Pyomo reads it through, and hang.
_SCIP = {"limits/gap": 1e-3, "limits/time": 60, "display/verblevel": 0}
_CASES: dict[str, Any] = {"mill": mill, "waterworks": waterworks}


class Week(NamedTuple):
    """What a loop's run cost, the least that it could have cost, and how many rules it broke."""

    cost: float
    best: float
    broken: int
    plant: rto.SimulatedPlant


def hourly_prices() -> tuple[np.ndarray, str]:
    """Return a year of prices, and where they come from."""
    if (path := data_file("RTO_PRICES", "day_ahead_prices_2024.csv")) is None:
        return mill.invented_prices(366)["price"].to_numpy(), "invented prices"
    prices = pd.read_csv(path, index_col=0).iloc[:, 0].to_numpy(float)
    if len(prices) < (needed := 24 * (_DAYS[-1] + 15)):
        raise rto.DataError(f"'{path}' has {len(prices)} hours of prices, and {needed} are needed.")
    return prices, path.name


def conditions(case: Any, prices: np.ndarray, day: int) -> pd.DataFrame:
    """Return two weeks of a case's disturbances, from some day's midnight."""
    frame = pd.DataFrame({"price": prices[24 * day : 24 * (day + 14)]})
    return frame.assign(demand=case.demand(frame.index)) if case is waterworks else frame


def operate(case: Any, frame: pd.DataFrame, horizon: Any, hours: int, seed: int) -> Week:
    """Run a loop on a case's true plant, and set its cost against perfect foresight."""
    plant, process = case.plant(frame, seed=seed), case.process()
    rto.Loop(process, plant, period="1h", horizon=horizon).run(hours)
    plant.read()
    cost, broken = sum(state.objective for state in plant.operation), 0
    for name, rules in process.commitments.items():
        on = [False, *(process.switches[name] in s.mode.values() for s in plant.operation)]
        starts = np.diff(np.array(on, int)) > 0
        cost += rules.start_cost * starts.sum()
        spells = [(runs, len(list(group))) for runs, group in itertools.groupby(on)][1:-1]
        broken += sum(3600 * n < (rules.min_up if runs else rules.min_down) for runs, n in spells)
        if rules.max_starts_per_day is not None:
            broken += (np.convolve(starts, np.ones(24)) > rules.max_starts_per_day).sum()

    truth, start = case.process(), dict(case.TRUTH)
    for name, inventory in process.inventories.items():
        levels = plant.to_frame()[name]
        broken += (~levels.between(*inventory.bounds)).sum()
        start[name] = levels.iloc[0]
        truth.inventories[name] = replace(truth.inventories[name], final=levels.iloc[-1])
    rested = dict.fromkeys(process.commitments, "1 day")
    best = truth.plan(frame[:hours], start, stopped=rested, gap=2e-4)
    # The plan's own gap is counted against the loop.
    return Week(cost, best.objective - np.nan_to_num(best.gap), int(broken), plant)


def _costs(name: str, prices: np.ndarray, days: Any, hours: int, result: Result) -> None:
    case, weeks = _CASES[name], {}
    for day in days:
        frame = conditions(case, prices, day)
        stale = frame.assign(price=conditions(case, prices, day - 1)["price"])
        horizons = {
            "a 24-hour horizon": rto.Horizon(_AHEAD, frame),
            "yesterday's prices": rto.Horizon(_AHEAD, stale),
            "single periods": None,
        }
        for scheme, horizon in horizons.items():
            weeks[scheme, day] = operate(case, frame, horizon, hours, seed=day)
    for scheme in horizons:
        runs = [weeks[scheme, day] for day in days]
        loss = 100 * (sum(run.cost for run in runs) / sum(run.best for run in runs) - 1)
        each = [100 * (run.cost / run.best - 1) for run in runs]
        goal: Any = {"target": f"<= {_LOSS:g}", "met": loss <= _LOSS} if "horizon" in scheme else {}
        label = f"{name}, cost above perfect foresight with {scheme}"
        result.findings.append(Finding(label, loss, "%", (min(each), max(each)), **goal))
    broken = sum(week.broken for week in weeks.values())
    label = f"{name}, minimum times and levels broken"
    result.findings.append(Finding(label, broken, target="0", met=not broken))


def _cycle_times(loop: rto.Loop, cycles: int) -> list[float]:
    loop.step()  # the first cycle compiles
    times = []
    for _ in range(cycles):
        began = time.process_time()
        loop.step()
        times.append(time.process_time() - began)
    return times


def _speed(name: str, prices: np.ndarray, days: Any, cycles: int) -> list[Finding]:
    """Time whole cycles, and SCIP on the block of the same hours, levels and estimates."""
    case, ours, theirs, solving = _CASES[name], [], [], []
    compare = bool(pyo.SolverFactory("scip_direct").available(exception_flag=False))
    for day in days:
        frame = conditions(case, prices, day)
        horizon = rto.Horizon(_AHEAD, frame)
        loop = rto.Loop(case.process(), case.plant(frame), period="1h", horizon=horizon)
        ours.append(median(_cycle_times(loop, cycles)))
        if compare:
            record, began = loop.history[-1], time.process_time()
            m = pyo.ConcreteModel()
            start = record.estimates | {k: record.readings[k] for k in loop.process.inventories}
            m.plan = MultiPeriod(
                process=loop.process, forecast=frame[cycles:][:_AHEAD], start=start
            )
            pyo.TransformationFactory("gdp.bigm").apply_to(m)
            built = time.process_time()
            pyo.SolverFactory("scip_direct").solve(m, options=_SCIP)
            theirs.append(time.process_time() - began)
            solving.append(time.process_time() - built)
    found = [Finding(f"{name}, a cycle with 24 periods", 1e3 * median(ours), "ms")]
    if not compare:
        return [
            *found,
            Finding(f"{name}, speed-up", None, note="needs SCIP: pip install pyscipopt"),
        ]
    ratios = np.divide(theirs, ours)
    note = f"afresh takes {median(theirs):.2g} s, of which SCIP {median(solving):.2g} s"
    ratio, spread = float(np.median(ratios)), (ratios.min(), ratios.max())
    goal: Any = {"target": f">= {_SPEED_UP}", "met": ratio >= _SPEED_UP}
    return [*found, Finding(f"{name}, speed-up", ratio, "x", spread, note=note, **goal)]


def _growth(name: str, prices: np.ndarray, sizes: Any, cycles: int) -> list[Finding]:
    case, found = _CASES[name], []
    frame = conditions(case, prices, _DAYS[1])
    for periods in sizes:
        horizon = rto.Horizon(periods, frame)
        loop = rto.Loop(case.process(), case.plant(frame), period="1h", horizon=horizon)
        times = [1e3 * x for x in _cycle_times(loop, cycles)]
        label = f"{name}, growth: {periods} periods"
        found.append(Finding(label, median(times), "ms", (min(times), max(times))))
    return found


def _steam(prices: np.ndarray) -> list[Finding]:
    """Count the changes of the pumps' drivers in a week, and time a plan with the accumulator."""
    frame = steam_plant.week().assign(power_price=prices[24 * _DAYS[1] :][:168])
    hourly, found = frame.to_dict("records"), []
    for committed in (False, True):
        process = steam_plant.process(committed=committed)
        plant = rto.SimulatedPlant(steam_plant.process(), schedule=hourly.__getitem__)
        table = rto.Loop(process, plant, period="1h").run(168).to_frame()
        drivers = (table[name] for name in process.inputs if name.endswith("on_steam"))
        spells = [len(list(g)) for x in drivers for g in _inner_spells(x)]
        label = f"steam plant {'with' if committed else 'without'} commitments"
        found.append(Finding(f"{label}, spells of a driver", len(spells)))
        found.append(Finding(f"{label}, spells under 4 h", sum(n < 4 for n in spells)))
    process = steam_plant.process(committed=True, accumulator=True)
    plant = rto.SimulatedPlant(steam_plant.process(accumulator=True), schedule=hourly.__getitem__)
    horizon = rto.Horizon(["1h"] * 6 + ["3h"] * 6, frame)
    times = _cycle_times(rto.Loop(process, plant, period="1h", horizon=horizon), 3)
    label = "steam plant with an accumulator, a cycle with 12 periods over 24 h"
    return [*found, Finding(label, median(times), "s", (min(times), max(times)))]


def _desalination(prices: np.ndarray) -> list[Finding]:
    """Time the two trains with a tank, beside the loop of the plant without one."""
    label = "desalination, a cycle with 24 periods"
    if find_spec("watertap") is None or not pyo.SolverFactory("ipopt").available(False):
        return [Finding(label, None, note="needs watertap and the ipopt executable")]
    frame = pd.DataFrame({"price": 0.03 + prices[24 * _DAYS[1] :][:48] / 1000, "demand": 1.8})
    hourly, times = frame.to_dict("records"), {}
    for tank in (False, True):
        truth = desalination.process(tank=tank)
        plant = rto.SimulatedPlant(truth, start={"A[a]": 3.8e-12}, schedule=hourly.__getitem__)
        horizon = rto.Horizon(_AHEAD, frame) if tank else None
        loop = rto.Loop(desalination.process(tank=tank), plant, period="1h", horizon=horizon)
        times[tank] = float(np.mean(_cycle_times(loop, 6)))
    ratio = times[True] / times[False]
    note = f"{times[True]:.3g} s, against {times[False]:.2g} s"
    found = [Finding(label, ratio, "single cycles", target="<= 50", met=ratio <= 50, note=note)]
    if sys.platform == "linux":
        import resource

        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        label = "desalination, the process's peak memory"
        found.append(Finding(label, memory, "GB", target="<= 2", met=memory <= 2))
    return found


def _inner_spells(states: Any) -> list[list[Any]]:
    return [list(group) for _, group in itertools.groupby(states)][1:-1]


def run(quick: bool = False) -> Result:
    """Run four weeks of two plants or, if quick, two days of one."""
    (prices, source), result = hourly_prices(), Result()
    days = _DAYS[:1] if quick else _DAYS
    for name in list(_CASES)[:1] if quick else _CASES:
        _costs(name, prices, days, 48 if quick else 168, result)
        result.findings += _speed(name, prices, days, 3 if quick else 6)
        result.findings += _growth(name, prices, (12, 48) if quick else (12, 24, 48, 96, 168), 3)
    if not quick:
        result.findings += _steam(prices) + _desalination(prices)
    result.findings[0] = replace(result.findings[0], note=f"on {source}")
    day = conditions(mill, prices, _DAYS[1])[:48]
    result.plots["plan"] = mill.process().plan(day, {"silo": 500}, gap=1e-3).plot()
    return result
