"""Find the mode that a plant is in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import ConstraintList, Objective, Param

from pyomo_rto.errors import SolveError, listed
from pyomo_rto.process.backends import Backend
from pyomo_rto.process.conditions import Conditions
from pyomo_rto.process.expressions import variables
from pyomo_rto.process.modes import Mode, NoTermError, Term
from pyomo_rto.process.problem import Problem
from pyomo_rto.process.search import exact_search
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.process.tags import present_value
from pyomo_rto.process.trial import Trial, Trials
from pyomo_rto.solvers.private import put

_NOISE = 4.0  # standard deviations by which a noisy reading may miss every term
_ORDER = 1e-6  # of the objective: the charge for each place down a disjunction's list of terms
_FEW = 8  # so many modes are quicker to simulate than to search, and a simulation is the surer
_WHOLE = 0.25  # how far a status may read from a whole number


class ModeFinder(Problem):
    """Narrows the terms down by the tags. It simulates the modes left, or searches if many are."""

    def __init__(self, process: TaggedModel) -> None:
        super().__init__(process)
        modes, b = self.modes, self.block
        for block in modes.steering:
            block.deactivate()
        self._sensors = [
            y for y in process.measurements if y not in process.owner and y not in process.status
        ]
        self._switches = modes.discrete()
        self._locked = [var for var in self._switches if var.fixed]
        self._ranges = [var.bounds for var in self._switches]
        for var in self._locked:
            var.unfix()
        self.conditions = conditions = Conditions(self, self._sensors)

        b.asked = Param(range(len(conditions.sides)), initialize=1.0, mutable=True)
        for name, places in conditions.of_term.items():
            home, rows = b if name is None else modes.terms[name].disjunct, ConstraintList()
            home.add_component(unique_component_name(home, "relaxed"), rows)
            for i in places:
                side = conditions.sides[i]
                side.source.deactivate()
                if any(not var.fixed for var in variables(side.excess)):
                    rows.add(b.asked[i] * (side.excess - float(conditions.tolerances[i])) <= 0)

        blind = set(process.by_mode.blind)
        self._telling = [
            y
            for y in (self._sensors if blind else ())
            for sources in [process.by_mode.sources(process.tags[y].component)]
            if any(t.disjunction in blind for term in sources for t in term.lineage())
        ]
        b.weight = Param(self._telling, initialize=0.0, mutable=True)
        b.read = Param(self._telling, initialize=0.0, mutable=True)
        b.economy = Param(initialize=1.0, mutable=True)
        misfit = sum(b.weight[y] * (self.expression(y) - b.read[y]) ** 2 for y in self._telling)
        order = sum(i * t.binary for ts in modes.disjunctions.values() for i, t in enumerate(ts))
        cost = self._cost_weight = 0.0
        if self.objective is not None and process.determined():
            size = abs(present_value(self.objective) or 1.0)
            self._cost_weight = int(self.objective.sense) / size
            cost = self._cost_weight * self.objective.expr
        b.total = Objective(expr=b.economy * cost + misfit + _ORDER * order)

    def _make_backend(self) -> Backend:
        return exact_search(self.model, self.process)

    def locate(self, values: Mapping[str, float], readings: Mapping[str, float]) -> Mode:
        """Return the mode at some given values, by tag, with any readings of the sensors."""
        self.assign(values)
        self._read = {**values, **readings}
        self._excess = self.conditions.excesses(readings)
        self._readings = readings
        try:
            return self._choose(self._locks(ruled=True))
        except NoTermError:  # the plant may not yet be in a term that the model has been locked to
            if (tagged := self._locks(ruled=False)) == self._locks(ruled=True):
                raise
            return self._choose(tagged)

    def _choose(self, fixed: dict[int, int]) -> Mode:
        self._faults: dict[str, str] = {}
        self._fixed = fixed
        told = self._statuses()
        options: dict[str, list[Term]] = {}
        for name, terms in self.modes.disjunctions.items():
            if terms and terms[0].parent is None and not self._narrow(name, told, options):
                raise NoTermError(self._faults[name])

        mode: Mode = {}
        unsure = any(id(var) not in self._fixed for var in self.modes.integers.values())
        for name, terms in self.modes.disjunctions.items():
            if terms and (terms[0].parent is None or terms[0].parent.name in mode.values()):
                mode[name] = options[name][0].name
                open_sides = np.isnan(self._excess[self.conditions.of_term[mode[name]]]).any()
                unsure |= len(options[name]) > 1 or (open_sides and name not in told)
        integers = {k: str(self._fixed.get(id(var))) for k, var in self.modes.integers.items()}
        if not unsure:
            return mode | integers
        if "None" in integers.values() or self.modes.inclusive or not self.process.determined():
            return self._search(options, told)
        outer = [name for name in options if self.modes.disjunctions[name][0].parent is None]
        found = islice(_modes_of(outer, options), _FEW + 1)
        candidates = [
            {k: m[k] for k in self.modes.disjunctions if k in m} | integers for m in found
        ]
        if len(candidates) > _FEW:
            return self._search(options, told)
        fitting = self._trials.fitting(candidates, self.values, self._asked(told))
        if len(fitting) > 1 and (self.modes.logic or self.conditions.of_term[None]):
            return self._search(options, told)
        return self._likeliest(fitting)

    @cached_property
    def _trials(self) -> Trials:
        return Trials(self.process, self.conditions.tolerances)

    def _asked(self, told: Mapping[str, list[Term]]) -> np.ndarray:
        """Whether the model has to judge each condition, since no reading or status does."""
        asked = np.isnan(self._excess)
        for name, term in self.modes.terms.items():
            if len(told.get(term.disjunction, ())) == 1:
                asked[self.conditions.of_term[name]] = False
        return asked

    def _likeliest(self, trials: list[Trial]) -> Mode:
        """Choose among modes that fit, as ``_search`` does."""
        tags, modes = self.process.tags, self.modes
        read = {y: self._readings[y] for y in self._telling if y in self._readings}

        def place(trial: Trial) -> float:
            terms = modes.chosen(trial.mode)
            return _ORDER * sum(modes.disjunctions[t.disjunction].index(t) for t in terms)

        def misfit(trial: Trial) -> float:
            return sum(((trial.tags[y] - x) / tags[y].noise(x)) ** 2 for y, x in read.items())

        if read:
            seen = min(trials, key=lambda trial: misfit(trial) + place(trial)).mode
            blind = self.process.by_mode.blind
            trials = [t for t in trials if all(t.mode.get(k) == seen.get(k) for k in blind)]
        return min(
            trials, key=lambda trial: self._cost_weight * trial.objective + place(trial)
        ).mode

    def _locks(self, *, ruled: bool) -> dict[int, int]:
        """Return each discrete value that a tag gives or, if ``ruled``, that the model fixes."""
        process, found = self.process, {}
        theirs = {id(self.find(var)): var for var in process.discrete}
        for var in self._locked:
            name = self.tag_of(var)
            number = theirs[id(var)].value if name is None else self.values.get(name)
            if number is not None and (ruled or name is not None):
                found[id(var)] = _whole(name or var.name, number, var)
        for name in self._readings.keys() & process.status:
            if (var := self.components[name]).is_variable_type():
                found[id(var)] = _whole(name, self._readings[name], var)
        return found

    def _statuses(self) -> dict[str, list[Term]]:
        """Return the terms that the status tags leave, for each disjunction that has any."""
        told: dict[str, list[Term]] = {}
        for name in self._readings.keys() & self.process.status:
            used = variables(self.components[name])
            for choice, terms in self.modes.disjunctions.items():
                if {id(term.binary) for term in terms}.issuperset(map(id, used)):
                    left = []
                    for term in told.get(choice, terms):
                        for var in used:
                            put(var, int(var is term.binary))
                        reads = present_value(self.expression(name)) or 0.0
                        left += [term] * (abs(reads - self._readings[name]) <= _WHOLE)
                    told[choice] = left
        return told

    def _narrow(
        self, name: str, told: Mapping[str, list[Term]], options: dict[str, list[Term]]
    ) -> list[Term]:
        """Find the terms of a disjunction, and of those inside it, that the tags allow."""
        terms = self.modes.disjunctions[name]
        on = [t for t in terms if self._fixed.get(id(t.binary)) == 1]
        allowed = [t for t in terms if self._fixed.get(id(t.binary)) != 0]
        if on and name not in self.modes.inclusive:
            allowed = on if len(on) == 1 else []
        allowed = [term for term in allowed if term in told.get(name, terms)]
        whole = [t for t in allowed if all(self._narrow(n, told, options) for n in t.inner)]
        over = np.nan_to_num(self._excess - self.conditions.tolerances, nan=-1.0)
        places = self.conditions.of_term
        options[name] = [term for term in whole if (over[places[term.name]] <= 0).all()]
        if whole and not options[name]:
            with np.errstate(divide="ignore", invalid="ignore"):
                stds = np.where(over > 0, over / self.conditions.noise(self._read), 0.0)
            nearest = min(whole, key=lambda term: stds[places[term.name]].max())
            options[name] = [nearest] * bool(stds[places[nearest.name]].max() <= _NOISE)
        if not options[name]:
            reasons = [self._why_not(term, term in allowed, over) for term in terms]
            self._faults[name] = f"no term of '{name}' fits: {'; '.join(reasons[:4])}"
        return options[name]

    def _why_not(self, term: Term, allowed: bool, over: np.ndarray) -> str:
        if not allowed:
            return f"a status or an indicator rules out '{term.name}'"
        for i in self.conditions.of_term[term.name]:
            if over[i] > 0:
                needs = str(self.conditions.sides[i].source.expr).replace("  ", " ")
                return f"'{term.name}' needs {needs[:80]}, and misses by {self._excess[i]:.4g}"
        return next(self._faults[name] for name in term.inner if name in self._faults)

    def _search(self, options: Mapping[str, list[Term]], told: Mapping[str, list[Term]]) -> Mode:
        """Choose among the terms that are left: by the sensors where need be, then by cost."""
        modes, b = self.modes, self.block
        for var, bounds in zip(self._switches, self._ranges, strict=True):
            var.bounds = (self._fixed[id(var)],) * 2 if id(var) in self._fixed else bounds
        asked = self._asked(told)
        for term in modes.terms.values():
            if term not in options.get(term.disjunction, ()):
                term.binary.bounds = (0, 0)
        for param, on in zip(b.asked.values(), asked.tolist(), strict=True):
            put(param, float(on))
        telling = [y for y in self._telling if y in self._readings]
        for y in self._telling:
            reading = self._readings.get(y, 0.0)
            put(b.read[y], reading)
            put(b.weight[y], self.process.tags[y].noise(reading) ** -2 if y in telling else 0.0)
        if telling:
            put(b.economy, 0.0)
            for term in modes.chosen(self._best(options)):
                if term.disjunction in self.process.by_mode.blind:
                    term.binary.setlb(1)
            for y in telling:
                put(b.weight[y], 0.0)
        put(b.economy, 1.0)
        return self._best(options)

    def _best(self, options: Mapping[str, list[Term]]) -> Mode:
        """Solve, if need be without the logic: the plant may be breaking one of its rules."""
        b, switches = self.block, set(map(id, self._switches))
        sides = self.conditions.sides
        rules = [
            i
            for i in self.conditions.of_term[None]
            if switches.issuperset(id(v) for v in variables(sides[i].body) if not v.fixed)
        ]
        logic = [rule for rule in self.modes.logic if rule.active]
        self.backend  # noqa: B018  (notes the start, before anything is solved)
        try:
            for lawless in [False, True] if rules or logic else [False]:
                for i in rules:
                    put(b.asked[i], float(not lawless))
                for rule in logic if lawless else ():
                    rule.deactivate()
                try:
                    self.start_cold()
                    self.solve()
                    return self.modes.read()
                except SolveError as error:
                    reason = error
        finally:
            for rule in logic:
                rule.activate()
        places = self.conditions.of_term
        doubtful = [
            repr(name)
            for name, terms in options.items()
            if any(np.isnan(self._excess[places[term.name]]).any() for term in terms)
        ]
        where = f"no term of {listed(doubtful)} fits" if doubtful else "no mode fits"
        raise NoTermError(f"{where} the steady state ({str(reason).rstrip('.')})")


def _modes_of(names: list[str], options: Mapping[str, list[Term]]) -> Iterator[Mode]:
    """Yield each way to choose from the options of some disjunctions, and of those inside."""
    if not names:
        yield {}
        return
    for term in options[names[0]]:
        for rest in _modes_of([*term.inner, *names[1:]], options):
            yield {names[0]: term.name, **rest}


def _whole(name: str, number: float, var: Any) -> int:
    if abs(number - round(number)) > _WHOLE or round(number) not in var.domain:
        raise NoTermError(f"'{name}' reads {number:g}, which is none of its discrete values")
    return round(number)
