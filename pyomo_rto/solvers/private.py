"""Everything that this package reads or writes of Pyomo's private members.

Pyomo announces no edits, and its public accessors cost more than a re-solve, so some work goes
straight to its slots. If a release of Pyomo moved one, an edit could go unseen and an old model be
solved. So each use is tried once on a small model, and compared with what the public interface
says. The members that every solve needs are tried on import, and the others on first use.
"""

from __future__ import annotations

import ctypes
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, repeat
from operator import attrgetter, is_
from typing import Any

import pyomo.core as core
from pyomo.core import Block, Constraint, Objective, Param, Suffix
from pyomo.core.base import external
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.units_container import units as registry
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.dae import ContinuousSet, Integral
from pyomo.opt import Solution, SolutionStatus, SolverResults
from pyomo.version import version

from pyomo_rto.errors import ModelError, RTOError, listed

# What a Snapshot can watch of a Var. VALUE also serves for a mutable Param.
VALUE, FIXED, LOWER, UPPER, DOMAIN = "_value", "_fixed", "_lb", "_ub", "_domain"

raw_value: Callable[[Any], Any] = attrgetter(VALUE)
"""Return what a Var or a mutable Param holds: a number, None or ``Param.NoValue``."""

stated_bounds: Callable[[Any], tuple[Any, Any]] = attrgetter(LOWER, UPPER)
"""Return the bounds that were set on a Var: unevaluated, and without those of its domain."""


def put(leaf: Any, number: Any) -> None:
    """Give a number to a Var or a mutable Param, without Pyomo's checks of domain and units."""
    leaf._value = number


def put_bounds(var: Any, lower: Any, upper: Any) -> None:
    """Set a Var's bounds to what ``stated_bounds`` returned, without Pyomo's checks."""
    var._lb, var._ub = lower, upper


def put_fixed(variables: Sequence[Any], flags: Any) -> None:
    """Fix or free some Vars, whether or not they have values."""
    deque(map(setattr, variables, repeat(FIXED), flags), maxlen=0)


def load_values(variables: Sequence[Any], numbers: Sequence[float | None]) -> None:
    """Give values to Vars as a solver does: unchecked, and marking all other Vars as stale."""
    StaleFlagManager.mark_all_as_stale()
    flag = StaleFlagManager.get_flag(0)
    deque(map(setattr, variables, repeat(VALUE), numbers), maxlen=0)
    deque(map(setattr, variables, repeat("_stale"), repeat(flag)), maxlen=0)
    StaleFlagManager.mark_all_as_stale(delayed=True)


class Snapshot:
    """Some attributes of some objects, as they were."""

    def __init__(self, objects: Sequence[Any], *attributes: str) -> None:
        self._objects = list(objects)
        self._saved = [(get, list(map(get, self._objects))) for get in map(attrgetter, attributes)]

    def changed(self) -> bool:
        """Whether any of them has been replaced since."""
        for get, saved in self._saved:  # noqa: SIM110  (quicker than a generator)
            if not all(map(is_, map(get, self._objects), saved)):
                return True
        return False


