"""What an optimisation problem needs in order to choose among modes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyomo_rto.errors import ModelError, SolveError, suggestion
from pyomo_rto.process.backends import Backend
from pyomo_rto.process.modes import Mode, Modes
from pyomo_rto.process.problem import Problem, Selection
from pyomo_rto.process.search import RoutedSearch
from pyomo_rto.process.standstill import NonNegativeStates
from pyomo_rto.process.term_check import TermCheck
from pyomo_rto.solvers.recent import keep

if TYPE_CHECKING:
    from pyomo_rto.process.process import Process

Bounds = Mapping[str, tuple[float, float]]

_MODES_KEPT = 16


class ModeChoice(Problem):
    """A problem whose solves search the modes, keep some terms locked, or stay in one mode."""

    def __init__(self, process: Process, free: Iterable[str] = ()) -> None:
        super().__init__(process, free)
        self._locks: dict[str, int] = {}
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

    @property
    def back_off(self) -> dict[str, float]:
        """The margin from each limit. The ``floors`` get none, or no flow could be shut."""
        return self._back_off

    @back_off.setter
    def back_off(self, margins: dict[str, float]) -> None:
        self._back_off = {n: min(x, 0.0) if n in self.floors else x for n, x in margins.items()}

    def require_disjunctions(self, argument: str, names: Iterable[str]) -> None:
        """Raise unless an option names disjunctions of this problem."""
        known = Modes(self.model).disjunctions
        for name in names:
            if name not in known:
                raise ModelError(
                    f"{argument} names {name!r}, which is no disjunction. {suggestion(name, known)}"
                )

    def _make_backend(self) -> Backend:
        return (
            RoutedSearch(self.model, self.modes, self.process)
            if self.modes
            else super()._make_backend()
        )

    def set(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> None:
        """Give the fixed tags these values. The mode is left to each solve."""
        self._put_back()
        self.assign(values)
        self._fresh.clear()

    @contextmanager
    def choosing(self, *, only: Iterable[str] = (), without: Iterable[str] = ()) -> Iterator[None]:
        """Have the solves select some terms and leave others, by name."""
        outer = self._locks
        self._locks = outer | dict.fromkeys(only, 1) | dict.fromkeys(without, 0)
        try:
            yield
        finally:
            self._locks = outer

    def _search(self, kind: str, elastic: bool) -> None:
        self._put_back()
        search: Any = self.backend
        usual = kind == "optimum" and not (elastic and search.infeasible)
        search.route = "optimum" if usual else "other"
        for block in self.modes.steering:
            block.enforced._value = float(kind in block.binds)
        binaries = [(self.modes.terms[name].binary, on) for name, on in self._locks.items()]
        for var, on in binaries:
            if (var.fixed and var.value != on) or not var.lb <= on <= var.ub:
                raise SolveError(f"'{var.parent_block().name}' cannot be switched")
        kept = [(var._lb, var._ub) for var, _ in binaries]
        try:
            for var, on in binaries:
                var.bounds = (on, on)
            self.solve(beyond_zero=True)
        finally:
            for (var, _), pair in zip(binaries, kept, strict=True):
                var.bounds = pair
        self.mode = self.modes.read()

    def _put_back(self) -> None:
        """Restore the fixed indicators that a prediction in another mode has overwritten."""
        while self._displaced:
            var, number = self._displaced.pop()
            var.set_value(number, skip_validation=True)

    def _solve_in(self, mode: Mapping[str, str], bounds: Bounds) -> None:
        self.backend.route = "mode"  # type: ignore[attr-defined]
        for name, (number, _) in bounds.items():
            self.components[name].set_value(self.process.tags[name].to_model(number), True)
        self._put_back()
        fixed = [(t.binary, t.binary.value) for t in self.modes.terms.values() if t.binary.fixed]
        self.modes.write(mode)
        self._displaced = [(var, number) for var, number in fixed if var.value != number]
        ours = self.process.modes
        structure = self.process.by_mode.of(mode)
        added = [row for term in ours.chosen(mode) for row in self.modes.terms[term.name].rows]
        skipped = [
            *map(self.find, structure.conditions + structure.ties),
            *self.block.limit.values(),
        ]
        self._selection = Selection(added, skipped, self.objective if structure.held else False)
        self.solve(beyond_zero=True)
        self.mode = self.term_check.completed(mode)

    @cached_property
    def term_check(self) -> TermCheck:
        """The terms' conditions, as this problem has them."""
        return TermCheck(self)  # type: ignore[arg-type]

    def remember(self, inputs: Mapping[str, float], mode: Mapping[str, str]) -> None:
        """Note the mode that goes with some inputs. It is trusted until the values are next set."""
        key = tuple(inputs[name] for name in self.process.inputs)
        keep(self._known, key, dict(mode), _MODES_KEPT)
        self._fresh.add(key)

    def _recall(self, inputs: Mapping[str, float]) -> tuple[Mode | None, bool]:
        key = tuple(inputs[name] for name in self.process.inputs)
        return self._known.get(key), key in self._fresh
