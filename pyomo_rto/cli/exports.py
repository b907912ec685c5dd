"""What the commands that read a historian's export share: options, and the way they report."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_rto.cli import output
from pyomo_rto.data import SteadyState, read_history
from pyomo_rto.data.layout import LAYOUTS
from pyomo_rto.errors import DataError
from pyomo_rto.process import Process

FEW_ROWS = 30
"""An export with fewer rows is taken for a list of steady states."""

_READER = (
    *("encoding", "separator", "decimal", "thousands", "header", "names", "layout", "time"),
    *("time_format", "dayfirst", "timezone", "sheet", "bad_values", "good_quality"),
)
_SEPARATORS = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons", "": "one column"}


def add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the export, the options for reading it, and those for the results."""
    add = parser.add_argument
    add("data", type=Path, help="the export: CSV, TSV, text or xlsx")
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
    add("--sheet", metavar="NAME")
    add("--units", action="append", default=[], metavar="COLUMN=UNITS")
    add("--bad-value", dest="bad_values", type=float, action="append", default=[], metavar="CODE")
    add("--good-quality", action="append", metavar="FLAG")


def add_steady_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of steady-state detection."""
    add = parser.add_argument
    add("--window", help="how long a steady state must last, such as 30min (default: 30 samples)")
    add("--tag", dest="tags", action="append", help="watch only these tags for movement")


def add_rows_option(parser: argparse.ArgumentParser) -> None:
    """Add the option that says whether the rows are steady states or samples."""
    usual = f"the default without times, or with under {FEW_ROWS} rows"
    action = argparse.BooleanOptionalAction
    parser.add_argument("--rows", action=action, help=f"each row is a steady state ({usual})")


def detector(arguments: argparse.Namespace) -> SteadyState:
    """Return the detector that the options ask for."""
    return SteadyState(tags=arguments.tags, window=arguments.window)


def read(arguments: argparse.Namespace, process: Process | None = None) -> pd.DataFrame:
    """Check where the results are to go, and read the export."""
    output.check_plot_path(arguments.plot)
    if (table := arguments.csv) is not None:
        if not table.parent.is_dir():
            raise DataError(f"There is no folder '{table.parent}' for the table.")
        if table.exists() and arguments.data.exists() and table.samefile(arguments.data):
            raise DataError(f"--csv would overwrite the export '{table}'.")
    if not all("=" in pair for pair in arguments.units):
        raise DataError("--units takes a column and its units, as in --units T1=degC.")
    units = dict(pair.rsplit("=", 1) for pair in arguments.units)
    options = {name: getattr(arguments, name) for name in _READER}
    return read_history(arguments.data, process, units=units, **options)


def heading(path: Path, frame: pd.DataFrame) -> str:
    """Say what was read, and how."""
    report, index = frame.attrs["report"], frame.index
    span = f"{label(index[0])} to {label(index[-1])}{' s' * (report['time'] == 'seconds')}"
    how = [f"{report['layout']} form"]
    if "sheet" in report:
        how.append(f"sheet '{report['sheet']}'")
    else:
        separator = _SEPARATORS.get(report["separator"], repr(report["separator"]))
        how += [report["encoding"], separator, f"decimal '{report['decimal']}'"]
    if "dayfirst" in report:
        how.append("day first" if report["dayfirst"] else "month first")
    lines = [f"{path}: {frame.shape[1]} tags, {len(frame):,} rows, {span} ({', '.join(how)})."]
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
        print(output.as_json({**data, "plot": arguments.plot}))
    else:
        text = "\n\n".join([*filter(None, sections), f"The plot is in {arguments.plot}."])
        print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text))  # a file's text is not a command
    return 0


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell
