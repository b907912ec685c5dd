"""Modifier adaptation: reach the plant's optimum with a model that is wrong."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_rto.adaptation.bound_trials import BoundTrials
from pyomo_rto.adaptation.corrections import Corrections, Residuals
from pyomo_rto.adaptation.excitation import Excitation
from pyomo_rto.adaptation.gradients import GradientEstimator, LocalFit, Observation
from pyomo_rto.adaptation.kernels import block_diagonal, semidefinite
from pyomo_rto.adaptation.refit import Refit
from pyomo_rto.adaptation.regression import ResidualRegression
from pyomo_rto.adaptation.steering import add_steering
from pyomo_rto.adaptation.terms import TermMemory
from pyomo_rto.adaptation.transient import TransientGradients
from pyomo_rto.adaptation.trust_region import TrustRegion
from pyomo_rto.errors import ModelError, SolveError, fraction, listed
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle, Hold, Request, Uncertainty, hook

# Slopes are learnt only at rest, and a plant that rings may take ten cycles to settle from a probe.
_PATIENCE = 15.0


class ModifierAdaptation:
    """Correct the value and the slopes of each measured quantity.

    Each measurement ``y`` that the objective or a limit uses becomes::

        y + bias + slope . (u - present u)

    through a ``Modifiers`` block. Where the loop comes to rest, the corrected model has the
    plant's values and gradients, so its optimum is the plant's.

    Parameters
    ----------
    gradients : GradientEstimator or False, optional
        How the slopes are found. The default is ``ResidualRegression()``, which needs no tuning.
        False gives constraint adaptation: biases only, and no excitation.
    filter
        The share of each change of the modifiers to take, above 0 and at most 1.
    continuity : {"biases", "shared", None}
        Each term of a disjunction has modifiers of its own, which learn only while it holds. Those
        of a continuous piecewise function join up by a reset of the idle pieces' biases, or by
        being one shared correction, or not at all.
    estimate : bool, optional
        Also fit the declared parameters. They carry what the meters show to the limits that have no
        meter, and give the slopes until the moves have shown them. By default that is done with
        ``ResidualRegression`` and ``TransientGradients``, unless the process has modes or a
        measurement names an equation.

    Attributes
    ----------
    biases, slopes : dict
        How the plant differs from the model as it was given, in the tags' units: by measurement,
        and by measurement and input. The estimates account for a part of that.
    parameters : dict
        The estimates in use, if there are any.
    unreached : list
        The limits that no correction reaches. The plant may end up beyond those.
    """

    def __init__(
        self,
        *,
        gradients: GradientEstimator | bool | None = None,
        filter: float = 1.0,
        continuity: str | None = "biases",
        estimate: bool | None = None,
    ) -> None:
        if gradients is None or gradients is True:
            gradients = ResidualRegression()
        if gradients is not False and (
            isinstance(gradients, type) or not hasattr(gradients, "fit")
        ):
            raise ModelError(
                f"gradients= takes an estimator object with a method fit(), or False for biases "
                f"only, not {gradients!r}."
            )
        self.gradients: Any = gradients
        self.filter = fraction("filter", filter)
        self.biases: dict[str, float] = {}
        self.slopes: dict[str, dict[str, float]] = {}
        self.unreached: list[str] = []
        self._on_cost: list[float] | None = None
        self._terms = TermMemory(continuity)
        self._trust, self._trials = TrustRegion(), BoundTrials()
        self.estimate, self._refit = estimate, Refit()
        self._region: dict[str, tuple[float, float]] = {}
        self._faulty: dict[str, int] = {}
        self._disturbance_scales: list[float] | None = None

    @property
    def learns_from_transients(self) -> bool:
        """Whether the loop need not wait for steady state."""
        return bool(hook(self.gradients, "learns_from_transients", False))

    @property
    def patience(self) -> float:
        """The cycles to wait for a steady state. The published estimators wait for good."""
        return _PATIENCE if isinstance(self.gradients, ResidualRegression) else math.inf

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates in use."""
        return self._refit.parameters

    def setup(self, optimizer: Optimizer) -> None:
        """Put the modifiers on the loop's problem, and raise if they would change nothing."""
        process = optimizer.process
        usual = isinstance(self.gradients, (ResidualRegression, TransientGradients))
        shifted = any(tag.equation is not None for tag in process.measurements.values())
        if self.estimate or (self.estimate is None and usual and not (process.modes or shifted)):
            self._refit.setup(optimizer, asked=bool(self.estimate))
        self._corrections = corrections = Corrections(optimizer)
        if not corrections.used:
            raise ModelError(
                "Modifier adaptation would change nothing: neither the objective nor a limit uses "
                f"a measured quantity (measured: {listed(corrections.outputs) or 'nothing'}). "
                "Measure what they use, or the objective itself, or name an equation to correct "
                "with Measurement(equation=...). A sensor must be the very Var or Expression that "
                "the objective or the limit uses: Measurement(100 * m.y) does not reach m.y, so "
                "measure m.y itself, with units= if the sensor's differ."
            )
        self.unreached = corrections.unreached
        corrections.warn("the plant may end up beyond it")
        self._residuals = Residuals(process)
        self._terms.setup(corrections, self._residuals.simulation)
        self._used = corrections.rows(corrections.used)
        self._ranges = np.array([process.scale(name) for name in process.inputs])
        corrections.give_slopes()
        self._steering = add_steering(optimizer)
        self._terms.prepare(self.gradients, optimizer)

    def adapt(self, cycle: Cycle) -> None:
        """Compare the readings with the model, and update the modifiers."""
        corrections, inputs = self._corrections, list(cycle.process.inputs)
        heard = {*cycle.readings, *(result.tag for result in cycle.late)}
        if heard.union(cycle.excused if self.biases else ()).isdisjoint(corrections.used):
            raise Hold(
                "no measurement that the objective or a limit uses is left", code="no_measurement"
            )
        corrections.without(cycle.bad)
        bias, slope = self._terms.recall(cycle)
        # Up to the end, the modifiers are those of the model as it was given. So the past points
        # stay valid while the parameters move.
        self._refit.account(bias, slope, +1)
        late = self._late(cycle, bias)  # first, so that the model is left at the present point
        observation, residuals = self._observe(cycle, bias)
        observation = self._with_news(observation, late)
        if self.gradients is False and not self.parameters:
            self._review(cycle, observation, bias)
        steeper = self._refit.update(observation, self._residuals, self.learns_from_transients)
        observation = replace(observation, expected_slopes=steeper[self._used] * self._ranges)
        if self.gradients is False:
            fit = LocalFit(observation.residuals, steeper[self._used] * self._ranges)
        elif cycle.steadiness < 1:
            fit = self._while_unsteady(observation, bias, slope)
        else:
            fit = self._estimate(observation)
        new_bias, new_slope = residuals, np.zeros_like(slope)
        new_bias[self._used], new_slope[self._used] = fit.bias, fit.slope / self._ranges
        for values, found in late:  # from where it was sampled to here, along the slopes
            way = observation.inputs * self._ranges - [values[u] for u in inputs]
            news = np.isfinite(found) & np.isnan(new_bias)
            new_bias[news] = (found + slope @ way)[news]
        known, reference = np.isfinite(new_bias), (observation.inputs * self._ranges).tolist()
        bias[known] += self.filter * (new_bias - bias)[known]
        moved = reference - self._terms.references(cycle, reference)
        bias[~known] += (slope * moved).sum(axis=1)[~known]
        known &= np.isfinite(new_slope).all(axis=1)
        slope[known] += self.filter * (new_slope - slope)[known]
        self._fit, self._noise = fit, observation.noise
        whole = bias.copy(), slope.copy()
        self._refit.account(bias, slope, -1)
        shown = (bias, slope) if self._refit.published else whole
        self.biases = dict(zip(corrections.outputs, shown[0].tolist(), strict=True))
        self.slopes = {
            y: dict(zip(inputs, shown[1][i].tolist(), strict=True))
            for y, i in zip(corrections.used, self._used, strict=True)
        }
        self._terms.store(cycle, bias, slope, reference)
        self._steer(cycle, fit)
        cycle.uncertainty = self._uncertainty(cycle, fit)
        for y, row in self.slopes.items():
            cycle.report[f"bias.{y}"] = self.biases[y]
            if self.gradients is not False:
                cycle.report |= {f"slope.{y}.{u}": x for u, x in row.items()}

    def _while_unsteady(
        self, observation: Observation, bias: np.ndarray, slope: np.ndarray
    ) -> LocalFit:
        """After the longest wait, damp the biases' update, and keep the slopes and their region.

        A plant's first answer to a move says little of its steady slopes. Nothing is probed
        either, so that the plant may come to rest.
        """
        cycle, here = observation.cycle, (observation.inputs * self._ranges).tolist()
        carried = (bias + (slope * (here - self._terms.references(cycle, here))).sum(axis=1))[
            self._used
        ]
        damped = carried + cycle.steadiness * (observation.residuals - carried)
        return LocalFit(damped, slope[self._used] * self._ranges, region=self._region)

    def _late(self, cycle: Cycle, bias: np.ndarray) -> list[tuple[dict[str, float], np.ndarray]]:
        """Return the values and the residuals of each late result, the latest first.

        One from a term that no longer holds says nothing about the present correction.
        """
        process, late = cycle.process, []
        for name, x, _, sample in reversed(cycle.late):
            values = cycle.values | {k: v for k, v in sample.values.items() if k in process.given}
            with suppress(SolveError), process.within(sample.mode):
                found = self._residuals.at(values, {name: x}, bias)[0]
                same = np.equal(self._terms.names(sample.mode), self._terms.names(cycle.mode))
                late.append((process.nominal | values, np.where(same, found, np.nan)))
        return late

    def _with_news(self, observation: Observation, late: list[Any]) -> Observation:
        size, news = self._ranges.size, []
        for values, found in reversed(late):
            point = np.array([values[name] * x for name, x in observation.scales.items()])
            news.append((point[:size], point[size:], found[self._used]))
        faulty, self._faulty = self._faulty, {}
        return replace(observation, late=news, faulty=faulty)

    def forget(self, tag: str, count: int) -> None:
        """Have the estimator drop the last readings of a tag."""
        self._refit.forget(tag, count)
        self._faulty = self._faulty | {tag: self._faulty.get(tag, 0) + count}

    def _review(self, cycle: Cycle, observation: Observation, bias: np.ndarray) -> None:
        """Without slopes, only shorter steps settle a plant that answers more than its model."""
        errors = np.nan_to_num(observation.residuals - bias[self._used])
        request, noise = cycle.request.replace(values=cycle.values), 2**0.5 * observation.noise
        self._corrections.set(bias)
        with suppress(SolveError):
            self._trust.review(cycle, self._corrections, request, errors, noise)

    def _estimate(self, observation: Observation) -> LocalFit:
        """The nested method puts its search in place of this."""
        return self._terms.fit(self.gradients, observation)

    def _observe(self, cycle: Cycle, bias: np.ndarray) -> tuple[Observation, np.ndarray]:
        """Return the evidence on the outputs in use, and the residuals of all."""
        process = cycle.process
        values, stds = cycle.inputs | cycle.values, {}
        for name, owner in process.owner.items():
            if name in cycle.readings and (std := process.tags[name].noise(cycle.readings[name])):
                model = process.tags[name].to_model(cycle.readings[name])
                ratio = process.tags[name].conversion.factor / process.tags[owner].conversion.factor
                values[owner], stds[owner] = process.tags[owner].from_model(model), std * ratio
        cycle.values |= {name: values[name] for name in stds if name not in process.inputs}
        residuals, noise = self._residuals.at(values, cycle.readings, bias)
        report = self._residuals.simulation.report.values()
        others = [k for k in process.given if process.tags[k].role not in ("input", "parameter")]
        wrt = [*process.inputs, *others]
        slopes = np.nan_to_num(self._residuals.slopes(wrt)[self._used], posinf=0.0, neginf=0.0)
        noise = np.hypot(
            noise[self._used], np.linalg.norm(slopes * [stds.get(k, 0) for k in wrt], axis=1)
        )
        reach = np.linalg.norm(slopes[:, : self._ranges.size] * self._ranges, axis=1)
        if self._disturbance_scales is None:
            shares = slopes[:, self._ranges.size :] / np.maximum(reach, 10 * noise)[:, None]
            # A disturbance that doubles counts as one range at most, however much it moves.
            caps = [1 / process.scale(name) for name in others]
            self._disturbance_scales = np.minimum(abs(shares).max(axis=0), caps).tolist()
        known = process.nominal | values
        scales = [*(1 / self._ranges).tolist(), *self._disturbance_scales]

        def compare(others: Mapping[str, float], readings: Mapping[str, float]) -> np.ndarray:
            return self._residuals.at({**values, **others}, readings, bias)[0][self._used]

        outputs = self._corrections.used
        observation = Observation(
            cycle,
            np.array([values[name] for name in process.inputs]) / self._ranges,
            np.array([known[name] for name in others]) * self._disturbance_scales,
            residuals[self._used],
            noise,
            reach,
            outputs,
            np.array(report)[self._residuals.simulation.rows(outputs)],
            slopes[:, : self._ranges.size] * self._ranges,
            dict(zip(wrt, scales, strict=True)),
            compare,
        )
        return observation, residuals

    def _steer(self, cycle: Cycle, fit: LocalFit) -> None:
        """Keep the step where the fit holds, and damp it where the plant bends more."""
        now = cycle.inputs
        self._region = dict(fit.region or {})
        if fit.radius < np.inf:
            for (name, x), size in zip(now.items(), self._ranges.tolist(), strict=True):
                self._region[name] = (x - fit.radius * size, x + fit.radius * size)
        cycle.region |= self._region  # for a wrapper that was written before constrain() was
        damping = np.zeros((self._ranges.size,) * 2)
        if fit.curvature is not None and self._on_cost is not None:
            damping = semidefinite(np.tensordot(self._on_cost, fit.curvature, 1))
        self._steering.damp(
            np.array(list(now.values())) / self._ranges, self._steering.kept(damping)
        )

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Keep the optimum where the fit holds."""
        return self._trust.restrict(cycle, request.trusting(self._region))

    def recorded(self, record: Any) -> None:
        """Take note of the shadow prices, by which the next cycle judges this one's move."""
        self._trust.note_optimum()

    def _uncertainty(self, cycle: Cycle, fit: LocalFit) -> Uncertainty:
        block, tags = self._corrections.block, cycle.process.tags
        per_input = [1 / (cycle.process.scale(u) * tags[u].conversion.factor) for u in cycle.inputs]
        params, parts = [], []
        keys = self._corrections.active(cycle.mode)
        for i, y in enumerate(self._corrections.used):
            if (key := keys[self._used[i]]) is None:
                continue
            factor = tags[y].conversion.factor if tags[y].equation is None else 1.0
            if fit.covariance is None:
                params.append(block.bias[key])
                parts.append([[(factor * self._noise[i]) ** 2]])
            else:
                params += [block.bias[key], *(block.slope[key, u] for u in cycle.inputs)]
                units = factor * np.array([1.0, *per_input])
                parts.append(fit.covariance[i] * np.outer(units, units))
        return Uncertainty(params, block_diagonal(parts))

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Add the probe that the estimator needs, if any."""
        fit = self._fit
        if (own := hook(self.gradients, "excite")) is not None:
            return own(cycle, setpoints)  # type: ignore[no-any-return]
        if all(part is None for part in (fit.covariance, fit.curvature, fit.spread, fit.error)):
            return setpoints
        try:
            on_limits, on_cost = self._influence(cycle)
        except SolveError:
            return setpoints
        self._on_cost = on_cost.tolist()
        excitation = Excitation(cycle, fit, self._steering, on_limits, on_cost)
        turn = cycle.number if fit.turn is None else fit.turn
        noise = float(np.linalg.norm(on_cost * self._noise))
        setpoints = self._trials.apply(cycle, fit, on_cost, noise, setpoints)
        return excitation.apply(setpoints, turn, fit.enough * noise)

    def _influence(self, cycle: Cycle) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the limits' excesses, and of the Lagrangian, in each output's bias."""
        optimizer, optimum = cycle.optimizer, cycle.optimum
        assert optimum is not None

        request = cycle.request.at(cycle.inputs)
        _, on_limits, on_objective = self._corrections.influence(request, self._noise)
        prices = np.nan_to_num([abs(optimum.limits[name].price) for name in optimizer.limit_scales])
        return on_limits, on_objective + prices @ on_limits

    def get_state(self) -> dict[str, Any]:
        """Return the modifiers, and the estimator's memory."""
        remembers = hook(self.gradients, "get_state") is not None
        return {
            "biases": dict(self.biases),
            "slopes": {name: dict(row) for name, row in self.slopes.items()},
            "on_cost": self._on_cost,
            "terms": self._terms.get_state(),
            "trust": self._trust.get_state(),
            "trials": self._trials.get_state(),
            "region": {name: list(pair) for name, pair in self._region.items()},
            "faulty": self._faulty,
            **self._refit.get_state(),
            "disturbance_scales": self._disturbance_scales,
            "gradients": self.gradients.get_state() if remembers else None,
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned."""
        self.biases, self.slopes = dict(state["biases"]), dict(state["slopes"])
        self._on_cost, self._disturbance_scales = state["on_cost"], state["disturbance_scales"]
        self._terms.set_state(state["terms"])
        self._trust.set_state(state.get("trust"))
        self._faulty = state.get("faulty", {})
        self._trials.set_state(state.get("trials"))
        self._region = {name: (a, b) for name, (a, b) in state.get("region", {}).items()}
        self._refit.set_state(state)
        if hook(self.gradients, "set_state") is not None:
            self.gradients.set_state(state["gradients"])

    def carry_over(self, state: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
        """Keep the modifiers while the inputs stay, and the estimator's points while all do."""
        fresh, estimates = self.get_state(), self._refit.carry_over(state, changes)
        if changes["input"] or changes["range"]:
            return fresh | estimates | {"explained": {}} if estimates else None
        if changes["disturbance"] or list(state["slopes"]) != self._corrections.used:
            terms = fresh["terms"] | {"learnt": state["terms"]["learnt"]}
            return fresh | estimates | {"terms": terms}
        return {**state, **estimates}

    def __repr__(self) -> str:
        return f"ModifierAdaptation(gradients={self.gradients!r}, filter={self.filter})"
