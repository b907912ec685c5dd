"""Compare the plant, as it was measured, with a baseline under the same prices and loads."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyomo_rto.errors import DataError, ModelError, RTOError, counted, listed, probability
from pyomo_rto.loop import service
from pyomo_rto.loop.audit import mismatch
from pyomo_rto.loop.audit.accounts import Account, Accountant, corrected, unseen_error
from pyomo_rto.loop.audit.baseline import Baseline, Habit, read_baseline
from pyomo_rto.loop.audit.losses import restrictions
from pyomo_rto.loop.audit.result import Audit, OnOff
from pyomo_rto.loop.audit.survey import FIRST, Survey, Visit
from pyomo_rto.loop.history import History, Record
from pyomo_rto.process import Process
from pyomo_rto.process.expressions import leaves

_UNSEEN = 0.3  # the standard error that is assumed for a response which no sensor can check
_UNSTEADY = 0.5  # the transient of a cycle that was not steady, against that of the largest move
_EVIDENCE = 200  # readings of each sensor to learn from; the cost grows with the cube of this
# A parameter that moves a sensor by less than this share of its range has no effect on it. The
# slope is then round-off, which would look like a wild pattern once it was scaled to 1.
_ROUND_OFF = 1e-6
_NEGLIGIBLE = 1e-4  # of the largest, below which a sensor's bearing on the objective is ignored


def audit(
    process: Process,
    history: History | str | os.PathLike[str],
    baseline: Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str] | None = None,
    *,
    confidence: float = 0.95,
) -> Audit:
    """Return what a loop earned over a baseline, under the prices and loads that really came.

    The sensors say what the plant earned. What the baseline would have earned comes from the
    model, corrected by how the sensors differed from it wherever the plant was seen. The interval
    counts noise, the model's error and the plant's drift.

    Parameters
    ----------
    process
        The loop's process.
    history : History or path
        Its history, or its run store. A loop may be writing to that.
    baseline : mapping, frame or path, optional
        Fixed inputs, by tag; those left out are as in the first cycle. Or a frame or a historian's
        file from before the loop, from which the operators' habit is learnt.
    confidence
        The probability with which ``interval`` holds the true gain.

    Raises
    ------
    DataError
        If no cycle has the readings that the model needs.
    """
    if not isinstance(process, Process):
        raise ModelError("The first argument of audit must be a Process.")
    process.require_determined()
    if process.objective is None:
        raise ModelError("The model has no Objective, so there is no gain to audit.")
    confidence = probability("confidence", confidence)
    history = history if isinstance(history, History) else History.load(history)
    given, survey = read_baseline(process, baseline), Survey(process, history)
    remarks = [*_tag_remarks(process, history), *survey.remarks]
    if not survey.visits:
        raise DataError("No cycle of the history has a reading of every input and disturbance.")
    first = process.nominal | survey.visits[0].record.readings
    reference = (
        given
        if isinstance(given, Habit)
        else Baseline({u: (first | given)[u] for u in process.inputs})
    )
    comparison = _Comparison(process, survey, reference)
    table, errors = comparison.table(), comparison.errors
    gain = float(table["gain"].sum())
    margin = stats.norm.ppf((1 + confidence) / 2) * math.hypot(*errors.values())
    if margin > 0 and abs(gain) <= margin:
        cause = max(errors, key=errors.__getitem__)
        remarks.insert(0, f"The data cannot tell a gain from a loss. {_ADVICE[cause]}")
    costs, unsolved = restrictions(process, survey.visits)
    if unsolved:
        remarks.append(
            f"{counted(unsolved, 'cycle')} could not be solved again, so the costs of limits and "
            "bounds are too low."
        )
    return Audit(
        gain=gain,
        interval=(gain - margin, gain + margin),
        confidence=confidence,
        service_factor=survey.service_factor,
        duration=float(table["duration"].sum()),
        time_unit=survey.unit if survey.timed else None,
        baseline=reference.description,
        on_off=comparison.on_off(confidence),
        losses=service.largest_first(survey.tally.losses() | costs),
        remarks=remarks + comparison.remarks,
        _table=table,
    )


_ADVICE = {
    "mismatch": "Run at the baseline for a few cycles now and then, to narrow the interval.",
    "unseen": "The objective rests on quantities that no sensor sees.",
    "sampling": "The gain varies widely from cycle to cycle, so audit shorter stretches.",
}


def _tag_remarks(process: Process, history: History) -> list[str]:
    ours = [name for name in process.tags if name not in process.parameters]
    if not any(name in history.tags for name in process.inputs):
        raise DataError(
            f"The history has none of the inputs {listed(map(repr, process.inputs))}, so it comes "
            "from another process."
        )
    remarks = []
    if absent := [repr(name) for name in ours if name not in history.tags]:
        remarks.append(f"The history lacks {listed(absent)}, so the model's values stand in.")
    if unknown := [repr(name) for name in history.tags if name not in process.tags]:
        remarks.append(f"The process lacks {listed(unknown)}, which the audit does without.")
    if lost := [repr(k) for k in history.tags if history.tags[k] == "input" and k not in ours]:
        remarks.append(
            f"The gain and its interval leave out what the moves of {listed(lost)} earned, so they "
            "may be far off. If a tag was renamed, audit with the case file of that time."
        )
    if process.inventories or process.commitments or process.peaks or process.budgets:
        remarks.append(
            "Only the objective's rate is compared. Start costs, peak charges and changes of "
            "inventory are left out, and the baseline is not held to any level or budget."
        )
    return remarks


@dataclass
class _Point:
    """The model at some values, with any readings that were taken there."""

    values: dict[str, float]
    account: Account
    elapsed: float
    readings: Mapping[str, float]


class _Comparison:
    """The plant and the baseline at each cycle of a sample."""

    def __init__(self, process: Process, survey: Survey, baseline: Baseline) -> None:
        self._process, self._survey = process, survey
        self._sign = -int(process.objective.sense)  # so that a positive gain is good
        self.errors: dict[str, float] = {}
        self.remarks: list[str] = []
        self._choose_parameters()
        self._solve(baseline)

    def _choose_parameters(self) -> None:
        """Fix the model for the whole run. Each cycle's own estimates would hide its errors."""
        process = self._process
        estimates = pd.DataFrame([visit.record.estimates for visit in self._survey.visits])
        medians = estimates.median().dropna().to_dict()
        self._parameters = {k: x for k, x in medians.items() if k in process.parameters}
        # A parameter that only the objective uses is a price, and counts as it was given.
        parts = [row.expr for row in process.structure.equations]
        parts += [row.expr for term in process.modes.terms.values() for row in term.rows]
        parts += [tag.component for tag in process.measurements.values()]
        used = {id(leaf) for part in parts for leaf in leaves(part)}
        self._prices = {k for k, tag in process.parameters.items() if id(tag.component) not in used}

    def _values(self, readings: Mapping[str, float]) -> dict[str, float]:
        process = self._process
        read = {k: readings[k] for k in (*process.inputs, *process.disturbances) if k in readings}
        return process.nominal | self._parameters | read

    def _mode(self, values: dict[str, float], readings: Mapping[str, float]) -> Any:
        process = self._process
        if not process.modes:
            return None
        return process.locate(values, {y: readings[y] for y in process.status if y in readings})

    def _pair(self, record: Record, baseline: Baseline) -> tuple[tuple[Any, Account], ...]:
        process = self._process
        values = self._values(record.readings)
        values |= {name: x for name, x in record.estimates.items() if name in self._prices}
        recorded = {k: x for k, x in record.mode.items() if x in process.modes.terms}
        known = process.modes and recorded.keys() >= process.modes.disjunctions.keys()
        mode = record.mode if known else self._mode(values, record.readings)
        actual = (values, self._accountant.at(values, mode))
        other = values | baseline.inputs(values)
        if other == values:
            return actual, actual
        return actual, (other, self._accountant.at(other, self._mode(other, record.readings)))

    def _calibrated(
        self, readings: dict[str, float], report: Mapping[str, Any]
    ) -> dict[str, float]:
        """Correct the analysers where the loop had not yet, or its first offset would be a gain."""
        offsets = self._survey.offsets.items()
        late = [(k, x) for k, x in offsets if k in readings and f"offset.{k}" not in report]
        return readings | {name: readings[name] - offset for name, offset in late}

    def _solve(self, baseline: Baseline) -> None:
        self._accountant = Accountant(self._process)
        self._visits: list[Visit] = []
        self._actual: list[_Point] = []
        self._baseline: list[_Point] = []
        self._past: list[_Point] = []  # further evidence, from a historian or a laboratory
        failures = []
        for visit in self._survey.visits:
            try:
                actual, base = self._pair(visit.record, baseline)
            except RTOError as error:
                failures.append(str(error))
                continue
            self._visits.append(visit)
            readings = self._calibrated(visit.record.readings, visit.record.report)
            self._actual.append(_Point(*actual, visit.elapsed, readings))
            self._baseline.append(_Point(*base, visit.elapsed, {}))
        if not any(visit.duration for visit in self._visits):
            raise DataError(
                f"The model could not be solved for any cycle. {' '.join(failures[:1])}"
            )
        if failures:
            self.remarks.append(
                f"The model could not be solved for {counted(len(failures), 'cycle')}, which the "
                f"gain leaves out. {failures[0]}"
            )
        # How long ago the historian's rows were is unknown, so they fill a run's length.
        times = np.linspace(-self._survey.total, 0, len(baseline.readings))
        before = zip(times, (self._calibrated(x, {}) for x in baseline.readings), strict=True)
        for elapsed, readings in [*before, *self._survey.assays]:
            values = self._values(readings)
            try:
                account = self._accountant.at(values, self._mode(values, readings))
            except RTOError:
                continue
            self._past.append(_Point(values, account, elapsed, readings))
        self._durations = np.array([visit.duration for visit in self._visits])

    def table(self) -> pd.DataFrame:
        """Return the objective of both sides at each cycle, and fill in ``errors``."""
        durations, count = self._durations, len(self._visits)
        points = [*self._actual, *self._baseline, *self._past]
        shares = np.concatenate([durations, -durations, np.zeros(len(self._past))])
        residuals, variance = self._mismatch(points, shares)
        objectives = [corrected(p.account, r) for p, r in zip(points, residuals, strict=True)]
        actual, base = np.reshape(objectives[: 2 * count], (2, count))
        gains = self._sign * (actual - base) * durations
        pairs = [(a.account, b.account) for a, b in zip(self._actual, self._baseline, strict=True)]
        # With one cycle from each stretch, neighbours' differences give the sampling's variance.
        steps = np.diff((actual - base)[durations > 0]) * durations[durations > 0][1:]
        self.errors = {
            "mismatch": math.sqrt(variance),
            "unseen": _UNSEEN * unseen_error(pairs, durations),
            "sampling": math.sqrt(steps @ steps / 2) if self._survey.sampled else 0.0,
        }
        self._remark_on_limits()
        columns = {"time": [visit.record.time for visit in self._visits], "duration": durations}
        columns |= {"actual": actual, "baseline": base, "gain": gains, "total": gains.cumsum()}
        index = pd.Index([visit.record.cycle for visit in self._visits], name="cycle")
        return pd.DataFrame(columns, index)[durations > 0]

    def _mismatch(self, points: list[_Point], shares: np.ndarray) -> tuple[np.ndarray, float]:
        """Return each sensor's residual at each point, and the variance of the gain."""
        sensors, count = self._process.measurements, len(self._process.parameters)
        outputs, weights, slopes = (
            np.array([getattr(p.account, name) for p in points])
            for name in ("outputs", "weights", "slopes")
        )
        seen = np.array([[p.readings.get(y, np.nan) for y in sensors] for p in points]) - outputs
        loads = np.array([[p.values[k] for k in self._process.disturbances] for p in points])
        elapsed = np.array([p.elapsed for p in points])
        time = (elapsed - elapsed.min()) / (np.ptp(elapsed) or 1.0)
        position, order, unrest = self._position(points), self._by_worth(), self._unrest()
        noise = np.reshape(
            [
                [tag.noise(x) for tag, x in zip(sensors.values(), row, strict=True)]
                for row in outputs
            ],
            outputs.shape,
        )
        # How much a sensor varies, in the model or beside it. Rare wild readings do not count.
        quantiles = pd.DataFrame(seen).quantile([0.02, 0.98], interpolation="nearest").to_numpy()
        sizes = np.fmax(np.ptp(outputs, axis=0), quantiles[1] - quantiles[0])
        sizes = np.maximum(sizes, np.maximum(noise.mean(axis=0), 1e-9 * abs(outputs).max(axis=0)))
        bearing = abs(weights).max(axis=0) * sizes
        values = points[0].values
        magnitudes = np.array([abs(values[name]) or 1.0 for name in self._process.parameters])
        residuals, variance, unread = np.zeros(outputs.shape), 0.0, []
        for j, name in enumerate(sensors):
            if not bearing[j] > _NEGLIGIBLE * bearing.max():
                continue
            rows = order[~np.isnan(seen[order, j])][:_EVIDENCE]
            if not rows.size:
                unread.append(repr(name))
                variance += (
                    _UNSEEN * (shares * weights[:, j]) @ (outputs[:, j] - outputs[0, j])
                ) ** 2
                continue
            # A load is as far away as it moves this sensor, so a mere price is no distance.
            reach = np.sqrt((slopes[:, j, count:] ** 2).mean(axis=0)) / sizes[j]
            patterns = np.column_stack([slopes[:, j, :count] * magnitudes, outputs[:, j]])
            patterns = patterns[:, abs(patterns).max(axis=0) > _ROUND_OFF * sizes[j]]
            patterns = patterns / abs(patterns).max(axis=0) if patterns.size else time[:, None] * 0
            distant = 2 * reach * loads
            places = mismatch.Places(position, distant, time, outputs[:, j], patterns, unrest)
            scatter = np.maximum(noise[rows, j], 1e-4 * sizes[j])
            found = mismatch.learn(places, rows, seen[rows, j], scatter, shares * weights[:, j])
            residuals[:, j], variance = found.residuals, variance + found.variance
        if unread:
            self.remarks.append(f"There is no reading of {listed(unread)}, so the model stands in.")
        self._seen = np.where(np.isnan(seen), residuals, seen)
        return residuals, variance

    def _position(self, points: list[_Point]) -> np.ndarray:
        """The inputs, scaled so that the plant is typically 1 from the baseline, and the mode."""
        process, count = self._process, len(self._visits)
        inputs = np.array(
            [[p.values[u] / process.scale(u) for u in process.inputs] for p in points]
        )
        apart = np.linalg.norm(inputs[:count] - inputs[count : 2 * count], axis=1)
        modes = pd.DataFrame([p.account.mode for p in points])
        terms = pd.get_dummies(modes).to_numpy(float) if modes.size else np.zeros((len(points), 0))
        return np.hstack([inputs / max(np.quantile(apart, 0.8), apart.max() / 3, 1e-6), terms])

    def _unrest(self) -> np.ndarray:
        """How far from rest the plant may be at each point. The baseline makes no moves."""
        moved, unsteady = np.array([(v.moved, v.unsteady) for v in self._visits]).T
        actual = np.maximum(moved / (moved.max() or 1.0), _UNSTEADY * unsteady)
        baseline = np.where(moved == 0, actual, 0.0)  # until the first move, they are one plant
        return np.concatenate([actual, baseline, np.zeros(len(self._past))])

    def _by_worth(self) -> np.ndarray:
        """Order the points with readings: first those near the baseline, then all over the run."""
        count = len(self._visits)
        rest = np.random.default_rng(0).permutation(np.arange(min(FIRST, count), count))
        off = [i for i in rest if not self._visits[i].on][:FIRST]
        past = range(2 * count, 2 * count + len(self._past))
        return np.array(list(dict.fromkeys([*range(min(FIRST, count)), *off, *past, *rest])))

    def _remark_on_limits(self) -> None:
        """A gain means less if one side earns it beyond a limit."""
        beyond: Counter[str] = Counter()
        for point, duration in zip(self._baseline, self._durations, strict=True):
            for name in point.account.violated:
                beyond[name] += duration / self._durations.sum()
        if often := [f"'{k}' ({share:.0%})" for k, share in beyond.most_common() if share >= 0.05]:
            self.remarks.append(
                "By the model, the baseline would have broken these limits for a share of the "
                f"time, and is not charged for it: {listed(often)}."
            )

    def on_off(self, confidence: float) -> OnOff | None:
        """Compare the periods with the loop on and off, if there were at least two of each.

        Each period is one observation. The model only takes out what prices and loads explain.
        """
        leads: dict[tuple[bool, int], list[float]] = {}
        for i, visit in enumerate(self._visits):
            measured = corrected(self._actual[i].account, self._seen[i])
            lead = self._sign * (measured - self._baseline[i].account.objective)
            leads.setdefault((visit.on, visit.period), []).append(lead)
        on, off = ([np.mean(x) for key, x in leads.items() if key[0] == k] for k in (True, False))
        if min(len(on), len(off)) < 2:
            return None
        # Welch's interval, which lets the two kinds of period scatter differently.
        parts = np.array([np.var(x, ddof=1) / len(x) for x in (on, off)]) + 1e-100
        freedom = parts.sum() ** 2 / (parts**2 @ [1 / (len(x) - 1) for x in (on, off)])
        margin = float(stats.t.ppf((1 + confidence) / 2, freedom) * math.sqrt(parts.sum()))
        rate = float(np.mean(on) - np.mean(off))
        return OnOff(rate, (rate - margin, rate + margin), (len(on), len(off)))
