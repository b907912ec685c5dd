"""Disjunctions that steer the next move (Serralunga et al., 2014, sections 3.4 and 3.5).

They say nothing about the plant, so they are no part of its mode, and simulation ignores them.
A block is known as such by ``binds``, the purposes of the solves in which it holds. In the others
its Param ``enforced`` is 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto.disjunctive.quantities import as_list, checked_number, checked_quantity, member
from pyomo_rto.errors import DataError, ModelError
from pyomo_rto.process.modes import enclosing_term, selected
from pyomo_rto.process.problem import TOLERANCE
from pyomo_rto.process.tags import Tag, present_value
from pyomo_rto.solvers.private import put, raw_value
from pyomo_rto.stages import Cycle


def input_tags(optimizer: Any, components: Sequence[Any]) -> list[Tag]:
    """Return the input behind each component of the loop's model, or raise."""
    tags = []
    for component in components:
        name = optimizer.problem.tag_of(component)
        if name not in optimizer.process.inputs:
            raise ModelError(f"'{component}' is not an input, so it has no moves to steer.")
        tags.append(optimizer.process.inputs[name])
    return tags


@declare_custom_block(name="DualExcitation", rule="build")
class DualExcitationData(BlockData):
    """Keep the next point off the hyperplane through the last ones, so that it reveals a slope.

    With ``n`` inputs, ``normal`` is the unit normal of the hyperplane through the last ``n``
    points, and ``current`` is the latest of them::

        [ normal . (u - current) >= margin ]  or  [ normal . (u - current) <= -margin ]

    In a loop the block follows the plant by itself. Inside a term it holds only if that term is
    chosen, and remembers only the points at which the plant was in it (eq. 16). It binds the
    optimum, not the filtered setpoint.

    Parameters
    ----------
    inputs
        A list of Vars, or an indexed Var.
    margin
        The least distance from the hyperplane.
    scales : optional
        A unit of length for each input. Without them, distances are in the model's units.

    Attributes
    ----------
    above, below : Disjunct
    choice : Disjunction

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import DualExcitation
    >>> m = pyo.ConcreteModel()
    >>> m.u = pyo.Var([1, 2], bounds=(-5, 5))
    >>> m.dual = DualExcitation(inputs=m.u, margin=0.5)
    >>> m.dual.observe([0, 0])
    >>> m.dual.observe([1, 0])
    >>> m.miss = pyo.Objective(expr=(m.u[1] - 2) ** 2 + (m.u[2] - 0.1) ** 2)
    >>> _ = pyo.SolverFactory("rto.gdp").solve(m)
    >>> round(m.u[1].value, 6), round(m.u[2].value, 6)
    (2.0, 0.5)
    """

    binds = ("optimum",)

    def build(
        self, *index: Any, inputs: Any, margin: Any, scales: Sequence[float] | None = None
    ) -> None:
        """Declare the two sides. They ask for nothing until a point has been observed."""
        given = member(inputs, index) if isinstance(inputs, Mapping) else inputs
        given = list(given.values()) if isinstance(given, Mapping) else as_list(given)
        self._inputs = [checked_quantity("Each of inputs", u) for u in given]
        count = len(self._inputs)
        lengths = [1.0] * count if scales is None else as_list(member(scales, index))
        if not count or len(lengths) != count:
            raise ModelError("DualExcitation needs an input or more, and a scale for each or none.")
        lengths = [checked_number("scales", x, positive=True) for x in lengths]
        self._scales = np.array([present_value(x) for x in lengths], dtype=float)
        self._points: list[list[float]] = []
        margin = checked_number("margin", member(margin, index), positive=True)
        self.enforced = Param(initialize=1.0, mutable=True)
        self.known = Param(initialize=0.0, mutable=True)
        self.normal = Param(range(count), initialize=0.0, mutable=True)
        self.current = Param(range(count), initialize=0.0, mutable=True)
        distance = sum(self.normal[j] * (u - self.current[j]) for j, u in enumerate(self._inputs))
        least = self.enforced * self.known * margin
        self.above, self.below = Disjunct(), Disjunct()
        self.above.distance = Constraint(expr=distance >= least)
        self.below.distance = Constraint(expr=distance <= -least)
        self.choice = Disjunction(expr=[self.above, self.below])

    def observe(self, point: Sequence[float]) -> None:
        """Add the plant's latest point: the inputs' values, in their order."""
        new = np.asarray(point, dtype=float)
        if new.shape != (len(self._inputs),) or not np.isfinite(new).all():
            raise DataError(f"'{self.name}' takes {len(self._inputs)} finite numbers, not {point}.")
        kept = [old for old in self._points if not np.allclose(old, new, rtol=1e-9, atol=0)]
        self._points = [*kept, new.tolist()][-new.size :]
        self._aim(np.ones(new.size, dtype=bool))

    def _aim(self, free: np.ndarray) -> None:
        """Set the hyperplane in the space of the inputs that can move."""
        count, normal = int(free.sum()), np.zeros(free.size)
        put(self.known, float(bool(self._points and count)))
        if raw_value(self.known):
            points = (np.array(self._points) / self._scales)[-count:, free]
            normal[free] = np.linalg.svd(points - points[-1])[2][-1]
            for j, number in enumerate(self._points[-1]):
                put(self.current[j], number)
        for j, number in enumerate((normal / self._scales).tolist()):
            put(self.normal[j], number)

    def setup(self, optimizer: Any) -> None:
        """Check that the block's Vars are inputs of the loop."""
        input_tags(optimizer, self._inputs)

    def update(self, cycle: Cycle) -> None:
        """Observe the plant's present inputs, and leave out those that cannot move."""
        tags, term = input_tags(cycle.optimizer, self._inputs), enclosing_term(self)
        if term is None or term.name in selected(cycle.mode):
            self.observe([tag.to_model(cycle.readings[tag.name]) for tag in tags])
        self._aim(np.array([cycle.bounds[t.name][0] < cycle.bounds[t.name][1] for t in tags]))

    def get_state(self) -> list[list[float]]:
        """Return the points that the block remembers."""
        return [list(point) for point in self._points]

    def set_state(self, state: Sequence[Sequence[float]]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._points = [list(point) for point in state]
        self._aim(np.ones(len(self._inputs), dtype=bool))


@declare_custom_block(name="MinimumMove", rule="build")
class MinimumMoveData(BlockData):
    """Leave a setpoint where it is, or move it by enough to be worth the trouble.

    ::

        [ u <= current - step ]  or  [ u == current ]  or  [ u >= current + step ]

    In a loop ``current`` follows the plant, and a move that a filter has made too short is
    lengthened to ``step``.

    Parameters
    ----------
    setpoint
        A Var.
    step
        The least change, in the Var's units.

    Attributes
    ----------
    current : Param
        At first, the Var's value.
    down, stay, up : Disjunct
    choice : Disjunction

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_rto.blocks import MinimumMove
    >>> m = pyo.ConcreteModel()
    >>> m.feed = pyo.Var(bounds=(0, 10), initialize=5.0)
    >>> m.move = MinimumMove(setpoint=m.feed, step=1.0)
    >>> m.miss = pyo.Objective(expr=(m.feed - 5.7) ** 2)
    >>> _ = pyo.SolverFactory("rto.gdp").solve(m)
    >>> round(m.feed.value, 6)
    6.0
    """

    binds = ("optimum", "nearest")

    def build(self, *index: Any, setpoint: Any, step: Any) -> None:
        """Declare the three terms."""
        u = checked_quantity("setpoint", member(setpoint, index))
        step = checked_number("step", member(step, index), positive=True)
        self._arguments = [u, step]
        self.enforced = Param(initialize=1.0, mutable=True)
        self.current = Param(initialize=present_value(u) or 0.0, mutable=True)
        self.down, self.stay, self.up = Disjunct(), Disjunct(), Disjunct()
        self.down.move = Constraint(expr=u - self.current <= -self.enforced * step)
        self.stay.move = Constraint(expr=u - self.current == 0)
        self.up.move = Constraint(expr=u - self.current >= self.enforced * step)
        self.choice = Disjunction(expr=[self.stay, self.down, self.up])

    def setup(self, optimizer: Any) -> None:
        """Check that the setpoint is an input of the loop whose step limit allows a move."""
        (tag,) = input_tags(optimizer, self._arguments[:1])
        if self._least(tag) > tag.max_step:
            raise ModelError(
                f"The least move of '{tag.name}', {self._least(tag):g}, is above its max_step, "
                f"{tag.max_step:g}, so it could never move."
            )

    def _least(self, tag: Tag) -> float:
        return (present_value(self._arguments[1]) or 0.0) / tag.conversion.factor

    def update(self, cycle: Cycle) -> None:
        """Take the plant's present setpoint as ``current``."""
        (tag,) = input_tags(cycle.optimizer, self._arguments[:1])
        put(self.current, tag.to_model(cycle.readings[tag.name]))

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> dict[str, float]:
        """Lengthen a move that is too short, if the target is far enough away for that."""
        (tag,) = input_tags(cycle.optimizer, self._arguments[:1])
        name, least = tag.name, self._least(tag)
        now, near = cycle.readings[name], TOLERANCE * cycle.process.scale(name)
        way = (cycle.target or setpoints)[name] - now
        if 0 < abs(setpoints[name] - now) < least <= abs(way) + near:
            return setpoints | {name: now + math.copysign(least, way)}
        return setpoints
