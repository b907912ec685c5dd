"""Learn a plant's steady slopes while it is still moving."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.adaptation import samples
from pyomo_rto.adaptation.gradients import LocalFit, Observation
from pyomo_rto.adaptation.kernels import RADIUS, scatter_about
from pyomo_rto.adaptation.response import Design, Response, Rows, first_guess
from pyomo_rto.adaptation.terms import confined
from pyomo_rto.adaptation.trace import Trace, average, onsets
from pyomo_rto.durations import duration
from pyomo_rto.errors import ModelError, SolveError, listed
from pyomo_rto.process import Optimizer
from pyomo_rto.process.dynamic import DynamicProcess, Motion
from pyomo_rto.stages import Cycle, Hold

__all__ = ["TransientGradients"]

_SHORTEST, _USUAL = 1 / 12.5, 1 / 6  # settling times between moves
_ROWS = 120
_UNREST = 0.03  # the step by which the plant may be from rest at the start
_SURPRISE, _ODDS = 4.0, 7.0  # a change is tried beyond so many std, and needs these log odds
_ENOUGH = 0.1
_KNOWN = 0.02  # of an output's reach: with more doubt, the loop cannot do without its sensor
_SILENT = 2.0  # settling times without a reading, after which an output is given up for now


class TransientGradients:
    """Estimate the steady slopes from every sample, without waiting for steady state.

    The residuals are regressed on the inputs and disturbances, and on their delayed lags. The lags
    absorb the transients, which leaves the steady mismatch. Dead times, the slowest lag, the true
    noise and how fast to forget are all learnt from the data. The plant's ``read`` must return
    frames; a plain reading is taken to be at steady state.

    Parameters
    ----------
    settling_time
        About how long the plant takes to settle after a step, dead time included: seconds, or a
        ``timedelta``. It may be wrong by a factor of two.
    dynamics : DynamicProcess, optional
        A dynamic model with the process's inputs and some of its measurements, in the same units.
        The transients that it predicts are taken off first, so that less has to be learnt.

    Attributes
    ----------
    dead_times : dict
        The estimated seconds, by measurement and then by input or disturbance.
    """

    learns_from_transients = True

    def __init__(self, *, settling_time: Any, dynamics: DynamicProcess | None = None) -> None:
        self.settling_time = duration("settling_time", settling_time)
        if dynamics is not None and not isinstance(dynamics, DynamicProcess):
            raise ModelError("dynamics= takes a DynamicProcess. Wrap the pyomo.dae model in one.")
        self.dynamics = dynamics
        self.dead_times: dict[str, dict[str, float]] = {}
        self._intake = samples.Intake(self.settling_time)
        self._trace: Trace | None = None
        self._motion: Motion | None = None
        self._outputs: list[dict[str, Any]] = []
        self._changes: list[float] = []
        self._moved = self._turn = 0.0
        self._beat = _USUAL
        self._before: dict[str, float] = {}

    def setup(self, optimizer: Optimizer) -> None:
        """Raise if the dynamic model does not fit the process."""
        process, dynamics = optimizer.process, self.dynamics
        if dynamics is None:
            return
        if lacking := process.inputs.keys() - dynamics.inputs.keys():
            raise ModelError(
                f"The dynamic model has no input {listed(map(repr, sorted(lacking)))}."
            )
        if not process.measurements.keys() & dynamics.measurements.keys():
            raise ModelError(
                "The dynamic model has none of the process's measurements: "
                f"{listed(map(repr, process.measurements))}."
            )

    def fit(self, observation: Observation) -> LocalFit:
        """Take in a cycle's samples, and describe the steady residuals at its last inputs."""
        cycle, intake = observation.cycle, self._intake
        given = list(observation.scales)
        for name, output in zip(observation.outputs, self._outputs, strict=False):
            if count := observation.faulty.get(name):
                since = (intake.time or 0.0) - count * self._beat
                output["rows"] = [row for row in output["rows"] if row[1] < since]
        intake.add(cycle, given, observation.outputs)
        if cycle.samples is None:
            cycle.notes.append("a single reading is taken to be at steady state")
        before, self._before = self._before, cycle.inputs
        fresh = self._trace is None or intake.waiting >= _SHORTEST
        if fresh:
            self._digest(observation, intake.take(len(given)))
        elif not _pressing(cycle, before):
            raise Hold(
                "the plant's response to the last move is still being measured", code="unsteady"
            )
        assert self._trace is not None
        responses = self._regress(cycle, fresh)
        if not any(responses):
            raise Hold(
                "no measurement that the objective or a limit uses has a sample yet",
                code="no_measurement",
            )
        frozen = self._frozen(observation)
        for y, response in zip(observation.outputs, responses, strict=True):
            if response is not None:
                delays = (response.dead_times * self.settling_time).tolist()
                self.dead_times[y] = dict(zip(given, delays, strict=True))
        return self._describe(observation, responses, frozen)

    def fit_terms(
        self, observation: Observation, keys: Sequence[str], arguments: Sequence[Any]
    ) -> LocalFit:
        """Fit all terms together, since a transient runs on through a change of mode."""
        return confined(self.fit(observation), arguments)

    def _digest(self, observation: Observation, taken: samples.Samples) -> None:
        """Turn samples into rows of the regressions."""
        given, times = list(observation.scales), taken.times
        scales = np.array(list(observation.scales.values()))
        points = taken.given * scales
        if self._trace is None:
            self._trace, self._moved = Trace(taken.since, points[0]), taken.since - _USUAL
            self._trace.shocks.append([taken.since, _UNREST])
            self._outputs = [
                {"rows": [], "last": None, "unit": 0.0, "sizes": first_guess().tolist()}
                | {"delays": [0] * len(given)}
                for _ in observation.outputs
            ]
        else:
            self._beat = float(times[-1] - taken.since)
            self._turn += min(self._beat / _USUAL, 1.0)
        trace, before = self._trace, self._trace.points[-1]
        trace.shocks += self._intake.gaps(taken, before, points)
        trace.extend(taken.since, times, points)
        starts, readings = onsets(before, points), taken.readings
        for column, output, noise in zip(readings.T, self._outputs, observation.noise, strict=True):
            previous = output["last"][0] if output["last"] else np.nan
            output["last"] = samples.drop_repeats(times, column, output["last"], trace)
            samples.drop_spikes(column, noise, starts, previous)
        firsts, self._moved = samples.bins(times, starts, self._moved)
        means = average(taken.given, firsts)
        expected = self._predict(observation, taken, firsts, means)
        for run, mean in zip(np.split(np.arange(times.size), firsts[1:]), means, strict=True):
            good = ~np.isnan(readings[run])
            with np.errstate(invalid="ignore"):
                shares = good / good.sum(axis=0)
            level = (shares * np.where(good, readings[run] - expected[run], 0.0)).sum(axis=0)
            try:
                residuals = observation.compare(
                    samples.as_values(given, mean), samples.as_values(observation.outputs, level)
                )
            except SolveError:
                continue
            for i in np.flatnonzero(np.isfinite(residuals)):
                when = times[run][good[:, i]]
                nodes = np.clip(when.mean() + when.std() * np.array([-1, 1]), when[0], when[-1])
                noise = observation.noise[i] / np.sqrt(when.size)
                row = [*nodes, residuals[i], noise, shares[:, i] @ expected[run, i], *mean * scales]
                self._outputs[i]["rows"] = [*self._outputs[i]["rows"], np.array(row).tolist()]
        window = _ROWS + 10 * observation.inputs.size
        oldest = min((o["rows"][-window:][0][0] for o in self._outputs if o["rows"]), default=0.0)
        known = trace.forget(oldest - 1.0)
        self._changes = [when for when in self._changes if when > oldest]
        for output, reach, noise in zip(
            self._outputs, observation.reach, observation.noise, strict=True
        ):
            output["rows"] = [row for row in output["rows"][-window:] if row[0] > known]
            output["unit"] = float(max(output["unit"], reach, 20 * noise))

    def _predict(
        self,
        observation: Observation,
        taken: samples.Samples,
        firsts: np.ndarray,
        means: np.ndarray,
    ) -> np.ndarray:
        """How far the dynamic model is from its own steady state at each sample."""
        expected, dynamics = np.zeros_like(taken.readings), self.dynamics
        if dynamics is None:
            return expected
        settable = dynamics.tags.keys() - dynamics.measurements.keys()
        ours = [i for i, y in enumerate(observation.outputs) if y in dynamics.measurements]
        theirs = [list(dynamics.measurements).index(observation.outputs[i]) for i in ours]
        times, begin = taken.times * self.settling_time, taken.since * self.settling_time
        try:
            for run, mean in zip(np.split(np.arange(times.size), firsts[1:]), means, strict=True):
                values = samples.as_values(list(observation.scales), mean)
                values = {name: x for name, x in values.items() if name in settable}
                motion = self._motion = self._motion or Motion(dynamics, values, begin)
                motion.change(values, motion.time)
                path = motion.advance(times[run]) - list(motion.at_rest(values).values())
                expected[run[:, None], ours] = path[:, theirs]
        except SolveError as error:
            observation.cycle.notes.append(f"the dynamic model starts afresh ({error})")
            assert self._trace is not None
            self._motion, expected[:] = None, 0.0
            self._trace.shocks += [[taken.since, 0.3], [float(taken.times[-1]), 0.3]]
        return expected

    def _response(self, output: Mapping[str, Any], changes: list[float]) -> Response:
        assert self._trace is not None
        table = np.array(output["rows"])
        rows = Rows(table[:, :2], table[:, 5:], *(table[:, 2:5] / output["unit"]).T)
        design = Design(rows, self._trace, np.array(output["delays"]), changes)
        return Response(design, first_guess(output["sizes"]))

    def _regress(self, cycle: Cycle, fresh: bool) -> list[Response | None]:
        """Fit each output that has rows."""
        live = [output for output in self._outputs if output["rows"]]
        found = [self._response(output, self._changes) for output in live]
        if any(response.score == -np.inf for response in found):
            raise SolveError("the regression on the plant's samples is singular")
        if fresh:
            found = self._revise(cycle, live, found)
            for output, response in zip(live, found, strict=True):
                output["sizes"] = response.sizes.tolist()
                output["delays"] = response.design.delays.tolist()
        return [found.pop(0) if output["rows"] else None for output in self._outputs]

    def _revise(self, cycle: Cycle, live: list[Any], found: list[Response]) -> list[Response]:
        """Tune the fits to new rows. If those are a surprise, see whether the plant changed."""
        trace, now = self._trace, self._intake.time
        assert trace is not None and now is not None
        recent = now - 2 * min(self._beat, _USUAL)
        times = {_onset(response, recent) for response in found}
        found = [response.tuned(3) for response in found]
        moved = np.flatnonzero(np.ptp(trace.points, axis=0) > 0.01)
        if trace.travel(recent, now) > 0.01:  # or there is no news of the dead times
            found = [fit.restarted(moved) if fit.strained else fit for fit in found]
            columns = np.roll(moved, -cycle.number)[: (moved.size + 1) // 3]
            found = [response.retimed(cycle.number, columns) for response in found]
        for when in sorted(when for when in times if when is not None):
            other = [self._response(output, [*self._changes, when]).tuned(3) for output in live]
            for i, changed in enumerate(other):
                if changed.score - found[i].score > _ODDS:  # a wrong dead time looks the same
                    found[i] = found[i].restarted(moved)
            if max(b.score - a.score for a, b in zip(found, other, strict=True)) > _ODDS:
                cycle.notes.append("the plant seems to have changed")
                self._changes = sorted([*self._changes, when])
                return other
        return found

    def _frozen(self, observation: Observation) -> list[str]:
        """Name the sensors that have ignored a move. Hold if a clear one, and they are needed."""
        cycle, trace, now = observation.cycle, self._trace, self._intake.time
        assert trace is not None and now is not None
        # The loop has left out a meter that it found frozen, but the frame still has its samples.
        frame = pd.DataFrame() if cycle.samples is None else cycle.samples
        heard = {*cycle.readings, *(y for y in cycle.bad if y in frame and frame[y].nunique() == 1)}
        ignored = {
            y: trace.travel(output["last"][1], now - 0.5)
            for y, output in zip(observation.outputs, self._outputs, strict=True)
            if y in heard and output["last"] is not None and output["last"][1] < now - 0.5
        }
        if frozen := [y for y, travel in ignored.items() if travel > 1e-4]:
            names = listed(map(repr, frozen))
            words = f"{names} has not changed although the inputs have, and is left out"
            sure = {y for y in frozen if ignored[y] > 0.01}
            others = cycle.readings.keys() & set(observation.outputs) - sure
            if not others or any(cycle.process.tags[y].required for y in sure):
                raise Hold(words, code="bad_reading")
            if cycle.readings.keys() & set(frozen):
                cycle.notes.append(words)
        return frozen

    def _describe(
        self, observation: Observation, responses: list[Response | None], frozen: list[str]
    ) -> LocalFit:
        now, n, k = self._intake.time, observation.inputs.size, len(responses)
        assert now is not None
        point = np.append(observation.inputs, observation.disturbances)
        units = np.array([output["unit"] for output in self._outputs])
        mean, covariance = np.full((k, n + 1), np.nan), np.zeros((k, n + 1, n + 1))
        curvature = np.zeros((k, n, n))
        ends = [  # the clock of an output stops with its readings, and so does its trend
            r.design.time[-1] if r and (y in frozen or r.design.time[-1] < now - _SILENT) else now
            for y, r in zip(observation.outputs, responses, strict=True)
        ]
        for i, (response, unit) in enumerate(zip(responses, units, strict=True)):
            if response is not None:
                values, doubt, hessian = response.taylor(point, ends[i], n)
                mean[i], covariance[i], curvature[i] = (
                    unit * values,
                    unit**2 * doubt,
                    unit * hessian,
                )
        stale = np.array(ends) < now
        for i, response in enumerate(responses):
            if response is not None and stale[i] and not observation.cycle.under_test:
                way = observation.inputs - response.design.rows.points[-1, :n]
                expected, doubt = abs(observation.model_slopes[i]) @ abs(way), covariance[i, 0, 0]
                usable = max(5 * observation.noise[i], _KNOWN * units[i])
                if expected > observation.noise[i] and doubt > usable**2:
                    name = observation.outputs[i]
                    raise Hold(
                        f"'{name}' has failed, and is too little known here to go on",
                        code="bad_reading",
                    )

        def error(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            there = point + np.append(step, np.zeros(point.size - n))
            pairs = zip(responses, ends, strict=True)
            found = units * np.array([r.at(there, end) if r else (0, 0) for r, end in pairs]).T
            return np.nan_to_num(found[0] - mean[:, 0] - mean[:, 1:] @ step), found[1]

        design = max((r.design for r in responses if r), key=lambda design: design.time[-1])
        recent = design.time > max(self._changes, default=-np.inf)
        near = design.rows.points[recent, :n] - observation.inputs
        spans = np.minimum(np.diff(design.time, prepend=design.time[0] - _USUAL)[recent], _USUAL)
        return LocalFit(
            mean[:, 0],
            mean[:, 1:],
            covariance,
            curvature,
            scatter_about(near, spans / _USUAL),
            error,
            self._radius(max(r.sluggishness(n) for r in responses if r)),
            turn=int(self._turn + 1e-6),
            enough=_ENOUGH,
            stale=stale,
        )

    def _radius(self, sluggishness: float) -> float:
        """Shorten the steps for short cycles, and for a plant that answers later than the next.

        Otherwise several long steps would be made before the first had shown its effect.
        """
        answered = min(max(self._beat, _USUAL) / sluggishness, 1.0)
        return RADIUS * answered * float(np.sqrt(min(self._beat / _USUAL, 1.0)))

    def get_state(self) -> dict[str, Any]:
        """Return the remembered samples, and what was learnt from them."""
        return {
            "settling_time": self.settling_time,
            "intake": self._intake.get_state(),
            "trace": self._trace and self._trace.get_state(),
            "motion": self._motion and self._motion.get_state(),
            "outputs": [dict(output) for output in self._outputs],
            "pace": [self._changes, self._moved, self._turn, self._beat, self._before],
            "dead_times": dict(self.dead_times),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up a state that ``get_state`` returned. One for another settling time is dropped."""
        if state["settling_time"] != self.settling_time or (state["motion"] and not self.dynamics):
            state = TransientGradients(settling_time=self.settling_time).get_state()
        self._intake.set_state(state["intake"])
        self._trace = state["trace"] and Trace.from_state(state["trace"])
        self._outputs = [dict(output) for output in state["outputs"]]
        self._changes, self._moved, self._turn, self._beat, self._before = state["pace"]
        self.dead_times, self._motion = dict(state["dead_times"]), None
        if state["motion"] and self.dynamics:
            self._motion = Motion(self.dynamics, state["motion"][2])
            self._motion.set_state(state["motion"])

    def __repr__(self) -> str:
        model = "" if self.dynamics is None else f", dynamics={self.dynamics!r}"
        return f"TransientGradients(settling_time={self.settling_time:g}{model})"


def _pressing(cycle: Cycle, before: Mapping[str, float]) -> bool:
    """Whether an input is outside its bounds, or a step limit has cut the last move short."""
    return any(
        not cycle.bounds[u][0] <= x <= cycle.bounds[u][1]
        or abs(x - before.get(u, x)) >= 0.99 * cycle.process.inputs[u].max_step
        for u, x in cycle.inputs.items()
    )


def _onset(response: Response, since: float) -> float | None:
    """Return a time just before the first surprising row after ``since``, if there is one."""
    times = response.design.rows.times
    stated = min(float(response.noise), 1.0)
    odd = np.flatnonzero((times[:, 0] > since) & (abs(response.surprises) * stated > _SURPRISE))
    return float(times[odd[0] - 1, 1] + 1e-6) if odd.size and odd[0] > 3 else None
