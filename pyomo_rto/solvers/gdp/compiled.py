"""Keep a disjunctive Pyomo model and its compiled form in step."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_rto.errors import ModelError
from pyomo_rto.solvers.gdp import strategy
from pyomo_rto.solvers.gdp.answer import Answer, conclude
from pyomo_rto.solvers.gdp.branching import Branching
from pyomo_rto.solvers.gdp.modes import Modes
from pyomo_rto.solvers.gdp.programme import Numbers, Programme
from pyomo_rto.solvers.gdp.relaxation import Relaxation
from pyomo_rto.solvers.gdp.search import BranchAndCut, Incumbent, Limits
from pyomo_rto.solvers.gdp.structure import Contents
from pyomo_rto.solvers.nlp import not_negative, typed_options
from pyomo_rto.solvers.private import load_values
from pyomo_rto.solvers.solved import Solved, import_suffixes, load_multipliers

DEFAULTS = {"time_limit": math.inf, "gap": 1e-6, "absolute_gap": 1e-10, "max_modes": 100}
_FORMS_KEPT = 8
_SLOT = "_rto_compiled_gdp"


class _Form:
    """One compiled programme, with all that its solves learn."""

    def __init__(self, contents: Contents) -> None:
        self.programme = p = Programme(contents)
        self.relaxation, self.modes, self.branching = Relaxation(p), Modes(p), Branching(p)
        self.left = np.zeros(0)  # the continuous variables as the last good solve left them
        self.stubborn: list[np.ndarray] = []
        self._linked = [
            (j, var.get_associated_boolean())
            for j, var in enumerate(p.integers)
            if isinstance(var, AutoLinkedBinaryVar)
        ]

    def values(self, best: Incumbent) -> tuple[list[Any], list[Any]]:
        """The Vars and BooleanVars of a solution, and their values."""
        p, integers = self.programme, best.mode.integers.astype(int).tolist()
        booleans = self._linked + p.own_booleans
        return (
            p.variables + [boolean for _, boolean in booleans],
            best.point.values[: p.n].tolist() + integers + [bool(integers[j]) for j, _ in booleans],
        )


class CompiledGDP:
    """The compiled form of a block with disjunctions, logic or integer variables.

    Params, bounds, the values of fixed Vars and the locks on indicators are read at each solve.
    Another set of active components or of fixed Vars is compiled once, and the last few are kept.

    Attributes
    ----------
    compilations : int
        How many forms have been compiled.
    sense : int
        1 if the model was last minimised, and -1 if it was maximised.
    purpose : hashable
        Solves of one purpose start from each other's solutions, in every mode. Give another to
        solves whose Params make them a different problem, such as one with the limits lifted.
    imports : dict
        The suffixes that ask for multipliers, by name.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.compilations, self.sense = 0, 1
        self.purpose: Any = None
        self.imports: dict[str, Any] = {}
        self._contents: Contents | None = None
        self._forms: list[_Form] = []
        self._best: tuple[_Form, Incumbent] | None = None
        self._solved: Solved | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # it lives on its model, and stays out of copies and pickles

    @classmethod
    def of(cls, model: Any) -> CompiledGDP:
        """Return the compiled form that belongs to ``model``, making it on first use."""
        compiled = model.__dict__.get(_SLOT)
        if compiled is None or compiled.model is not model:
            compiled = model.__dict__[_SLOT] = cls(model)
        return compiled

    def check(self) -> None:
        """Compile now, and raise ``ModelError`` for a model that cannot be compiled."""
        self._form().programme.layout.bounds()

    def _form(self) -> _Form:
        if self._contents is not None and not self._contents.changed():
            if self._forms[-1].programme.fits():
                return self._forms[-1]
            contents = self._contents
        else:
            contents = Contents(self.model)
        self._contents = None
        for form in self._forms:
            if form.programme.contents.key == contents.key and form.programme.fits():
                break
        else:
            form = _Form(contents)
            self.compilations += 1
        form.programme.layout.read_scaling(self.model)
        self._forms = [*(f for f in self._forms if f is not form), form][-_FORMS_KEPT:]
        self.imports = import_suffixes(self.model)
        self._contents, self.sense = contents, contents.sense
        return form

    def solve(self, options: Mapping[str, Any], *, load: bool = True, bound: bool = True) -> Answer:
        """Solve the model as it is now, and load the best solution if there is one.

        Parameters
        ----------
        options
            Those in ``DEFAULTS``, and Ipopt's.
        load
            Give the solution to the model's variables and suffixes.
        bound
            If false and the locks leave only one mode, solve its NLP and seek no bound.
        """
        self._best = self._solved = None
        own = {name: _number(name, options.get(name, usual)) for name, usual in DEFAULTS.items()}
        deadline = time.perf_counter() + own["time_limit"]
        form = self._form()
        p = form.programme
        form.modes.turn_to(self.purpose)
        form.modes.use(typed_options({k: x for k, x in options.items() if k not in DEFAULTS}))
        limits = Limits(own["gap"], own["absolute_gap"], max(own["max_modes"], 1), deadline)
        with np.errstate(all="ignore"):
            numbers = _defined(p, p.numbers())
            if not np.array_equal(numbers.start[: p.n], form.left, equal_nan=True):
                form.modes.forget()  # the user has chosen where to start
                form.left = numbers.start[: p.n]
            search = BranchAndCut(form.relaxation, form.modes, form.branching, numbers, limits)
            search.stubborn = [] if form.modes.cold else form.stubborn
            strategy.run(search, bound=bound)
            form.stubborn = strategy.stubborn_modes(search) or form.stubborn
            answer = conclude(search)
        if answer.found and search.best is not None:
            self._best = form, search.best
            if load:
                self._load()
        return answer

    def values(self) -> tuple[list[Any], list[Any]]:
        """The Vars and BooleanVars of the last solution, and their values."""
        assert self._best is not None
        return self._best[0].values(self._best[1])

    def _load(self) -> None:
        assert self._best is not None
        form, best = self._best
        load_values(*form.values(best))
        form.left = best.point.values[: form.programme.n]
        if self.imports and self.solved is not None:
            load_multipliers(self.imports, self.solved)

    @property
    def solved(self) -> Solved | None:
        """The last solution as that of an NLP, in which the other terms' rows have no bounds."""
        if self._solved is None and self._best is not None:
            form, (mode, point) = self._best
            with np.errstate(all="ignore"):
                point = mode.restore(point)
            layout: Any = copy.copy(form.programme.layout)
            lower, upper = bounds = mode.stated_bounds(point)
            layout.position = form.programme.layout.position
            layout.bounds, layout.source = lambda: bounds, self._best
            redundant = (lower == upper) & (point.sides == 0)
            layout.constant = np.flatnonzero(redundant[layout.nlp.n :])
            self._solved = Solved(layout, point, mode.p)
        return self._solved

    def multipliers(self, suffix: str) -> list[tuple[Any, float]]:
        """The last solution's entries for an import suffix, with the mode held."""
        assert self.solved is not None
        return self.solved.multipliers(suffix)

    def resume(self, solved: Solved) -> None:
        """Load an earlier solution, and start the next solve from it and its mode."""
        form, best = self._best = solved.layout.source  # type: ignore[attr-defined]
        self._solved = solved
        pairs = [pair for pair in zip(*form.values(best), strict=True) if not pair[0].fixed]
        load_values([var for var, _ in pairs], [x for _, x in pairs])
        form.left = best.point.values[: form.programme.n]
        form.modes.turn_to(self.purpose)
        form.modes.remember(best.mode.integers, best.point)

    def start_cold(self) -> None:
        """Start the next solve from the Vars' values alone."""
        self._best = self._solved = None
        for form in self._forms:
            form.modes.turn_to(self.purpose)
            form.modes.forget()


def _number(name: str, given: Any) -> Any:
    return DEFAULTS[name] if given is None else not_negative(name, given)


def _defined(p: Programme, numbers: Numbers) -> Numbers:
    """Raise for a coefficient that is not a number, unless its term is locked off."""
    unsound = np.isnan(numbers.constants)
    unsound[p.rows[~np.isfinite(numbers.entries)]] = True
    unsound[-1] |= not np.isfinite(numbers.constants[-1])
    if unsound.any():
        for i in np.flatnonzero(unsound & p.live(numbers.upper[p.n :])[p.row_term]):
            raise ModelError(
                f"A coefficient of '{p.statements[i].component.name}' is infinite or undefined at "
                "the present values of its Params and fixed Vars."
            )
        numbers.entries[unsound[p.rows]] = numbers.constants[unsound] = 0.0
    return numbers
