"""What a set of meters can tell: observability, redundancy and identifiability."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import pandas as pd

from pyomo_rto.errors import ModelError, SolveError, listed, require_known
from pyomo_rto.estimation import data_sets
from pyomo_rto.estimation.estimator import Estimator, estimator_of
from pyomo_rto.estimation.statistics import Statistics, Suspect
from pyomo_rto.process import Process
from pyomo_rto.process.expressions import variables
from pyomo_rto.process.limits import aliases

__all__ = ["Observability", "observability"]

_KINDS = (
    "redundant",
    "nonredundant",
    "observable",
    "unobservable",
    "identifiable",
    "unidentifiable",
)


@dataclass(frozen=True, eq=False, repr=False)
class Observability:
    """What the meters tell. Each list holds tags, or the names of the Vars that have none.

    Attributes
    ----------
    redundant, nonredundant : list
        The meters that the others can check, and those that have to be taken on trust.
    observable, unobservable : list
        The unmeasured values that the meters determine, and those that they do not.
    identifiable, unidentifiable : list
        The same for the parameters, from one steady state and without their priors.
    dof : int
        The degree of redundancy.
    structural : dict
        Each name's class by the pattern of the equations alone. The lists are by numerical rank,
        which also sees terms that cancel and equations that repeat others.
    """

    redundant: list[str]
    nonredundant: list[str]
    observable: list[str]
    unobservable: list[str]
    identifiable: list[str]
    unidentifiable: list[str]
    dof: int
    structural: dict[str, str]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each name, with its ``status`` and its ``structural`` class."""
        status = {name: kind for kind in _KINDS for name in getattr(self, kind)}
        return pd.DataFrame({"status": status, "structural": self.structural}).rename_axis("name")

    def __repr__(self) -> str:
        parts = [f"{kind}: {listed(getattr(self, kind))}" for kind in _KINDS if getattr(self, kind)]
        return f"<Observability, redundancy {self.dof}; {'; '.join(parts)}>"


def observability(
    process: Process, *, missing: Iterable[str] = (), at: Mapping[str, Any] | None = None
) -> Observability:
    """Classify the meters, the unmeasured values and the parameters of a process.

    The structure is the Dulmage-Mendelsohn decomposition of the graph of equations, meters and
    unknowns. The numerical rank is that of their Jacobian at one steady state.

    Parameters
    ----------
    process
        The model, with its tags.
    missing
        Meters to do without.
    at
        Readings, inputs and disturbances by tag that set the steady state. The default is the
        model's own.
    """
    if not isinstance(process, Process):
        raise ModelError("observability takes a Process. Wrap the model in one.")
    estimator = estimator_of(process)
    absent = [missing] if isinstance(missing, str) else list(missing)
    require_known(absent, estimator.sensors, "sensor")
    given = data_sets.rows_of(process, dict(at or {}))[0][0]
    absent += [name for name, x in given.items() if math.isnan(x)]
    given = {name: x for name, x in given.items() if not math.isnan(x)}
    try:
        # Every meter helps to find a typical point, whether or not it then counts.
        mode = process.find_mode(given)
        typical = estimator.data_set(_typical(estimator, given, mode) | given)
        point = estimator.fit(replace(typical, mode=mode))
    except SolveError as error:
        raise SolveError(f"No steady state was found to analyse ({error}). Give at=.") from None
    left = {k: math.nan if k in absent else x for k, (x, _) in point.data.readings.items()}
    data = estimator.data_set({**point.data.values, **left})
    inside = point.slopes._replace(bound=[], limits=point.slopes.limits[:0])
    fit = Statistics(estimator, [replace(point, data=data, slopes=inside)])

    named = {id(aliases(c)[-1]) for c in estimator.components.values()}
    names = {id(estimator.find(var)): var.name for var in process.variables}
    std = fit.std().tolist()
    unknown = {
        name: (estimator.components[name], std[i])
        for name, i in estimator.place.items()
        if (name in estimator.sensors or name in process.parameters) and name not in data.readings
    }
    for var, deviation in zip(inside.variables, std[len(estimator.place) :], strict=True):
        if id(var) not in named and id(var) in names:
            unknown[names[id(var)]] = (var, deviation)
    spare, loose = _structure(estimator, list(data.readings), data.pinned)

    def kind(name: str, known: bool) -> str:
        word = "identifiable" if name in process.parameters else "observable"
        return word if known else f"un{word}"

    status = {k: "non" * (Suspect(k) not in fit.scores) + "redundant" for k in data.readings}
    structural = {k: "non" * (k not in spare) + "redundant" for k in data.readings}
    for name, (component, deviation) in unknown.items():
        status[name] = kind(name, deviation < math.inf)
        used = [component] if name not in process.tags else variables(estimator.expression(name))
        structural[name] = kind(name, not any(id(var) in loose for var in used))
    classes = {kind: [name for name in status if status[name] == kind] for kind in _KINDS}
    return Observability(**classes, dof=int(fit.dof), structural=structural)


def _typical(
    estimator: Estimator, given: Mapping[str, float], mode: dict[str, str]
) -> dict[str, float]:
    """Return a plausible reading for every sensor."""
    process = estimator.process
    if estimator.determined:
        state = process.simulate(
            {k: x for k, x in given.items() if k in process.given}, mode=mode or None
        )
        return state.outputs | state.disturbances
    # Distinct numbers, because a point at zero or with equal values hides products' slopes.
    return {
        name: process.tags[name].typical or 1 + math.sin(i + 1.0) / 2
        for i, name in enumerate(estimator.sensors)
    }


def _structure(
    estimator: Estimator, meters: list[str], pinned: Iterable[str]
) -> tuple[set[Hashable], set[Hashable]]:
    """Return the rows that are to spare, and the ids of the Vars that too few rows hold."""
    rows: dict[Hashable, Any] = {name: estimator.expression(name) for name in meters}
    structure = estimator.structure
    rows |= {(i,): estimator.find(row).expr for i, row in enumerate(structure.equations)}
    fixed = {id(estimator.components[name]) for name in pinned}
    graph = nx.Graph()
    graph.add_nodes_from(rows)
    graph.add_nodes_from(
        id(var)
        for name in estimator.process.tags
        for var in _free(estimator.expression(name), fixed)
    )
    graph.add_edges_from((key, id(var)) for key, row in rows.items() for var in _free(row, fixed))
    matched = nx.bipartite.hopcroft_karp_matching(graph, rows)

    def reach(starts: Iterable[Hashable]) -> set[Hashable]:
        """Follow alternating paths, on which any node could be the unmatched one."""
        found = {node for node in starts if node not in matched}
        pending = list(found)
        while pending:
            fresh = {matched[other] for other in graph[pending.pop()]} - found
            found |= fresh
            pending += fresh
        return found

    return reach(rows), reach(node for node in graph if node not in rows)


def _free(expression: Any, fixed: set[int]) -> list[Any]:
    return [var for var in variables(expression) if not var.fixed and id(var) not in fixed]
