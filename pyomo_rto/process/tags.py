"""Check what the user declared, and turn it into one record for each tag."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from pyomo.core import Constraint, Param, Reference, value
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, suggestion
from pyomo_rto.process.expressions import leaves
from pyomo_rto.process.modes import enclosing_term
from pyomo_rto.process.roles import Disturbance, Input, Measurement, Parameter
from pyomo_rto.process.units import Conversion
from pyomo_rto.solvers.private import raw_value

_ROLES: dict[str, Any] = {
    "input": Input,
    "measurement": Measurement,
    "parameter": Parameter,
    "disturbance": Disturbance,
}


@dataclass(frozen=True, eq=False)
class Tag:
    """One scalar of a process. ``component`` is on ``process.model``; numbers are in tag units."""

    name: str
    role: str
    component: Any
    conversion: Conversion
    bounds: tuple[float, float] = (-math.inf, math.inf)
    std: float | None = None
    relative_std: float = 0.0
    required: bool = False
    equation: Any = None
    equations: tuple[Any, ...] = ()
    depends_on: Any = None
    max_step: float = math.inf
    max_jump: float | None = None
    typical: float = 0.0
    drift: float | None = None
    delay: float | None = None
    reference: bool = False

    @property
    def discrete(self) -> bool:
        """Whether this is an indicator, a binary or an integer."""
        return bool(self.component.is_variable_type() and not self.component.is_continuous())

    def to_model(self, number: float) -> float:
        """Convert from the tag's units to the model's."""
        return number * self.conversion.factor + self.conversion.offset

    def from_model(self, number: Any) -> Any:
        """Convert a number or an expression from the model's units to the tag's."""
        if self.conversion.units is None:
            return number
        return (number - self.conversion.offset) / self.conversion.factor

    def number(self, given: Any) -> float:
        """Return a value as a finite float in the tag's units, or raise ``DataError``."""
        result = (
            given if given.__class__ is float else self.conversion.number(given, self.component)
        )
        if not math.isfinite(result):
            raise DataError(f"{result} is not a finite number")
        return result  # type: ignore[no-any-return]

    def noise(self, reading: float) -> float:
        """The standard deviation of a reading of this size."""
        size = max(abs(reading), 0.01 * self.typical)
        return math.hypot(self.std or 0.0, self.relative_std * size) or self.relative_std

    def limits(
        self, lower: Any, upper: Any, declared: tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """Intersect the declared bounds with two of the model's: numbers, expressions or None."""
        declared = declared or self.bounds
        low = -math.inf if lower is None else self.from_model(value(lower))
        high = math.inf if upper is None else self.from_model(value(upper))
        return float(max(low, declared[0])), float(min(high, declared[1]))

    def own_limits(self) -> tuple[float, float]:
        """The bounds that were declared, within those of the Var."""
        is_var = self.component.is_variable_type()
        return self.limits(*(self.component.bounds if is_var else (None, None)))


def checked_numbers(
    values: Mapping[str, Any] | None, settable: Callable[[str], Tag]
) -> dict[str, float]:
    """Return values by tag as floats. ``settable`` finds a tag, or raises if it cannot be set."""
    if values is not None and not hasattr(values, "items"):
        raise DataError(f"Give the values as a mapping from tag to number, not {values!r}.")
    checked = {}
    for name, given in ({} if values is None else values).items():
        tag = settable(name)
        try:
            checked[name] = tag.number(given)
        except DataError as error:
            raise DataError(f"For '{name}', {error}.") from None
    return checked


def belongs(component: Any, model: Any) -> bool:
    """Whether a component lies somewhere inside ``model``."""
    block = component.parent_block()
    while block is not None and block is not model:
        block = block.parent_block()
    return block is model


def members(component: Any) -> list[Any]:
    """Return the scalars of a component, whether it is indexed or not."""
    return list(component.values()) if component.is_indexed() else [component]


def declare(model: Any, roles: Mapping[str, Any], move: Callable[[Any], Any]) -> dict[str, Tag]:
    """Return the tags of ``roles``, with their components carried to a clone by ``move``."""
    tags: dict[str, Tag] = {}
    owners: dict[int, str] = {}
    for role, declared in roles.items():
        if declared is not None and not isinstance(declared, Mapping):
            raise ModelError(f"Give the {role}s as a mapping from tag to component.")
        for base, spec in (declared or {}).items():
            for name, single in _expand(base, role, spec):
                if name in tags:
                    raise ModelError(
                        f"The tag '{name}' is both {_a(tags[name].role)} and {_a(role)}. "
                        "Give each its own tag."
                    )
                tag = _check(name, role, single, model)
                if role != "measurement" and owners.setdefault(id(tag.component), name) != name:
                    raise ModelError(
                        f"'{tag.component.name}' is behind both '{owners[id(tag.component)]}' "
                        f"and '{name}'. Only a measurement may share a component."
                    )
                equations = tuple(map(move, tag.equations))
                tags[name] = replace(
                    tag,
                    component=move(tag.component),
                    equation=next(iter(equations), None),
                    equations=equations,
                )
    inputs = [name for name, tag in tags.items() if tag.role == "input"]
    return {name: _with_arguments(tag, inputs) for name, tag in tags.items()}


def _with_arguments(tag: Tag, inputs: list[str]) -> Tag:
    """Check ``depends_on``, and spell it out as a list of weights by input."""
    given = tag.depends_on
    if given is None:
        return tag
    arguments = []
    for argument in given if isinstance(given, (list, tuple)) else [given]:
        weights = {argument: 1.0} if isinstance(argument, str) else argument
        if not isinstance(weights, Mapping):
            raise ModelError(
                f"The depends_on of '{tag.name}' takes inputs' tags, or mappings from tag to "
                f"weight, not {argument}."
            )
        for name, weight in weights.items():
            if name not in inputs:
                raise ModelError(
                    f"'{tag.name}' depends on {name!r}, which is no input. "
                    f"{suggestion(name, inputs)}"
                )
            if not (isinstance(weight, Real) and math.isfinite(weight) and weight):
                raise ModelError(f"In the depends_on of '{tag.name}', {weight!r} is no weight.")
        arguments += [{name: float(x) for name, x in weights.items()}] * bool(weights)
    return replace(tag, depends_on=arguments)


def _a(role: str) -> str:
    return f"an {role}" if role == "input" else f"a {role}"


def _expand(name: Any, role: str, spec: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"A tag must be some text, but {_a(role)} is called {name!r}.")
    if isinstance(spec, tuple(_ROLES.values())) and not isinstance(spec, _ROLES[role]):
        raise ModelError(f"'{name}' is among the {role}s, so wrap it in {_ROLES[role].__name__}.")
    if not isinstance(spec, _ROLES[role]):
        spec = _ROLES[role](spec)
    component = spec.component
    if isinstance(component, IndexedComponent_slice):
        component = Reference(component)
    if not hasattr(component, "is_indexed"):
        raise ModelError(
            f"'{name}' is {component!r}, not a Pyomo component. If it is a member of a Param, "
            "declare the Param with mutable=True."
        )
    whole = component.parent_component() if hasattr(component, "parent_component") else None
    if whole is not None and not whole.is_constructed():
        raise ModelError(
            f"'{name}' is '{whole.name}' of an AbstractModel, or of no model. Take it from the "
            "model that create_instance() returned."
        )
    owner = component.parent_component() if getattr(component, "ctype", None) is Param else None
    if owner is not None and not owner.mutable and not owner.is_reference():
        raise ModelError(
            f"'{name}' is the immutable Param '{component.name}', which is already a plain "
            "number inside the model's expressions. Declare it with mutable=True."
        )
    if not component.is_indexed():
        yield name, spec
        return
    dense = component.ctype is Param and not component.is_reference()
    indices = list(component.index_set() if dense else component.keys())
    if not indices:
        raise ModelError(f"'{name}' is '{component.name}', which has no members.")
    for index in indices:
        label = ",".join(map(str, index)) if isinstance(index, tuple) else index
        tag = name if len(indices) == 1 else f"{name}[{label}]"
        yield from _expand(tag, role, replace(spec, component=component[index]))


def _check(name: str, role: str, spec: Any, model: Any) -> Tag:
    component = spec.component
    if hasattr(component, "get_associated_binary") and role != "parameter":
        binary = component.get_associated_binary()
        if binary is None:
            raise ModelError(
                f"The {role} '{name}' is a BooleanVar without a binary. Use a term's "
                "indicator_var, or give it one with associate_binary_var()."
            )
        component = binary
    while role != "measurement" and component.is_named_expression_type():
        if not hasattr(component.expr, "is_variable_type"):
            break
        component = component.expr  # IDAES wraps some Vars in an Expression
    settable = component.is_variable_type() or component.is_parameter_type()
    if not component.is_numeric_type() or not (settable or role == "measurement"):
        wanted = "a Var or an expression" if role == "measurement" else "a Var or a mutable Param"
        raise ModelError(f"The {role} '{name}' must be {wanted}, not '{component}'.")
    named = [component] if hasattr(component, "parent_block") else leaves(component)
    equation = getattr(spec, "equation", None)
    listing = isinstance(equation, (list, tuple))
    equations = []
    for given in equation if listing else [] if equation is None else [equation]:  # type: ignore[union-attr]
        scalar = getattr(given, "ctype", None) is Constraint and len(members(given)) == 1
        if not (scalar and members(given)[0].equality):
            raise ModelError(f"The equation of '{name}' must be a single equality Constraint.")
        equations.append(members(given)[0])
    terms = [enclosing_term(row) for row in equations]
    if len(terms) > 1 and len({id(term) for term in terms if term is not None}) < len(terms):
        raise ModelError(
            f"'{name}' may name several equations only if each is in a term of its own."
        )
    named += equations
    for part in named:
        if not belongs(part, model):
            raise ModelError(
                f"The {role} '{name}' uses '{part.name}', which belongs to another model. "
                "Take it from the model that is passed to Process."
            )
    conversion = Conversion.between(name, spec.units, component)
    tag = Tag(
        name,
        role,
        component,
        conversion,
        equations=tuple(equations),
        depends_on=getattr(spec, "depends_on", None),
    )
    return _with_numbers(tag, spec)


def _with_numbers(tag: Tag, spec: Any) -> Tag:
    fields: dict[str, Any] = {"required": bool(getattr(spec, "required", False))}
    for option in ("std", "relative_std", "drift", "max_step", "max_jump"):
        if (given := getattr(spec, option, None)) is not None:
            number = _option(tag, option, given, difference=True)
            if not number > 0 or (number == math.inf and not option.startswith("max")):
                raise ModelError(f"The {option} of '{tag.name}' must be positive, not {given}.")
            fields[option] = number
    if tag.role == "measurement" and not fields.keys() & {"std", "relative_std"}:
        fields["relative_std"] = 0.01
    if tag.role == "measurement":
        fields["reference"] = bool(spec.reference)
        if spec.delay is not None:
            fields["delay"] = duration(f"The delay of '{tag.name}'", spec.delay, zero=True)
    if (bounds := getattr(spec, "bounds", None)) is not None:
        fields["bounds"] = read_bounds(tag, bounds)
    start = present_value(tag.component)
    if start is None and tag.role == "parameter":
        raise ModelError(f"The parameter '{tag.name}' ('{tag.component.name}') has no value.")
    tag = replace(tag, typical=0.0 if start is None else abs(tag.from_model(start)), **fields)
    if tag.role in ("input", "parameter"):
        low, high = tag.own_limits()
        if low > high:
            raise ModelError(
                f"The bounds of '{tag.name}', {tag.bounds}, leave no room within those of "
                f"'{tag.component.name}', {tag.component.bounds}."
            )
    return tag


def present_value(component: Any) -> float | None:
    """Return the value of an expression, or None if it has no finite one."""
    try:
        if any(
            raw_value(leaf) is None or raw_value(leaf) is Param.NoValue
            for leaf in leaves(component)
        ):
            return None
        number = float(component() if callable(component) else component)
    except (ArithmeticError, TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _option(tag: Tag, option: str, given: Any, *, difference: bool = False) -> float:
    try:
        return tag.conversion.number(given, tag.component, difference=difference)
    except DataError as error:
        raise ModelError(f"In the {option} of '{tag.name}', {error}.") from None


def read_bounds(tag: Tag, bounds: Any) -> tuple[float, float]:
    """Check a pair of bounds for a tag, and return them as floats in its units."""
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ModelError(f"The bounds of '{tag.name}' must be a pair, not {bounds!r}.") from None
    low = -math.inf if lower is None else _option(tag, "bounds", lower)
    high = math.inf if upper is None else _option(tag, "bounds", upper)
    if not low <= high or low == math.inf or high == -math.inf:
        raise ModelError(f"The bounds of '{tag.name}' are crossed or NaN: {low:g} to {high:g}.")
    return low, high
