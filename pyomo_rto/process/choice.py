"""What the economic problem needs in order to choose among modes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from pyomo.core import Constraint, Param

from pyomo_rto.errors import ModelError, SolveError, require_known
from pyomo_rto.process.backends import Backend
from pyomo_rto.process.economics import Economics  # type: ignore[attr-defined]
from pyomo_rto.process.expressions import EVERYWHERE, variables
from pyomo_rto.process.limits import Side, sides_of
from pyomo_rto.process.modes import Mode, selected
from pyomo_rto.process.problem import Problem, Selection
from pyomo_rto.process.search import RoutedSearch
from pyomo_rto.process.standstill import NonNegativeStates
from pyomo_rto.process.switching import Switching
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.process.term_check import TermCheck
from pyomo_rto.request import Request
from pyomo_rto.solvers.private import put, put_bounds, stated_bounds
from pyomo_rto.solvers.recent import keep

_MODES_KEPT = 16  # enough for the points that one cycle asks about, and for a standing target


class DisjunctiveProblem(Problem):
    """A problem whose solves search the modes that a request allows, or stay in one mode.

    Attributes
    ----------
    outputs : dict
        Expressions to report for measurements in place of the model's own, such as corrected ones.
    thresholds : dict
        The terms' inequalities on states, by name. A request's margins on them bind its optimum.
    """

    def __init__(self, process: TaggedModel, free: Iterable[str] = ()) -> None:
        super().__init__(process, free, Economics(concrete=True))
        self.outputs: dict[str, Any] = {}
        self.thresholds = self._read_thresholds()
        self._known: dict[tuple[float, ...], Mode] = {}
        self._displaced: list[tuple[Any, Any]] = []
        self._fresh: set[tuple[float, ...]] = set()

    @cached_property
    def floors(self) -> list[str]:
        """The limits that only say that a flow is not negative, and that it is on when shut."""
        process = self.process
        if not process.modes:
            return []
        ranges = {}
        for name, tag in process.inputs.items():
            low, high = map(tag.to_model, self.bounds(name))
            ranges[id(tag.component)] = low, high
        drifting = (tag.component for tag in (process.disturbances | process.parameters).values())
        implied = NonNegativeStates(process.by_mode.every, ranges, drifting)
        found = {s.name: process.model.find_component(s.source) for s in self.sides if s.keeps_sign}
        return [n for n, v in found.items() if process.by_mode.can_be_shut(v) or implied.is_zero(v)]

    def _make_backend(self) -> Backend:
        if not self.modes:
            return super()._make_backend()
        return RoutedSearch(self.model, self.modes, self.process)

    def set(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> None:
        """Give the fixed tags these values. The mode is left to each solve."""
        self._put_back()
        self.assign(values)
        self._fresh.clear()

    def _steer(self, request: Request) -> None:
        """Undo what a solve in one mode left, and switch the steering blocks for a request."""
        self._put_back()
        for block in self.modes.steering:
            put(block.enforced, float(request.steered and request.goal in block.binds))
        # On the way to the optimum, margins would open a gap between terms that meet.
        margins = request.margins if request.goal == "optimum" else {}
        for name in self.thresholds:
            put(self.block.threshold_margin[name], margins.get(name, 0.0))

    def locks(self, request: Request) -> list[tuple[Any, int]]:
        """Return the binaries that a request decides, each with its value."""
        binaries = {name: term.binary for name, term in self.modes.terms.items()}
        binaries |= self.modes.integers
        require_known(request.only | request.without, binaries, "term", ModelError)
        states = dict.fromkeys(request.only, 1) | dict.fromkeys(request.without, 0)
        locks = [(binaries[name], on) for name, on in sorted(states.items())]
        if mode := request.mode:
            on = selected(mode)
            locks += [
                (t.binary, int(k in on))
                for k, t in self.modes.terms.items()
                if t.disjunction in mode
            ]
            locks += [(var, int(mode[k])) for k, var in self.modes.integers.items() if k in mode]
        return locks

    def _search(self, request: Request, elastic: bool) -> None:
        self._steer(request)
        search: Any = self.backend
        usual = request.goal == "optimum" and not (elastic and search.infeasible)
        search.route = "locked" if request.mode else "optimum" if usual else "other"
        binaries = self.locks(request)
        for var, on in binaries:
            if (var.fixed and var.value != on) or not var.lb <= on <= var.ub:
                raise SolveError(f"'{var.parent_block().name}' cannot be switched")
        kept = [stated_bounds(var) for var, _ in binaries]
        try:
            for var, on in binaries:
                if not var.lb <= on <= var.ub:  # the mode has a term that the request bars
                    raise SolveError(f"'{var.name}' is asked to be both on and off")
                var.bounds = (on, on)
            self.solve(beyond_zero=True)
        finally:
            for (var, _), pair in zip(binaries, kept, strict=True):
                put_bounds(var, *pair)
        self.mode = self.modes.read()

    def _put_back(self) -> None:
        """Restore the fixed indicators that a prediction in another mode has overwritten."""
        while self._displaced:
            var, number = self._displaced.pop()
            var.set_value(number, skip_validation=True)

    def _solve_in(self, request: Request) -> None:
        """Solve the NLP of one mode. At a point, only the mode's equations hold."""
        mode, process = request.mode or {}, self.process
        self.backend.route = "mode"  # type: ignore[attr-defined]
        for name, number in request.point.items() if request.goal == "at" else ():
            self.components[name].set_value(process.tags[name].to_model(number), True)
        self._put_back()
        fixed = [(t.binary, t.binary.value) for t in self.modes.terms.values() if t.binary.fixed]
        self.modes.write(mode)
        self._displaced = [(var, number) for var, number in fixed if var.value != number]
        if request.goal == "at":
            structure = process.by_mode.of(mode)
            chosen = (self.modes.terms[term.name] for term in process.modes.chosen(mode))
            skipped = [
                *map(self.find, structure.conditions + structure.ties),
                *self.block.limit.values(),
            ]
            objective = self.objective if structure.held else False
            self._selection = Selection([r for t in chosen for r in t.rows], skipped, objective)
        else:
            self._selection = Selection([r for t in self.modes.chosen(mode) for r in t.rows])
        self.solve(beyond_zero=True)
        self.mode = self.term_check.completed(mode)

    @cached_property
    def term_check(self) -> TermCheck:
        """The terms' conditions, as this problem has them."""
        return TermCheck(self, self.outputs.values())

    @cached_property
    def switching(self) -> Switching:
        """Says which inputs a change of mode concerns."""
        return Switching(self)

    def _read_thresholds(self) -> dict[str, Side]:
        """Return each inequality by which a state decides a term, as the model now has it."""
        inputs = {id(tag.component) for tag in self.process.inputs.values()}
        return {
            side.name: side
            for rows in self.process.by_mode.conditions.values()
            for row in rows
            if not (row.equality or all(v.fixed or id(v) in inputs for v in variables(row.expr)))
            for side in sides_of(self.find(row))
        }

    def _add_threshold_margins(self) -> None:
        """Make room for the margins, once the stages have corrected the thresholds' rows."""
        self.thresholds = self._read_thresholds()
        margin = Param(list(self.thresholds), initialize=0.0, mutable=True)
        self.block.threshold_margin = margin
        for name, side in self.thresholds.items():
            lower, body, upper = side.source.to_bounded_expression()
            if side.sign > 0:
                side.source.set_value((lower, body, upper - margin[name]))
            else:
                side.source.set_value((lower + margin[name], body, upper))

    def remember(self, inputs: Mapping[str, float], mode: Mapping[str, str]) -> None:
        """Note the mode that goes with some inputs. It is trusted until the values are next set."""
        key = tuple(inputs[name] for name in self.process.inputs)
        keep(self._known, key, dict(mode), _MODES_KEPT)
        self._fresh.add(key)

    def _recall(self, inputs: Mapping[str, float]) -> tuple[Mode | None, bool]:
        key = tuple(inputs[name] for name in self.process.inputs)
        return self._known.get(key), key in self._fresh


def make_switchable(blocks: Sequence[Any]) -> None:
    """Give each steering block that lacks it a Param ``enforced``, which multiplies its rows."""
    for block in blocks:
        require_known(block.binds, ("optimum", "nearest"), "goal to bind", ModelError)
        if block.component("enforced") is not None:
            continue
        block.enforced = on = Param(initialize=1.0, mutable=True)
        for row in block.component_data_objects(Constraint, True, False, EVERYWHERE):
            if row.equality:
                row.set_value(on * (row.body - row.upper) == 0)
                continue
            first, *second = sides_of(row)
            row.set_value(on * first.excess <= 0)
            for side in second:
                name = f"{row.getname()} {side.name}"
                row.parent_block().add_component(name, Constraint(expr=on * side.excess <= 0))
