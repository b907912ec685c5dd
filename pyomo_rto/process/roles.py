"""The roles that a model's components can play in a process."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

__all__ = ["Disturbance", "Input", "Limit", "Measurement", "Parameter"]


@dataclass(frozen=True, eq=False)
class Input:
    """A setpoint that the optimiser chooses.

    Parameters
    ----------
    component
        A fixed or free Var, a mutable Param or a term's ``indicator_var``. An indexed one gives a
        tag for each member.
    bounds
        Lower and upper bound, either of which may be None. The Var's own bounds hold as well.
    max_step
        The largest change in one cycle.
    max_jump
        The largest change in a cycle in which the input's own unit switches.
    units
        The tag's units, such as ``"bar"`` or ``pyo.units.bar``, if they are not the component's.
        Readings, setpoints and the plain numbers here are in the tag's units.
    """

    component: Any
    _: KW_ONLY
    bounds: tuple[Any, Any] | None = None
    max_step: Any = None
    max_jump: Any = None
    units: Any = None


@dataclass(frozen=True, eq=False)
class Measurement:
    """A sensor.

    Parameters
    ----------
    component
        A Var, an expression or the Objective. An indexed one gives a tag for each member. A term's
        ``indicator_var``, or a binary, makes this a status tag.
    std
        The standard deviation of a reading.
    relative_std
        The same as a share of the reading. The two add in quadrature. Without either, it is 1%.
    required
        Hold a cycle that has no good reading from this sensor.
    equation
        An equality Constraint that takes this sensor's correction, so that it reaches the balances.
        If each term of a disjunction has its own, give a list of them.
    depends_on
        The inputs' tags that the model's error depends on, if not all. A mapping such as
        ``{"F1": 1, "F2": -1}`` in their place is a weighted sum.
    units
        The tag's units, if they are not the component's.
    delay
        For a laboratory or a slow analyser: how long before it is reported a sample was taken, in
        seconds or as in ``"3h"``. Each change of the tag's value then counts as one result.
    reference
        This sensor is right, so the other sensors of its quantity are corrected against it.
    """

    component: Any
    _: KW_ONLY
    std: Any = None
    relative_std: float | None = None
    required: bool = False
    equation: Any = None
    depends_on: Any = None
    units: Any = None
    delay: Any = None
    reference: bool = False


@dataclass(frozen=True, eq=False)
class Parameter:
    """An uncertain number of the model, to be estimated.

    Parameters
    ----------
    component
        A fixed Var or a mutable Param. An indexed one gives a tag for each member.
    std
        The standard deviation of the prior, about the model's value. Without it there is no prior.
    drift
        The standard deviation of its change from one cycle of a loop to the next. ``TwoStep`` then
        follows it as a Kalman filter does. Without it, ``std`` serves in every cycle.
    bounds
        Lower and upper bound of the estimate, either of which may be None.
    units
        The tag's units, if they are not the component's.
    """

    component: Any
    _: KW_ONLY
    std: Any = None
    bounds: tuple[Any, Any] | None = None
    units: Any = None
    drift: Any = None


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Something that is read from the plant but not chosen, such as a feed rate or a price.

    Parameters
    ----------
    component
        A fixed Var or a mutable Param. An indexed one gives a tag for each member.
    std
        The standard deviation of a reading, which is then reconciled. Without it, it is exact.
    units
        The tag's units, if they are not the component's.
    """

    component: Any
    _: KW_ONLY
    std: Any = None
    units: Any = None


@dataclass(frozen=True, eq=False)
class Limit:
    """An operating limit, and what becomes of it when the limits conflict.

    Parameters
    ----------
    component
        An inequality, or a Var with bounds. An indexed one gives a limit for each member.
    priority
        A higher priority is kept at any cost to a lower one. Equals share the violation. A limit
        that is not declared has the priority 0.
    penalty
        The limit may be exceeded at this cost for each unit, in the objective's units.
    """

    component: Any
    _: KW_ONLY
    priority: float = 0
    penalty: float | None = None
