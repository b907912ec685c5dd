"""Disjunctive RTO: the case of Serralunga et al. (2014), a steam plant's week, and solver speed."""

from __future__ import annotations

from collections.abc import Callable
from statistics import median
from typing import Any

import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.benchmarks import gdp_speed
from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import steam_plant
from pyomo_rto.models import three_processes as case

Scheme = Callable[[Any], rto.Loop]

_PAPER = 427.6
_STUCK = 20.0  # a tail above this is nearer the local optimum's 28 than the global one's 0
_FOLLOWING = ("boiler[1].", "split_range", "grid.", "take_or_pay.", "overrun.")  # no one's choice


def _best(plant: Any) -> rto.Loop:
    return case.loop(case.process(informed=True), plant)


def _default(plant: Any) -> rto.Loop:
    return case.loop(case.process(informed=False), plant)


def _biases(plant: Any) -> rto.Loop:
    return case.published_loop(plant, slopes=False)


def _costs(scheme: Scheme, **options: Any) -> tuple[float, float, pd.Series]:
    """Return the design cost of 40 cycles and of the last 20, and each cycle's loss."""
    plant = case.plant(**options)
    scheme(plant).run(41)
    return rto.design_cost(plant), rto.design_cost(plant, first=20), rto.losses(plant)


def case_study(quick: bool = False) -> Result:
    """Run the paper's schemes and ours on the three processes."""
    result = Result()
    figure, (axes,) = plotting.panels(["loss against the optimum"], "cycle")
    schemes: list[tuple[str, Scheme, float | None, float | None]] = [
        ("constraint adaptation", _biases, 927.7, None),
        ("Broyden modifiers", case.published_loop, _PAPER, None),
        ("untuned default", _default, None, _PAPER),
        ("best scheme", _best, None, 210.0),
    ]
    for name, scheme, published, most in schemes[1:] if quick else schemes:
        total, tail, lost = _costs(scheme, noise=0)
        axes.plot(lost.clip(lower=0.01), ".-", label=name)
        result.findings.append(
            Finding(
                f"design cost, {name}",
                total,
                published=published,
                target="" if most is None else f"< {most:g}",
                met=None if most is None else total < most,
                note=f"{tail:.2f} of it in the last 20 cycles",
            )
        )
    axes.set_yscale("log")
    plotting.legend(axes)
    result.plots["three processes"] = figure

    noisy = [("best scheme", _best, 230.0, 1 if quick else 40)]
    noisy += [] if quick else [("untuned default", _default, _PAPER, 10)]
    for name, scheme, most, count in noisy:
        seeds = range(count)
        totals, tails, _ = zip(*(_costs(scheme, seed=seed) for seed in seeds), strict=True)
        result.findings.append(
            Finding(
                f"median design cost with noise, {name}",
                median(totals),
                spread=(min(totals), max(totals)),
                target=f"< {most:g}",
                met=median(totals) < most,
                note=f"{len(seeds)} seeds; last 20 cycles: median {median(tails):.1f}, "
                f"worst {max(tails):.1f}",
            )
        )
    for label, noise in [] if quick else [("without", 0.0), ("with", 1.0)]:
        tails = tuple(_costs(_best, start=start, noise=noise)[1] for start in case.STARTS)
        stuck = sum(tail > _STUCK for tail in tails)
        result.findings.append(
            Finding(
                f"other starts that end in a local optimum, {label} noise",
                stuck,
                f"of {len(tails)}",
                target="< 3",
                met=stuck < 3,
                note=f"last 20 cycles: {min(tails):.1f} to {max(tails):.1f}",
            )
        )
    return result


def _hours(count: int, start: rto.Solution, *, frozen: bool) -> pd.DataFrame:
    """Run the steam plant, and return its true cost once each hour's move has been made."""
    process, plant = steam_plant.process(), steam_plant.plant()
    plant.write(start.inputs)
    switches = {u: (x, x) for u, x in start.inputs.items() if process.inputs[u].discrete}
    for name, term in start.mode.items() if frozen else ():
        if not name.startswith((*_FOLLOWING, "pump")):
            process.model.find_component(term).indicator_var.fix(True)
    loop = steam_plant.loop(process, plant)
    loop.set_bounds(switches if frozen else {})
    rows = []
    for _ in range(count):
        record = loop.step()
        state = plant.process.simulate(plant.values)
        chosen = {k: term for k, term in state.mode.items() if not k.startswith(_FOLLOWING)}
        rows.append(
            {
                "cost": state.objective,
                "price": plant.values["power_price"],
                "held": record.status == "held",
                "mode": str(chosen),
            }
        )
    return pd.DataFrame(rows)


def steam_week(quick: bool = False) -> Result:
    """Compare the steam plant's loop with one that keeps the best mode for an average hour."""
    count = 3 if quick else 168
    start = steam_plant.process().optimize(steam_plant.week().mean().to_dict())
    free, frozen = (_hours(count, start, frozen=frozen) for frozen in (False, True))
    gain = frozen["cost"] - free["cost"]
    figure, (prices, gains) = plotting.panels(["power price, $/MWh", "gain, $/h"], "hour")
    prices.plot(free["price"])
    gains.plot(gain)
    finding = Finding(
        "steam plant, gain over frozen modes",
        float(gain.sum()),
        "$",
        target="> 0",
        met=bool(gain.sum() > 0),
        note=f"{100 * gain.sum() / frozen['cost'].sum():.2f}% of the cost of {count} hours, in "
        f"{free['mode'].nunique()} modes; {free['held'].sum()} cycles held, and "
        f"{frozen['held'].sum()} when frozen",
    )
    return Result([finding], {"steam plant": figure})


def run(quick: bool = False) -> Result:
    """Run all three parts."""
    first, second = case_study(quick), steam_week(quick)
    findings = first.findings + second.findings + gdp_speed.findings(quick)
    return Result(findings, first.plots | second.plots)
