"""Say in the model's own names why a solve failed."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_rto.errors import listed
from pyomo_rto.solvers.layout import Layout
from pyomo_rto.solvers.nlp import Outcome

_WORDS = {
    "Infeasible_Problem_Detected": "the problem is infeasible, at least near this point",
    "Diverging_Iterates": "the problem seems unbounded; give the variables bounds",
    "Maximum_Iterations_Exceeded": "the iteration limit was reached; check the start and scaling",
    "Search_Direction_Becomes_Too_Small": (
        "the search direction became too small; give very large or small Vars a scaling_factor"
    ),
    "Maximum_CpuTime_Exceeded": "the time limit was reached",
    "Maximum_WallTime_Exceeded": "the time limit was reached",
    "Restoration_Failed": "Ipopt could not find a feasible point; check the start and the scaling",
}


def before_solving(layout: Layout, lower: np.ndarray, upper: np.ndarray) -> Outcome | None:
    """Return a failure if the bounds are crossed or there are more equations than variables."""
    if (lower > upper).any():
        i = int(np.argmax(lower > upper))
        return Outcome(
            "Infeasible_Problem_Detected",
            message=f"the problem is infeasible: the lower bound of '{layout.component(i).name}', "
            f"{lower[i]:g}, is above its upper bound, {upper[i]:g}",
        )
    n = layout.nlp.n
    equations = np.count_nonzero(lower[n:] == upper[n:])
    if equations > n:
        return Outcome(
            "Not_Enough_Degrees_Of_Freedom",
            message=f"the model is over-specified, with {equations} equations in {n} free "
            "variables; free a variable or deactivate an equation",
        )
    return None


def constant_rows(
    layout: Layout, p: np.ndarray, lower: np.ndarray, upper: np.ndarray, x: np.ndarray
) -> Outcome | None:
    """Return a failure if a row without a free variable does not hold."""
    nlp = layout.nlp
    nlp.x[:], nlp.p[:] = x, p
    nlp.residuals.run()
    places = nlp.n + layout.constant
    bodies = nlp.residuals.results[0][places]
    if not np.isfinite(bodies).all():
        return Outcome("Invalid_Number_Detected", message=undefined(layout, x, p))
    excess = np.maximum(lower[places] - bodies, bodies - upper[places])
    broken = places[excess > 1e-8 * np.maximum(1.0, abs(bodies))]
    if not broken.size:
        return None
    names = listed(f"'{layout.component(i).name}'" for i in broken)
    return Outcome(
        "Infeasible_Problem_Detected",
        message=f"the problem is infeasible: {names} does not hold, and has no free variable",
    )


def after_solving(
    layout: Layout, outcome: Outcome, p: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> str:
    """Describe a failure of Ipopt."""
    words = _WORDS.get(outcome.status, outcome.status.replace("_", " ").lower())
    if outcome.point is None:
        return words
    if outcome.status == "Invalid_Number_Detected":
        return undefined(layout, outcome.point.values[: layout.nlp.n], p)
    if outcome.status in ("Infeasible_Problem_Detected", "Restoration_Failed"):
        values = outcome.point.values
        excess = np.nan_to_num(np.maximum(lower - values, values - upper))
        worst = [i for i in np.argsort(-excess)[:3] if excess[i] > 1e-8]
        if worst:
            gaps = (f"'{layout.component(i).name}' by {excess[i]:.3g}" for i in worst)
            words += f" (still violated: {listed(gaps)})"
    return words


def undefined(layout: Layout, x: np.ndarray, p: np.ndarray) -> str:
    """Name the constraint or objective that is NaN or infinite, and the values behind it."""
    nlp = layout.nlp
    nlp.x[:], nlp.p[:], nlp.multipliers[:] = x, p, 1.0
    nlp.residuals.run()
    nlp.derivatives.run()
    (residuals, objective), (gradient, jacobian, hessian) = (
        nlp.residuals.results,
        nlp.derivatives.results,
    )
    goal = [] if layout.objective is None else [layout.objective]
    bent = nlp.hessian_rows[~np.isfinite(hessian)]
    suspects: list[tuple[str, list[Any]]] = [
        ("", [layout.rows[i] for i in np.flatnonzero(~np.isfinite(residuals[nlp.n :]))]),
        ("", [] if np.isfinite(objective[0]) else goal),
        ("the slope of ", [layout.rows[i] for i in nlp.jacobian_rows[~np.isfinite(jacobian)]]),
        ("the slope of ", [] if np.isfinite(gradient).all() else goal),
        (
            "the curvature of ",
            [layout.rows[i] for i in nlp.jacobian_rows[np.isin(nlp.jacobian_columns, bent)]]
            + (goal if bent.size else []),
        ),
    ]
    at = {id(var): number for var, number in zip(layout.variables, x, strict=True)}
    for what, rows in suspects:
        if rows:
            row = rows[0]
            try:
                used = list(identify_variables(row.source))
            except RecursionError:
                used = []
            where = listed(f"{var.name} = {at.get(id(var), var.value):g}" for var in used)
            return (
                f"{what}'{row.component.name}' is undefined at {where or 'the given Params'}; "
                "start from other values, or bound the variables away from these"
            )
    return "a function was undefined at a trial point; bound the variables away from it"
