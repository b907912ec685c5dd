"""``pyomo-rto audit``, ``what-if`` and ``health``: questions to a run store."""

from __future__ import annotations

import argparse
import math
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import pyomo_rto as rto
from pyomo_rto.cli import console, output
from pyomo_rto.cli.case import Case
from pyomo_rto.durations import duration
from pyomo_rto.errors import counted
from pyomo_rto.loop import Record, health

# The exit statuses of a monitoring plug-in.
_OK, _WARNING, _CRITICAL, _UNKNOWN = range(4)
_STORE = {"type": Path, "metavar": "RUN.db", "help": "the store; a loop may be writing to it"}
_CASE = {"type": Path, "help": "the loop's case file, with process()"}


def register(commands: Any) -> None:
    """Add the subcommands."""
    parser = commands.add_parser("audit", help="say what a loop earned over a baseline")
    add = parser.add_argument
    add("case", **_CASE)
    add("store", **_STORE)
    add_baseline(parser)
    add("--last", type=int, metavar="N", help="audit only the last N cycles")
    add("--plot", type=Path, help="save a plot of the gain here")
    add("--csv", type=Path, metavar="FILE", help="save the gain of each cycle here")
    add("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(action=_audit)

    parser = commands.add_parser("what-if", help="solve a stored cycle again, with changes")
    add, many = parser.add_argument, {"action": "append", "default": []}
    add("case", **_CASE)
    add("store", **_STORE)
    add("--cycle", type=int, help="its number (default: the last that has an optimum)")
    add(
        "--at", metavar="TIME", help="or the cycle that was in force then, as in '2025-06-01 03:00'"
    )
    add("--set", **many, metavar="TAG=VALUE", help="another price or load, or a locked input")
    add("--bounds", **many, metavar="INPUT=LOW:HIGH", help="other bounds; an empty side stays")
    add("--limit", **many, metavar="NAME=VALUE", help="another value of a limit, or 'none'")
    add("--only", **many, metavar="TERM", help="a term that must hold")
    add("--without", **many, metavar="TERM", help="a term that must not hold")
    add("--no-trust-region", action="store_true", help="go beyond where the model was believed")
    add("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(action=_what_if)

    about = "Exit status: 0 all is well, 1 an alarm, 2 the loop has stopped, 3 no store to read."
    parser = commands.add_parser("health", help="list a loop's alarms", epilog=about)
    add = parser.add_argument
    add("store", **_STORE)
    add("--max-age", metavar="TIME", help="without a cycle, as in 30min (default: three periods)")
    add("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(action=_health)


def add_baseline(parser: argparse.ArgumentParser) -> None:
    """Add the option that chooses an audit's baseline."""
    parser.add_argument(
        "--baseline",
        action="append",
        default=[],
        metavar="INPUT=VALUE|FILE",
        help="a fixed input, which may be repeated, or a historian's file that shows the "
        "operators' habit (default: the first cycle's inputs)",
    )


def baseline_of(given: list[str], process: rto.Process, history: rto.History) -> Any:
    """Return ``audit``'s baseline. It starts from the run's first cycle, whatever is cut off."""
    if len(given) == 1 and ("=" not in given[0] or Path(given[0]).is_file()):
        return rto.read_history(given[0], process)
    first = next((r.readings for r in history if process.inputs.keys() <= r.readings.keys()), {})
    fixed = {name: _number(text, "--baseline") for name, text in _pairs(given, "--baseline")}
    return {name: first[name] for name in process.inputs if name in first} | fixed


def last_cycles(history: rto.History, count: int | None) -> rto.History:
    """Apply the option ``--last``."""
    if count is not None and count < 1:
        raise rto.DataError(f"--last must be at least 1, not {count}.")
    return history[-count:] if count else history


def _pairs(given: list[str], option: str) -> list[tuple[str, str]]:
    for text in given:
        if "=" not in text:
            raise rto.DataError(f"{option} takes a name, '=' and a value, not {text!r}.")
    return [(name.strip(), x.strip()) for name, _, x in (text.rpartition("=") for text in given)]


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise rto.DataError(f"In {option}, {text!r} is not a number.") from None


def _audit(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        output.check_plot_path(arguments.plot)
    if arguments.csv and (
        arguments.csv.suffix.lower() != ".csv" or not arguments.csv.parent.is_dir()
    ):
        raise rto.DataError(f"'{arguments.csv}' must end in .csv, and lie in a folder that exists.")
    if arguments.csv and any(
        Path(x).resolve() == arguments.csv.resolve() for x in arguments.baseline
    ):
        raise rto.DataError(f"'{arguments.csv}' is the baseline's file; name another with --csv.")
    history, process = rto.History.load(arguments.store), Case(arguments.case).process()
    baseline = baseline_of(arguments.baseline, process, history)
    result = rto.audit(process, last_cycles(history, arguments.last), baseline)
    if arguments.plot:
        output.save_plot(result.plot(), arguments.plot)
    if arguments.csv:
        result.to_frame().to_csv(arguments.csv)
    if arguments.json:
        data = {name: x for name, x in vars(result).items() if not name.startswith("_")}
        on_off = result.on_off and result.on_off._asdict()
        console.print_json(data | {"conclusive": result.conclusive, "on_off": on_off})
    else:
        print(result)


def _chosen(history: rto.History, cycle: int | None, at: str | None) -> Record:
    if cycle is not None and at is not None:
        raise rto.DataError("Give --cycle or --at, not both.")
    found = None
    if cycle is not None:
        # A cycle's number is its place, unless the disk was away for long.
        if -len(history) <= cycle < len(history) and (cycle < 0 or history[cycle].cycle == cycle):
            return history[cycle]
        found = next((record for record in history if record.cycle == cycle), None)
    elif at is not None:
        for record in history:
            found = record if record.optimum is not None and _by(record, at) else found
    else:
        solved = (history[i] for i in reversed(range(len(history))))
        found = next((record for record in solved if record.optimum is not None), None)
    if found is None:
        wanted = f"cycle {cycle}" if cycle is not None else f"optimum{f' by {at}' if at else ''}"
        raise rto.DataError(f"The store has no {wanted}, among its {len(history):,} cycles.")
    return found


def _by(record: Record, text: str) -> bool:
    """Whether a cycle came no later than a time, which is in the zone that the report shows."""
    if isinstance(record.time, (int, float)) and "-" not in text:
        return record.time <= duration("--at", text, zero=True)
    time = record.time if isinstance(record.time, datetime) else record.clock
    assert time is not None
    wanted = _moment(text)
    if wanted.tzinfo is None or time.tzinfo is None:
        time, wanted = time.replace(tzinfo=None), wanted.replace(tzinfo=None)
    return time.replace(microsecond=0) <= wanted


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        raise rto.DataError(
            f"--at takes a time such as '2025-06-01 03:00', not {text!r}."
        ) from None


def _what_if(arguments: argparse.Namespace) -> None:
    record = _chosen(rto.History.load(arguments.store), arguments.cycle, arguments.at)
    values = {name: _number(x, "--set") for name, x in _pairs(arguments.set, "--set")}
    limits = {
        name: None if x.lower() == "none" else _number(x, "--limit")
        for name, x in _pairs(arguments.limit, "--limit")
    }
    bounds: dict[str, Any] = {}
    for name, text in _pairs(arguments.bounds, "--bounds"):
        if text.count(":") != 1:
            raise rto.DataError(f"--bounds is as in feed=0:20 or feed=:20, not {text!r}.")
        bounds[name] = tuple(_number(x, "--bounds") if x else None for x in text.split(":"))
    process = Case(arguments.case).process()
    before = rto.what_if(process, record)
    after = rto.what_if(
        process,
        record,
        values,
        bounds=bounds,
        limits=limits,
        only=arguments.only,
        without=arguments.without,
        trust_region=not arguments.no_trust_region,
    )
    if arguments.json:
        names = ("objective", "inputs", "outputs", "mode", "active_limits", "violations", "remark")
        old, new = ({name: getattr(x, name) for name in names} for x in (before, after))
        about = {"cycle": record.cycle, "status": record.status, "reason": record.reason}
        return console.print_json(about | new | {"recorded": old})
    print(f"Cycle {record.cycle} {record.status}: {record.reason}\n")
    print(
        output.table(
            ["", "plant", "optimum then", "what if", "change"], _rows(record, before, after)
        )
    )
    if after.remark:
        print(f"\n{after.remark}")
    return None


def _rows(record: Record, before: rto.Solution, after: rto.Solution) -> list[list[Any]]:
    plant = {"objective": record.objective} | record.readings | record.estimates | record.mode
    old, new = (
        {"objective": x.objective}
        | x.inputs
        | x.disturbances
        | x.parameters
        | x.outputs
        | x.mode
        | {f"shadow price of {name}": price for name, price in x.active_limits.items() if price}
        | {f"violation of {name}": excess for name, excess in x.violations.items()}
        for x in (before, after)
    )
    rows = []
    for name in old | new:
        a: Any = old.get(name)
        b: Any = new.get(name)
        differs = (
            isinstance(a, float)
            and isinstance(b, float)
            and not math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9)
        )
        rows.append([name, plant.get(name), a, b, b - a if differs else None])
    return rows


def _health(arguments: argparse.Namespace) -> int:
    try:
        longest = arguments.max_age and duration("--max-age", arguments.max_age, infinite=True)
        history = rto.History.load(arguments.store)
        if not history:
            raise rto.DataError(f"The store '{arguments.store}' has no cycle yet.")
        stopped = health.stopped(history, longest)
        alarms = [*filter(None, [stopped]), *health.standing(history)]
    except (rto.RTOError, OSError) as error:
        print(f"pyomo-rto: error: {error}", file=sys.stderr)
        return _UNKNOWN
    status, last = _CRITICAL if stopped else _WARNING if alarms else _OK, history[-1]
    word = ("OK", "WARNING", "CRITICAL")[status]
    if arguments.json:
        listed = [alarm._asdict() for alarm in alarms]
        console.print_json({"status": word, "cycle": last.cycle, "alarms": listed})
    else:
        count = counted(len(alarms), "alarm") if alarms else "no alarm"
        print(f"{word}: {count} after cycle {last.cycle}")
        print(*alarms, sep="\n", end="\n" * bool(alarms))
    return status
