"""What links one period of a process to the next: storage, minimum times, budgets and peaks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, TypeVar

from pyomo.common.modeling import unique_component_name
from pyomo.core import Param, Var
from pyomo.gdp import Disjunct

from pyomo_rto.durations import duration
from pyomo_rto.errors import ModelError, as_float, positive, whole
from pyomo_rto.process.expressions import leaves
from pyomo_rto.process.modes import Modes, selected
from pyomo_rto.process.roles import Disturbance
from pyomo_rto.process.tags import Tag, belongs, declare

__all__ = ["Budget", "Commitment", "Inventory", "PeakCharge"]

CALENDAR = ("day", "week", "month", "year")
"""The billing periods that follow the calendar. Any other is a duration."""

Move = Callable[[Any], Any]  # carries a component of the user's model over to the process's clone


@dataclass(frozen=True, eq=False)
class Inventory:
    """A tank, a silo or any other store. Its tag is the level, which the plant reports.

    Parameters
    ----------
    rate
        The level's rate of change, as an expression of the steady model. It is in the level's
        units for each ``time_unit`` of the process.
    bounds
        The lowest and the highest level. Either may be None.
    final
        A plan ends at this level or above. The default is the level that the plan starts from.
    level
        A mutable Param or a fixed Var by which the level enters the model, as a tank's head does.
        In each period it has the level at that period's start.
    std
        The standard deviation of a reading of the level.
    """

    rate: Any
    _: KW_ONLY
    bounds: tuple[Any, Any] = (None, None)
    final: float | None = None
    level: Any = None
    std: float | None = None

    def _checked(self, name: str, model: Any, move: Move) -> Inventory:
        try:
            lower, upper = self.bounds
        except (TypeError, ValueError):
            raise ModelError(
                f"The bounds of '{name}' must be a pair, not {self.bounds!r}."
            ) from None
        low = -math.inf if lower is None else as_float(lower)
        high = math.inf if upper is None else as_float(upper)
        if not low < high:
            raise ModelError(
                f"The bounds of '{name}' must be two numbers, the lower first, not {self.bounds!r}."
            )
        final = None if self.final is None else as_float(self.final)
        if final is not None and not (math.isfinite(final) and low <= final <= high):
            raise ModelError(
                f"The final level of '{name}' must be a number from {low:g} to {high:g}, "
                f"not {self.final!r}."
            )
        level = self.level
        if level is not None:
            level = _quantity(f"level of '{name}'", level, model, move)
        rate = _quantity(f"rate of '{name}'", self.rate, model, move)
        return replace(self, rate=rate, bounds=(low, high), final=final, level=level)


@dataclass(frozen=True, eq=False)
class Commitment:
    """The rules for starting and stopping a unit.

    Parameters
    ----------
    on
        What is true while the unit runs: a Disjunct, its indicator, or a binary Var.
    min_up, min_down : duration
        The shortest time for which the unit runs after a start, and rests after a stop.
    start_cost, stop_cost
        The cost of one start or stop, in the objective's money. It is a sum, not a rate.
    max_starts_per_day
        The most starts in any 24 hours.
    """

    on: Any
    _: KW_ONLY
    min_up: Any = 0
    min_down: Any = 0
    start_cost: float = 0.0
    stop_cost: float = 0.0
    max_starts_per_day: int | None = None

    def _checked(self, name: str, model: Any, move: Move) -> Commitment:
        on = self.on
        if hasattr(on, "is_indexed") and on.is_indexed():
            raise ModelError(f"'{name}' is the indexed '{on.name}'. Commit each member by itself.")
        if getattr(on, "ctype", None) is Disjunct:
            on = on.binary_indicator_var
        elif hasattr(on, "get_associated_binary"):
            on = on.get_associated_binary()
        if getattr(on, "ctype", None) is not Var or not on.is_integer() or on.lb < 0 or on.ub > 1:
            raise ModelError(
                f"The commitment '{name}' takes a Disjunct, its indicator or a binary Var, "
                f"not '{self.on}'."
            )
        numbers: dict[str, Any] = {}
        for option in ("min_up", "min_down"):
            given = getattr(self, option)
            numbers[option] = duration(f"The {option} of '{name}'", given or 0, zero=True)
        for option in ("start_cost", "stop_cost"):
            given = getattr(self, option)
            numbers[option] = positive(f"The {option} of '{name}'", given, zero=True)
        if (most := self.max_starts_per_day) is not None:
            numbers["max_starts_per_day"] = whole(f"The max_starts_per_day of '{name}'", most, 0)
        return replace(self, on=_quantity(f"commitment '{name}'", on, model, move), **numbers)


@dataclass(frozen=True, eq=False)
class Budget:
    """A cap on how much of something is used in each billing period, such as a day's gas.

    Parameters
    ----------
    rate
        How fast it is used, as an expression of the steady model, for each ``time_unit``.
    limit
        The most that may be used in one billing period.
    per
        The billing period: ``"day"``, ``"week"``, ``"month"``, ``"year"`` or a duration.
    """

    rate: Any
    _: KW_ONLY
    limit: float
    per: Any = "day"

    def _checked(self, name: str, model: Any, move: Move) -> Budget:
        return Budget(
            _quantity(f"rate of '{name}'", self.rate, model, move),
            limit=positive(f"The limit of '{name}'", self.limit, zero=True),
            per=_billing_period(name, self.per),
        )


@dataclass(frozen=True, eq=False)
class PeakCharge:
    """A charge on the highest value of a quantity in each billing period, such as a month's power.

    Parameters
    ----------
    quantity
        An expression of the steady model.
    price
        The cost of one unit of the peak, for one billing period.
    per
        The billing period: ``"day"``, ``"week"``, ``"month"``, ``"year"`` or a duration.
    included
        The peak that is paid for anyway, such as a contracted capacity.
    """

    quantity: Any
    _: KW_ONLY
    price: float
    per: Any = "month"
    included: float = 0.0

    def _checked(self, name: str, model: Any, move: Move) -> PeakCharge:
        return PeakCharge(
            _quantity(f"quantity of '{name}'", self.quantity, model, move),
            price=positive(f"The price of '{name}'", self.price, zero=True),
            per=_billing_period(name, self.per),
            included=positive(f"The included peak of '{name}'", self.included, zero=True),
        )


_Link = TypeVar("_Link", Inventory, Commitment, Budget, PeakCharge)


def declare_links(
    argument: str, given: Any, kind: type[_Link], model: Any, move: Move
) -> dict[str, _Link]:
    """Check one of the arguments of ``Process``, and return it with the clone's components.

    Durations become seconds, and missing bounds become infinite.
    """
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"Give {argument}= as a mapping from a name to a {kind.__name__}.")
    found = {}
    for name, link in (given or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"A name in {argument}= must be some text, not {name!r}.")
        if not isinstance(link, kind):
            raise ModelError(f"'{name}' is in {argument}=, so wrap it in {kind.__name__}.")
        found[name] = link._checked(name, model, move)
    return found


def _quantity(what: str, given: Any, model: Any, move: Move) -> Any:
    """Return a scalar expression of the user's model, as one of the clone."""
    if hasattr(given, "is_indexed") and given.is_indexed():
        if len(given) != 1:  # a steady IDAES Var has one member, at time zero
            raise ModelError(f"The {what} is the indexed '{given.name}'. Give one member of it.")
        given = next(iter(given.values()))
    if isinstance(given, Real) or not getattr(given, "is_numeric_type", bool)():
        raise ModelError(f"The {what} must be a Var or an expression of the model, not '{given}'.")
    for leaf in leaves(given):
        if getattr(leaf, "ctype", None) in (Var, Param) and not belongs(leaf, model):
            raise ModelError(
                f"The {what} uses '{leaf.name}', which belongs to another model. "
                "Take it from the model that is passed to Process."
            )
    return move(given)


