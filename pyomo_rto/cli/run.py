"""``pyomo-rto run``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from pyomo_rto.cli import outcome
from pyomo_rto.cli.case import Case


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("run", help="run the loop of a case file")
    parser.add_argument(
        "case", type=Path, help="a Python file with process(), and optionally plant() and loop()"
    )
    outcome.add_options(parser, "pyomo-rto-run.png")
    parser.set_defaults(action=_run)


def _run(arguments: argparse.Namespace) -> int:
    case = Case(arguments.case)
    loop = case.loop(case.process(), case.plant())
    return outcome.run_and_report(loop, arguments.cycles, arguments.plot)
