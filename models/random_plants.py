"""Random plants, each with a model that is wrong in a stated way.

A plant has a concave profit and one to eight convex limits, of which about half are active at the
optimum. It is built outwards from that optimum, so the optimality conditions give the true answer
and the shadow prices. The revenue and each limited output have a sensor, and a gain to estimate.

Examples
--------
>>> import pyomo_rto as rto
>>> plant = RandomPlant("linear", inputs=2, seed=1)
>>> _ = rto.Loop(plant.process(), plant).run(plant.cycles)
>>> plant.score() > 0.9
True
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_rto as rto
from pyomo_rto.errors import ModelError, require_known

__all__ = ["KINDS", "RandomPlant"]

KINDS = {
    "right": "is right, with gains 10% off",
    "slopes": "has slopes 30% off, as have all below",
    "flat": "has 0.3 of the curvature",
    "curved": "has 3 times the curvature",
    "linear": "is linear",
    "weak limits": "has limits that respond half as strongly as the plant's",
    "interior": "has no active limit",
    "near": "starts 80% of the way to the optimum",
    "drift": "misses a drift",
    "load": "has half the effect of a measured load that varies in every cycle",
    "steps": "misses two steps",
}
"""What is wrong with the model, by the name of the kind."""

_CURVATURE = {"flat": 0.3, "curved": 3.0, "linear": 0.0}
_SCORED = 10  # the last cycles of a run


@dataclass(frozen=True)
class _Quadratics:
    """The revenue and then each limited output, in inputs that are scaled from 0 to 1."""

    origin: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    hessians: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        d = x - self.origin
        return np.asarray(self.levels + self.slopes @ d + self.hessians @ d @ d / 2)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.slopes + self.hessians @ (x - self.origin))


def _definite(rng: np.random.Generator, n: int) -> np.ndarray:
    """A random Hessian with eigenvalues from 0.4 to 2.5."""
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return np.asarray(axes * np.exp(rng.uniform(-0.9, 0.9, n)) @ axes.T)


class RandomPlant:
    """A steady plant that keeps its own score.

    Parameters
    ----------
    kind
        One of ``KINDS``.
    inputs
        How many inputs there are. Their units differ by up to 1e4.
    noise
        The sensors' standard deviation, as a share of each output's span.
    limited_steps
        Whether each input has a ``max_step`` of 10% of its range.
    seed
        Decides the plant, the model's errors and the noise.

    Attributes
    ----------
    cycles : int
        The length of a run.
    """

    def __init__(
        self,
        kind: str,
        *,
        inputs: int = 5,
        noise: float = 0.01,
        limited_steps: bool = False,
        seed: int = 0,
    ) -> None:
        require_known([kind], KINDS, "kind", ModelError)
        self.kind, self.limited_steps, self.cycles = kind, limited_steps, 40 + inputs
        self._rng = rng = np.random.default_rng([seed, inputs, list(KINDS).index(kind)])
        self._units = 10 ** rng.uniform(-2, 2, inputs)
        self._make_truth(inputs)
        self._make_model()
        self._stds = noise * self._spans
        self._x = self._start
        self._visited: list[tuple[np.ndarray, np.ndarray]] = []  # the inputs, and outputs' shifts

    def _make_truth(self, n: int) -> None:
        rng = self._rng
        best = rng.uniform(0.3, 0.7, n)
        start = best + rng.choice([-1, 1], n) * rng.uniform(0.1, 0.28, n)
        way = start - best
        count = int(rng.integers(1, min(n, 8) + 1))
        active = np.arange(count) < (0 if self.kind == "interior" else (count + 1) // 2)
        # Each limit falls along the way to the start, by enough to leave the start inside it.
        normals = rng.normal(size=(count, n)) / np.sqrt(n)
        along = way / np.linalg.norm(way)
        normals -= np.outer(normals @ along + rng.uniform(0.4, 0.9, count), along)
        bends = np.array([0.5 / np.sqrt(n) * _definite(rng, n) for _ in range(count)])
        prices = active * rng.uniform(0.2, 0.8, count) / max(active.sum(), 1) ** 0.5
        self._costs = rng.uniform(0.2, 1.0, n) / np.sqrt(n)
        slopes = np.vstack([self._costs + prices @ normals, normals])
        hessians = np.array([-4 / np.sqrt(n) * _definite(rng, n), *bends])
        truth = _Quadratics(best, np.zeros(count + 1), slopes, hessians)
        self._spans = np.ptp([truth(x) for x in rng.uniform(0, 1, (100, n))], axis=0)
        self._truth = replace(truth, levels=self._spans * rng.uniform(1, 4, count + 1))
        room = ~active * rng.uniform(0.05, 0.3, count) * self._spans[1:]
        self._limits, self._prices = self._truth.levels[1:] + room, prices
        self._start = best + (0.2 if self.kind == "near" else 1.0) * way
        self._upsets = self._spans * rng.choice([-1, 1], (2, count + 1))

    def _make_model(self) -> None:
        """Spoil the truth's expansion about the optimum, as a model from the design would be."""
        rng, truth = self._rng, self._truth
        slopes, hessians = truth.slopes, _CURVATURE.get(self.kind, 1.0) * truth.hessians
        if self.kind != "right":
            slopes = slopes * (1 + 0.3 * rng.normal(size=slopes.shape))
        if self.kind == "weak limits":
            slopes[1:] /= 2
            hessians[1:] /= 2
        self._model = replace(truth, slopes=slopes, hessians=hessians)
        self._gains = 1 + 0.1 * rng.choice([-1, 1], len(slopes))

    def process(self) -> rto.Process:
        """Return the wrong model, as a process."""
        model, units = self._model, self._units.tolist()
        m, columns, rows = pyo.ConcreteModel(self.kind), range(len(units)), range(len(self._stds))
        start = ((1 + self._start) * units).tolist()
        m.u = pyo.Var(
            columns, bounds=lambda _, j: (units[j], 2 * units[j]), initialize=dict(enumerate(start))
        )
        m.y = pyo.Var(rows, initialize=dict(enumerate(model.levels.tolist())))
        m.gain = pyo.Param(rows, initialize=dict(enumerate(self._gains.tolist())), mutable=True)
        m.duty = pyo.Param(initialize=1.0, mutable=True)
        d = [m.u[j] / units[j] - 1 - float(model.origin[j]) for j in columns]

        def law(_: Any, i: int) -> Any:
            formula = float(model.levels[i])
            for j in columns:
                bend = sum(h / 2 * x for h, x in zip(model.hessians[i, j].tolist(), d, strict=True))
                formula += d[j] * (float(model.slopes[i, j]) + bend)
            if self.kind == "load":
                formula += float(self._upsets[0, i]) / 2 * (m.duty - 1)
            return m.y[i] == m.gain[i] * formula

        m.law = pyo.Constraint(rows, rule=law)
        m.limit = pyo.Constraint(rows[1:], rule=lambda _, i: m.y[i] <= float(self._limits[i - 1]))
        spent = sum(float(self._costs[j]) * (m.u[j] / units[j] - 1) for j in columns)
        m.profit = pyo.Objective(expr=m.y[0] - spent, sense=pyo.maximize)
        steps = [0.1 * unit if self.limited_steps else None for unit in units]
        return rto.Process(
            m,
            inputs={f"u{j}": rto.Input(m.u[j], max_step=steps[j]) for j in columns},
            measurements={f"y{i}": rto.Measurement(m.y[i], std=float(self._stds[i])) for i in rows},
            parameters={f"gain{i}": rto.Parameter(m.gain[i], bounds=(0.2, 5)) for i in rows},
            disturbances={"load": m.duty} if self.kind == "load" else {},
        )

    def read(self) -> dict[str, float]:
        """Return the inputs, the load and a reading of each output."""
        share, load = len(self._visited) / self.cycles, 1.0
        shift = np.zeros(self._stds.size)
        if self.kind == "drift":
            shift = 0.15 * share * self._upsets[0]
        elif self.kind == "steps":
            shift = 0.08 * np.array([share > 0.3, share > 0.6]) @ self._upsets
        elif self.kind == "load":
            load += 0.02 * self._rng.normal()
            shift = (load - 1) * self._upsets[0]
        self._visited.append((self._x, shift))
        outputs = self._truth(self._x) + shift + self._stds * self._rng.normal(size=shift.size)
        readings = {f"u{j}": u for j, u in enumerate(((1 + self._x) * self._units).tolist())}
        return readings | {f"y{i}": y for i, y in enumerate(outputs.tolist())} | {"load": load}

    def write(self, setpoints: Mapping[str, float]) -> None:
        """Take the setpoints."""
        now = ((1 + self._x) * self._units).tolist()
        self._x = np.array([setpoints.get(f"u{j}", u) for j, u in enumerate(now)]) / self._units - 1

    def excesses(self) -> np.ndarray:
        """Return how far each cycle was beyond each limit, in standard deviations of the noise."""
        outputs = np.array([self._truth(x) + shift for x, shift in self._visited])
        return np.asarray((outputs[:, 1:] - self._limits) / self._stds[1:])

    def score(self) -> float:
        """Return the share of the available gain that the last ten cycles earned.

        Staying at the start scores 0, and the optimum 1. Profit from beyond a limit is taken back
        at the limit's shadow price.
        """
        earned = available = 0.0
        for x, shift in self._visited[-_SCORED:]:
            # The load is over before a move can answer it, so the best is that at the mean load.
            best, prices = self._optimum(0 * shift if self.kind == "load" else shift)
            idle = self._merit(self._start, shift, prices)
            earned += self._merit(x, shift, prices) - idle
            available += self._merit(best, shift, prices) - idle
        return earned / available

    def _merit(self, x: np.ndarray, shift: np.ndarray, prices: np.ndarray) -> float:
        outputs = self._truth(x) + shift
        return float(outputs[0] - self._costs @ x - prices @ (outputs[1:] - self._limits).clip(0))

    def _optimum(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the true optimum and its shadow prices, with the outputs shifted."""
        truth = self._truth
        if not shift.any():
            return truth.origin, self._prices
        room = {
            "type": "ineq",
            "fun": lambda x: self._limits - (truth(x) + shift)[1:],
            "jac": lambda x: -truth.jacobian(x)[1:],
        }
        x = minimize(
            lambda x: (self._costs @ x - truth(x)[0], self._costs - truth.jacobian(x)[0]),
            truth.origin,
            jac=True,
            bounds=[(0, 1)] * truth.origin.size,
            constraints=room,
            tol=1e-12,
        ).x
        active, free = (truth(x) + shift)[1:] > self._limits - 1e-7, (x > 1e-7) & (x < 1 - 1e-7)
        slopes, prices = truth.jacobian(x)[:, free], np.zeros(active.size)
        gradient = slopes[0] - self._costs[free]
        prices[active] = np.linalg.lstsq(slopes[1:][active].T, gradient, rcond=None)[0]
        return x, prices
