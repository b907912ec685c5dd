"""Draw the confidence region of a constrained optimum.

On one active set the optimum is an affine function of the parameters' error, so that piece of the
region is convex. Sampling finds the active sets, and each piece is outlined by its extreme points.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pyomo_rto import plotting
from pyomo_rto.analysis.least_squares import shortest
from pyomo_rto.errors import DataError, suggestion

_SAMPLES = 1500
_PIECES = 40
_CORNERS = 72


def draw(
    optimum: Any,
    lower: Any,
    upper: Any,
    level: float,
    radius: float,
    inputs: Sequence[Any] | None,
    axes: Any,
    label: str | None,
) -> Any:
    """Do the work of ``UncertainOptimum.plot``."""
    from matplotlib import colors, pyplot

    pair = _positions(optimum.names, inputs)
    peak = optimum.project(lower, upper)[pair]
    if axes is None:
        axes = pyplot.subplots(figsize=(6.0, 4.5), layout="constrained")[1]
    (mark,) = axes.plot(*peak, "x", label=plotting.text(label or f"{100 * level:g}% region"))
    shade = colors.to_rgba(mark.get_color(), 0.2)
    for outline in _outlines(optimum, lower, upper, radius, pair):
        axes.fill(*outline.T, facecolor=shade, edgecolor=mark.get_color(), linewidth=1.2)
    for set_label, i in zip((axes.set_xlabel, axes.set_ylabel), pair, strict=True):
        name = optimum.names[i]
        set_label(plotting.text(name if isinstance(name, str) else f"input {name}"))
    axes.ticklabel_format(useOffset=False)
    axes.legend(frameon=False)
    return axes


def _positions(names: list[Any], inputs: Sequence[Any] | None) -> list[int]:
    if len(names) < 2:
        raise DataError("A plot needs two inputs, and this optimum has one.")
    pair = []
    for given in (0, 1) if inputs is None else [inputs] if isinstance(inputs, str) else inputs:
        if given not in names and given not in range(len(names)):
            raise DataError(
                f"inputs has the unknown {given!r}. {suggestion(given, map(str, names))}"
            )
        pair.append(names.index(given) if given in names else int(given))
    if len(pair) != 2 or pair[0] == pair[1]:
        raise DataError(f"inputs must be two different inputs, not {inputs!r}.")
    return pair


def _outlines(
    optimum: Any, lower: Any, upper: Any, radius: float, pair: list[int]
) -> Iterator[np.ndarray]:
    rows, room, moving = optimum.inequalities(lower, upper)
    spread, factor = radius * optimum.spread, np.linalg.cholesky(optimum.compliance)
    if not spread.size:
        return
    # With x = center + spread z + factor y, the optimum has the shortest y that is feasible.
    normals = rows @ factor
    slack = np.column_stack([radius * moving - rows @ spread, room - rows @ optimum.center])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    lengths[lengths == 0] = 1.0
    normals, slack = normals / lengths, slack / lengths  # so that all have the units of y
    for active in _active_sets(normals, slack):
        inverse = np.linalg.pinv(normals[active])
        y = inverse @ slack[active]
        conditions = np.vstack([(slack - normals @ y)[~active], -inverse.T @ y])
        x = (np.column_stack([spread, optimum.center]) + factor @ y)[pair]
        allowed = conditions[:, -1] + 1e-9 * abs(conditions).max(initial=0.0)
        points = [_furthest(d, -conditions[:, :-1], allowed) for d in _directions(x[:, :-1])]
        if found := [z for z in points if z is not None]:
            yield np.array(found) @ x[:, :-1].T + x[:, -1]


def _active_sets(normals: np.ndarray, slack: np.ndarray) -> list[np.ndarray]:
    """The commonest active sets in the unit ball, from a fixed sample that favours its surface."""
    generator = np.random.default_rng(0)
    draws = generator.standard_normal((_SAMPLES, slack.shape[1] - 1))
    lengths = np.minimum(generator.uniform(0, 2, _SAMPLES), 1.0)
    draws *= (lengths / np.linalg.norm(draws, axis=1))[:, None]
    aimed = -slack[:, :-1] / np.linalg.norm(slack[:, :-1], axis=1, keepdims=True).clip(1e-300)
    counts: dict[tuple[bool, ...], int] = {}
    for z in np.vstack([draws, aimed]):
        if (found := shortest(normals, slack[:, :-1] @ z + slack[:, -1])) is not None:
            key = tuple(found[1].tolist())
            counts[key] = counts.get(key, 0) + 1
    return [np.array(key, bool) for key in sorted(counts, key=lambda k: -counts[k])[:_PIECES]]


def _directions(image: np.ndarray) -> np.ndarray:
    """Unit errors that go once round the ellipse onto which ``image`` maps the unit ball."""
    scaled = image / np.linalg.norm(image, axis=1, keepdims=True).clip(1e-300)
    _, singular, basis = np.linalg.svd(scaled, full_matrices=False)
    if len(singular) < 2 or singular[1] <= 1e-8 * singular[0]:
        return np.array([basis[0], -basis[0]])
    angles = np.linspace(0, 2 * math.pi, _CORNERS, endpoint=False)
    return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) @ basis)


def _furthest(direction: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray | None:
    """The point of the unit ball, with ``rows @ z <= room``, that goes furthest in a direction."""
    if (rows @ direction <= room).all():
        return direction

    def projected(length: float) -> np.ndarray:
        found = shortest(rows, room - length * (rows @ direction))
        return np.full(direction.size, 2.0) if found is None else length * direction + found[0]

    def beyond(length: float) -> float:
        return float(np.linalg.norm(projected(length))) - 1.0

    far = 1e3
    if beyond(0.0) > 0:
        return None
    return projected(far if beyond(far) <= 0 else brentq(beyond, 0.0, far, rtol=1e-6))
