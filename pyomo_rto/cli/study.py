"""``pyomo-rto study``."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path
from typing import Any

import pyomo_rto as rto
from pyomo_rto.cli import console, output
from pyomo_rto.cli.case import Case

logger = logging.getLogger(__name__)


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser(
        "study",
        help="rank your schemes and the published ones, on your case or the built-in ones",
        description="The file may define process() and plant() as a case file does, scenarios() "
        "for several of them, and loop() or schemes(). What it leaves out is the built-in set.",
    )
    parser.add_argument("case", type=Path, nargs="?", help="a Python file")
    parser.add_argument("--only-mine", action="store_true", help="leave the published schemes out")
    parser.add_argument(
        "--tune",
        type=float,
        nargs="+",
        metavar="RATE",
        help="compare OverlapTest at these rates of needless moves, or the file's gate(threshold)",
    )
    parser.add_argument("--seeds", type=int, default=5, help="how many (default: 5)")
    parser.add_argument("--cycles", type=int, default=30, help="of each run (default: 30)")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    parser.add_argument("--checkpoint", type=Path, help="a file to keep and resume the runs in")
    parser.add_argument("--json", action="store_true", help="print every run as JSON")
    parser.add_argument("--plot", type=Path, default=Path("pyomo-rto-study.png"))
    parser.set_defaults(action=_study)


def _design(arguments: argparse.Namespace) -> rto.Study:
    from pyomo_rto.benchmarks import comparison

    case = None if arguments.case is None else Case(arguments.case, needs_process=False)
    scenarios = (case and case.scenarios()) or comparison.scenarios()
    sizes = {"seeds": arguments.seeds, "cycles": arguments.cycles}
    if arguments.tune:
        gate = case.gate if case else lambda rate: rto.OverlapTest(needless_moves=rate)
        loop = case.module.loop if case and case.defines("loop") else None
        return rto.Study.tuning(gate, arguments.tune, scenarios, options=loop, **sizes)
    mine = case.schemes() if case else {}
    if arguments.only_mine and not mine:
        raise rto.ModelError("--only-mine needs a file that defines loop() or schemes().")
    return rto.Study(
        ({} if arguments.only_mine else comparison.schemes()) | mine, scenarios, **sizes
    )


def _study(arguments: argparse.Namespace) -> int:
    output.check_plot_path(arguments.plot)
    result = _design(arguments).run(
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        checkpoint=arguments.checkpoint,
        progress=True,
    )
    frame = result.to_frame()
    if (frame["loss"].isna() & (frame["error"] == "")).any():
        logger.warning(
            "Some runs have no loss, because their true optimum is unknown. For a plant that is "
            "not a SimulatedPlant, define true_process() in the file, or give its Scenario truth=."
        )
    output.save_plot(result.plot(against="moves" if arguments.tune else None), arguments.plot)
    if arguments.json:
        console.print_json(frame.to_dict("records"))
    else:
        columns = ["final_loss", "violating", "moves"]
        means = frame.groupby(["scenario", "scheme"], sort=False)[columns].mean()
        table = result.summary().join(means)
        for scenario, rows in table.groupby(level="scenario", sort=False):
            ranked = rows if arguments.tune else rows.sort_values("mean")
            lines = ([key[1], *row] for key, *row in ranked.round(4).itertuples())
            header = [str(scenario), "loss", "95% from", "to", "runs", *columns]
            print(output.table(header, lines), end="\n\n")
        print(
            f"{len(frame)} runs, {len(result.failures)} failed. Saved the plot as {arguments.plot}."
        )
    return int(len(result.failures) == len(frame))