class StructureWatch:
    """Notices components that are added, deleted, replaced, activated or deactivated."""

    def __init__(self, model: Any) -> None:
        blocks: list[Any] = []
        containers: list[Any] = []
        members: list[Any] = []
        self._suffixes: list[Any] = []
        pending, seen = [model], {id(model)}
        while pending:
            blocks.append(pending.pop())
            for component in blocks[-1].component_objects(descend_into=False):
                if not isinstance(component, ActiveComponent):
                    continue
                if component.ctype is Suffix:
                    self._suffixes.append(component)
                elif (
                    isinstance(getattr(component, "_data", None), dict) or component.is_reference()
                ):
                    containers.append(component)
                    for data in component._data.values():
                        members.append(data)
                        if isinstance(component, Block) and id(data) not in seen:
                            seen.add(id(data))
                            pending.append(data)
        rows = [data for data in members if data.ctype is Constraint and hasattr(data, "_expr")]
        objectives = [data for data in members if data.ctype is Objective]
        scaling = [s for s in self._suffixes if s.local_name == "scaling_factor"]
        self._snapshots = [
            Snapshot([*containers, *members, *self._suffixes], "_active"),
            Snapshot(containers, "_data", "_ctype"),
            Snapshot(rows, "_expr"),
            Snapshot(objectives, "expr", "sense"),
        ]
        if self._suffixes:
            self._snapshots.append(Snapshot(self._suffixes, "_dict", "_direction"))
        tables = [b._decl for b in blocks] + [c._data for c in containers if c.is_indexed()]
        self._sized = [b._decl_order for b in blocks] + tables + [s._dict for s in scaling]
        self._sizes = list(map(len, self._sized))
        self._tables = tables[len(blocks) :] + [s._dict for s in scaling]
        self._contents = list(self._present_contents())

    def _present_contents(self) -> Iterator[Any]:
        return chain.from_iterable([table.values() for table in self._tables])

    def changed(self) -> bool:
        """Whether the model may differ from what it was when this watch was made."""
        if list(map(len, self._sized)) != self._sizes:
            return True
        for snapshot in self._snapshots:
            if snapshot.changed():
                return True
        return not all(map(is_, self._present_contents(), self._contents))


def file_solution(results: Any, solution: Any, symbols: Any) -> None:
    """Put a solution whose keys are those of a SymbolMap where ``load_from`` will find it."""
    _require(_try_results)
    _file_solution(results, solution, symbols)


def _file_solution(results: Any, solution: Any, symbols: Any) -> None:
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols


def pint_unit(units: Any) -> Any:
    """Return Pyomo's units as pint's."""
    _require(_try_units)
    return units._get_pint_unit()


def rule_of(component: Any) -> Any:
    """Return the initializer that gave a component its members' values or expressions."""
    _require(_try_rules)
    return _rule_of(component)


def _rule_of(component: Any) -> Any:
    return getattr(component, "_rule_init" if isinstance(component, core.Var) else "_rule", None)


def bounds_rule_of(var: Any) -> Any:
    """Return the initializer that gave an indexed Var its bounds, or None."""
    _require(_try_rules)
    return var._rule_bounds


def integrand_of(integral: Any) -> Any:
    """Return the rule that the user gave to an ``Integral``, or None."""
    _require(_try_rules)
    return _integrand_of(integral)


def _integrand_of(integral: Any) -> Any:
    # Pyomo keeps the user's rule only inside the function that it wraps around it.
    return getattr(getattr(integral._rule, "_fcn", None), "__globals__", {}).get("rule")


def curve_of(piecewise: Any) -> tuple[list[float], list[float], str]:
    """Return a ``Piecewise``'s breakpoints, its values there, and "Equal", "Lower" or "Upper"."""
    _require(_try_curves)
    return _curve_of(piecewise)


def _curve_of(piecewise: Any) -> tuple[list[float], list[float], str]:
    return list(piecewise._domain_pts), list(piecewise._range_pts), piecewise._bound_type.value


def function_of(call: Any) -> Any:
    """Return the ``ExternalFunction`` that a node of an expression calls."""
    _require(_try_external)
    return call._fcn


def callback_id(function: Any) -> list[Any]:
    """Return what Pyomo appends to the user's arguments: an id, for a Python callback."""
    return [function._fcn_id] if isinstance(function, external.PythonCallbackFunction) else []


def highest_derivative(function: Any) -> int:
    """Return the highest order of derivative that an ``ExternalFunction`` supplies."""
    if isinstance(function, external.PythonCallbackFunction) and function._fgh is None:
        return 0 if function._grad is None else 1 if function._hess is None else 2
    return 2


