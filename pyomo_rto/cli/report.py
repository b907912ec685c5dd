"""``pyomo-rto report``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from pyomo_rto.errors import DataError
from pyomo_rto.loop import History
from pyomo_rto.report.page import Report, html_path


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("report", help="write a run store as one HTML page")
    add = parser.add_argument
    add("store", type=Path, metavar="RUN.db", help="the store; a loop may be writing to it")
    add("-o", "--output", type=Path, metavar="PAGE.html", help="default: beside the store")
    add("--last", type=int, metavar="N", help="show only the last N cycles")
    add("--title", help="the page's heading (default: the model's name)")
    parser.set_defaults(action=_report)


def _report(arguments: argparse.Namespace) -> None:
    if arguments.last is not None and arguments.last < 1:
        raise DataError(f"--last must be at least 1, not {arguments.last}.")
    history = History.load(arguments.store)
    path = html_path(arguments.output or arguments.store.with_suffix(".html"))
    if path.exists() and path.samefile(arguments.store):
        raise DataError(f"'{path}' is the store itself; name the report with --output.")
    if arguments.last:
        history = history[-arguments.last :]
    Report(history, title=arguments.title).save(path)
    print(f"Saved the report of {len(history):,} cycles as {path}.")
