"""The confidence level at which the regions of two uncertain optima meet."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective, TransformationFactory, value
from pyomo.opt import SolverFactory, check_optimal_termination
from scipy import special

from pyomo_rto.analysis import arrays
from pyomo_rto.analysis.blocks import Overlap  # type: ignore[attr-defined]
from pyomo_rto.analysis.optimum import UncertainOptimum, comparable, radius_squared
from pyomo_rto.analysis.search import GAP, OverlapSearch
from pyomo_rto.errors import ModelError, SolveError, positive, probability

__all__ = ["OverlapResult", "overlap"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class OverlapResult:
    """Where two confidence regions meet.

    Attributes
    ----------
    c : float
        The smallest squared radius at which they meet. It is NaN unless ``status`` is "optimal"
        or "local", because a search that stopped early knows only the bounds.
    lower_bound, upper_bound : float
        On the global minimum.
    point : numpy.ndarray
        Inputs that lie in both regions at ``upper_bound``.
    status : str
        "optimal"; "decided" if a bound passed the level first; "time limit"; "stalled" if
        round-off kept the bounds apart; or "local" for the MPEC relaxation.
    """

    c: float
    lower_bound: float
    upper_bound: float
    point: np.ndarray
    status: str

    @property
    def alpha(self) -> float:
        """The confidence level of ``c``."""
        return float(special.chdtr(self.point.size, self.c))

    @property
    def alpha_bounds(self) -> tuple[float, float]:
        """The confidence levels of the two bounds."""
        low, high = special.chdtr(self.point.size, [self.lower_bound, self.upper_bound]).tolist()
        return low, high

    def __repr__(self) -> str:
        known = f"c={self.c:.6g}, alpha={self.alpha:.4g}"
        bounded = f"{self.lower_bound:.6g} <= c <= {self.upper_bound:.6g}"
        return f"OverlapResult({bounded if math.isnan(self.c) else known}, {self.status!r})"


def overlap(
    a: UncertainOptimum,
    b: UncertainOptimum,
    lower: Any = None,
    upper: Any = None,
    *,
    level: float | None = None,
    time_limit: float = 60.0,
    method: str = "global",
) -> OverlapResult:
    """Find the confidence level at which the regions of two bounded optima just meet.

    This is equation 12 of Yip and Marlin (2003), which ``blocks.Overlap`` states in Pyomo. A high
    level means that noise is unlikely to explain the difference.

    Parameters
    ----------
    a, b
        The two optima. Their covariances and Hessians must be positive definite.
    lower, upper
        The inputs' bounds. None and infinity are no bound.
    level
        Stop as soon as it is known on which side of this level the answer lies.
    time_limit
        Seconds after which the global search returns its bounds.
    method : {"global", "mpec"}
        Branch and bound, or the MPEC relaxation with Ipopt. The latter can end at a local
        minimum, which is too high, and it raises ``SolveError`` when Ipopt fails.

    Examples
    --------
    >>> a = UncertainOptimum([0.0], [[1.0]], [[1.0]])
    >>> b = UncertainOptimum([4.0], [[1.0]], [[1.0]])
    >>> overlap(a, b)
    OverlapResult(c=4, alpha=0.9545, 'optimal')
    >>> overlap(a, b, upper=[1.0])
    OverlapResult(c=1, alpha=0.6827, 'optimal')
    """
    size = comparable(a=a, b=b)
    lower, upper = arrays.box(lower, upper, a.names)
    time_limit = positive("time_limit", time_limit, infinite=True)
    threshold = None
    if level is not None:
        threshold = radius_squared(probability("level", level, zero=True), size)
    if method == "mpec":
        return _relaxed(a, b, lower, upper)
    if method != "global":
        raise ModelError(f"method must be 'global' or 'mpec', not {method!r}.")
    result = search(a, b, lower, upper, threshold, time_limit)
    if result.status in ("time limit", "stalled"):
        logger.warning("The overlap is known only within bounds: %r", result)
    return result


def search(
    a: UncertainOptimum,
    b: UncertainOptimum,
    lower: np.ndarray,
    upper: np.ndarray,
    threshold: float | None,
    time_limit: float,
) -> OverlapResult:
    """Run the global search on checked arguments, with a ``threshold`` on ``c`` or None."""
    deadline = time.perf_counter() + time_limit
    tree = OverlapSearch(a, b, lower, upper)
    tree.run(threshold, deadline)
    low, high = tree.lower_bound, tree.upper_bound
    late = time.perf_counter() >= deadline
    if high - low <= (GAP if late or threshold is not None else 100 * GAP) * (1 + high):
        return OverlapResult(high, low, high, tree.point, "optimal")
    decided = threshold is not None and not low <= threshold < high
    status = "decided" if decided else "time limit" if late else "stalled"
    return OverlapResult(math.nan, low, high, tree.point, status)


def _relaxed(
    a: UncertainOptimum, b: UncertainOptimum, lower: np.ndarray, upper: np.ndarray
) -> OverlapResult:
    model = ConcreteModel()
    model.overlap = block = Overlap(a=a, b=b, lower=lower, upper=upper)
    model.level = Objective(expr=block.c)
    TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    solver = SolverFactory("rto.ipopt")
    for power in range(1, 9):
        model.mpec_bound.set_value(10.0**-power)
        results = solver.solve(model)
    if not check_optimal_termination(results):
        raise SolveError(
            f"The MPEC relaxation failed ({results.solver.message}). Use method='global'."
        )
    c = max(float(value(block.c)), 0.0)
    point = np.clip([value(x) for x in block.x.values()], lower, upper)
    return OverlapResult(c, 0.0, c, point, "local")
