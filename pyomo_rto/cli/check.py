"""``pyomo-rto check``."""

from __future__ import annotations

import argparse
import logging
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import pyomo_rto as rto
from pyomo_rto.cli import console
from pyomo_rto.cli.case import Case, simulation
from pyomo_rto.cli.conditioning import EXTREME, conditioning
from pyomo_rto.errors import counted, listed

_Found = Iterator[tuple[str, str]]
OK, WARNING, PROBLEM = "ok", "warning", "problem"


class Finding(NamedTuple):
    """One line of the check. A problem stands in a loop's way; a warning may."""

    topic: str
    level: str
    message: str


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("check", help="say what stands between a model and a loop")
    add = parser.add_argument
    add("case", type=Path, metavar="CASE.py", help="the case file")
    add("--opcua", type=Path, metavar="PLANT.toml", help="check these nodes too; writes nothing")
    add("--json", action="store_true", help="print JSON instead of text")
    parser.set_defaults(action=_check)


def _check(arguments: argparse.Namespace) -> int:
    findings = []
    for finding in _Check(arguments.case, arguments.opcua).findings():
        findings.append(finding)
        if not arguments.json:
            start = f"{finding.level:<9}{finding.topic:<20}"
            wrap: Any = {"break_long_words": False, "break_on_hyphens": False}
            lines = textwrap.wrap(finding.message, 100 - len(start), **wrap)
            print(start + f"\n{' ' * len(start)}".join(lines), flush=True)
    problems, warnings = (sum(f.level == level for f in findings) for level in (PROBLEM, WARNING))
    if arguments.json:
        console.print_json({"ready": not problems, "findings": [f._asdict() for f in findings]})
    else:
        verdict = "Not ready for a loop" if problems else "Ready for a loop"
        print(f"\n{verdict}: {counted(problems, 'problem')}, {counted(warnings, 'warning')}.")
    return int(problems > 0)


def _names(names: Iterable[str]) -> str:
    return listed(f"'{name}'" for name in names)


def _values(values: Mapping[str, float], joint: str = " = ") -> str:
    return listed(f"'{name}'{joint}{x:.6g}" for name, x in values.items())


