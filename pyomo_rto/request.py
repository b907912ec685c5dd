"""All that one solve of the economic problem depends on, as a value that cannot be changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from pyomo_rto.errors import ModelError, require_known

__all__ = ["Request"]

Bounds = Mapping[str, tuple[float, float]]

GOALS = ("optimum", "nearest", "at")
_MAPPINGS = ("values", "bounds", "region", "margins", "limits", "priorities", "penalties", "point")


def narrowed(bounds: tuple[float, float], window: tuple[float, float]) -> tuple[float, float]:
    """Return the part of ``window`` within ``bounds``, or else its end that is nearest to them."""
    return min(max(bounds[0], window[0]), window[1]), max(min(bounds[1], window[1]), window[0])


class _ReadOnly(dict[str, Any]):
    """A dict that refuses edits. Unlike a ``MappingProxyType`` it pickles, and JSON takes it."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ModelError("A Request cannot be edited. Make a new one with request.replace(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """A question for ``optimizer.solve``. Numbers are by tag or by limit, and in their units.

    A request never changes. Each method returns a new one, so a stage can try a case without
    any effect on the next solve.

    Attributes
    ----------
    goal : {"optimum", "nearest", "at"}
        The best steady state; the one that is nearest to ``point`` within the limits; or the one
        at ``point``, whatever the limits.
    values
        The disturbances and the parameters. Those that are left out have the model's values.
    bounds
        Where each input may be. One that is left out has its own bounds.
    region
        The trust region: narrower bounds, within which the corrected model is believed.
    margins
        How far to stay inside each limit. A negative margin permits a violation, and minus
        infinity lifts the limit.
    limits, priorities, penalties
        For some limits, a value, a priority or a penalty in place of the declared one.
    only, without
        The names of terms that must hold, and of terms that must not. A binary counts as a term.
    mode
        One term for each disjunction. The modes are then not searched.
    elastic
        If the limits cannot all be met, violate them as little as possible instead of failing.
    steered
        Whether the blocks that steer the next move, such as ``MinimumMove``, apply.
    settings
        Pairs of a mutable Param of the loop's model and the value that it has in this solve.
    deadline
        The time, by ``time.monotonic()``, after which the solve is given up.
    key, start
        A solve starts from the last one with the same goal and ``key``, or else from the
        ``Solution`` that is given as ``start``.

    Examples
    --------
    >>> request = Request(bounds={"feed": (0.0, 10.0)}, margins={"power": 2.0})
    >>> careful = request.within({"feed": (4.0, 12.0)}).tightened({"power": 0.5})
    >>> careful.bounds, careful.margins, request.margins
    ({'feed': (4.0, 10.0)}, {'power': 2.5}, {'power': 2.0})
    """

    goal: str = "optimum"
    point: Mapping[str, float] = field(default_factory=_ReadOnly)
    values: Mapping[str, float] = field(default_factory=_ReadOnly)
    bounds: Bounds = field(default_factory=_ReadOnly)
    region: Bounds = field(default_factory=_ReadOnly)
    margins: Mapping[str, float] = field(default_factory=_ReadOnly)
    limits: Mapping[str, float] = field(default_factory=_ReadOnly)
    priorities: Mapping[str, float] = field(default_factory=_ReadOnly)
    penalties: Mapping[str, float | None] = field(default_factory=_ReadOnly)
    only: frozenset[str] = frozenset()
    without: frozenset[str] = frozenset()
    mode: Mapping[str, str] | None = None
    elastic: bool = True
    steered: bool = True
    settings: tuple[tuple[Any, float], ...] = ()
    deadline: float | None = None
    key: str = ""
    start: Any = None

    def __post_init__(self) -> None:
        if self.goal not in GOALS:
            require_known([self.goal], GOALS, "goal", ModelError)
        fields = self.__dict__  # past the frozen class's __setattr__
        for name in (*_MAPPINGS, *["mode"] * (self.mode is not None)):
            if type(fields[name]) is not _ReadOnly:
                fields[name] = _ReadOnly(fields[name])
        fields["only"], fields["without"] = frozenset(self.only), frozenset(self.without)
        fields["settings"] = tuple(self.settings)

    def replace(self, **changes: Any) -> Request:
        """Return a request with other attributes."""
        if not changes.keys() <= self.__dict__.keys():
            return dataclasses.replace(self, **changes)  # which names the unknown one
        # A cycle makes a dozen of these, and a frozen class's __init__ is slow.
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        new.__post_init__()
        return new

    @property
    def search_bounds(self) -> dict[str, tuple[float, float]]:
        """The part of ``region`` within ``bounds``, or else its end that is nearest to them."""
        return _narrow(self.bounds, self.region)

    def within(self, bounds: Bounds) -> Request:
        """Return a request whose optimum must also lie within these bounds."""
        return self.replace(bounds=_narrow(self.bounds, bounds))

    def trusting(self, region: Bounds) -> Request:
        """Return a request whose trust region is no wider than this one."""
        return self.replace(region=_narrow(self.region, region))

    def tightened(self, margins: Mapping[str, float]) -> Request:
        """Return a request with these margins added to its own."""
        added = {name: self.margins.get(name, 0.0) + x for name, x in margins.items()}
        return self.replace(margins={**self.margins, **added})

    def choosing(self, *, only: Iterable[str] = (), without: Iterable[str] = ()) -> Request:
        """Return a request that selects some terms and leaves others, by name."""
        on, off = frozenset(only), frozenset(without)
        return self.replace(only=(self.only | on) - off, without=(self.without - on) | off)

    def setting(self, pairs: Iterable[tuple[Any, float]]) -> Request:
        """Return a request in which some mutable Params have other values."""
        return self.replace(settings=(*self.settings, *pairs))

    def at(self, point: Mapping[str, float], mode: Mapping[str, str] | None = None) -> Request:
        """Return the request for the steady state at some inputs, by default in their own mode."""
        return self.replace(goal="at", point=point, mode=mode)

    def nearest(self, point: Mapping[str, float], bounds: Bounds | None = None) -> Request:
        """Return the request for the safe point nearest to some inputs.

        ``bounds`` replace the request's bounds and its trust region.
        """
        box = self.search_bounds if bounds is None else bounds
        return self.replace(goal="nearest", point=point, bounds=box, region={})


def _narrow(box: Bounds, windows: Bounds) -> dict[str, tuple[float, float]]:
    return {**box, **{u: narrowed(box.get(u, pair), pair) for u, pair in windows.items()}}
