"""``pyomo-rto replay``."""

from __future__ import annotations

import argparse
import math
import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyomo_rto as rto
from pyomo_rto import plotting
from pyomo_rto.cli import console, exports, output
from pyomo_rto.cli.case import Case
from pyomo_rto.data import Screening, plots
from pyomo_rto.errors import counted
from pyomo_rto.plants.replay import ReplayPlant
from pyomo_rto.report import digest

_PANELS = 4
_CAVEAT = (
    "This is a prediction by the model, not a measurement: the plant never had these setpoints."
)


class _Plant(ReplayPlant):
    ignores_store = True  # a case's loop may name the store of the live plant


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("replay", help="show what a case's loop would have advised")
    add = parser.add_argument
    add("case", type=Path, help="a Python file with process(), and optionally loop()")
    exports.add_options(parser, "replay")
    add("--period", help="the length of a cycle, such as 1h (default: 60 samples)")
    exports.add_case_options(parser)
    add("--two-step", action="store_true", help="use the default loop in place of the case's own")
    parser.set_defaults(action=_replay)


def _replay(arguments: argparse.Namespace) -> int:
    case = Case(arguments.case)
    process = case.process()
    frame, results = exports.read_for(arguments, process)
    if absent := [repr(k) for k in (*process.inputs, *process.disturbances) if k not in frame]:
        raise rto.DataError(f"{arguments.data}: a replay needs a column for {', '.join(absent)}.")
    screened = Screening().apply(frame, process)
    asked = arguments.period or arguments.window or arguments.tags
    few = arguments.rows is None and not asked and len(frame) < exports.FEW_ROWS
    plant = _Plant(
        screened.frame, period=arguments.period, rows=few or arguments.rows, laboratory=results
    )
    loop = rto.Loop(process, plant) if arguments.two_step else case.loop(process, plant)
    case.require_plant(loop, plant)
    if arguments.tags or arguments.window:
        loop._narrow_steadiness(arguments.tags, exports.detector(arguments).window)
    with loop:
        records = [loop.step() for _ in console.progress(plant.cycles, "cycle")]

    cycles = _cycles(records, process, plant.times)
    trend = _trend(cycles, process)
    suspects = Counter(tag for record in records for tag in digest.blamed(record, process.tags))
    gain = cycles["predicted gain"].dropna()
    held = Counter(_cause(record.reason) for record in records if record.status == "held")
    data = {
        "file": arguments.data,
        "report": frame.attrs["report"],
        "findings": screened.findings.to_dict("records"),
        "period": plant.period,
        "parameters": trend.to_dict("index"),
        "suspect_meters": dict(suspects.most_common()),
        "predicted_gain": {"mean": gain.mean(), "cycles": len(gain), "note": _CAVEAT},
        "held": dict(held.most_common()),
        "cycles": cycles.reset_index().to_dict("records"),
    }
    length = "a row" if plant.period is None else f"{plant.period:g} s"
    causes = [(count, cause) for cause, count in held.most_common(6)]
    meters = [
        (tag, f"contradicts the rest in {counted(n, 'cycle')}") for tag, n in suspects.most_common()
    ]
    meters += [(row.tag, row.reason) for row in screened.findings.itertuples()]
    sections = [
        exports.heading(arguments.data, frame),
        f"{counted(len(records), 'cycle')} of {length}: {len(records) - held.total()} advised, "
        f"{held.total()} held.",
        output.table(["held", "because"], causes) if causes else "",
        exports.as_table(trend) if len(trend) else _no_trend(process, arguments, gain),
        output.table(["suspect meter", "why"], meters) if meters else "No meter is suspect.",
        *_advice(cycles, process, gain),
    ]
    return exports.finish(arguments, sections, data, cycles, partial(_plot, cycles, process))


def _cause(reason: str) -> str:
    """The first clause of a reason, without the numbers that differ from cycle to cycle."""
    if waiting := re.match(
        r"(waiting for a steady state: '.*?')(?:, '| (?:is|are) moving)", reason
    ):
        return f"{waiting[1]} is moving"  # the fastest tag
    return digest.cause(reason, "#")


