"""``pyomo-rto demo``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from pyomo_rto.cli import outcome


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("demo", help="drive a simulated reactor to its optimum")
    add, plot = parser.add_argument, Path("pyomo-rto-demo.png")
    add("--cycles", type=int, default=outcome.CYCLES, help="how many to run (default: %(default)s)")
    add("--plot", type=Path, default=plot, help="where to save it (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the sensors' noise (default: 0)")
    parser.set_defaults(action=_demo)


def _demo(arguments: argparse.Namespace) -> int:
    from pyomo_rto.models import williams_otto

    outcome.check_options(arguments.cycles, arguments.plot)
    process, plant = williams_otto.process(), williams_otto.plant(seed=arguments.seed)
    believed = plant.process.simulate(process.optimize().inputs).objective
    print(
        "The Williams-Otto reactor has three reactions and noisy sensors. The model has two\n"
        f"reactions, and its own optimum would earn a profit of {believed:.6g}.\n"
        "Modifier adaptation corrects it from the readings.\n",
        flush=True,
    )
    loop = williams_otto.loop(process, plant)
    return outcome.run_and_report(loop, arguments.cycles, arguments.plot)
