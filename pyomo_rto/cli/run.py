"""``pyomo-rto run``."""

from __future__ import annotations

import argparse
import itertools
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyomo_rto as rto
from pyomo_rto.cli import outcome, output
from pyomo_rto.cli.case import Case
from pyomo_rto.cli.stopping import Stop
from pyomo_rto.loop.record import Record
from pyomo_rto.plants.opcua import OpcUaPlant

_PLOT = Path("pyomo-rto-run.png")


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("run", help="run the loop of a case file")
    add = parser.add_argument
    add("case", type=Path, help="a Python file with process(), and optionally plant() and loop()")
    usual = f"{outcome.CYCLES}; with --opcua, until stopped"
    add("--cycles", type=int, help=f"how many (default: {usual})")
    add("--plot", type=Path, help=f"where to save it (default: {_PLOT}; with --opcua, nowhere)")
    add("--store", type=Path, metavar="RUN.db", help="record the run here, or resume it")
    add("--opcua", type=Path, metavar="PLANT.toml", help="run on this plant instead of plant()")
    add("--write", action="store_true", help="with --opcua: write the setpoints, not only advise")
    parser.set_defaults(action=_run)


def _run(arguments: argparse.Namespace) -> int:
    cycles, plot = arguments.cycles, arguments.plot
    outcome.check_options(cycles, plot)
    if arguments.write and not arguments.opcua:
        raise rto.DataError("--write needs --opcua; a case file's own plant is always written to.")
    case = Case(arguments.case)
    if not arguments.opcua:
        with _loop(case, case.plant(), arguments.store) as loop:
            return outcome.run_and_report(loop, cycles or outcome.CYCLES, plot or _PLOT)

    stop = Stop()

    class Plant(OpcUaPlant):
        def read(self) -> Any:
            with stop.at_once():
                return super().read()

        def review(self, proposal: Record) -> str | None:
            if "accept" not in self._config.console:
                return None
            _say(_line(proposal))
            with stop.at_once():
                return super().review(proposal)

    with (
        Plant(arguments.opcua, write=arguments.write) as plant,
        _loop(case, plant, arguments.store) as loop,
    ):
        case.require_plant(loop, plant)
        with stop:
            _follow(loop, cycles, stop)
        if plot is not None and loop.history:
            output.save_plot(loop.history.plot(), plot)
    return 0


def _loop(case: Case, plant: Any, store: Path | None) -> rto.Loop:
    process = case.process()
    if isinstance(plant, OpcUaPlant):
        plant.check_tags(process)  # here, so that the case file's line is not blamed
    loop = case.loop(process, plant)
    if store is not None:
        loop.use_store(store)
    if loop.history:
        print(f"Resuming after cycle {loop.history[-1].cycle}.")
    return loop


def _follow(loop: rto.Loop, cycles: int | None, stop: Stop) -> None:
    """Print a line for each cycle, until the last or until stopped."""
    mode = "Advising only: no setpoint is written" if loop.advisory else "Writing setpoints"
    _say(f"{mode}. Ctrl-C stops the loop.")
    counts: Counter[str] = Counter()
    with suppress(KeyboardInterrupt):
        for _ in itertools.count() if cycles is None else range(cycles):
            record = loop.step()
            counts[record.status] += 1
            _say(_line(record))
            if stop.wanted:
                break
    parts = "".join(f", {n} {status}" for status, n in counts.most_common())
    _say(f"Stopped after {counts.total()} cycles{parts}.")


def _say(line: str) -> None:
    with suppress(OSError, UnicodeError):  # a log on a full disk must not end the loop
        print(line, flush=True)


def _line(record: Record) -> str:
    assert record.clock is not None
    setpoints = ", ".join(f"{name} = {x:.6g}" for name, x in record.setpoints.items())
    return (
        f"{record.clock.astimezone():%Y-%m-%d %H:%M:%S}  cycle {record.cycle} {record.status}"
        f"{setpoints and ' '}{setpoints}: {record.reason}"
    )
