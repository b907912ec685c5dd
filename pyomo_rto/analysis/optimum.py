"""An optimum that is uncertain because the model's parameters are."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyomo_rto.analysis import arrays
from pyomo_rto.analysis.drawing import draw
from pyomo_rto.analysis.least_squares import bounded, shortest
from pyomo_rto.analysis.linearise import linearise
from pyomo_rto.errors import DataError, probability
from pyomo_rto.process import Process

__all__ = ["LinearLimits", "UncertainOptimum"]


def radius_squared(level: float, size: float) -> float:
    """The chi-square quantile: the squared radius that holds this share of a normal vector."""
    return float(2 * special.gammaincinv(size / 2, level))


class LinearLimits(NamedTuple):
    """Linearised limits, ``matrix @ x <= bound + sensitivity @ (parameters - estimates)``.

    Attributes
    ----------
    matrix, bound
        A row, and a number, for each limit.
    sensitivity
        How each bound follows the parameters. None means that it does not.
    """

    matrix: Any
    bound: Any
    sensitivity: Any = None


class UncertainOptimum:
    """The optimum without inequalities, its covariance, and the curvature of the profit there.

    The confidence region of the constrained optimum (Yip and Marlin, 2003) is the ellipsoid
    ``(u - center)' inv(covariance) (u - center) <= chi2(level, n)`` with each of its points moved
    to the feasible ``x`` that minimises ``(x - u)' hessian (x - u)``.

    Parameters
    ----------
    center
        The unconstrained optimum, which may lie outside the bounds.
    covariance
        Of ``center``.
    hessian
        Minus the Hessian of the profit in the inputs, or the Hessian of the cost.
    names
        The inputs' tags. The default is the labels of a series or a frame among the arguments, or
        else their positions. Series and frames are matched by label, and bounds may be mappings.

    Attributes
    ----------
    limits : LinearLimits or None
        The operating limits, if ``from_sensitivity`` or ``from_process`` gave any.
    """

    def __init__(
        self, center: Any, covariance: Any, hessian: Any, *, names: Sequence[Any] | None = None
    ) -> None:
        names = None if names is None else list(names)
        tags = names or arrays.labels(center, covariance, hessian)
        center = arrays.ordered("center", center, tags)
        covariance = arrays.ordered("covariance", covariance, tags, tags)
        hessian = arrays.ordered("hessian", hessian, tags, tags)
        self.center = arrays.array("center", center, (None,))
        size = self.center.size
        if not size:
            raise DataError("center is empty. It needs a number for each input.")
        self.covariance = arrays.symmetric("covariance", covariance, size)
        self.hessian = arrays.symmetric("hessian", hessian, size)
        self.spread = arrays.root("covariance", self.covariance)
        if not arrays.definite(self.hessian):
            raise DataError(
                "hessian is not positive definite, so center is no strict optimum. For a profit, "
                "give minus its Hessian."
            )
        self.names = (tags or list(range(size))) if names is None else names
        if len(set(self.names)) != size or len(self.names) != size:
            raise DataError(f"names must be {size} different tags, not {names!r}.")
        self.limits: LinearLimits | None = None
        self.limit_spread = np.zeros((0, self.spread.shape[1]))

    @classmethod
    def from_sensitivity(
        cls,
        center: Any,
        sensitivity: Any,
        covariance: Any,
        hessian: Any,
        *,
        limits: LinearLimits | None = None,
        names: Sequence[Any] | None = None,
    ) -> UncertainOptimum:
        """Propagate the parameters' ``covariance`` to the optimum, and to any ``limits``.

        ``sensitivity`` holds the derivatives of ``center``, a column for each parameter.
        """
        tags = arrays.labels(center, sensitivity, hessian) if names is None else list(names)
        parameters = arrays.labels(covariance)
        sensitivity = arrays.ordered("sensitivity", sensitivity, tags, parameters)
        covariance = arrays.ordered("covariance", covariance, parameters, parameters)
        size = arrays.array("center", center, (None,)).size
        slopes = arrays.array("sensitivity", sensitivity, (size, None))
        count = slopes.shape[1]
        factor = arrays.root("covariance", arrays.symmetric("covariance", covariance, count))
        spread = slopes @ factor
        optimum = cls(center, spread @ spread.T, hessian, names=tags or names)
        if limits is not None:
            matrix, bound, moving = LinearLimits(*limits)
            matrix = arrays.ordered("limits.matrix", matrix, (), tags)
            moving = arrays.ordered("limits.sensitivity", moving, (), parameters)
            matrix = arrays.array("limits.matrix", matrix, (None, size))
            shape = (len(matrix), count)
            optimum.limits = LinearLimits(
                matrix,
                arrays.array("limits.bound", bound, shape[:1]),
                arrays.array(
                    "limits.sensitivity", np.zeros(shape) if moving is None else moving, shape
                ),
            )
            optimum.spread, optimum.limit_spread = spread, optimum.limits.sensitivity @ factor
        return optimum

    @classmethod
    def from_process(
        cls, process: Process, covariance: Any, values: Mapping[str, Any] | None = None
    ) -> UncertainOptimum:
        """Find the optimum of a process, and its covariance by exact sensitivities.

        The operating limits are linearised at the constrained optimum.

        Parameters
        ----------
        process
            The model.
        covariance
            A frame by tag, such as a fit's, or an array in the order of ``process.parameters``.
        values
            The estimates and the disturbances, as for ``process.optimize``.

        Raises
        ------
        SolveError
            If there is no strict unconstrained optimum within one range of the inputs' bounds.
        """
        center, spread, hessian, limits = linearise(process, covariance, values)
        return cls.from_sensitivity(
            center,
            spread,
            np.eye(spread.shape[1]),
            hessian,
            limits=limits and LinearLimits(*limits),
            names=list(process.inputs),
        )

    @cached_property
    def whitening(self) -> np.ndarray:
        """The inverse of the Cholesky factor of the covariance, which must be definite."""
        scale = np.sqrt(self.covariance.diagonal())
        return np.linalg.inv(np.linalg.cholesky(self.covariance / np.outer(scale, scale))) / scale

    @cached_property
    def compliance(self) -> np.ndarray:
        """The inverse of the Hessian."""
        scale = np.sqrt(np.outer(self.hessian.diagonal(), self.hessian.diagonal()))
        return np.asarray(np.linalg.inv(self.hessian / scale) / scale)

    @cached_property
    def stretch(self) -> float:
        """The greatest length of one standard deviation, in the Hessian's metric."""
        bends = np.linalg.eigvalsh(self.spread.T @ self.hessian @ self.spread)
        return math.sqrt(bends.max(initial=0.0))

    def nearest(self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Project a point on checked bounds, in the Hessian's metric."""
        start = np.clip(point, lower, upper)
        if np.array_equal(start, point):
            return start
        scale = np.sqrt(self.hessian.diagonal())
        factor = np.linalg.cholesky(self.hessian / np.outer(scale, scale)).T
        low, high = (lower - start) * scale, (upper - start) * scale
        goal = factor @ ((point - start) * scale)
        step, _ = bounded(factor, goal, low, high, np.zeros(point.size), start == point)
        inside = np.clip(start + step / scale, lower, upper)
        return np.where(step == low, lower, np.where(step == high, upper, inside))

    def inequalities(self, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``G``, ``g`` and ``B`` of all the finite bounds and limits, ``G x <= g + B z``.

        The same standard normal ``z`` moves the center to ``center + spread @ z``.
        """
        size = self.center.size
        lower, upper = arrays.box(lower, upper, self.names)
        limits = self.limits or LinearLimits(np.zeros((0, size)), np.zeros(0))
        rows = np.vstack([-np.eye(size), np.eye(size), limits.matrix])
        room = np.concatenate([-lower, upper, limits.bound])
        moving = np.vstack([np.zeros((2 * size, self.spread.shape[1])), self.limit_spread])
        return rows[room < math.inf], room[room < math.inf], moving[room < math.inf]

    def project(self, lower: Any = None, upper: Any = None) -> np.ndarray:
        """Return the constrained optimum of the quadratic model. It is not the clipped center."""
        if self.limits is None:
            return self.nearest(self.center, *arrays.box(lower, upper, self.names))
        rows, room, _ = self.inequalities(lower, upper)
        factor = np.linalg.cholesky(self.compliance)
        found = shortest(rows @ factor, room - rows @ self.center)
        if found is None:
            raise DataError("No inputs between lower and upper meet the limits.")
        return np.asarray(self.center + factor @ found[0])

    def distance(self, point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
        """The least squared radius at which the region holds a point within checked bounds."""
        matrix = self.whitening @ self.compliance
        matrix /= np.linalg.norm(matrix, axis=0)
        goal, zeros = self.whitening @ (self.center - point), np.zeros(point.size)
        near = 1e-7 * np.sqrt(self.covariance.diagonal())
        low = np.where(point <= lower + near, -np.inf, 0.0)
        high = np.where(point >= upper - near, np.inf, 0.0)
        pulls, _ = bounded(matrix, goal, low, high, zeros, zeros > 0)
        return float(np.sum((matrix @ pulls - goal) ** 2))

    def level(self, point: Any, lower: Any = None, upper: Any = None) -> float:
        """Return the lowest confidence level whose region holds ``point``: 1 outside the bounds."""
        size = comparable(optimum=self)
        point = arrays.array("point", arrays.ordered("point", point, self.names), (size,))
        lower, upper = arrays.box(lower, upper, self.names)
        inside = np.clip(point, lower, upper)
        if (abs(point - inside) > 1e-6 * np.sqrt(self.covariance.diagonal())).any():
            return 1.0
        return float(special.chdtr(size, self.distance(inside, lower, upper)))

    def plot(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        level: float = 0.95,
        inputs: Sequence[Any] | None = None,
        axes: Any = None,
        label: str | None = None,
    ) -> Any:
        """Draw the confidence region of the constrained optimum, and return the axes.

        Parameters
        ----------
        lower, upper
            The inputs' bounds.
        level
            The confidence level.
        inputs
            Two tags or positions, by default the first two. The region's shadow on them is drawn.
        axes, label
            Matplotlib axes to draw on, and the region's name in the legend.
        """
        level = probability("level", level)
        radius = math.sqrt(radius_squared(level, self.center.size))
        return draw(self, lower, upper, level, radius, inputs, axes, label)

    def __repr__(self) -> str:
        spreads = np.sqrt(self.covariance.diagonal())
        parts = zip(self.names, self.center, spreads, strict=True)
        return f"UncertainOptimum({', '.join(f'{k}: {x:.6g} +- {s:.3g}' for k, x, s in parts)})"


def comparable(**regions: UncertainOptimum) -> int:
    """Return the number of inputs, or raise unless distances to these regions are defined."""
    for name, region in regions.items():
        if not isinstance(region, UncertainOptimum):
            raise DataError(f"{name} must be an UncertainOptimum, not {type(region).__name__}.")
        if region.limits is not None:
            raise DataError(
                f"{name} has operating limits, and a level is defined for bounds alone. Judge "
                "such a move with ProfitTest, or explore blocks.ConfidenceRegion."
            )
        if not arrays.definite(region.covariance):
            raise DataError(
                f"The covariance of {name} is singular, so its confidence region is flat and "
                "gives no level. Judge such a move with ProfitTest."
            )
    (first, a), *others = regions.items()
    for name, b in others:
        if a.center.size != b.center.size:
            raise DataError(f"{first} has {a.center.size} inputs and {name} has {b.center.size}.")
        if a.names != b.names and list(range(a.center.size)) not in (a.names, b.names):
            raise DataError(f"{first} has the inputs {a.names} and {name} has {b.names}.")
    return int(a.center.size)
