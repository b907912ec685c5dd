"""A cost on the next step, with which an adaptation stage damps it or tilts it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Expression, Param
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_rto.process import Optimizer
from pyomo_rto.process.expressions import assign

_MOST_COUPLED = 30  # inputs. A full matrix for more would cost more than the rest of the problem.


@declare_custom_block(name="Steering", rule="build")
class SteeringData(BlockData):
    """A cost ``tilt . d + d . damping . d / 2`` on the scaled step ``d`` from ``center``."""

    def build(self, *index: Any, inputs: Mapping[str, Any]) -> None:
        """Declare the Params and the cost, for scaled expressions of the inputs."""
        names = list(inputs)
        self.center = Param(names, initialize=0.0, mutable=True)
        self.tilt = Param(names, initialize=0.0, mutable=True)
        self._full = len(names) <= _MOST_COUPLED
        partners = {u: names if self._full else [u] for u in names}
        pairs = [(u, w) for u in names for w in partners[u]]
        self.damping = Param(pairs, initialize=0.0, mutable=True)
        d = {u: inputs[u] - self.center[u] for u in names}
        self.penalty = Expression(
            expr=sum(
                d[u] * (self.tilt[u] + sum(self.damping[u, w] * d[w] for w in partners[u]) / 2)
                for u in names
            )
        )

    def kept(self, matrix: np.ndarray) -> list[float]:
        """Return the entries of a matrix that the block has: for many inputs, the diagonal."""
        return list((matrix.ravel() if self._full else matrix.diagonal()).tolist())

    def damp(self, center: np.ndarray, entries: list[float]) -> None:
        """Set the centre, and the damping from what ``kept`` returned or else to none."""
        assign(self.center, center)
        assign(self.damping, entries or np.zeros(len(self.damping)))


def add_steering(optimizer: Optimizer) -> Any:
    """Put a ``Steering`` block and its cost on the loop's problem, and return it."""
    process = optimizer.process
    scaled = {u: optimizer.expression(u) / process.scale(u) for u in process.inputs}
    block = optimizer.add_block("steering", Steering(inputs=scaled))  # type: ignore[name-defined]  # noqa: F821
    optimizer.add_penalty(block.penalty)
    return block
