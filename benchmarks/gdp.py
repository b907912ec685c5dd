"""rto.gdp beside gdp.bigm with SCIP or HiGHS, on the classic families and MindtPy's models.

Each side has 30 seconds for each model, with the transformation or the compilation. The peer is
HiGHS for a linear model, and SCIP for any other. Every solution is checked on the Pyomo model.
"""

from __future__ import annotations

import importlib
import math
import pkgutil
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.gdp import Disjunct

from pyomo_rto.benchmarks.results import Finding, Result
from pyomo_rto.models import classics

_SECONDS, _QUICK_SECONDS = 30.0, 5.0
_SAME = 1e-4  # objectives this close, as a share, differ only by the solvers' tolerances
_FEASIBLE = 1e-4  # of a row's size; big-M lets a row slip by M times the tolerance on a binary

_FAMILIES: dict[Callable[..., Any], list[tuple[int, ...]]] = {  # the smallest size comes first
    classics.process_network: [(4, 3), (8, 5)],
    classics.constrained_layout: [(3, 2), (4, 3), (5, 3)],
    classics.farm_layout: [(3,), (4,)],
    classics.strip_packing: [(5,), (8,), (14,)],
    classics.job_shop: [(4, 3), (7, 5), (8, 6)],
    classics.batch_plant: [(3, 4), (8, 12)],
    classics.exchanger_network: [(1, 2, 1), (2, 2, 1), (3, 3, 2)],
    classics.unit_commitment: [(5, 4), (6, 12), (10, 24)],
}
_MINDTPY_CONVEX = (
    "eight_process_problem",
    "minlp_simple",
    "minlp2_simple",
    "minlp3_simple",
    "minlp4_simple",
    "minlp5_simple",
    "from_proposal",
    "constraint_qualification_example",
    "online_doc_example",
    "feasibility_pump1",
    "feasibility_pump2",
)
_MINDTPY_NONCONVEX = ("nonconvex1", "nonconvex2", "nonconvex3", "nonconvex4")


class Instance(NamedTuple):
    """A way to build a model, and whether it is convex."""

    build: Callable[[], Any]
    convex: bool


class Attempt(NamedTuple):
    """What a solver made of a model. ``cost`` is minimised, and infinite without a solution."""

    verdict: str
    cost: float
    feasible: bool
    seconds: float


def instances(quick: bool = False, seed: int = 0) -> Iterator[Instance]:
    """Yield the models. The quick form has the smallest of each family, and three of MindtPy's."""
    for family, sizes in _FAMILIES.items():
        for size in sizes[: 1 if quick else None]:
            yield Instance(partial(family, *size, seed), family is not classics.exchanger_network)
    for name in (_MINDTPY_CONVEX + _MINDTPY_NONCONVEX)[:: 7 if quick else 1]:
        yield Instance(partial(_from_mindtpy, name), name in _MINDTPY_CONVEX)


def _from_mindtpy(name: str) -> Any:
    package = importlib.import_module("pyomo.contrib.mindtpy.tests")
    # The case of these modules' names differs between versions of Pyomo.
    spelt = next(m.name for m in pkgutil.iter_modules(package.__path__) if m.name.lower() == name)
    module = importlib.import_module(f"{package.__name__}.{spelt}")
    kinds = (x for x in vars(module).values() if isinstance(x, type))
    with LoggingIntercept(module="pyomo"):  # one of them replaces its own Objective
        model = next(kind for kind in kinds if kind.__module__ == module.__name__)()
    model.name = f"MindtPy {name}"
    return model


def _holds(block: Any) -> bool:
    """Whether the Vars' values meet a block's constraints, and those of its selected terms."""
    for row in block.component_data_objects(pyo.Constraint, active=True):
        if min(row.lslack(), row.uslack()) < -_FEASIBLE * (1 + abs(pyo.value(row.body))):
            return False
    rules = block.component_data_objects(pyo.LogicalConstraint, active=True)
    terms = block.component_data_objects(Disjunct, active=True)
    return all(pyo.value(rule.expr) for rule in rules) and all(
        _holds(term) for term in terms if term.indicator_var.value
    )