def _cycles(records: list[Any], process: rto.Process, times: pd.Index) -> pd.DataFrame:
    sign = -int(getattr(process.objective, "sense", 1))
    rows = []
    for record in records:
        known = record.objective is not None and record.optimum is not None
        row = {
            "status": record.status,
            "reason": record.reason,
            "objective": record.objective if known else math.nan,
            "predicted gain": sign * (record.optimum - record.objective) if known else math.nan,
            "suspect meters": record.report.get("gross_errors", ""),
        }
        for name in process.inputs:
            row[f"reading.{name}"] = record.readings.get(name, math.nan)
            row[f"advice.{name}"] = record.setpoints.get(name, math.nan)
            row[f"target.{name}"] = record.target.get(name, math.nan)
        for name in process.parameters:
            std = record.report.get(f"std.{name}", math.nan)
            row[f"estimate.{name}"] = (
                math.nan if std == math.inf else record.estimates.get(name, math.nan)
            )
            row[f"std.{name}"] = std
        rows.append(row)
    return pd.DataFrame(rows, times.rename(times.name or "time"))


def _trend(cycles: pd.DataFrame, process: rto.Process) -> pd.DataFrame:
    """Compare each parameter's median over the first tenth of its estimates with the last."""
    rows = {}
    for name in process.parameters:
        if len(estimates := cycles[f"estimate.{name}"].dropna()):
            count = math.ceil(len(estimates) / 10)
            early, late = estimates.iloc[:count].median(), estimates.iloc[-count:].median()
            change = round(100 * (late - early) / abs(early), 1) if early else math.nan
            std = cycles[f"std.{name}"].replace(math.inf, math.nan).median()
            rows[name] = (process.nominal[name], early, late, change, std)
    columns = ["model", "early", "late", "change %", "std"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")


def _no_trend(process: rto.Process, arguments: argparse.Namespace, gain: pd.Series) -> str:
    if not process.parameters or gain.empty:
        return ""
    hint = "" if arguments.two_step else " If the case's loop does not fit them, try --two-step."
    return f"No parameter was estimated.{hint}"


def _advice(cycles: pd.DataFrame, process: rto.Process, gain: pd.Series) -> list[str]:
    if gain.empty:
        return ["No cycle reached an optimum, so there is no predicted gain."]
    advised, sections = cycles[cycles["status"] == "advised"], []
    if len(advised):
        kinds = ("reading", "advice", "target")
        rows = [(k, *(advised[f"{kind}.{k}"].mean() for kind in kinds)) for k in process.inputs]
        header = ["input", "mean as run", "mean first step", "mean target"]
        sections.append(output.table(header, rows))
    size = abs(cycles["objective"].mean())
    share = f" ({gain.mean() / size:.1%} of the objective)" if size else ""
    verdict = (
        f"Predicted gain: {gain.mean():.4g}{share} at the target, as a mean over "
        f"{counted(len(gain), 'cycle')}."
    )
    if (gain < -1e-6 * size).any():
        verdict += " It is negative where the plant ran beyond a limit."
    return [*sections, f"{verdict}\n{_CAVEAT}"]


def _plot(cycles: pd.DataFrame, process: rto.Process) -> Any:
    estimated = [name for name in process.parameters if cycles[f"estimate.{name}"].count()]
    estimated, inputs = estimated[:_PANELS], list(process.inputs)[:_PANELS]
    figure, (top, *panels) = plots.over_time(["predicted gain", *estimated, *inputs], cycles.index)
    top.plot(cycles["predicted gain"], ".-", label="model's prediction")
    for meters, group in list(cycles.groupby("suspect meters"))[:8]:
        if meters:
            where = {
                "transform": top.get_xaxis_transform(),
                "label": plotting.text(f"{meters} suspect"),
            }
            top.plot(group.index, np.full(len(group), 0.04), "|", **where)
    for name, axes in zip(estimated, panels, strict=False):
        estimate, std = cycles[f"estimate.{name}"], cycles[f"std.{name}"]
        axes.plot(estimate, ".-", label="estimate")
        band = (cycles.index, estimate - 2 * std, estimate + 2 * std)
        axes.fill_between(*band, alpha=0.2, linewidth=0, label="2 std")
        axes.axhline(process.nominal[name], linestyle=":", color="0.4", label="model")
    for name, axes in zip(inputs, panels[len(estimated) :], strict=True):
        axes.plot(cycles[f"reading.{name}"], drawstyle="steps-pre", label="as run")
        axes.plot(cycles[f"advice.{name}"], ".", label="first step")
        axes.plot(cycles[f"target.{name}"], "_", label="target")
    for axes in (top, *panels):
        plotting.legend(axes)
    return figure
