"""``pyomo-rto bench``."""

from __future__ import annotations

import argparse
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pyomo_rto.cli import console, output
from pyomo_rto.cli.case import Case
from pyomo_rto.errors import DataError, suggestion


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("bench", help="run the benchmark suite")
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="which to run, or a file with run(quick) (default: all)",
    )
    parser.add_argument("--list", action="store_true", help="list the benchmarks and stop")
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    parser.add_argument("--quick", action="store_true", help="use fewer seeds and smaller cases")
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="save the plots and the JSON here"
    )
    parser.set_defaults(action=_bench)


def _bench(arguments: argparse.Namespace) -> None:
    from pyomo_rto.benchmarks import entries

    known: dict[str, Any] = dict(entries())
    if arguments.list:
        summaries = {name: (module.__doc__ or "").splitlines()[0] for name, module in known.items()}
        as_table = output.table(["benchmark", "what it measures"], summaries.items())
        if arguments.json:
            console.print_json(summaries)
        else:
            print(as_table)
        return
    names = []
    for name in arguments.names or known:
        names.append(Path(name).stem if name.endswith(".py") else name)
        if name.endswith(".py"):
            known[names[-1]] = _own(name)
        elif name not in known:
            raise DataError(f"There is no benchmark '{name}'. {suggestion(name, known)}")
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
    everything = {}
    for name in names:
        result = _without_alarms(known[name], arguments.quick)
        everything[name] = [asdict(finding) for finding in result.findings]
        if not arguments.json:
            print(f"{name}\n{_table(result.findings)}\n", flush=True)
        if arguments.output:
            (arguments.output / f"{name}.json").write_text(output.as_json(everything[name]))
            for title, figure in result.plots.items():
                output.save_plot(figure, arguments.output / f"{name}-{title}.png")
    if arguments.json:
        console.print_json(everything)


def _without_alarms(benchmark: Any, quick: bool) -> Any:
    """Run a benchmark. It puts faults in on purpose, so their alarms are no news."""
    logger = logging.getLogger("pyomo_rto.loop.health")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return benchmark.run(quick)
    finally:
        logger.setLevel(level)


def _own(path: str) -> Case:
    case = Case(path, needs_process=False)
    if not case.defines("run"):
        raise DataError(f"To be a benchmark, '{path}' must define a function run(quick).")
    return case


def _verdict(finding: Any) -> str:
    words = [{True: "met", False: "NOT MET"}.get(finding.met)]
    words += [{True: "reproduces", False: "DOES NOT REPRODUCE"}.get(finding.reproduced)]
    return "; ".join(filter(None, words))


def _table(findings: list[Any]) -> str:
    rows = [
        [
            f.name,
            f.published,
            None if f.value is None else float(f"{f.value:.5g}"),
            f.unit,
            "" if f.spread is None else " to ".join(f"{float(f'{x:.4g}'):g}" for x in f.spread),
            f.target,
            _verdict(f),
            f.note,
        ]
        for f in findings
    ]
    header = ["figure", "published", "ours", "unit", "spread", "target", "verdict", "note"]
    kept = [j for j in range(len(header)) if any(row[j] not in (None, "") for row in rows)]
    return output.table([header[j] for j in kept], ([row[j] for j in kept] for row in rows))
