"""The model's objective at one operating point, and how the sensors would correct it.

Suppose that each equation of the model is wrong by an unknown amount, with a variance D. The
errors move the sensors by ``S_y e`` and the objective by ``S_J e``, where the sensitivities S come
from the Jacobian. So sensors that differ from the model by r correct the objective by ``c r``:

    c = S_J D S_y' (S_y D S_y' + R)^-1

If the objective is written in measured quantities, c is just their prices, whatever D is. If not,
``S_J - c S_y`` is left over: the way in which errors that no sensor sees reach the objective.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_rto.errors import SolveError
from pyomo_rto.process import Process
from pyomo_rto.process.expressions import leaves
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.solvers import Evaluator
from pyomo_rto.solvers.private import put
from pyomo_rto.solvers.translate import values_of

# The error of a balance or a definition, against that of an equation with physics in it. It is
# above zero so that a quantity's own sensor still counts for more than a balance around it.
_BOOKKEEPING = 0.01
# Noise only decides between sensors that see the same thing. At this weight it shrinks nothing.
_NOISE_WEIGHT = 1e-3
_DENSE = 100  # states up to which NumPy is quicker than a sparse factorisation


@dataclass
class Account:
    """One steady state of the model. Arrays over sensors are in the order of the measurements.

    Attributes
    ----------
    weights
        The objective's change for a unit by which each sensor exceeds the model.
    slopes
        Of each sensor, in the parameters and then the disturbances.
    unseen
        For each equation, the objective's change for a unit of error that no sensor shows.
    states, spread
        The states, and how the objective's own states follow the sensors.
    """

    objective: float
    outputs: np.ndarray
    mode: dict[str, str]
    violated: list[str]
    weights: np.ndarray
    slopes: np.ndarray
    unseen: np.ndarray
    states: np.ndarray
    spread: np.ndarray
    leaves: np.ndarray
    equations: ModeEquations


class ModeEquations:
    """The equations of one mode, compiled, with one state for each."""

    def __init__(self, simulation: Simulation) -> None:
        process, structure = simulation.process, simulation.structure
        rows, states = (
            list(map(simulation.find, x)) for x in (structure.equations, structure.states)
        )
        self._given = [*process.parameters, *process.disturbances]
        self._factors = np.array([process.tags[k].conversion.factor for k in self._given])
        given = [simulation.components[name] for name in self._given]
        inputs = [simulation.components[name] for name in process.inputs]
        rows, self.states = _matched(rows, states)
        outputs = [simulation.expression(name) for name in process.measurements]
        self._all = Evaluator([*(r.body - r.upper for r in rows), *outputs, simulation.objective])
        self._wrt = [*self.states, *given, *inputs]
        self.objective = Evaluator([simulation.objective])
        place = {id(var): j for j, var in enumerate(self.states)}
        pairs = [(i, place[id(x)]) for i, x in enumerate(self.objective.leaves) if id(x) in place]
        self.own_leaves, self.own_states = np.array(pairs, int).reshape(-1, 2).T
        self._linear = np.array([row.body.polynomial_degree() == 1 for row in rows], bool)
        self._parameters = len(process.parameters)
        self.trust = np.ones(len(rows))
        self.terms: Any = None

    def linearise(self, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return an ``Account``'s weights, slopes, unseen, states and spread at the last solve."""
        n, given = len(self.states), slice(len(self.states), len(self.states) + len(self._given))
        jacobian: Any = self._all.jacobian(self._wrt)
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)
        jacobian = jacobian.toarray() if n <= _DENSE else jacobian
        square, results = jacobian[:n, :n], _dense(jacobian[n:])
        solve = _solver(square)
        effects = solve(results[:, :n].T, True).T  # of each equation's error on each result
        slopes = (results[:, given] - effects @ jacobian[:n, given])[:-1] * self._factors
        states = values_of(self.states)
        if self.terms is None:
            self.terms = sparse.csr_array(square).power(2)
            self.trust[self._bookkeeping(sparse.csr_array(jacobian[:n]), slopes)] = _BOOKKEEPING
        # An equation may be wrong by about the size of its terms. A state at zero still has some.
        sizes = self.trust**2 * ((square * square) @ (states**2 + 1e-12))
        seen = effects[:-1]
        covariance = (seen * sizes) @ seen.T + np.diag((_NOISE_WEIGHT * noise) ** 2)
        scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        inverse = np.linalg.inv(covariance / np.outer(scale, scale) + 1e-12 * np.eye(scale.size))
        blame = (sizes[:, None] * seen.T / scale) @ inverse / scale  # errors for a unit residual
        weights = effects[-1] @ blame
        spread = solve(blame, False)[self.own_states]
        return weights, slopes, (effects[-1] - weights @ seen) * self.trust, states, spread

    def _bookkeeping(self, jacobian: Any, slopes: np.ndarray) -> np.ndarray:
        """Which equations are balances or definitions, going by their form."""
        n, count = len(self.states), self._parameters
        uses = abs(jacobian) > 0
        states = uses[:, :n].sum(axis=1)
        uncertain = uses[:, n : n + count].sum(axis=1) > 0
        plain_sum = abs(abs(jacobian) - uses).sum(axis=1) < 1e-12
        prices = n + count + np.flatnonzero(~slopes[:, count:].any(axis=0))
        priced = uses[:, prices].sum(axis=1) > 0
        total = np.zeros(n, bool)
        if self.own_states.size == 1:  # the objective may be one Var, which an equation defines
            rows = np.flatnonzero(uses[:, self.own_states].toarray())
            total[rows] = rows.size == 1
        known = (self._linear & (plain_sum | (states > 1))) | (total & (states > 1))
        return np.asarray((known | priced) & ~uncertain)


