"""Solve a stored cycle again."""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from pyomo_rto.adaptation.corrections import correctable
from pyomo_rto.errors import DataError, ModelError, SolveError, listed, require_known
from pyomo_rto.loop.cases import edits
from pyomo_rto.loop.cases.capture import MAPPINGS, unpack
from pyomo_rto.loop.choice import within_region
from pyomo_rto.loop.readings import checked_limits
from pyomo_rto.loop.record import Record
from pyomo_rto.planning.rolling import plan_again
from pyomo_rto.process import Optimizer, Process, Solution
from pyomo_rto.process.tags import read_bounds
from pyomo_rto.request import Request

_AGREEMENT = 1e-5  # of the objective's scale: about the solver's tolerance

_kept: dict[str, Rebuilt] = {}  # the last one, since questions tend to come in a row


def what_if(
    process: Process,
    record: Record,
    values: Mapping[str, Any] | None = None,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    limits: Mapping[str, float | None] | None = None,
    only: Iterable[str] | str = (),
    without: Iterable[str] | str = (),
    trust_region: bool = True,
) -> Solution:
    """Solve a past cycle again, with its estimates, corrections, margins and bounds, and changes.

    With no change, the result is the recorded optimum. The solve has a model of its own, so a
    loop that runs on the same process is not disturbed.

    Parameters
    ----------
    process
        The loop's process, or one that was made in the same way.
    record
        The cycle, such as ``history[9]``.
    values : mapping, optional
        Other disturbances or parameters, by tag. An input that is given is locked at that value.
    bounds : mapping, optional
        Other bounds of inputs, in place of that cycle's. None on a side keeps the recorded one.
    limits : mapping, optional
        Other values of limits, by name. None lifts a limit.
    only, without
        The names of terms that must hold, and of terms that must not.
    trust_region
        Keep to the region in which that cycle believed its corrections. An input with other
        bounds or a lock is always free of it.

    Returns
    -------
    Solution
        Its ``remark`` says what a reader should know, such as what an old record lacks.

    Raises
    ------
    DataError
        If the cycle did not read the plant, or the record comes from another process.
    SolveError
        If no optimum is found.
    """
    if not isinstance(process, Process):
        raise ModelError("The first argument of what_if must be a Process.")
    if not isinstance(record, Record):
        raise DataError(f"what_if takes one record, such as history[9], not {record!r}.")
    case = Case(process, record)
    request = case.changed(values, bounds or {}, limits or {})
    only, without = ([x] if isinstance(x, str) else list(x) for x in (only, without))
    require_known([*only, *without], case.optimizer.modes.terms, "term")
    request = request.choosing(only=only, without=without)
    # A lock on one term overrules that cycle's locks on the others of its disjunction.
    terms = case.optimizer.modes.terms
    chosen = {terms[name].disjunction for name in (*only, *without)}
    loose = {name for name, term in terms.items() if term.disjunction in chosen} - {*only, *without}
    request = request.replace(only=request.only - loose, without=request.without - loose)
    if chosen:
        request = request.replace(mode=None)
    if not trust_region:
        request = request.replace(region={})
    remarks = case.check()
    try:
        if "outlook" in record.details and (values or bounds or limits or chosen):
            request, why = plan_again(
                case.optimizer, record.details["outlook"], case.request, request
            )
            remarks.append(f"The horizon was planned again{': ' * bool(why)}{why}.")
        solution = case.solve(request)
    except SolveError as error:
        why = case.optimizer.problem.in_own_names(error).rstrip(".")
        raise SolveError(f"No optimum was found for cycle {record.cycle}: {why}.") from None
    if stopped := _on_region(process, request, solution):
        remarks.append(f"That cycle's trust region holds {listed(map(repr, stopped))} back.")
    return dataclasses.replace(solution, remark=" ".join([*remarks, solution.remark]).strip())


