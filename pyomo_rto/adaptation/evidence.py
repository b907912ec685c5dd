"""What the past operating points show of the parameters, and of the model's structure."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_rto.adaptation.mismatch import Layout, Regression, Surface
from pyomo_rto.adaptation.points import OperatingPoints
from pyomo_rto.adaptation.pooling import pooled, scatter_of
from pyomo_rto.process import Process

_MISMATCH = 0.3  # the expected error of a wrong model's slopes, as a share of those slopes
_WRONG = 1.5  # the log odds at which the model's structure counts as wrong
_STEPPED = 5.0  # and at which the plant counts as having stepped
_FARTHEST = 4.0  # inputs' ranges: the most that a disturbance counts for when it doubles
_UNDECIDED = 4  # the latest points, before each of which a step is looked for


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The residuals near the present point. Each array has a row for each output that is fitted.

    Attributes
    ----------
    wrong
        Whether the points show that the model's structure is wrong.
    stepped
        Whether the plant seems to have stepped since the last point.
    bias, variance
        The residual here, NaN if the output was never read, and that estimate's variance.
    slope
        Its change across each input's range.
    noise, surfaces
        The standard deviation of a reading, and the fit in that unit.
    """

    wrong: bool
    stepped: bool
    bias: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    noise: np.ndarray
    surfaces: list[Surface | None]

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """The Hessian of a weighted sum of the residuals, in the scaled inputs."""
        n = self.slope.shape[1]
        total = np.zeros((n, n))
        for weight, surface in zip(weights * self.noise, self.surfaces, strict=True):
            if weight and surface is not None:
                total += weight * surface.hessian(n)
        return total


class Evidence:
    """The points in the present mode, of which the last is the present one."""

    def __init__(self, memory: OperatingPoints, process: Process, mode: Mapping[str, str]) -> None:
        self._memory, self._process = memory, process
        self._points, self._models = memory.in_mode(mode)
        self._estimates = memory.table(self._points, memory.parameters)
        self._variances = np.array([point["variance"] for point in self._points])

    def estimates(
        self, priors: Mapping[str, tuple[float, float]], fixed: Collection[str]
    ) -> tuple[dict[str, float], int, float]:
        """Fit the parameters, but for the ``fixed`` ones, to as many of the last points as agree.

        Return the estimates, the number of points, and their scatter as by ``scatter_of``.
        """
        names, latest = self._memory.parameters, self._estimates[-1]
        free = [j for j, name in enumerate(names) if name not in fixed]
        found = dict(zip(names, latest.tolist(), strict=True))
        steps = [i for i, point in enumerate(self._points) if point["step"]]
        rows = np.arange(len(self._points) - 1, max(steps, default=0) - 1, -1)
        models, variances = [self._models[i] for i in rows], self._variances[rows]
        weights = 1 / (np.array([model.noise for model in models]) * variances[:, None] ** 0.5)
        shifts = latest - self._estimates[rows]
        moved = [
            m.residuals - m.parameters @ shift for m, shift in zip(models, shifts, strict=True)
        ]
        residuals = weights * moved
        scatter = scatter_of(residuals)
        if not free:
            return found, len(rows), scatter
        read = ~np.isnan(residuals)
        scales = np.array([self._process.scale(names[j]) for j in free])
        slopes = [
            weight[:, None] * model.parameters[:, free] * scales
            for weight, model in zip(weights * read, models, strict=True)
        ]
        centers, stds = np.transpose([priors.get(names[j], (0.0, np.inf)) for j in free])
        prior = (scales / stds) ** 2
        pull = prior * (centers - latest[free]) / scales
        change, count = pooled(np.where(read, residuals, 0.0), slopes, prior, pull, scatter)
        for j, step in zip(free, (change * scales).tolist(), strict=True):
            found[names[j]] += step
        return found, count, scatter

    def mismatch(
        self, rows: list[int], estimates: Mapping[str, float], wrong: bool, least: float
    ) -> Mismatch:
        """Fit what remains of the residuals of the outputs ``rows``, at these estimates.

        ``wrong`` is the last verdict, which stands until the odds are as high against it.
        The true noise is at least ``least`` times the stated one.
        """
        n, noise = len(self._process.inputs), self._models[-1].noise[rows]
        layout, reach = self._layout(rows)
        forms = self._residuals(rows, np.array([estimates[k] for k in self._memory.parameters]))
        expected = np.maximum(_MISMATCH * reach / noise, 3.0) / np.sqrt(n)
        fits = _Fits(layout, forms / noise, expected, least)
        # A change between the first two points is put down to the model. If they are far apart in
        # time, the plant may have stepped instead, and it takes a third point to tell.
        late = layout.ages.size > 1 and layout.ages[0] - layout.ages[1] > _UNDECIDED
        step = fits.step(1 if late else 2)
        if step is not None:
            eras = layout.eras + (np.arange(layout.eras.size) < step)
            fits = _Fits(replace(layout, eras=eras), forms / noise, expected, least)
            if step == len(self._points) - _UNDECIDED:  # it has stood the test of the next points
                self._memory.mark_step(self._points[step])
        if not late or layout.ages.size > 2:
            wrong = bool(rows) and fits.odds_of_wrong() > (-_WRONG if wrong else _WRONG)
        surfaces = fits.surfaces(wrong)
        bias, variance = np.full((2, len(rows)), np.nan)
        slope = np.zeros((len(rows), n))
        for i, surface in enumerate(surfaces):
            if surface is not None:
                bias[i], variance[i], slope[i] = surface.level, surface.variance, surface.slopes(n)
        stepped = step == len(self._points) - 1
        slope *= noise[:, None]
        return Mismatch(wrong, stepped, bias * noise, variance * noise**2, slope, noise, surfaces)

    def _layout(self, rows: list[int]) -> tuple[Layout, np.ndarray]:
        """Return where the points lie, and how far the inputs' ranges move each output."""
        process, names, n = self._process, self._memory.conditions, len(self._process.inputs)
        scales = np.array([process.scale(name) for name in names])
        slopes = np.max([abs(model.conditions[rows]) for model in self._models], axis=0) * scales
        reach = np.linalg.norm(slopes[:, :n], axis=1)
        # A disturbance counts by how far it moves the outputs, against the inputs.
        shares = slopes[:, n:] / np.maximum(reach, 10 * self._models[-1].noise[rows])[:, None]
        factors = (
            np.append(np.ones(n), np.minimum(shares.max(axis=0, initial=0.0), _FARTHEST)) / scales
        )

        # The noise of a reconciled value is in the residuals too, and would pass for a slope. So
        # an input counts at its setpoint, and a disturbance only if it has varied by much more.
        places = self._memory.table(self._points, names)
        places[:, :n] = [[point["inputs"][u] for u in process.inputs] for point in self._points]
        factors[n:] *= places[:, n:].std(axis=0) >= 3 * self._memory.stds(places[-1])[n:]

        # A model is made for the middle of its inputs' ranges, or else for where the plant began.
        origin = places[0].copy()
        for j, tag in enumerate(process.inputs.values()):
            low, high = tag.own_limits()
            if high - low <= 1.001 * scales[j]:
                origin[j] = (low + high) / 2
        places = (places - origin) * factors
        cycles = np.array([point["cycle"] for point in self._points], float)
        eras = np.cumsum([point["step"] for point in self._points])
        ages = cycles[-1] - cycles
        return Layout(places, places[-1], ages, eras[-1] - eras, self._variances, n), reach

    def _residuals(self, rows: list[int], estimates: np.ndarray) -> np.ndarray:
        """Return the points' residuals at the present estimates, in two forms.

        Each point has estimates of its own. If the plant's parameters are constant, the model's
        slopes at that point carry its residuals over to the present ones. If they have changed,
        the slopes at the present point do: a right model then leaves a function of time alone.
        """
        own = np.array([model.residuals[rows] for model in self._models])
        # An output that is no longer read has no say on what the parameters have done since.
        last = len(own) - 1 - np.argmax(~np.isnan(own[::-1]), axis=0)
        about = np.where((last == len(own) - 1)[:, None], estimates, self._estimates[last])
        slopes = np.array([model.parameters[rows] for model in self._models])
        there = np.einsum("iyp,ip->iy", slopes, self._estimates) - (slopes * about).sum(axis=2)
        here = self._estimates @ slopes[-1].T - (slopes[-1] * about).sum(axis=1)
        return np.array([own + there, own + here])