def _matched(rows: list[Any], states: list[Any]) -> tuple[list[Any], list[Any]]:
    """Pair equations with states. What is left over bears on no sensor and on no objective."""
    place = {id(var): j for j, var in enumerate(states)}
    incidence = sparse.lil_array((len(rows), len(states)))
    for i, row in enumerate(rows):
        incidence[[i], [place[id(x)] for x in leaves(row.expr) if id(x) in place]] = 1
    match = csgraph.maximum_bipartite_matching(incidence.tocsr(), perm_type="column")
    kept = np.flatnonzero(match >= 0)
    return [rows[i] for i in kept], [states[j] for j in match[kept]]


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix  # type: ignore[no-any-return]


def _solver(square: Any) -> Any:
    """Return a function that solves with a matrix or its transpose, even if it is singular."""
    try:
        if sparse.issparse(square):
            factors = splu(square.tocsc())
            return lambda b, transposed: factors.solve(b, "T" if transposed else "N")
        inverse = np.linalg.inv(square)
    except (RuntimeError, np.linalg.LinAlgError):
        inverse = np.linalg.pinv(_dense(square))
    return lambda b, transposed: (inverse.T if transposed else inverse) @ b


class Accountant:
    """Draws up ``Account``s on a simulation of its own."""

    def __init__(self, process: Process) -> None:
        self.process, self._simulation = process, Simulation(process)
        self._equations: dict[Any, ModeEquations] = {}

    def at(self, values: Mapping[str, float], mode: Mapping[str, str] | None) -> Account:
        """Return the account at some values, by tag, or raise ``SolveError``."""
        simulation, sensors = self._simulation, self.process.measurements
        state = simulation.run(values, mode)
        if state.objective is None or not np.isfinite(state.objective):
            raise SolveError("the objective has no value")
        key = tuple(state.mode.items())
        if key not in self._equations:
            self._equations[key] = ModeEquations(simulation)
        equations = self._equations[key]
        noise = np.array([tag.noise(state.outputs[name]) for name, tag in sensors.items()])
        weights, slopes, unseen, states, spread = equations.linearise(noise)
        return Account(
            state.objective,
            np.array(list(state.outputs.values())),
            state.mode,
            list(state.violations),
            weights,
            slopes,
            unseen,
            states,
            spread,
            values_of(equations.objective.leaves),
            equations,
        )


def corrected(account: Account, residuals: np.ndarray) -> float:
    """Return the objective if the sensors exceed the model by ``residuals``.

    The objective itself is evaluated, so a product of two measured quantities comes out right.
    """
    equations, numbers = account.equations, account.leaves.copy()
    numbers[equations.own_leaves] += account.spread @ residuals
    for leaf, number in zip(equations.objective.leaves, numbers.tolist(), strict=True):
        put(leaf, number)
    (objective,) = equations.objective.values()
    linear = account.objective + account.weights @ residuals
    return float(objective if np.isfinite(objective) else linear)


def unseen_error(pairs: list[tuple[Account, Account]], durations: np.ndarray) -> float:
    """Return how wrong the gain is if all that no sensor sees responds wrongly by 100%.

    An equation's error matters as far as it differs between the plant's point and the baseline,
    so it is in proportion to the change of the equation's terms. It lasts through the run.
    """
    totals: dict[int, np.ndarray] = {}
    for (actual, base), duration in zip(pairs, durations, strict=True):
        ours, theirs = actual.equations, base.equations
        before = dict(zip(map(id, theirs.states), base.states, strict=True))
        start = base.states if ours is theirs else [before.get(id(x), 0.0) for x in ours.states]
        change = np.sqrt(ours.terms @ (actual.states - start) ** 2)
        totals[id(ours)] = totals.get(id(ours), 0.0) + duration * abs(actual.unseen) * change
    return float(sum(np.linalg.norm(total) for total in totals.values()))
