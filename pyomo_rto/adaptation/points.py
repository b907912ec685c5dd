"""The operating points that a plant has visited, as evidence on its model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.adaptation.corrections import Residuals
from pyomo_rto.errors import SolveError

PastPoint = dict[str, Any]
"""One operating point, as plain data that is replaced and never edited.

``cycle`` is when it was, which need not be a whole number, and ``mode`` its terms. ``inputs`` are
as they were read back. ``values`` holds the inputs, the disturbances and the parameters as they
were then estimated. ``residuals`` has, for each tag that was read, the reading less the model at
those values, and ``readings`` those that a tag's noise or equation needs. ``variance`` is 1 at a
steady state. ``step`` is true if the plant stepped just before. ``about``, if it is there, holds
the nearby values at which the model's slopes were taken.
"""

_RECENT = 12  # the latest points, which are always kept
# Conditions and estimates that change by less than these shares leave the slopes as they were.
_NEARBY, _SIMILAR = 0.02, 0.1
_EXPIRY = 2000  # cycles
_NUMBERS = 2e7  # the most derivatives to keep in memory


class Sensitivities(NamedTuple):
    """The model at one point, with a row for each output.

    Attributes
    ----------
    residuals, noise
        The reading less the model, NaN without a reading, and its standard deviation.
    parameters, conditions
        How the model follows the parameters, and the inputs and then the disturbances.
    """

    residuals: np.ndarray
    noise: np.ndarray
    parameters: np.ndarray
    conditions: np.ndarray


class OperatingPoints:
    """A list of past operating points, the oldest first.

    When it is full, the point that lies nearest to a later one goes. So a long rest does not
    push out the moves that showed the plant's slopes.

    Attributes
    ----------
    points : list of PastPoint
    parameters, conditions : list
        The tags behind the columns of ``Sensitivities``.
    """

    def __init__(self) -> None:
        self.points: list[PastPoint] = []
        self._known: dict[int, tuple[PastPoint, Sensitivities]] = {}

    def setup(self, residuals: Residuals) -> None:
        """Take the model that the points are compared with."""
        self._residuals, self._known = residuals, {}
        process, self.outputs = residuals.process, residuals.outputs
        self.parameters = list(process.parameters)
        others = [k for k in process.given if process.tags[k].role not in ("input", "parameter")]
        self.conditions = [*process.inputs, *others]
        # Three points for each input show a slope and a bend. The cost grows with their cube.
        affordable = _NUMBERS / (len(self.outputs) * len(process.given))
        self._room = int(max(min(max(36, 3 * len(process.inputs)), 90, affordable), _RECENT + 4))
        columns = {name: j for j, name in enumerate(self.conditions)}
        owners = process.owner.items()
        self._sensors = [(columns[k], process.tags[name]) for name, k in owners if k in columns]
        self._scales = np.array([process.scale(name) for name in self.conditions])

    def add(
        self,
        cycle: float,
        values: Mapping[str, float],
        readings: Mapping[str, float],
        mode: Mapping[str, str],
        *,
        inputs: Mapping[str, float] | None = None,
        variance: float = 1.0,
        biases: np.ndarray | None = None,
    ) -> Sensitivities:
        """Take in a point, which may be back-dated, or raise ``SolveError``.

        Parameters that ``values`` lacks are those of the nearest point in time. ``biases`` are
        the corrections of the equations whose sensors have no reading.
        """
        process = self._residuals.process
        if self.points:
            nearest = min(self.points, key=lambda point: abs(point["cycle"] - cycle))
            values = {**nearest["values"], **values}
        values = {**process.nominal, **values}
        values = {name: float(values[name]) for name in (*self.conditions, *self.parameters)}
        found = self._linearised(values, readings, mode, biases)
        pairs = zip(self.outputs, found.residuals.tolist(), strict=True)
        point = {
            "cycle": cycle,
            "mode": dict(mode),
            "values": values,
            "inputs": {u: (inputs or values)[u] for u in process.inputs},
            "readings": {y: readings[y] for y in self._residuals.sized if y in readings},
            "residuals": {y: x for y, x in pairs if x == x},
            "variance": variance,
            "step": False,
        }
        self._insert(point, found)
        return found

    def beside_last(
        self,
        cycle: float,
        values: Mapping[str, float],
        residuals: np.ndarray,
        mode: Mapping[str, str],
    ) -> Sensitivities | None:
        """Return the last point's slopes with new residuals, if they serve for a new point.

        They do if that is the last cycle's, was read by the same tags, and had nearly these values.
        """
        last = self.points[-1] if self.points else None
        if last is None or last["mode"] != mode or last["cycle"] != cycle - 1:
            return None
        model, about = self._model_at(last), last.get("about") or last["values"]
        if model is None or (np.isnan(model.residuals) != np.isnan(residuals)).any():
            return None
        scale = self._residuals.process.scale
        for names, nearby in ((self.conditions, _NEARBY), (self.parameters, _SIMILAR)):
            if any(abs(values.get(k, about[k]) - about[k]) > nearby * scale(k) for k in names):
                return None
        return model._replace(residuals=residuals)

    def repeat_last(
        self,
        cycle: float,
        values: Mapping[str, float],
        inputs: Mapping[str, float],
        now: Sensitivities,
    ) -> None:
        """Take in a point with what ``beside_last`` returned."""
        last = self.points[-1]
        pairs = zip(self.outputs, now.residuals.tolist(), strict=True)
        point = last | {
            "cycle": cycle,
            "about": last.get("about") or last["values"],
            "values": {name: values.get(name, x) for name, x in last["values"].items()},
            "inputs": dict(inputs),
            "residuals": {y: x for y, x in pairs if x == x},
            "step": False,
        }
        self._insert(point, now)

    def _insert(self, point: PastPoint, found: Sensitivities) -> None:
        self._known[id(point)], cycle = (point, found), point["cycle"]
        points = [p for p in self.points if p["cycle"] > cycle - _EXPIRY]
        self.points = self._thinned(sorted([*points, point], key=lambda p: p["cycle"]))
        kept = set(map(id, (*points, point)))  # which includes those that an undo may bring back
        self._known = {key: pair for key, pair in self._known.items() if key in kept}

    def _linearised(
        self,
        values: Mapping[str, float],
        readings: Mapping[str, float],
        mode: Mapping[str, str],
        biases: np.ndarray | None = None,
    ) -> Sensitivities:
        biases = np.zeros(len(self.outputs)) if biases is None else np.nan_to_num(biases)
        with self._residuals.process.within(mode):
            residuals, noise = self._residuals.at(values, readings, biases)
            slopes = self._residuals.explained([*self.parameters, *self.conditions])
        slopes, count = np.nan_to_num(slopes, posinf=0.0, neginf=0.0), len(self.parameters)
        given = np.array([values[name] for name in self.conditions])
        noise = np.hypot(noise, np.linalg.norm(slopes[:, count:] * self.stds(given), axis=1))
        return Sensitivities(residuals, noise, slopes[:, :count], slopes[:, count:])

    def stds(self, conditions: np.ndarray) -> np.ndarray:
        """Return the noise of the sensor on each input and disturbance, or 0 if it has none."""
        tags, stds = self._residuals.process.tags, np.zeros(len(self.conditions))
        for j, sensor in self._sensors:
            owner = tags[self.conditions[j]]
            reading = sensor.from_model(owner.to_model(conditions[j]))
            stds[j] = sensor.noise(reading) * sensor.conversion.factor / owner.conversion.factor
        return stds

    def _thinned(self, points: list[PastPoint]) -> list[PastPoint]:
        if len(points) <= self._room:
            return points
        # A point that shares its slopes with an earlier one is all but the same place.
        old = len(points) - _RECENT
        repeats = (i for i in range(1, old) if "about" in points[i] and not points[i]["step"])
        if (i := next(repeats, None)) is not None:
            return [*points[:i], *points[i + 1 :]]
        places = self.table(points, self.conditions) / self._scales
        apart = abs(places[:old, None] - places).max(axis=2)
        apart[np.tril_indices(old, m=len(points))] = np.inf
        # Only a point in the same mode, with the same tags, can stand in for another.
        kinds = [hash((frozenset(p["mode"].items()), frozenset(p["residuals"]))) for p in points]
        apart += np.not_equal.outer(kinds[:old], kinds)
        i = int(apart.min(axis=1).argmin())
        heir = points[i + 1]
        if points[i]["step"]:
            heir = self._replaced(heir, step=True)
        return [*points[:i], heir, *points[i + 2 :]]

    def _replaced(self, point: PastPoint, **changes: Any) -> PastPoint:
        new = point | changes
        if id(point) in self._known and "residuals" not in changes:
            self._known[id(new)] = (new, self._known[id(point)][1])
        return new

    def mark_step(self, point: PastPoint) -> None:
        """Record that the plant stepped just before a point."""
        self.points = [self._replaced(p, step=True) if p is point else p for p in self.points]

    def forget(self, tag: str, count: int) -> None:
        """Take out the last readings of a tag."""
        points = list(self.points)
        holding = [i for i, point in enumerate(points) if tag in point["residuals"]]
        for i in holding[max(len(holding) - count, 0) :]:
            kept = {y: x for y, x in points[i]["residuals"].items() if y != tag}
            points[i] = self._replaced(points[i], residuals=kept)
        self.points = points

    def in_mode(self, mode: Mapping[str, str]) -> tuple[list[PastPoint], list[Sensitivities]]:
        """Return the points of one mode, and the model at each."""
        pairs = ((p, self._model_at(p)) for p in self.points if p["mode"] == mode)
        solved = [(point, model) for point, model in pairs if model is not None]
        return [point for point, _ in solved], [model for _, model in solved]

    def _model_at(self, point: PastPoint) -> Sensitivities | None:
        """Return the model at a point, or None if it cannot be solved there any longer."""
        if id(point) not in self._known:  # as after a restart
            residuals = np.array([point["residuals"].get(y, np.nan) for y in self.outputs])
            about = point.get("about") or point["values"]
            try:
                found = self._linearised(about, point["readings"], point["mode"], residuals)
            except SolveError:
                return None
            # The residuals stand as they were found: the model's prices may have changed.
            self._known[id(point)] = (point, found._replace(residuals=residuals))
        return self._known[id(point)][1]

    @staticmethod
    def table(points: list[PastPoint], names: list[str]) -> np.ndarray:
        """Return some of the points' values, a row for each point."""
        rows = [[point["values"][name] for name in names] for point in points]
        return np.array(rows).reshape(len(points), len(names))

    def get_state(self) -> list[PastPoint]:
        """Return the points."""
        return list(self.points)

    def set_state(self, state: Iterable[PastPoint]) -> None:
        """Take up what ``get_state`` returned."""
        self.points = list(state)
