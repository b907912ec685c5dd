"""Modifier adaptation term by term (Serralunga et al., 2014, sections 4.2.2 and 4.3)."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_rto.adaptation.continuity import Chain, join_up
from pyomo_rto.adaptation.corrections import Corrections
from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.errors import ModelError
from pyomo_rto.process import Optimizer
from pyomo_rto.process.simulation import Simulation
from pyomo_rto.process.tagged import TaggedModel
from pyomo_rto.solvers import Evaluator
from pyomo_rto.stages import Cycle, hook

_CONTINUITY = ("biases", "shared", None)


class TermMemory:
    """Remembers each term's modifiers and its reference point while the plant is elsewhere.

    Parameters
    ----------
    continuity : {"biases", "shared", None}
        How the corrections of a piecewise function join up: each piece keeps its slope and the
        idle ones' biases are reset, or all share one correction, or they need not join.
    """

    def __init__(self, continuity: str | None = "biases") -> None:
        if continuity not in _CONTINUITY:
            raise ModelError(f"continuity must be one of {_CONTINUITY}, not {continuity!r}.")
        self.continuity = continuity
        self._learnt: dict[str, dict[str, Any]] = {}
        self._saved: dict[str, Any] = {}
        self._estimators: dict[str, Any] = {}

    def setup(self, corrections: Corrections, simulation: Simulation) -> None:
        """Take the loop's corrections, and the simulation that its residuals come from."""
        self._corrections, self._simulation = corrections, simulation
        process = simulation.process
        self._chains = corrections.chains if self.continuity == "biases" else []
        shared = corrections.chains if self.continuity == "shared" else []
        self._names = {key: chain.name for chain in shared for key in chain.keys}
        self._arguments = {y: _arguments(process, y) for y in corrections.outputs}
        self._ranges = np.array([process.scale(name) for name in process.inputs])
        self._places: dict[str, Any] = {}

    def prepare(self, prototype: Any, optimizer: Optimizer) -> None:
        """Set the estimator up, and find out whether each term can have a copy of it.

        It cannot if it probes, or has put something of its own on the loop's problem.
        """
        size = _size(optimizer)
        if (setup := hook(prototype, "setup")) is not None:
            setup(optimizer)
        self._single = _size(optimizer) != size or hook(prototype, "excite") is not None
        self._optimizer = optimizer

    def _copy_of(self, prototype: Any) -> Any:
        """Return a copy of the estimator that shares the loop's problem and the process."""
        optimizer = self._optimizer
        shared = [optimizer, optimizer.problem, optimizer.process, *optimizer.process.tags.values()]
        for model in (optimizer.model, optimizer.process.model):
            shared += [model, *model.component_objects(), *model.component_data_objects()]
        return copy.deepcopy(prototype, {id(thing): thing for thing in shared})

    def names(self, mode: Mapping[str, str]) -> list[str]:
        """Return, for each output, the name of the correction that learns in a mode."""
        pairs = zip(self._corrections.outputs, self._corrections.active(mode), strict=True)
        return [self._names.get(key or y, key or y) for y, key in pairs]

    def recall(self, cycle: Cycle) -> tuple[np.ndarray, np.ndarray]:
        """Return the selected terms' biases and slopes, as they were last used."""
        self._corrections.enter(cycle.mode)
        none = {"bias": 0.0, "slope": [0.0] * self._ranges.size}
        found = [self._learnt.get(name, none) for name in self.names(cycle.mode)]
        return np.array([x["bias"] for x in found]), np.array([x["slope"] for x in found])

    def references(self, cycle: Cycle, default: list[float]) -> np.ndarray:
        """Return the inputs at which each output's selected term last learnt."""
        found = (self._learnt.get(name, {}) for name in self.names(cycle.mode))
        return np.array([x.get("reference", default) for x in found])

    def store(self, cycle: Cycle, bias: np.ndarray, slope: np.ndarray, at: list[float]) -> None:
        """Keep the selected terms' new modifiers, and put every term's on the loop's problem."""
        corrections, learnt = self._corrections, dict(self._learnt)
        for i, name in enumerate(self.names(cycle.mode)):
            learnt[name] = {"bias": float(bias[i]), "slope": slope[i].tolist(), "reference": at}
        used = dict(learnt)
        active = corrections.active(cycle.mode)
        for chain in self._chains:
            keys = [key for key in chain.keys if key in learnt]
            latest = next((k for k in keys if k in active), None)
            if latest is not None:
                used |= self._joined(chain, latest, learnt)
                for key in chain.keys:
                    kept = learnt.get(key, {"slope": [0.0] * len(at)})
                    learnt[key] = used[key] | {"slope": kept["slope"]}
        self._learnt = learnt
        for key in corrections.block.bias:
            if (x := used.get(self._names.get(key, key))) is not None:
                about = dict(zip(corrections.inputs, x["reference"], strict=True))
                corrections.write(key, x["bias"], np.array(x["slope"]), about)

    def _joined(self, chain: Chain, latest: str, learnt: Mapping[str, Any]) -> dict[str, Any]:
        simulation, at = self._simulation, learnt[latest]["reference"]
        slopes = np.array([learnt.get(k, {}).get("slope", [0.0] * len(at)) for k in chain.keys])
        direction, offsets = np.zeros(len(at)), [0.0] * len(chain.breakpoints)
        if slopes.any() and (exact := simulation.backend.sensitivity()) is not None:
            if chain.name not in self._places:
                gaps = [simulation.find(point - chain.argument) for point in chain.breakpoints]
                self._places[chain.name] = Evaluator(gaps)
            tags = simulation.process.inputs
            rates = exact.derivatives(
                self._places[chain.name], [simulation.components[u] for u in tags]
            )
            direction = -rates[0] * [tag.conversion.factor for tag in tags.values()]
            offsets = self._places[chain.name].values().tolist()
        biases, joined = join_up(
            learnt[latest]["bias"],
            slopes * self._ranges,
            chain.keys.index(latest),
            direction * self._ranges,
            offsets,
        )
        return {
            key: {"bias": float(bias), "slope": (row / self._ranges).tolist(), "reference": at}
            for key, bias, row in zip(chain.keys, biases, joined, strict=True)
        }

    def fit(self, prototype: Any, observation: Observation) -> LocalFit:
        """Give each output to its term's own copy of an estimator, in the inputs it depends on."""
        names = dict(
            zip(self._corrections.outputs, self.names(observation.cycle.mode), strict=True)
        )
        keys = [names[y] for y in observation.outputs]
        arguments = [self._arguments[y] for y in observation.outputs]
        if hook(prototype, "fit_terms") is not None:
            return prototype.fit_terms(observation, keys, arguments)  # type: ignore[no-any-return]
        plain = not observation.cycle.process.modes and all(a is None for a in arguments)
        if plain or self._single:
            return confined(prototype.fit(observation), arguments)
        groups: dict[str, list[int]] = {}
        for i, (y, key) in enumerate(zip(observation.outputs, keys, strict=True)):
            alone = arguments[i] is not None or key != y
            groups.setdefault(key if alone else "", []).append(i)
        parts = []
        for name, rows in groups.items():
            if name not in self._estimators:
                self._estimators[name] = estimator = self._copy_of(prototype)
                if name in self._saved:
                    estimator.set_state(self._saved[name])
            given = arguments[rows[0]]
            basis = np.eye(self._ranges.size) if given is None else given
            parts.append((rows, basis, self._fit_part(name, observation, rows, basis)))
        return _assembled(parts, len(keys), self._ranges.size)

    def _fit_part(self, name: str, whole: Observation, rows: list[int], basis: Any) -> LocalFit:
        if not len(basis):
            return LocalFit(whole.residuals[rows], np.zeros((len(rows), 0)))
        part = replace(
            whole,
            inputs=basis @ whole.inputs,
            residuals=whole.residuals[rows],
            late=[(basis @ inputs, given, found[rows]) for inputs, given, found in whole.late],
            noise=whole.noise[rows],
            reach=whole.reach[rows],
            outputs=[whole.outputs[i] for i in rows],
            model=whole.model[rows],
            model_slopes=whole.model_slopes[rows] @ np.linalg.pinv(basis),
            expected_slopes=None,
        )
        estimator = self._estimators[name]
        fit = estimator.fit(part)
        if hook(estimator, "get_state") is not None:
            self._saved = self._saved | {name: estimator.get_state()}
        return fit  # type: ignore[no-any-return]

    def get_state(self) -> dict[str, Any]:
        """Return each term's modifiers, and its estimator's memory."""
        return {"learnt": self._learnt, "estimators": self._saved}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self._learnt, self._saved = dict(state["learnt"]), dict(state["estimators"])
        self._estimators = {}


