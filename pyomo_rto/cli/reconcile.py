"""``pyomo-rto reconcile``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.cli import exports
from pyomo_rto.cli.case import Case
from pyomo_rto.data import Screening, laboratory, samples
from pyomo_rto.errors import DataError, counted, listed
from pyomo_rto.estimation import reconcile
from pyomo_rto.estimation.fitting import LOSSES
from pyomo_rto.process import Process


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("reconcile", help="fit a case to an export's steady states")
    add = parser.add_argument
    add("case", type=Path, help="a Python file with process()")
    exports.add_options(parser, "reconcile")
    exports.add_case_options(parser)
    add("--alpha", type=float, default=0.05, help="chance of a false alarm (default: %(default)s)")
    add("--loss", choices=["squared", *LOSSES], default="squared")
    add("--keep", action="store_true", help="do not leave out the meters with gross errors")
    parser.set_defaults(action=_reconcile)


def _reconcile(arguments: argparse.Namespace) -> int:
    process = Case(arguments.case).process()
    frame, results = exports.read_for(arguments, process)
    screened = Screening().apply(frame, process)
    sets, origin, (starts, ends) = _steady_states(arguments, screened.frame, process)
    if results is not None:
        means = laboratory.means_within(results, starts, ends)
        sets = sets.assign(**means.set_axis(sets.index))
        frame.attrs["report"]["remarks"].append(
            f"results that were sampled in a {origin}, and so are used: {means.attrs['used']}"
        )
    fit = reconcile(
        process, sets, alpha=arguments.alpha, loss=arguments.loss, eliminate=not arguments.keep
    )
    values, table = pd.DataFrame(fit.values), fit.to_frame()
    assumed = {
        name: process.nominal[name]
        for name in (*process.inputs, *process.disturbances)
        if name not in sets and name in process.nominal and not np.any(fit.std[name])
    }
    data = {
        "file": arguments.data,
        "report": frame.attrs["report"],
        "findings": screened.findings.to_dict("records"),
        "assumed": assumed,
        "sets": list(values.index),
        "skipped": fit.skipped,
        "values": values.to_dict("list"),
        "std": {tag: x.tolist() if hasattr(x, "tolist") else x for tag, x in fit.std.items()},
        "covariance": fit.covariance.to_dict(),
        "global_test": fit.global_test._asdict(),
        "final_test": fit.final_test._asdict(),
        "summary": fit.summary(),
    }
    plain = ("parameters", "z", "z_limit", "gross_errors", "eliminated", "ambiguous")
    data |= {name: getattr(fit, name) for name in (*plain, "unobservable", "at_bound")}
    sections = [
        exports.heading(arguments.data, frame),
        "\n".join(f"'{row.tag}' {row.reason}" for row in screened.findings.itertuples()),
        "\n".join(
            f"'{name}' is taken to be the model's {value:g} throughout. If it was not, sound "
            "meters may be accused."
            for name, value in assumed.items()
        ),
        f"{counted(len(values), origin)}{', as means' * (len(values) > 1)}:",
        exports.as_table(table),
        fit.summary(),
    ]
    return exports.finish(arguments, sections, data, table, fit.plot)


def _steady_states(
    arguments: argparse.Namespace, frame: pd.DataFrame, process: Process
) -> tuple[pd.DataFrame, str, tuple[np.ndarray, np.ndarray]]:
    """Return the steady states, what each one is, and the seconds at which they start and end."""
    by_row = arguments.rows
    if by_row is None:
        asked = arguments.window or arguments.tags
        by_row = not asked and (samples.is_numbered(frame.index) or len(frame) < exports.FEW_ROWS)
    if by_row:
        # A row stands for the times that are nearest to it, but not for a gap in the file.
        times = samples.seconds(frame.index)
        half = float(np.median(np.diff(times))) / 2 if times.size > 1 else 0.0
        middles = np.concatenate([[-np.inf], (times[1:] + times[:-1]) / 2])
        return frame, "row", (np.maximum(times - half, middles), times + half)
    found = exports.detector(arguments).detect(samples.held_forward(frame, process), process)
    if found.periods.empty:
        share = found.moving.mean().sort_values(ascending=False)
        movers = listed(map(repr, share.index[share > 0]), 3) or "no tag"
        raise DataError(
            f"{arguments.data}: the plant is never steady for long ({movers} moved), so choose the "
            "tags to watch with --tag, shorten --window, or take every row with --rows."
        )
    starts, ends = (samples.seconds(pd.Index(found.periods[end])) for end in ("start", "end"))
    return found.means(), "steady period", (starts, ends)
