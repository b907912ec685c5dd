"""A plan's first period, and what the plan cannot keep, in an operator's words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pyomo_rto.planning.master import Shortfall
from pyomo_rto.planning.outlook import DAY, Outlook
from pyomo_rto.planning.points import OperatingPoint
from pyomo_rto.process.plan import Plan

_AT_A_BOUND = 0.1  # of an inventory's range: closer than this, it is called full or empty
_WORDS = {
    "lower": "'{}' falls {:.3g} below its lower bound",
    "upper": "'{}' rises {:.3g} above its upper bound",
    "final": "'{}' ends {:.3g} below its final level",
    "budget": "the budget '{}' is exceeded by {:.3g}",
    "ramp": "'{}' has to move {:.3g} further than its step limit allows",
    "commitment": "'{}' cannot keep its minimum times",
    "limit": "the limit '{}' is exceeded by {:.3g}",
}


def moment(outlook: Outlook, seconds: float) -> str:
    """Return a time as an operator would say it: "17:00", "Tue 06:00" or "5 h from now"."""
    ahead = seconds - outlook.edges[0]
    if outlook.zone is None:
        return f"{span(ahead)} from {'now' if outlook.rolling else 'the start'}"
    date = pd.Timestamp(seconds, unit="s", tz="UTC").tz_convert(outlook.zone or None)
    day = "" if ahead < DAY else "%a " if ahead < 6 * DAY else "%d %b "
    return str(date.strftime(f"{day}%H:%M"))


def span(seconds: float) -> str:
    """Return a duration in the unit that suits it."""
    minutes = round(seconds / 60)
    if minutes >= 60:
        return f"{round(minutes / 60, 1):g} h"
    return f"{minutes} min" if seconds >= 60 else f"{seconds:.2g} s"


def unkept(outlook: Outlook, shortfalls: Iterable[Shortfall]) -> list[str]:
    """Return a phrase for each rule that a plan breaks, at its worst."""
    worst: dict[tuple[str, str], Shortfall] = {}
    for each in shortfalls:
        if (
            each.kind in _WORDS
            and each.amount > worst.get(each[:2], each._replace(amount=0)).amount
        ):
            worst[each[:2]] = each
    return [
        f"{_WORDS[kind].format(name, amount)} ({moment(outlook, outlook.edges[t + 1])})"
        for kind, name, t, amount in worst.values()
    ]


def why(
    plan: Plan, outlook: Outlook, points: Sequence[OperatingPoint], prices: Iterable[str]
) -> str:
    """Say what the plan does now, until when, and why if that can be told.

    ``points`` has each period's main operating point, and ``prices`` are the disturbances that
    move no steady state.
    """
    # What could be told, as a state in each period with the words for its two values.
    stories = [(name, on, ("rests", "runs")) for name, on in plan.running.items()]
    for name, levels in () if stories else plan.levels.items():
        if abs(levels[1] - levels[0]) > 1e-6 * np.ptp(levels):
            stories.append((name, (np.diff(levels) > 0).tolist(), ("is drawn down", "is filled")))
    if not stories:
        return ""

    def rank(story: tuple[str, list[bool], tuple[str, str]]) -> tuple[bool, int]:
        name, states, _ = story
        return outlook.spell(name).on != (not states[0]), _spell_end(states, 0)

    # A unit that switches now matters most, and else the one that switches next.
    name, states, words = min(stories, key=rank)
    told, end = f"'{name}' {words[states[0]]}", _spell_end(states, 0)
    if end == len(states):
        return f"{told} throughout the plan"
    now, later = range(end), range(end, _spell_end(states, end))
    if outlook.zone is None:
        told += f" for another {span(plan.edges[end] - plan.edges[0])}"
    else:
        told += f" until {moment(outlook, plan.edges[end])}"
    driver = _driver(outlook, points, prices, now, later)
    if driver is not None:
        first, second = (np.mean([outlook.forecast[driver][t] for t in ts]) for ts in (now, later))
        return (
            f"{told}, because '{driver}' is {'higher' if second > first else 'lower'} "
            f"from then on ({second:.3g} against {first:.3g})"
        )
    for store, (low, high) in plan.bounds.items():
        if low is not None and high is not None:
            share = (plan.levels[store][end] - low) / (high - low)
            if not _AT_A_BOUND < share < 1 - _AT_A_BOUND:
                return f"{told}, when '{store}' is {'full' if share > 0.5 else 'low'}"
    return told


def _spell_end(states: Sequence[bool], start: int) -> int:
    return next((t for t in range(start, len(states)) if states[t] != states[start]), len(states))


def _driver(
    outlook: Outlook,
    points: Sequence[OperatingPoint],
    prices: Iterable[str],
    now: range,
    later: range,
) -> str | None:
    """Return the price that changes most, if it would cost more to swap the two spells."""
    first, second = points[0], points[later[0]]
    if not all(t in first.outcomes and t in second.outcomes for t in (*now, *later)):
        return None
    extra = [
        np.mean([first.outcomes[t][0] - second.outcomes[t][0] for t in ts]) for ts in (now, later)
    ]
    if extra[1] - extra[0] <= 0.01 * np.abs(extra).max():
        return None
    # Of several, the one that the extra cost follows most closely is the cause.
    both = [*now, *later]
    costs = np.array([first.outcomes[t][0] - second.outcomes[t][0] for t in both])
    columns = {name: np.take(outlook.forecast[name], both) for name in prices}
    likeness = {k: abs(np.corrcoef(x, costs)[0, 1]) for k, x in columns.items() if np.ptp(x) > 0}
    return max(likeness, key=likeness.__getitem__, default=None)
