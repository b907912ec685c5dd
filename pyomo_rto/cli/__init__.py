"""The ``pyomo-rto`` command. Each module here with a function ``register`` adds subcommands."""

from __future__ import annotations

import argparse
import atexit
import importlib
import logging
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

import pyomo_rto as rto
from pyomo_rto.cli import console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="pyomo-rto", description="Real-time optimisation for Pyomo and IDAES models."
    )
    parser.add_argument("--version", action="version", version=f"pyomo-rto {rto.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for info in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{info.name}")
        if hasattr(module, "register"):
            module.register(commands)
    arguments = parser.parse_args(argv)

    import matplotlib

    matplotlib.use("Agg")  # plots go to files
    handler = logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.setFormatter(logging.Formatter("pyomo-rto: warning: %(message)s"))
    logger = logging.getLogger("pyomo_rto")
    logger.addHandler(handler)
    logger.propagate = False
    as_json = getattr(arguments, "json", False)
    if as_json and argv is None:
        atexit.register(console.aside_for_good)
    try:
        with (
            console.any_character(),
            console.only_json() if as_json else nullcontext(),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", rto.DataWarning)  # the log has them too
            return int(arguments.action(arguments) or 0)
    except (rto.RTOError, OSError) as error:
        print(f"pyomo-rto: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