class _Fits:
    """The regressions of both forms of every output's residuals, grouped by the points read.

    A group's columns are its outputs in the first form, and then in the second.
    """

    def __init__(
        self, layout: Layout, forms: np.ndarray, expected: np.ndarray, least: float
    ) -> None:
        self._count, self._size = forms.shape[1:]
        read = ~np.isnan(forms[0])
        groups: dict[bytes, list[int]] = {}
        for column in np.flatnonzero(read.any(axis=0)).tolist():
            groups.setdefault(read[:, column].tobytes(), []).append(column)
        self._groups = []
        for columns in groups.values():
            rows = np.flatnonzero(read[:, columns[0]])
            both = np.hstack(list(forms[:, rows][:, :, columns]))
            fit = Regression(layout.only(rows), both, np.tile(expected[columns], 2), least)
            self._groups.append((rows, columns, fit))

    def odds_of_wrong(self) -> float:
        """The log odds that the structure is wrong."""
        odds = 0.0
        for _, _, fit in self._groups:
            right, wrong = _either_form(fit.evidence)
            odds += float(_together(wrong - right))
        return odds

    def step(self, first: int) -> int | None:
        """Return the recent point, from ``first`` on, before which the plant plainly stepped."""
        starts = np.arange(max(self._count - _UNDECIDED, first), self._count)
        odds = np.zeros(starts.size)
        for rows, _, fit in self._groups:
            places = np.searchsorted(rows, starts)
            if (inside := (places > 0) & (places < rows.size)).any():
                stepped = _either_form(fit.evidence_of_steps(places[inside]))
                odds[inside] += _together(stepped - _either_form(np.logaddexp(*fit.evidence)))
        return int(starts[odds.argmax()]) if odds.max(initial=0.0) > _STEPPED else None

    def surfaces(self, wrong: bool) -> list[Surface | None]:
        """Return each output's fit in its more probable form, or None if it was never read."""
        found: list[Surface | None] = [None] * self._size
        for _, columns, fit in self._groups:
            first, second = fit.evidence[int(wrong)].reshape(2, -1)
            for i, column in enumerate(columns):
                found[column] = fit.surface(i + len(columns) * (second[i] > first[i]), wrong)
        return found


def _either_form(evidence: np.ndarray) -> np.ndarray:
    return np.asarray(np.logaddexp(*np.split(evidence, 2, axis=-1)))


def _together(odds: np.ndarray) -> np.ndarray:
    """Add up the outputs' log odds, on the last axis, for a cause that reaches some of them.

    It reaches each with a chance of one half or, among many, of one in their number.
    """
    totals = [
        np.logaddexp(np.log1p(-chance), np.log(chance) + odds).sum(axis=-1)
        for chance in (0.5, 1 / (odds.shape[-1] + 1))
    ]
    return np.asarray(np.logaddexp(*totals) - np.log(2))
