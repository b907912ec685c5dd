"""What the commands that read a historian's export share: options, and the way they report."""

from __future__ import annotations

import argparse
import logging
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.cli import console, output, span
from pyomo_rto.data import SteadyState, laboratory, read_history, read_laboratory
from pyomo_rto.data.layout import LAYOUTS
from pyomo_rto.data.reader import read_part
from pyomo_rto.errors import DataError, counted, listed
from pyomo_rto.process import Process

logger = logging.getLogger(__name__)

FEW_ROWS = 30
"""An export with fewer rows is taken for a list of steady states."""

_READER = (
    *("encoding", "separator", "decimal", "thousands", "header", "names", "layout", "time"),
    *("time_format", "dayfirst", "timezone", "sheet", "bad_values", "good_quality", "value"),
)
_SEPARATORS = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons", "": "one column"}


def add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the export, the options for reading it, and those for the results."""
    add = parser.add_argument
    add("data", type=Path, help="the export: CSV, TSV, text, xlsx or Parquet, packed or not")
    add("--json", action="store_true", help="print JSON in place of the tables")
    plot = Path(f"pyomo-rto-{command}.png")
    add("--plot", type=Path, default=plot, help="where to save the plot (default: %(default)s)")
    add("--csv", type=Path, metavar="FILE", help="also save the main table for a spreadsheet")
    add = parser.add_argument_group("how to read the file, where a guess is wrong").add_argument
    add("--encoding")
    add("--separator", help="a character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK")
    add("--thousands", metavar="MARK")
    add("--header", type=int, metavar="LINE", help="the line of the names, or 0 for none")
    add("--names", type=lambda text: text.split(","), metavar="A,B,...")
    add("--layout", choices=LAYOUTS)
    add("--time", metavar="COLUMN")
    add("--no-time", dest="time", action="store_false", default=None)
    add("--time-format", metavar="FORMAT", help="as for strptime")
    add("--dayfirst", action="store_true", default=None)
    add("--monthfirst", dest="dayfirst", action="store_false", default=None)
    add("--timezone", metavar="ZONE", help="such as Europe/Berlin")
    add("--sheet", metavar="NAME", help="a sheet of a workbook, or a file in a zip archive")
    add("--tag-column", action="append", metavar="COLUMN", help="names the series of a long file")
    add("--value-column", dest="value", action="append", metavar="COLUMN", help="has its values")
    add("--resample", metavar="PERIOD", help="read each tag's mean over each period, such as 1min")
    add("--units", action="append", default=[], metavar="COLUMN=UNITS")
    add("--bad-value", dest="bad_values", type=float, action="append", default=[], metavar="CODE")
    add("--good-quality", action="append", metavar="FLAG")


def add_case_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of the commands that set a case against its history."""
    add_steady_options(parser)
    usual = f"the default without times, or with under {FEW_ROWS} rows"
    action = argparse.BooleanOptionalAction
    parser.add_argument("--rows", action=action, help=f"each row is a steady state ({usual})")
    span.add_options(parser)
    add = parser.add_argument_group("a laboratory's own export").add_argument
    add("--lab", type=Path, action="append", default=[], metavar="FILE", help="may be repeated")
    add("--lab-time", metavar="COLUMN", help="when each sample was taken")
    add("--lab-reported", metavar="COLUMN", help="when each result was reported")
    add("--lab-delay", metavar="TIME", help="how long a result takes, where the file does not say")
    add("--lab-tag-column", action="append", metavar="COLUMN", help="names each result")