class _Check:
    """Each topic runs if those that it depends on had no problem."""

    def __init__(self, path: Path, opcua: Path | None) -> None:
        self._path, self._opcua = path, opcua
        self._state: rto.Solution | None = None

    def findings(self) -> Iterator[Finding]:
        topics: list[tuple[str, Callable[[], _Found], list[str]]] = [
            ("case file", self._case_file, []),
            ("degrees of freedom", self._freedom, ["case file"]),
            ("inputs", self._inputs, ["case file"]),
            ("simulation", self._simulation, ["degrees of freedom"]),
            ("scaling", self._scaling, ["degrees of freedom"]),
            ("parameters", self._parameters, ["simulation"]),
            ("optimisation", self._optimisation, ["degrees of freedom"]),
            ("loop", self._loop, ["inputs", "simulation", "optimisation"]),
            ("OPC UA", self._nodes, ["case file"]),
        ]
        passed: set[str] = set()
        for topic, examine, needs in topics:
            if passed.issuperset(needs):
                found = _collected(examine)
                yield from (Finding(topic, *pair) for pair in found)
                passed |= {topic} if all(level != PROBLEM for level, _ in found) else set()

    def _case_file(self) -> _Found:
        self._case = Case(self._path)
        self._process = process = self._case.process()
        roles = ("input", "measurement", "parameter", "disturbance")
        yield OK, ", ".join(counted(len(getattr(process, f"{r}s")), r) for r in roles) + "."

    def _freedom(self) -> _Found:
        process = self._process
        process.require_determined()
        size = counted(len(process.structure.equations), "equation")
        yield OK, f"With the inputs fixed, none is left in {size}."

    def _inputs(self) -> _Found:
        inputs = self._process.inputs
        if not inputs:
            yield PROBLEM, "There is nothing to set. Name the setpoints in Process(inputs=...)."
            return
        bounds = {name: tag.own_limits() for name, tag in inputs.items()}
        if free := [name for name, (low, high) in bounds.items() if high - low == math.inf]:
            yield WARNING, f"A bound is missing on {_names(free)}. Give Input(bounds=...)."
        smooth = [
            name
            for name, tag in inputs.items()
            if not tag.component.is_variable_type() or tag.component.is_continuous()
        ]
        if sudden := [name for name in smooth if inputs[name].max_step == math.inf]:
            remedy = "Give Input(max_step=...) before a real plant is connected."
            yield WARNING, f"One move may cross the whole range of {_names(sudden)}. {remedy}"
        if not free and not sudden:
            yield OK, "Each has bounds and a step limit."

    def _simulation(self) -> _Found:
        self._state = state = self._process.simulate()
        yield OK, "The model solves at its own values."
        if state.violations:
            beyond = _values(state.violations, " by ")
            yield WARNING, f"It starts beyond {beyond}; a loop will first bring it back."

    def _scaling(self) -> _Found:
        try:
            found = conditioning(self._process, self._state)
        except rto.ModelError as error:
            yield WARNING, f"It could not be examined: {error}"
            return
        if found.dependent:
            yield (
                PROBLEM,
                f"The equations {_names(found.dependent)} repeat one another or have no slope "
                "here, so the steady state is not unique. Replace one of them.",
            )
        sound = not found.dependent
        for kind, slopes in (("equation", found.equations), ("variable", found.variables)):
            if undefined := [name for name, x in slopes.items() if not math.isfinite(x)]:
                sound = False
                yield WARNING, f"The slope is undefined for the {kind} {_names(undefined)}."
            odd = [k for k, x in slopes.items() if 0 < x < 1 / EXTREME or EXTREME < x < math.inf]
            if odd := sorted(odd, key=lambda name: -abs(math.log(slopes[name]))):
                sound, factor = False, slopes[odd[0]] ** (-1 if kind == "equation" else 1)
                worst = listed((f"'{name}' ({slopes[name]:.0e})" for name in odd), 4)
                yield (
                    WARNING,
                    f"The largest slope is extreme for {counted(len(odd), kind)}: {worst}. Change "
                    f"the units, or add a scaling_factor suffix: about {factor:.0e} for the first.",
                )
        if sound:
            yield OK, "No equation or variable has an extreme slope."

    def _parameters(self) -> _Found:
        process = self._process
        if not process.measurements:
            yield WARNING, "There are no measurements, so a loop cannot correct the model."
            return
        found = rto.observability(process)
        if found.unidentifiable:
            yield (
                WARNING,
                f"One steady state cannot identify {_names(found.unidentifiable)}. Measure more, "
                "estimate fewer, or give Parameter(std=...) as a prior.",
            )
        if found.identifiable and self._state is not None:
            state = self._state
            fit = rto.reconcile(process, state.outputs | state.disturbances)
            std = {k: fit.std[k] for k in found.identifiable}
            vague = [k for k, x in std.items() if 0 < abs(state.parameters[k]) < x]
            if vague:
                yield WARNING, f"The noise leaves {_names(vague)} less certain than its own size."
            spread = listed(f"'{name}' to {x:.2g}" for name, x in std.items())
            yield OK, f"One steady state identifies {spread} (standard deviations)."
        if not process.parameters:
            yield OK, "There are none to identify."
        if unchecked := found.nonredundant:
            yield WARNING, f"No other meter checks {_names(unchecked)}, so a fault there is missed."

    def _optimisation(self) -> _Found:
        best = self._process.optimize()
        gain = f"The objective is {best.objective:.7g}"
        if self._state is not None:
            gain += f", from {self._state.objective:.7g},"
        # A switch is always on one of its bounds, which says nothing.
        switches = [name for name, tag in self._process.inputs.items() if tag.discrete]
        sides = {f"{name}.{side}" for name in switches for side in ("lower", "upper")}
        limits = [name for name in best.active_limits if name not in sides]
        active = f" Active limits: {_names(limits)}." if limits else ""
        yield OK, f"{gain} at {_values(best.inputs)}.{active}"

    def _loop(self) -> _Found:
        """Try a cycle on the model itself. The file's own plant may be a real one."""
        plant: Any = simulation(self._process, noise=0)
        plant.ignores_store = True
        with self._case.loop(self._process, plant) as loop:
            if loop.plant is not plant or not isinstance(loop.history.records, list):
                yield WARNING, "No cycle was tried: loop() has a plant or a store of its own."
                return
            record = loop.step()
        level = WARNING if record.optimum is None else OK
        yield level, f"A trial cycle on the model itself {record.status}: {record.reason}."

    def _nodes(self) -> _Found:
        if self._opcua is not None:
            with rto.OpcUaPlant(self._opcua) as plant:
                plant.check_tags(self._process)
                plant.status()
            yield OK, f"The server has every node of '{self._opcua}'."


def _collected(examine: Callable[[], _Found]) -> list[tuple[str, str]]:
    """Run one topic. An error becomes a problem, and what the library logs becomes a warning."""
    logger, handler, found = logging.getLogger("pyomo_rto"), BufferingHandler(10**6), []
    handler.setLevel(logging.WARNING)
    handlers, logger.handlers = logger.handlers, [handler]
    try:
        with console.aside():
            for pair in examine():
                found.append(pair)
    except rto.RTOError as error:
        found.append((PROBLEM, str(error)))
    finally:
        logger.handlers = handlers
    return found + list(dict.fromkeys((WARNING, record.getMessage()) for record in handler.buffer))
