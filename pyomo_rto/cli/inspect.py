"""``pyomo-rto inspect``."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

from pyomo_rto.cli import exports, output
from pyomo_rto.data import Screening, Steadiness, estimate_noise

_PERIODS = 12


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("inspect", help="show an export's bad tags and steady periods")
    exports.add_options(parser, "inspect")
    exports.add_steady_options(parser)
    parser.set_defaults(action=_inspect)


def _inspect(arguments: argparse.Namespace) -> int:
    detector, frame = exports.detector(arguments), exports.read(arguments)
    screened = Screening().apply(frame)
    good, found = screened.frame, detector.detect(screened.frame)
    reasons = screened.findings.groupby("tag")["reason"].agg("; ".join)
    columns = {
        "units": pd.Series(frame.attrs["units"], dtype=object).reindex(frame.columns).fillna(""),
        "good": good.count(),
        "min": good.min(),
        "mean": good.mean(),
        "max": good.max(),
        "noise": estimate_noise(good),
        "moving %": (100 * found.moving.mean()).round(1),
        "finding": reasons.reindex(frame.columns).fillna("").astype(object),
    }
    table = pd.DataFrame(columns, frame.columns).rename_axis("tag")
    data = {
        "file": arguments.data,
        "rows": len(frame),
        "start": frame.index[0],
        "end": frame.index[-1],
        "report": frame.attrs["report"],
        "tags": table.rename(columns={"moving %": "moving_percent"}).to_dict("index"),
        "findings": screened.findings.to_dict("records"),
        "steady_share": found.steady.mean(),
        "periods": found.periods.to_dict("records"),
    }
    shown = table.drop(columns=[name for name in ("units", "finding") if not table[name].any()])
    sections = [exports.heading(arguments.data, frame), exports.as_table(shown), _periods(found)]
    return exports.finish(arguments, sections, data, table, found.plot)


def _periods(found: Steadiness) -> str:
    periods = found.periods
    verdict = f"Steady in {found.steady.mean():.0%} of the rows"
    if periods.empty:
        return f"{verdict}, and never for long. --tag chooses the tags that have to be steady."
    longest = periods.nlargest(_PERIODS, "rows").sort_index()
    rows = [(exports.label(a), exports.label(b), n) for a, b, n in longest.itertuples(index=False)]
    which = f"The longest of {len(periods)} periods" if len(periods) > _PERIODS else "The periods"
    return f"{verdict}. {which}:\n{output.table(['from', 'to', 'rows'], rows)}"