def _billing_period(name: str, per: Any) -> str | float:
    if isinstance(per, str) and per in CALENDAR:
        return per
    return duration(f"The billing period of '{name}', if it is none of {CALENDAR},", per)


def require_distinct(*groups: list[str]) -> None:
    """Raise if two links have one name, which a plan's table could not tell apart."""
    names = [name for group in groups for name in group]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"'{name}' names two inventories, commitments, budgets or peaks.")


def level_tags(
    inventories: dict[str, Inventory], tags: Mapping[str, Tag], clone: Any
) -> dict[str, Tag]:
    """Return a tag for each level. To one period, a level is a disturbance.

    A level that the model does not use gets a Param of its own on the clone. One that is
    declared as a disturbance too keeps that tag, and ``inventories`` takes note of its component.
    """
    found: dict[str, Tag] = {}
    for name, inventory in inventories.items():
        level = inventory.level
        if name in tags:
            tag = tags[name]
            if tag.role != "disturbance" or not (level is None or level is tag.component):
                raise ModelError(
                    f"The tag '{name}' is both an inventory and one of the {tag.role}s. An "
                    "inventory's tag is its level, so give each its own tag."
                )
            inventories[name] = replace(inventory, level=tag.component)
            continue
        if level is None:
            ends = [x for x in inventory.bounds if math.isfinite(x)] or [0.0]
            usual = sum(ends) / len(ends) if inventory.final is None else inventory.final
            level = Param(initialize=usual, mutable=True)
            clone.add_component(unique_component_name(clone, f"level_of_{len(found)}"), level)
        roles = {"disturbance": {name: Disturbance(level, std=inventory.std)}}
        tag = declare(clone, roles, lambda component: component)[name]
        for other in (*tags.values(), *found.values()):
            if other.component is tag.component and other.role != "measurement":
                raise ModelError(
                    f"'{tag.component.name}' is behind both '{other.name}' and the level '{name}'."
                )
        span = inventory.bounds[1] - inventory.bounds[0]
        found[name] = replace(tag, typical=span if span < math.inf else tag.typical)
    return found


def switches_of(commitments: Mapping[str, Commitment], modes: Modes) -> dict[str, str]:
    """Return, for each committed unit, the name of its term or of its binary in a mode."""
    known = {id(term.binary): name for name, term in modes.terms.items()}
    known |= {id(var): name for name, var in modes.integers.items()}
    found: dict[str, str] = {}
    for name, commitment in commitments.items():
        if id(commitment.on) not in known:
            raise ModelError(
                f"The optimiser cannot switch '{commitment.on.name}', so '{name}' cannot be "
                "committed. Use a term of an active Disjunction, or a binary that is free or an "
                "input."
            )
        if known[id(commitment.on)] in found.values():
            raise ModelError(f"'{commitment.on.name}' has two commitments. Give it one.")
        found[name] = known[id(commitment.on)]
    return found


def is_on(switch: str, mode: Mapping[str, str]) -> bool:
    """Whether a mode selects a term, or sets a binary, given by name."""
    return mode.get(switch) == "1" or switch in selected(mode)
