"""Members of the first release that a ``Request`` has replaced, kept as thin shims.

Nothing in the package relies on them. Each acts on the request of the present cycle or, outside
one, on that of the last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from pyomo_rto.errors import ModelError, require_known
from pyomo_rto.process.modes import Mode
from pyomo_rto.process.optimizer import Optimizer
from pyomo_rto.process.process import Process
from pyomo_rto.process.solution import Solution
from pyomo_rto.request import Bounds, Request
from pyomo_rto.stages import Cycle, Verdict, hook


class Optimization(Optimizer):
    """An ``Optimizer`` that also has its former members. Those not below are the problem's."""

    def __init__(
        self,
        process: Process,
        *,
        blocks: Sequence[Callable[..., Any]] = (),
        extend: Callable[[Any], None] | None = None,
        calibrate: bool = False,
    ) -> None:
        self.cycle: Any = SimpleNamespace(request=Request())
        self._lasting: dict[str, float] = {}
        super().__init__(process, blocks=blocks, extend=extend, calibrate=calibrate)

    def follow(self, cycle: Cycle) -> None:
        """Act on a new cycle's request, which starts with the margins set through ``back_off``."""
        self.cycle, cycle.request = cycle, cycle.request.tightened(self._lasting)

    def __getattr__(self, name: str) -> Any:
        if name == "problem":  # not yet set, as while an object is copied
            raise AttributeError(name)
        return getattr(self.problem, name)

    @property
    def penalties(self) -> list[Any]:
        """The list that ``add_penalty`` adds to."""
        return self.economics.penalties  # type: ignore[no-any-return]

    @penalties.setter
    def penalties(self, costs: list[Any]) -> None:
        self.economics.penalties = costs

    @property
    def back_off(self) -> dict[str, float]:
        """The request's margins. Those that are set here last until they are set again."""
        return _Margins(self)

    @back_off.setter
    def back_off(self, margins: Mapping[str, float]) -> None:
        request, known = self.cycle.request, self.limit_scales
        given = {name: x for name, x in margins.items() if name in known}
        for name in given.keys() | request.margins.keys():  # another stage's share does not last
            others = request.margins.get(name, 0.0) - self._lasting.get(name, 0.0)
            self._lasting[name] = given.get(name, 0.0) - others if others else given.get(name, 0.0)
        self.cycle.request = request.replace(margins=given)

    def set(self, values: Mapping[str, float], mode: Mapping[str, str] | None = None) -> None:
        """Give the request these values."""
        self.cycle.request = self.cycle.request.replace(values=values)
        self.problem.take_values(self.cycle.request)

    @contextmanager
    def choosing(self, *, only: Iterable[str] = (), without: Iterable[str] = ()) -> Iterator[None]:
        """Have the solves select some terms and leave others, by name."""
        outer = self.cycle.request
        self.cycle.request = outer.choosing(only=only, without=without)
        try:
            yield
        finally:
            self.cycle.request = self.cycle.request.replace(only=outer.only, without=outer.without)

    def solve(self, request: Request | None = None, **options: Any) -> Any:
        """Answer a request or, without one, solve the model as it stands."""
        return self.problem.solve(**options) if request is None else super().solve(request)

    def optimum(self, bounds: Bounds | None = None, *, elastic: bool = False) -> Solution:
        """Return the best steady state within ``bounds``."""
        request = self.cycle.request.replace(bounds=bounds or {}, region={}, elastic=elastic)
        return super().solve(request)

    def nearest(self, point: Mapping[str, float], bounds: Bounds) -> Solution | None:
        """Return the safe state that is nearest to ``point``, or None if there are only bounds."""
        request = self.cycle.request.nearest(point, bounds)
        return super().solve(request) if self.problem.constrained else None

    def predict(
        self, inputs: Mapping[str, float], mode: Mapping[str, str] | None = None
    ) -> Solution:
        """Return the steady state at ``inputs``."""
        return super().solve(self.cycle.request.at(inputs, mode))

    def mode_at(self, inputs: Mapping[str, float], request: Request | None = None) -> Mode:
        """Return the mode at some inputs."""
        return super().mode_at(inputs, request or self.cycle.request)

    def solve_for(
        self,
        purpose: str,
        bounds: Bounds,
        economy: float = 1.0,
        pull: float = 0.0,
        elastic: bool = False,
        start: Any = None,
        mode: Mapping[str, str] | None = None,
    ) -> None:
        """Solve once, and leave the result on the model."""
        request = self.cycle.request.replace(bounds=bounds, region={}, key=purpose, mode=mode)
        if purpose.startswith("predict"):
            request = request.at({name: low for name, (low, _) in bounds.items()}, mode)
        elif pull:
            request = request.nearest({u: x.value for u, x in self.economics.point.items()})
        request = request.replace(start=start and SimpleNamespace(start=start))
        (self.problem.give_way if elastic else self.problem.run)(request)

    def require_disjunctions(self, argument: str, names: Iterable[str]) -> None:
        """Raise unless an option names disjunctions of this problem."""
        require_known(names, self.modes.disjunctions, f"disjunction for {argument}", ModelError)


class _Margins(dict[str, float]):
    """The margins, as a dict whose edits reach the request."""

    def __init__(self, optimizer: Optimization) -> None:
        super().__init__(optimizer.problem.margins(optimizer.cycle.request))
        self._optimizer = optimizer

    def __setitem__(self, name: str, margin: float) -> None:
        self.update({name: margin})

    def update(self, *arguments: Any, **margins: float) -> None:
        super().update(*arguments, **margins)
        self._optimizer.back_off = self


class BackOffHooks:
    """The hooks by which ``BackOff`` posed as a gate."""

    def tighten(self: Any, cycle: Cycle) -> None:
        """Add the margins to the cycle's request, and optimise again."""
        cycle.request = self.constrain(cycle, cycle.request)
        cycle.optimum = cycle.appraise(cycle.request).solution

    def judge(self, cycle: Cycle) -> Verdict:
        """Accept every optimum."""
        return Verdict(True)


class MovePenaltyHooks:
    """The hooks by which ``MovePenalty`` posed as a move stage."""

    def prepare(self: Any, cycle: Cycle) -> None:
        """Add the costs to the cycle's request."""
        cycle.request = self.constrain(cycle, cycle.request)

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> dict[str, float]:
        """Return the setpoints as they are."""
        return setpoints


def older_hook(stage: Any, name: str) -> Callable[[Cycle], None] | None:
    """Return a stage's ``prepare`` or ``tighten``, if that stands in for its ``constrain``.

    It does if the stage lacks the latter, or is a subclass that overrides only the former.
    """
    if hook(stage, "constrain") is not None:
        defined = (
            k for kind in type(stage).__mro__ for k in ("constrain", name) if k in vars(kind)
        )
        if next(defined, None) != name:
            return None
    return hook(stage, name)  # type: ignore[no-any-return]


def folded(cycle: Cycle) -> Request:
    """Return the cycle's request with what a stage has put in ``region`` and ``allowance``."""
    request = cycle.request.trusting(cycle.region) if cycle.region else cycle.request
    allowed = {k: -x for k, x in cycle.allowance.items() if k in cycle.optimizer.limit_scales}
    cycle.region = {}
    return request.replace(margins={**request.margins, **allowed}) if allowed else request
