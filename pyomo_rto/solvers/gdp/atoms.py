"""The nonlinear summands of a model: their values, slopes, ranges and curvature."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rto.solvers.evaluate import Buffered, entries
from pyomo_rto.solvers.gdp import curvature
from pyomo_rto.solvers.gdp.graph import Graph, Node, rebuild, steps_of
from pyomo_rto.solvers.translate import column

_SAMPLES = 48
_PIECES = 24
_ROUNDING = 1e-9  # of an eigenvalue, as a share of the largest
_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO, ca.OP_FLOOR, ca.OP_CEIL}
_KINKS |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}


class Atoms:
    """Functions of a few variables each. Each has its own ``arguments``, in one long array.

    Attributes
    ----------
    variables : list of Node
        The variable behind each argument.
    owner, first : numpy.ndarray
        The atom of each argument, and the first argument of each atom with their count behind.
    constants : list of Node
        The expressions in the Params that the atoms hold.
    low, high, convex, concave : numpy.ndarray
        What the last ``analyse`` found for each atom.
    assumed : numpy.ndarray
        Whether the curvature was seen at every sample but not proved.
    bilinear, kinked : numpy.ndarray
        Whether the atom is linear in each argument by itself, and whether it has a corner or step.
    """

    def __init__(self, roots: Sequence[Node]) -> None:
        self.steps = [steps_of(root) for root in roots]
        self._arguments = [[n for n in steps if n.degree and not n.args] for steps in self.steps]
        self._constants = [[n for n in steps if not n.degree] for steps in self.steps]
        self.variables = [node for nodes in self._arguments for node in nodes]
        self.constants = [node for nodes in self._constants for node in nodes]
        self.count = count = len(roots)
        self.sizes = np.array([len(nodes) for nodes in self._arguments], dtype=np.intp)
        self.owner = np.repeat(np.arange(count), self.sizes)
        self.first = np.concatenate([[0], np.cumsum(self.sizes)])
        held = np.array([len(nodes) for nodes in self._constants], dtype=np.intp)
        self.kinked = np.array([any(n.op in _KINKS for n in steps) for steps in self.steps], bool)
        self._holder = np.repeat(np.arange(count), held)
        self._first_constant = np.concatenate([[0], np.cumsum(held)])

        self._x = [ca.SX.sym("argument") for _ in self.variables]
        self._c = [ca.SX.sym("constant") for _ in self.constants]
        self._bodies = [
            rebuild(steps, self._leaves(k, self._x, self._c)) for k, steps in enumerate(self.steps)
        ]
        self._inputs = [column(self._x), column(self._c)]
        bodies = column(self._bodies)
        self._slopes = ca.densify(ca.gradient(ca.densify(ca.sum1(bodies)), self._inputs[0]))
        self._function = Buffered(ca.Function("atoms", self._inputs, [bodies, self._slopes]))
        self.numbers = self._function.args[1]

        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        self.convex, self.concave, self.assumed, self.bilinear = np.zeros((4, count), dtype=bool)
        self._analysed = np.zeros(count, dtype=bool)
        self._seen = [np.zeros(self.owner.size), np.zeros(self.owner.size), self.numbers.copy()]
        self._bends: dict[int, tuple[list[Node], Graph]] = {}

    def _leaves(self, k: int, arguments: Sequence[Any], constants: Sequence[Any]) -> dict[Any, Any]:
        """Pair the leaves of atom ``k`` with their entries in two of the long arrays."""
        own = [*arguments[self.first[k] : self.first[k + 1]]]
        own += [*constants[self._first_constant[k] : self._first_constant[k + 1]]]
        return dict(zip(self._arguments[k] + self._constants[k], own, strict=True))

    def evaluate(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each atom's value, and its slope in each of its arguments."""
        self._function.args[0][:] = arguments
        self._function.run()
        values, slopes = self._function.results
        return values.copy(), slopes.copy()

    def total(self, by_argument: np.ndarray) -> np.ndarray:
        """Sum an array over the arguments of each atom."""
        return np.bincount(self.owner, by_argument, self.count)

    def analyse(self, low: np.ndarray, high: np.ndarray, wanted: np.ndarray) -> None:
        """Find the range and curvature of the wanted atoms, unless nothing has changed for one."""
        self._analysed[self.owner[(low != self._seen[0]) | (high != self._seen[1])]] = False
        self._analysed[self._holder[self.numbers != self._seen[2]]] = False
        self._seen = [low, high, self.numbers.copy()]
        due = np.flatnonzero(wanted & ~self._analysed).tolist()
        if not due:
            return
        boxes = list(map(curvature.affine, low.tolist(), high.tolist()))
        numbers = list(map(curvature.constant, self.numbers.tolist()))
        unknown = []
        for k in due:
            shape = curvature.shape_of(self.steps[k], self._leaves(k, boxes, numbers))
            self.low[k], self.high[k], self.convex[k], self.concave[k] = shape[:4]
            self.assumed[k] = self.bilinear[k] = False
            if not (shape.convex or shape.concave or self.kinked[k]):
                unknown.append(k)
        if unknown:
            self._sample(unknown, low, high)
        self._analysed[due] = True

    @cached_property
    def _hessian(self) -> tuple[Buffered, np.ndarray, np.ndarray]:
        matrix = ca.jacobian(self._slopes, self._inputs[0], {"symmetric": True})
        function = ca.Function("hessians", self._inputs, [matrix])
        return Buffered(function, [np.zeros(self.owner.size), self.numbers]), *entries(matrix)

    @cached_property
    def _shares(self) -> np.ndarray:
        """Where the samples lie between the bounds. Many are near one, where curvature turns."""
        shares = np.random.default_rng(0).beta(0.4, 0.4, (_SAMPLES, self.owner.size))
        return np.clip(shares, 1e-4, 1 - 1e-4)

    def _sample(self, atoms: list[int], low: np.ndarray, high: np.ndarray) -> None:
        """Judge by second derivatives, which for a quadratic are the same everywhere."""
        function, rows, columns = self._hessian
        quadratic = [self.steps[k][-1].degree == 2 for k in atoms]
        samples = []
        for i, shares in enumerate(self._shares[: 1 if all(quadratic) else None]):
            start, end = finite_box(low, high, np.zeros(low.size), 10.0 ** (i % 4))
            function.args[0][:] = start + shares * (end - start)
            function.run()
            samples.append(function.results[0].copy())
        table, spans = np.array(samples), np.searchsorted(columns, self.first)
        for k, exact in zip(atoms, quadratic, strict=True):
            own, first, size = slice(spans[k], spans[k + 1]), self.first[k], self.sizes[k]
            seen = table[: 1 if exact else None, own]
            seen = seen[np.isfinite(seen).all(axis=1)]
            if not len(seen):
                continue
            hessians = np.zeros((len(seen), size, size))
            hessians[:, rows[own] - first, columns[own] - first] = seen
            moving = low[first : first + size] < high[first : first + size]
            hessians *= np.outer(moving, moving)
            self.bilinear[k] = exact and not hessians[0].diagonal().any()
            self.convex[k], self.concave[k] = _definite(hessians)
            if not exact and (self.convex[k] or self.concave[k]):
                self.assumed[k] = size > 1 or not self._keeps_sign(k, low[first], high[first])

    def _keeps_sign(self, k: int, low: float, high: float) -> bool:
        """Prove the curvature of an atom in one variable, by intervals of its second derivative."""
        x = self._x[self.first[k]]
        symbols = self._c[self._first_constant[k] : self._first_constant[k + 1]]
        if k not in self._bends:
            graph = Graph([x, *symbols])
            bend = ca.densify(ca.hessian(self._bodies[k], x)[0])
            self._bends[k] = steps_of(graph.read(bend)), graph
        steps, graph = self._bends[k]
        leaves = {node: curvature.constant(float(node.sx)) for node in steps if not node.degree}
        numbers = self.numbers[self._first_constant[k] :].tolist()
        leaves |= zip(map(graph.read, symbols), map(curvature.constant, numbers), strict=False)
        ends = [float(low), float(high)]
        pieces = [ends]
        if np.isfinite(ends).all():
            finer = (np.geomspace if low > 0 else np.linspace)(low, high, _PIECES + 1)
            pieces.append(finer.tolist())
        for cuts in pieces:
            shapes = (
                curvature.shape_of(steps, {**leaves, graph.read(x): curvature.affine(a, b)})
                for a, b in pairwise(cuts)
            )
            signs = (
                (s.low >= 0 or not self.convex[k], s.high <= 0 or not self.concave[k])
                for s in shapes
            )
            if all(map(all, signs)):
                return True
        return False


def _definite(hessians: np.ndarray) -> tuple[bool, bool]:
    """Whether all the matrices are positive semidefinite, and whether all are negative."""
    sizes = np.sqrt(abs(hessians.diagonal(axis1=1, axis2=2)))
    if (hessians[sizes == 0] != 0).any():
        return False, False
    sizes[sizes == 0] = 1.0
    eigenvalues = np.linalg.eigvalsh(hessians / sizes[:, :, None] / sizes[:, None, :])
    margin = _ROUNDING * abs(eigenvalues).max(axis=1, keepdims=True)
    return bool((eigenvalues >= -margin).all()), bool((eigenvalues <= margin).all())


def finite_box(
    low: np.ndarray, high: np.ndarray, near: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Stand in for each missing bound by a point at ``reach`` times the size of ``near``."""
    centre = np.minimum(np.maximum(near, low), high)
    width = reach * np.maximum(abs(centre), 1.0)
    return np.where(low > -np.inf, low, centre - width), np.where(
        high < np.inf, high, centre + width
    )