def _on_region(process: Process, request: Request, solution: Solution) -> list[str]:
    return [
        name
        for name, window in request.region.items()
        for edge, bound in zip(window, request.bounds[name], strict=True)
        if abs(solution.inputs[name] - edge) < 1e-6 * process.scale(name) < abs(edge - bound)
    ]


class Rebuilt:
    """A loop's problem, made again from a process and a stored set-up."""

    def __init__(self, process: Process, setup: Mapping[str, Any]) -> None:
        self._made_for = process, process.revision, setup.get("key"), threading.get_ident()
        self.numbers: list[Any] = []

        def block(described: dict[str, Any], model: Any) -> Any:
            self._apply(model, described)
            return edits.locate(model, described["block"], whole=True)

        def extend(optimizer: Optimizer) -> None:
            if described := setup.get("stages"):
                nodes = self._apply(optimizer.model, described)
                for place in described["penalties"].values():
                    optimizer.add_penalty(nodes[place])
                optimizer.problem.outputs |= {k: nodes[x] for k, x in described["outputs"].items()}

        blocks = [partial(block, described) for described in setup.get("blocks", ())]
        self.optimizer = Optimizer(process, blocks=blocks, extend=extend, calibrate=True)
        self.optimizer.problem.objective_scale = setup.get("scale", self.optimizer.objective_scale)
        self.numbers += [edits.locate(self.optimizer.model, x) for x in setup.get("numbers", ())]
        self.own = {leaf.name: self.optimizer.problem.find(leaf) for leaf in process.numbers}
        self.start = self.optimizer.problem.save()

    def serves(self, process: Process, setup: Mapping[str, Any]) -> bool:
        """Whether this is the problem of a set-up, and no other thread is using it."""
        return self._made_for == (
            process,
            process.revision,
            setup.get("key"),
            threading.get_ident(),
        )

    def _apply(self, model: Any, described: dict[str, Any]) -> list[Any]:
        nodes = edits.apply(model, described)
        self.numbers += [edits.locate(model, path) for path in described["numbers"]]
        return nodes


