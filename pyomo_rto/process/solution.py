"""The result of optimising or simulating a process."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

__all__ = ["LimitState", "Solution"]


class LimitState(NamedTuple):
    """One side of an operating limit, or of an input's bounds, at a solution.

    Attributes
    ----------
    excess
        How far it is exceeded, in its own units. It is negative while there is room.
    active, violated
        Whether the solution is on the limit, or beyond it, by more than round-off.
    price
        The objective's change for a unit rise of the bound. It is NaN if nothing was optimised.
    """

    excess: float
    active: bool
    violated: bool
    price: float = math.nan


@dataclass(frozen=True, eq=False)
class Solution:
    """A steady state of a process. Each mapping is by tag, and in the tags' units.

    Attributes
    ----------
    inputs, outputs, parameters, disturbances : dict
        The values of the inputs, the measurements, the parameters and the disturbances.
    objective : float or None
        The objective's value, if the model has one.
    mode : dict
        The selected term of each disjunction.
    limits : dict
        A ``LimitState`` for each operating limit, by name. A two-sided constraint ``c`` and the
        bounds of a measured Var or an input ``x`` appear as ``c.lower``, ``x.upper`` and so on.
    gap : float
        How far ``rto.gdp``'s answer may be from the best of all modes. Otherwise it is NaN.
    remark : str
        Why this may not be the best of all modes: a time limit, or a model that is not convex.
    bought : dict
        Those of the ``violations`` whose limits have a penalty.
    start
        The solver's point, from which a ``Request`` can start.
    """

    inputs: dict[str, float]
    outputs: dict[str, float]
    objective: float | None
    mode: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    disturbances: dict[str, float] = field(default_factory=dict)
    limits: dict[str, LimitState] = field(default_factory=dict)
    gap: float = math.nan
    remark: str = ""
    _loader: Callable[[Any], None] | None = None
    bought: dict[str, float] = field(default_factory=dict)
    start: Any = None

    @property
    def active_limits(self) -> dict[str, float]:
        """The shadow price of each limit that the solution is on."""
        return {name: limit.price for name, limit in self.limits.items() if limit.active}

    @property
    def violations(self) -> dict[str, float]:
        """How far each violated limit is exceeded."""
        return {name: limit.excess for name, limit in self.limits.items() if limit.violated}

    @property
    def unmet(self) -> dict[str, float]:
        """The ``violations`` of the limits that cannot be bought out."""
        return {name: x for name, x in self.violations.items() if name not in self.bought}

    def load(self, model: Any) -> None:
        """Write the Vars' values, and those of the tagged Params, into ``model``.

        ``model`` is the one that the process was made from, or a clone of it. Which Vars are
        fixed, and their bounds, stay as they are.
        """
        if self._loader is None:
            raise ValueError("This solution was not made by a Process, so it has no states.")
        self._loader(model)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each tag and each active or violated limit."""
        groups = {
            "input": self.inputs,
            "output": self.outputs,
            "parameter": self.parameters,
            "disturbance": self.disturbances,
            "shadow price": self.active_limits,
            "violated by": self.violations,
        }
        rows = [(name, kind, x) for kind, group in groups.items() for name, x in group.items()]
        return pd.DataFrame(rows, columns=["name", "kind", "value"]).set_index("name")

    def _repr_html_(self) -> str:
        lines = [] if self.objective is None else [f"objective: {self.objective:.7g}"]
        lines += [f"{name}: {term}" for name, term in self.mode.items()]
        text = "<br>".join(map(html.escape, filter(None, [*lines, self.remark])))
        return f"<p>{text}</p>" + str(
            self.to_frame().to_html(float_format="{:.6g}".format, border=0)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_loader": None, "start": None}  # they hold a model

    def __repr__(self) -> str:
        parts = [] if self.objective is None else [f"objective={self.objective:.7g}"]
        shown = {"inputs": self.inputs, "outputs": self.outputs}
        shown |= {"active_limits": self.active_limits, "violations": self.violations}
        for label, group in shown.items():
            if group:
                parts.append(
                    f"{label}={{{', '.join(f'{k!r}: {x:.6g}' for k, x in group.items())}}}"
                )
        if self.mode:
            parts.append(f"mode={self.mode}")
        return f"Solution({', '.join(parts)})"