def _attempt(model: Any, results: Any, began: float) -> Attempt:
    seconds, verdict = time.perf_counter() - began, str(results.solver.termination_condition)
    if not len(results.solution):
        return Attempt(verdict, math.inf, True, seconds)
    with LoggingIntercept(module="pyomo"):
        model.solutions.load_from(results)
    goal = next(model.component_data_objects(pyo.Objective, active=True))
    return Attempt(verdict, int(goal.sense) * goal(), _holds(model), seconds)


def ours(model: Any, seconds: float) -> Attempt:
    """Solve with ``rto.gdp``."""
    began, solver = time.perf_counter(), pyo.SolverFactory("rto.gdp")
    return _attempt(model, solver.solve(model, timelimit=seconds, load_solutions=False), began)


def peer(model: Any, seconds: float) -> Attempt:
    """Transform with ``gdp.bigm``, and solve with HiGHS or SCIP to the gap of ``rto.gdp``."""
    began = time.perf_counter()
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    degrees = {getattr(row, "body", row.expr).polynomial_degree() for row in rows}
    left = max(seconds - (time.perf_counter() - began), 0.0)
    name, options = "highs", {"time_limit": left, "mip_rel_gap": 1e-6}
    if not degrees <= {0, 1}:  # a long log would fill the pipe that Pyomo reads it through
        name, options = "scip_direct", {"limits/time": left, "limits/gap": 1e-6}
        options["display/verblevel"] = 0
    results = pyo.SolverFactory(name).solve(model, load_solutions=False, options=options)
    return _attempt(model, results, began)


def _worse_by(own: Attempt, other: Attempt) -> float:
    """By what share our solution is worse than the peer's, if both have one."""
    if math.inf in (own.cost, other.cost) or not other.feasible:
        return 0.0
    return (own.cost - other.cost) / max(abs(other.cost), 1.0)


def _is_false(own: Attempt, other: Attempt) -> bool:
    """Whether our solution breaks the model, or the peer's solution refutes our verdict."""
    if own.verdict in ("infeasible", "unbounded"):
        return other.cost < math.inf or own.verdict == "unbounded"  # no model here is
    return not own.feasible or (own.verdict == "optimal" and _worse_by(own, other) > _SAME)


def run(quick: bool = False) -> Result:
    """Solve each model both ways, and count."""
    if not pyo.SolverFactory("scip_direct").available(exception_flag=False):
        return Result([Finding("models", None, note="needs SCIP: pip install pyscipopt")])
    seconds, each, pairs, convex = _QUICK_SECONDS if quick else _SECONDS, [], [], []
    for instance in instances(quick):
        model = instance.build()
        own, other = ours(model, seconds), peer(instance.build(), seconds)
        pairs.append((own, other))
        convex += [(own, other)] * instance.convex
        note = f"{own.verdict} in {own.seconds:.1f} s; "
        note += f"the peer has {other.cost:.6g}, {other.verdict} in {other.seconds:.1f} s"
        each.append(Finding(model.name, own.cost if own.cost < math.inf else None, note=note))
    false = sum(_is_false(*pair) for pair in pairs)
    missed = sum(own.cost == math.inf > other.cost for own, other in pairs)
    worst = 100 * max(_worse_by(*pair) for pair in pairs)
    proved, wanted = (
        sum(x.verdict == "optimal" for x in side) for side in zip(*convex, strict=True)
    )
    totals = [
        Finding("false verdicts", false, f"of {len(pairs)}", target="0", met=not false),
        Finding("no solution, where the peer has one", missed, target="0", met=not missed),
        Finding("worst shortfall against the peer", worst, "%", target="<= 1", met=worst <= 1),
        Finding(
            "convex models proved optimal",
            proved,
            f"of {len(convex)}",
            target=f">= {wanted}, the peer's",
            met=proved >= wanted,
        ),
    ]
    return Result(totals + each)
