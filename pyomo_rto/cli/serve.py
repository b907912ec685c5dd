"""``pyomo-rto serve``."""

from __future__ import annotations

import argparse
import logging
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo_rto.cli.case import Case
from pyomo_rto.errors import DataError
from pyomo_rto.plants.opcua.plant import require_asyncua


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser(
        "serve", help="put a case's simulated plant behind an OPC UA server on this computer"
    )
    parser.add_argument("case", type=Path, metavar="CASE.py", help="the case file")
    parser.add_argument("--port", type=int, default=4840, help="default: 4840; 0 takes a free one")
    parser.add_argument(
        "--config",
        type=Path,
        default=Path("plant.toml"),
        metavar="FILE",
        help="the plant file to write for 'run --opcua', unless it exists (default: plant.toml)",
    )
    parser.add_argument(
        "--period", type=float, default=1.0, metavar="SECONDS", help="for that file (default: 1)"
    )
    parser.add_argument(
        "--ask", action="store_true", help="in that file, have each move wait to be accepted"
    )
    parser.add_argument(
        "--secure",
        type=Path,
        metavar="DIR",
        help="require the certificates in DIR, which are made if need be, and the password in "
        "RTO_OPCUA_PASSWORD",
    )
    parser.set_defaults(action=_serve)


def _serve(arguments: argparse.Namespace) -> None:
    import asyncio

    require_asyncua()
    from pyomo_rto.plants.opcua.server import PlantServer

    config = arguments.config
    if not 0 <= arguments.port <= 65535:
        raise DataError(f"--port must be from 0 to 65535, not {arguments.port}.")
    if not 0 < arguments.period <= 1e7:
        raise DataError(f"--period must be some seconds above 0, not {arguments.period:g}.")
    if not config.parent.is_dir() or config.is_dir():
        raise DataError(f"The plant file cannot be written at '{config}'.")
    case = Case(arguments.case)
    server = PlantServer(case.process(), case.plant(), arguments.period, arguments.secure)

    def ready(url: str) -> None:
        text = server.plant_file(url, config.parent, ask=arguments.ask)
        if not config.exists():
            config.write_text(text, encoding="utf-8")
        elif config.read_text(encoding="utf-8", errors="replace") != text:
            note = f"'{config}' differs from this server's own file, and is left as it is."
            print(f"pyomo-rto: warning: {note}", file=sys.stderr)
        print(
            f"Serving at {url} until Ctrl-C. In another terminal:\n"
            f"  pyomo-rto run {arguments.case} --opcua {config} --store run.db",
            flush=True,
        )

    async def until_stopped() -> None:
        task = asyncio.ensure_future(server.serve(arguments.port, ready))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: task.get_loop().call_soon_threadsafe(task.cancel))
        with suppress(asyncio.CancelledError):
            await task

    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it reports each refusal as an error
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        asyncio.run(until_stopped())
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