def _size(optimizer: Optimizer) -> tuple[int, int]:
    return len(list(optimizer.model.component_objects())), len(optimizer.economics.penalties)


def _arguments(process: TaggedModel, output: str) -> np.ndarray | None:
    """Return, a row each, the combinations of the scaled inputs that an output's error follows."""
    given = process.tags[output].depends_on
    if given is None:
        return None
    rows = np.array([[w.get(u, 0.0) * process.scale(u) for u in process.inputs] for w in given])
    rows = rows.reshape(len(given), len(process.inputs))
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def confined(fit: LocalFit, arguments: Sequence[np.ndarray | None]) -> LocalFit:
    """Drop the part of each slope that lies outside what its output depends on."""
    if all(basis is None for basis in arguments):
        return fit
    pairs = zip(fit.slope, arguments, strict=True)
    rows = [row if a is None else row @ np.linalg.pinv(a) @ a for row, a in pairs]
    return replace(fit, slope=np.array(rows))


def _assembled(parts: list[tuple[list[int], np.ndarray, LocalFit]], count: int, n: int) -> LocalFit:
    """Join the fits of some outputs, each in its own arguments, into one in the inputs."""
    bias, slope = np.zeros(count), np.zeros((count, n))
    covariance, curvature = np.zeros((count, n + 1, n + 1)), np.zeros((count, n, n))
    spreads, stale = [], np.zeros(count, bool)
    for rows, basis, fit in parts:
        bias[rows], slope[rows] = fit.bias, fit.slope @ basis
        stale[rows] = False if fit.stale is None else fit.stale
        if fit.covariance is not None:
            lift = np.zeros((len(basis) + 1, n + 1))
            lift[0, 0], lift[1:, 1:] = 1.0, basis
            covariance[rows] = lift.T @ fit.covariance @ lift
        if fit.curvature is not None:
            curvature[rows] = basis.T @ fit.curvature @ basis
        if fit.spread is not None:
            inverse = np.linalg.pinv(basis)
            spreads.append(inverse @ fit.spread @ inverse.T + np.eye(n) - inverse @ basis)

    def error(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = np.zeros(count), np.zeros(count)
        for rows, basis, fit in parts:
            if fit.error is not None:
                mean[rows], std[rows] = fit.error(basis @ step)
        return mean, std

    def some(field: str) -> bool:
        return any(getattr(fit, field) is not None for _, _, fit in parts)

    return replace(
        min((fit for _, _, fit in parts), key=lambda fit: fit.radius),
        bias=bias,
        slope=slope,
        covariance=covariance if some("covariance") else None,
        curvature=curvature if some("curvature") else None,
        spread=min(spreads, key=lambda s: np.linalg.eigvalsh(s)[0], default=None),
        stale=stale,
        error=error if some("error") else None,
    )