def compiled_function(function: Any, count: int) -> Callable[[list[Any], int], Any]:
    """Load an ``ExternalFunction``'s library, to call it with ``count`` arguments.

    The result takes the arguments and an order, and returns the derivatives of that order. It
    raises ArithmeticError if the library reports a failure, which Pyomo's own call would miss.
    """
    what = f"the ExternalFunction '{function.name}', whose library '{function._library}'"
    try:
        if function._so is None:
            function.load_library()
    except (AttributeError, OSError, TypeError) as error:
        function._so = None
        raise ModelError(
            f"{what} cannot be loaded ({error}). For IDAES's own, run 'idaes get-extensions'"
        ) from None
    known = function._known_functions
    if function._function not in known:
        raise ModelError(f"{what} has no function '{function._function}', only {listed(known)}")
    entry, _, needed, information, _ = known[function._function]
    # A negative count n stands for "at least -n - 1".
    if (count != needed) if needed >= 0 else (count < -needed - 1):
        amount = needed if needed >= 0 else f"at least {-needed - 1}"
        raise ModelError(f"{what} takes {amount} arguments for it, not {count}")

    def evaluate(arguments: list[Any], order: int) -> Any:
        request = external._ARGLIST(arguments, order)
        request.funcinfo = ctypes.c_char_p(information)
        number = entry(ctypes.byref(request))
        if request.Errmsg:
            raise ArithmeticError(request.Errmsg)
        return ([number], request.derivs, request.hes)[order]

    return evaluate


# Each trial yields what it tried, in words, and whether Pyomo behaved as this module assumes.
_Findings = Iterator[tuple[str, bool]]


@cache
def _require(trial: Callable[[], _Findings]) -> None:
    """Run a trial, and raise unless all of it holds. Only a success is remembered."""
    try:
        wrong = [what for what, holds in trial() if not holds]
    except Exception as error:
        wrong = [f"{type(error).__name__}: {error}"]
    if wrong:
        raise RTOError(
            f"Pyomo {version} has changed private members that pyomo-rto relies on "
            f"({listed(wrong)}), so results could be wrong. Upgrade pyomo-rto, or install an "
            "earlier Pyomo."
        )


def _try_leaves() -> _Findings:
    m = core.ConcreteModel()
    m.p, m.unset = Param(initialize=1.0, mutable=True), Param(mutable=True)
    m.x = core.Var([0, 1], bounds=(None, m.p), domain=core.NonNegativeReals)
    x = m.x[0]
    yield "a missing value", raw_value(x) is None and raw_value(m.unset) is Param.NoValue
    yield "stated bounds", stated_bounds(x)[0] is None and stated_bounds(x)[1] is m.p
    put(x, 0.5)
    put(m.p, 2.0)
    put_bounds(x, 0.25, 3.0)
    put_fixed([x], [True])
    yield "setting a value", (x.value, m.p.value) == (0.5, 2.0)
    yield "setting bounds", x.bounds == (0.25, 3.0)
    yield "fixing a Var", x.fixed
    m.x[1].set_value(1.0)
    load_values([x], [0.75])
    yield "loading a solution", x.value == 0.75 and not x.stale and m.x[1].stale
    for leaf, slot, edit in [
        (x, VALUE, lambda: x.set_value(1.0)),
        (m.p, VALUE, lambda: m.p.set_value(4.0)),
        (x, FIXED, x.unfix),
        (x, LOWER, lambda: x.setlb(0.5)),
        (x, UPPER, lambda: x.setub(5.0)),
        (x, DOMAIN, lambda: setattr(x, "domain", core.Reals)),
    ]:
        snapshot = Snapshot([leaf], slot)
        edit()
        yield f"watching {slot}", snapshot.changed()


