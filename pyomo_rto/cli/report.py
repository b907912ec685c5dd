"""``pyomo-rto report``."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo_rto.cli.audit import add_baseline, baseline_of, last_cycles
from pyomo_rto.cli.case import Case
from pyomo_rto.errors import DataError
from pyomo_rto.loop import History, health
from pyomo_rto.loop.audit import Audit, audit
from pyomo_rto.report.live import LiveReport
from pyomo_rto.report.page import Page, Report, default_title, html_path

_PORT = 8750


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("report", help="write a run store as one HTML page")
    add = parser.add_argument
    add("store", type=Path, metavar="RUN.db", help="the store; a loop may be writing to it")
    add("-o", "--output", type=Path, metavar="PAGE.html", help="default: beside the store")
    add("--last", type=int, metavar="N", help="show only the last N cycles")
    add("--title", help="the page's heading (default: the model's name)")
    add("--case", type=Path, help="the loop's case file, to lead with the audited gain")
    add_baseline(parser)
    add("--serve", action="store_true", help="show it live on this computer, until stopped")
    add("--port", type=int, help=f"with --serve (default: {_PORT}; 0 takes a free one)")
    parser.set_defaults(action=_report)


def _report(arguments: argparse.Namespace) -> None:
    if arguments.baseline and not arguments.case:
        raise DataError("--baseline needs --case, since the audit uses the model.")
    if arguments.output if arguments.serve else arguments.port is not None:
        raise DataError("--serve takes --port, and writes no file; without it, give --output.")
    whole = History.load(arguments.store)
    history = last_cycles(whole, arguments.last)
    process = arguments.case and Case(arguments.case).process()

    def audited(whole: History, part: History) -> Audit | None:
        if not process or not part:
            return None
        return audit(process, part, baseline_of(arguments.baseline, process, whole))

    if arguments.serve:
        return _serve(arguments, audited)
    path = html_path(arguments.output or arguments.store.with_suffix(".html"))
    if path.exists() and path.samefile(arguments.store):
        raise DataError(f"'{path}' is the store itself; name the report with --output.")
    Report(history, title=arguments.title, audit=audited(whole, history)).save(path)
    return print(f"Saved the report of {len(history):,} cycles as {path}.")


def _serve(arguments: argparse.Namespace, audited: Callable[[History, History], Any]) -> None:
    latest = History()

    def version() -> str:
        nonlocal latest
        latest = History.load(arguments.store)
        # A move is recorded before it is written, and again once it is confirmed.
        last = (latest[-1].status, latest[-1].confirmed) if latest else ()
        return " ".join(map(str, (len(latest), *last, bool(health.stopped(latest)))))

    def render(version: str) -> str:
        history = last_cycles(latest, arguments.last)
        page = Page(history, audited(latest, history), version)
        return page.render(arguments.title or default_title(history))

    port = _PORT if arguments.port is None else arguments.port
    with LiveReport(port, version, render) as server, suppress(KeyboardInterrupt):
        print(f"Serving the report at {server.url} until Ctrl-C.", flush=True)
        server.serve_forever()