class Case:
    """One stored cycle on its rebuilt problem.

    Attributes
    ----------
    request
        What that cycle asked.
    """

    def __init__(self, process: Process, record: Record) -> None:
        process.require_determined()
        self._process, self._record = process, record
        self._case = case = record.details.get("case", {})
        setup = record.details.get("setup", {}) if case else {}
        if "fault" in setup:
            raise DataError(f"Cycle {record.cycle} could not be stored whole: {setup['fault']}.")
        needed = [*process.inputs, *process.disturbances]
        if absent := [k for k in needed if k not in record.readings | case.get("values", {})]:
            known = all(name in record.bad for name in absent) or not record.readings
            why = f"({record.reason})" if known else "so it seems to come from another process"
            raise DataError(
                f"Cycle {record.cycle} has no reading of {listed(map(repr, absent))} {why}."
            )
        if record.optimum is None and not case:
            raise DataError(
                f"Cycle {record.cycle} was held before its solve ({record.reason}), so there is "
                "nothing to solve again. Choose a cycle that has an optimum."
            )
        try:
            rebuilt = _kept.get("last")
            if rebuilt is None or not rebuilt.serves(process, setup):
                rebuilt = _kept["last"] = Rebuilt(process, setup)
            self._rebuilt, self.optimizer = rebuilt, rebuilt.optimizer
            self.request = self._request(setup)
        except (LookupError, ModelError, AttributeError, TypeError) as error:
            raise DataError(
                f"Cycle {record.cycle} does not fit this process ({str(error).rstrip('.')}). Use "
                "the model and the tags that the loop had then."
            ) from error
        self._start: Solution | None = None

    def _request(self, setup: Mapping[str, Any]) -> Request:
        process, record, case, rebuilt = self._process, self._record, self._case, self._rebuilt
        values = {k: x for k, x in record.readings.items() if k in process.disturbances}
        values |= record.estimates | case.get("values", {})
        own = (setup.get("model", {}) | case.get("model", {})).items()
        settings = [(rebuilt.own[name], x) for name, x in own if name in rebuilt.own]
        settings += zip(rebuilt.numbers, unpack(case.get("numbers", [])), strict=True)
        model = self.optimizer.model
        settings += [(edits.locate(model, path), x) for path, x in case.get("settings", ())]
        parts = {name: case.get(name, {}) for name in MAPPINGS}
        if not case:  # format 1 has the margins in its report
            names = {name: f"back_off.{name}" for name in self.optimizer.limit_scales}
            parts["margins"] = {k: record.report[x] for k, x in names.items() if x in record.report}
        bounds = record.bounds | case.get("bounds", {})
        require_known([*values, *bounds], process.given, "tag", ModelError)
        parts["region"] = {name: tuple(pair) for name, pair in parts["region"].items()}
        return Request(
            values=values,
            bounds={name: tuple(pair) for name, pair in bounds.items()},
            only=case.get("only", ()),
            without=case.get("without", ()),
            mode=case.get("mode"),
            elastic="rigid" not in case,
            steered="unsteered" not in case,
            settings=tuple((leaf, x) for leaf, x in settings if not math.isnan(x)),
            **parts,
        )

    def changed(
        self,
        values: Mapping[str, Any] | None,
        bounds: Mapping[str, Any],
        limits: Mapping[str, float | None],
    ) -> Request:
        """Return the request with other values, bounds and limits."""
        process, request = self._process, self.request
        given = {process.owner[k]: x for k, x in process.check_values(values).items()}
        require_known(bounds, process.inputs, "input")
        box = {name: (x, x) for name, x in given.items() if name in process.inputs}
        for name, pair in bounds.items():
            read = read_bounds(process.inputs[name], pair)
            sides = zip(pair, read, request.bounds[name], strict=True)
            low, high = (old if asked is None else new for asked, new, old in sides)
            if low > high:
                raise DataError(f"The bounds of '{name}' would be {low:g} to {high:g}.")
            box.setdefault(name, (low, high))
        require_known(limits, self.optimizer.limit_scales, "limit")
        lifted = {name: -math.inf for name, x in limits.items() if x is None}
        return request.replace(
            values={**request.values, **{k: x for k, x in given.items() if k not in box}},
            bounds={**request.bounds, **box},
            region={name: pair for name, pair in request.region.items() if name not in box},
            limits={**request.limits, **checked_limits(limits, self.optimizer.limit_scales)},
            margins={**request.margins, **lifted},
        )

    def solve(self, request: Request) -> Solution:
        """Return the optimum as the loop would choose it, starting from the recorded one."""
        optimizer, record = self.optimizer, self._record
        now = {name: record.readings[name] for name in self._process.inputs}
        optimizer.problem.declared = dict(request.bounds)
        if self._start is None:
            optimizer.problem.restore(self._rebuilt.start)
            point = dict(zip(now, self._case.get("optimum", now.values()), strict=True))
            with suppress(SolveError):
                self._start = optimizer.solve(self.request.at(point))
        request = request.replace(start=self._start)
        if not optimizer.modes:
            return optimizer.solve(request)
        best = optimizer.solve(request.replace(region={}))
        return within_region(optimizer, now, request, best)[0]

    def check(self) -> list[str]:
        """Solve the cycle as it was, and say what is missing or if that misses the record."""
        record, remarks = self._record, []
        if not self._case:
            parts = "corrections, trust region, penalties or blocks"
            parts = parts if correctable(self._process) else "penalties or blocks"
            remarks.append(
                f"Cycle {record.cycle} was stored in format 1, which has its estimates, bounds and "
                f"margins, but is missing any {parts}."
            )
        try:
            found = self.solve(self.request).objective
        except SolveError:
            return [*remarks, "With no change, the solve fails."]
        assert found is not None and record.optimum is not None
        if abs(found - record.optimum) > _AGREEMENT * max(
            self.optimizer.objective_scale, abs(found)
        ):
            remarks.append(
                f"With no change the optimum is {found:.6g}, where the record has "
                f"{record.optimum:.6g}."
            )
        return remarks