def _try_structure() -> _Findings:
    m = core.ConcreteModel()
    m.x, m.b = core.Var(), Block()
    m.b.rows = Constraint([0, 1, 2], rule=lambda b, i: m.x <= i if i < 2 else Constraint.Skip)
    m.goal, m.scaling_factor = Objective(expr=m.x), Suffix(direction=Suffix.EXPORT)
    m.scaling_factor[m.x] = 1.0
    edits = {
        "a new component": lambda: m.b.add_component("y", core.Var()),
        "a deleted component": lambda: m.b.del_component("y"),
        "a new row": lambda: m.b.rows.add(2, m.x <= 2),
        "a rewritten row": lambda: m.b.rows[0].set_value(m.x >= 0),
        "a deactivated row": m.b.rows[1].deactivate,
        "a changed objective": lambda: m.goal.set_value(2 * m.x),
        "a changed scaling factor": lambda: m.scaling_factor.set_value(m.x, 2.0),
        "a Suffix's direction": lambda: setattr(m.scaling_factor, "direction", Suffix.LOCAL),
        "a changed kind": lambda: m.reclassify_component_type(m.goal, core.Expression),
        "a deactivated Block": m.b.deactivate,
    }
    for what, edit in edits.items():
        watch = StructureWatch(m)
        quiet = not watch.changed()
        edit()
        yield f"noticing {what}", quiet and watch.changed()


def _try_results() -> _Findings:
    m = core.ConcreteModel()
    m.x = core.Var()
    results, solution, symbols = SolverResults(), Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal
    solution.variable[symbols.getSymbol(m.x, lambda _: "s")] = {"Value": 2.0}
    _file_solution(results, solution, symbols)
    m.solutions.load_from(results)
    yield "loading results", m.x.value == 2.0


def _try_units() -> _Findings:
    yield "units", registry.m._get_pint_unit() == registry.pint_registry.Unit("m")


def _try_rules() -> _Findings:
    m = core.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.p = Param(m.t, initialize=lambda m, t: 2 * t, mutable=True)
    m.x = core.Var(m.t, initialize=lambda m, t: 3 * t, bounds=lambda m, t: (0, 4 * t))
    m.e = core.Expression(m.t, rule=lambda m, t: 5 * t)
    m.c = Constraint(m.t, rule=lambda m, t: m.x[1] <= 6 * t)
    m.i = Integral(m.t, wrt=m.t, rule=lambda m, t: 7 * t)
    # The time lies between the points of the set, where only the user's rule has an answer.
    yield "rules for values", [_rule_of(c)(m, 0.5) for c in (m.p, m.x, m.e)] == [1, 1.5, 2.5]
    yield "a Constraint's rule", _rule_of(m.c)(m, 0.5).args[1] == 3
    yield "a rule for bounds", tuple(m.x._rule_bounds(m, 0.5)) == (0, 2)
    yield "an Integral's rule", _integrand_of(m.i)(m, 0.5) == 3.5


def _try_curves() -> _Findings:
    m = core.ConcreteModel()
    m.x, m.y = core.Var(bounds=(0, 2)), core.Var()
    m.f = core.Piecewise(m.y, m.x, pw_pts=[0, 1, 2], f_rule=[0, 3, 4], pw_constr_type="LB")
    yield "a Piecewise's points", _curve_of(m.f) == ([0, 1, 2], [0, 3, 4], "Lower")


def _try_external() -> _Findings:
    m = core.ConcreteModel()
    m.x = core.Var()
    m.f = core.ExternalFunction(lambda x: 2 * x)
    m.g = core.ExternalFunction(lambda x: 2 * x, lambda x, fixed: [2.0])
    m.h = core.ExternalFunction(fgh=lambda x, order, fixed: (2 * x[0], [2.0], [0.0]))
    call = m.f(m.x)
    yield "the function of a call", call._fcn is m.f and call.nargs() == 2
    yield "a callback's id", m.f.evaluate([3.0, *callback_id(m.f)]) == 6
    yield "derivatives", [highest_derivative(f) for f in (m.f, m.g, m.h)] == [0, 1, 2]
    # No library is at hand to load, so only the state before loading can be tried. A change in
    # what loading leaves behind raises in compiled_function.
    m.k = core.ExternalFunction(library=__file__, function="k")
    unloaded = (m.k._function, m.k._so, m.k._known_functions) == ("k", None, None)
    yield "a library's function", unloaded and bool(m.k._library)
    yield "a library's arguments", external._ARGLIST([3.0], 1).ra[0] == 3


_require(_try_leaves)
_require(_try_structure)