def add_steady_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of steady-state detection."""
    add = parser.add_argument
    add("--window", help="how long a steady state must last, such as 30min (default: 30 samples)")
    add("--tag", dest="tags", action="append", help="watch only these tags for movement")


def detector(arguments: argparse.Namespace) -> SteadyState:
    """Return the detector that the options ask for."""
    return SteadyState(tags=arguments.tags, window=arguments.window)


def read(arguments: argparse.Namespace) -> pd.DataFrame:
    """Check where the results are to go, and read the export."""
    return read_history(arguments.data, **_options(arguments))


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    output.check_plot_path(arguments.plot)
    if (table := arguments.csv) is not None:
        if not table.parent.is_dir():
            raise DataError(f"There is no folder '{table.parent}' for the table.")
        for export in (arguments.data, *getattr(arguments, "lab", ())):
            if table.exists() and export.exists() and table.samefile(export):
                raise DataError(f"--csv would overwrite the export '{table}'.")
    if not all("=" in pair for pair in arguments.units):
        raise DataError("--units takes a column and its units, as in --units T1=degC.")
    return {name: getattr(arguments, name) for name in _READER} | {
        "units": dict(pair.rsplit("=", 1) for pair in arguments.units),
        "tag": arguments.tag_column,
        "period": arguments.resample,
    }


def read_for(
    arguments: argparse.Namespace, process: Process
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the chosen part of the history of a process, and the laboratory's results if any."""
    reader = read_part if arguments.lab else read_history
    frame = reader(arguments.data, process, **_options(arguments))
    if not (keep := span.chosen(arguments, frame.index)).any():
        raise DataError(
            f"--from, --to and --exclude leave no row of {arguments.data}, which runs from "
            f"{label(frame.index[0])} to {label(frame.index[-1])}."
        )
    if not keep.all():
        frame = frame[keep]
        left_out = f"rows left out by --from, --to and --exclude: {np.count_nonzero(~keep):,}"
        frame.attrs["report"]["remarks"].append(left_out)
    if not arguments.lab:
        return frame, None

    results = pd.concat(_read_results(arguments, path, process, frame) for path in arguments.lab)
    tags, remarks = list(results["tag"].unique()), frame.attrs["report"]["remarks"]
    results = results[span.chosen(arguments, results.index)].sort_index(kind="stable")
    remarks.append(f"{counted(len(results), 'laboratory result')} for {listed(map(repr, tags))}")
    if both := [tag for tag in tags if tag in frame]:
        # The historian's copy is dated when the result came, and not when it was sampled.
        remarks.append(f"they replace this file's {listed(map(repr, both))}")
    known = (*frame, *tags, *process.parameters)
    if absent := [repr(name) for name in process.tags if name not in known]:
        logger.warning("Neither export has a column for %s.", listed(absent))
    return frame.drop(columns=both), results


def _read_results(
    arguments: argparse.Namespace, path: Path, process: Process, frame: pd.DataFrame
) -> pd.DataFrame:
    options = {
        "time": arguments.lab_time,
        "reported": arguments.lab_reported,
        "delay": arguments.lab_delay,
        "tag": arguments.lab_tag_column,
        "timezone": arguments.timezone,
    }
    try:
        results = read_laboratory(path, process, **options)
    except DataError:
        # A few results may not tell the order of day and month. It is likely the historian's.
        if (dayfirst := frame.attrs["report"].get("dayfirst", arguments.dayfirst)) is None:
            raise
        results = read_laboratory(path, process, dayfirst=dayfirst, **options)
    results = laboratory.on_clock(results, frame.index)
    if not ((results.index >= frame.index[0]) & (results.index <= frame.index[-1])).any():
        logger.warning("No sample in %s was taken during the history that is used.", path)
    results.attrs = {}
    return results


def heading(path: Path, frame: pd.DataFrame) -> str:
    """Say what was read, and how."""
    report, index = frame.attrs["report"], frame.index
    times = f"{label(index[0])} to {label(index[-1])}{' s' * (report['time'] == 'seconds')}"
    how = [f"{report['layout']} form"]
    if "tag" in report:
        how[0] += f" by {listed(map(repr, report['tag']))}"
    if "sheet" in report:
        how.append(f"sheet '{report['sheet']}'")
    elif "encoding" in report:
        separator = _SEPARATORS.get(report["separator"], repr(report["separator"]))
        how += [report["encoding"], separator, f"decimal '{report['decimal']}'"]
    if "dayfirst" in report:
        how.append("day first" if report["dayfirst"] else "month first")
    lines = [f"{path}: {frame.shape[1]} tags, {len(frame):,} rows, {times} ({', '.join(how)})."]
    return "\n".join(lines + [f"  {remark}" for remark in report["remarks"]])


def label(time: Any) -> str:
    """Format a row's time."""
    return str(time.round("s")) if isinstance(time, pd.Timestamp) else f"{time:.10g}"


def as_table(frame: pd.DataFrame) -> str:
    """Lay out a frame with its index as the first column."""
    rows = frame.reset_index().to_numpy(object)
    return output.table([str(frame.index.name), *frame.columns], rows)


def finish(
    arguments: argparse.Namespace,
    sections: list[str],
    data: Mapping[str, Any],
    table: pd.DataFrame,
    plot: Callable[[], Any],
) -> int:
    """Print the sections or the data, and save the table and the plot."""
    if arguments.csv is not None:
        safe = table.reset_index().rename(columns=_as_text).map(_as_text)
        safe.to_csv(arguments.csv, index=False, encoding="utf-8-sig")
    output.save_plot(plot(), arguments.plot)
    if arguments.json:
        console.print_json({**data, "plot": arguments.plot})
    else:
        text = "\n\n".join([*filter(None, sections), f"The plot is in {arguments.plot}."])
        print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text))  # a file's text is not a command
    return 0


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell
