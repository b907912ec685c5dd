"""Keep the corrections of a piecewise function continuous (Serralunga et al., 2014, eq. 20)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr.compare import compare_expressions

from pyomo_rto.process import Process
from pyomo_rto.process.conditions import solved_for
from pyomo_rto.process.expressions import rewrite, variables
from pyomo_rto.process.limits import sides_of
from pyomo_rto.process.modes import Term
from pyomo_rto.process.tags import present_value

_JUMP = 0.02  # of a function's value: a smaller step at a breakpoint is the round-off of a fit


class Chain(NamedTuple):
    """The pieces of an output that lie end to end along ``argument``, from the lowest up.

    ``keys`` names their corrections. ``breakpoints`` are numbers or Params of ``process.model``.
    """

    name: str
    keys: list[str]
    argument: Any
    breakpoints: list[Any]


def chains_of(process: Process, output: str, keys: Mapping[str, str]) -> list[Chain]:
    """Return an output's continuous piecewise functions, given the key of each of its terms."""
    chains = []
    for terms in process.modes.disjunctions.values():
        spans = [(term, _interval(process, term)) for term in terms if term.name in keys]
        pieces = [(term, *span) for term, span in spans if span is not None]
        pieces.sort(key=lambda piece: -math.inf if piece[2] is None else value(piece[2]))
        runs = [pieces[:1]]
        for below, above in pairwise(pieces):
            (term, argument, _, end), (other, same, start, _) = below, above
            meet = end is not None and start is not None and value(end) == value(start)
            if not (
                meet and compare_expressions(argument, same) and _joins(term, other, argument, end)
            ):
                runs.append([])
            runs[-1].append(above)
        for run in (run for run in runs if len(run) > 1):
            label = output if len(run) == len(keys) else f"{output} from {run[0][0].name}"
            ends = [piece[3] for piece in run[:-1]]
            chains.append(Chain(label, [keys[piece[0].name] for piece in run], run[0][1], ends))
    return chains


def _interval(process: Process, term: Term) -> tuple[Any, Any, Any] | None:
    """Return a term's argument and its ends, if its conditions only bound one quantity."""
    sides = [side for row in process.by_mode.conditions[term.name] for side in sides_of(row)]
    if not sides or not all(compare_expressions(s.body, sides[0].body) for s in sides):
        return None
    lower, upper = ([s.bound for s in sides if s.sign == sign] for sign in (-1, 1))
    return sides[0].body, max(lower, key=value, default=None), min(upper, key=value, default=None)


def _joins(below: Term, above: Term, argument: Any, breakpoint: Any) -> bool:
    """Whether two terms' equations agree where they meet, as far as that can be told."""
    used = [var for var in variables(argument) if not var.fixed] or variables(argument)
    place = solved_for(argument - breakpoint, used[0]) if used else {}
    heights: list[dict[int, float]] = [{}, {}]
    for term, found in zip((below, above), heights, strict=True):
        for row in (row for row in term.rows if row.equality):
            residual = rewrite(row.body - row.upper, lambda node: place.get(id(node)), {})
            for var in variables(row.expr)[:1]:
                for key, formula in solved_for(residual, var).items():
                    found[key] = present_value(formula) or 0.0
    return all(
        math.isclose(heights[0][key], heights[1][key], rel_tol=_JUMP, abs_tol=1e-9)
        for key in heights[0].keys() & heights[1].keys()
    )


def join_up(
    bias: float, slopes: np.ndarray, active: int, direction: np.ndarray, offsets: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return corrections, about the present point, that agree all along each breakpoint.

    The active piece keeps its ``bias`` and its row of ``slopes``. Each other piece keeps its own
    slope across the breakpoints, and takes its neighbour's along them.

    Parameters
    ----------
    bias, slopes, active
        The active piece's bias, each piece's slopes in the inputs, and the active one's place.
    direction
        The slopes of the pieces' argument in the inputs.
    offsets
        Each breakpoint less the argument's present value.

    Examples
    --------
    >>> join_up(0.4, np.array([[0.5], [-1.0], [2.0]]), 1, np.ones(1), [-1.0, 2.0])[0].round(6)
    array([ 1.9,  0.4, -5.6])
    """
    biases, joined = np.full(len(slopes), bias), np.array(slopes, dtype=float)
    length = direction @ direction or 1.0
    for piece in (*range(active - 1, -1, -1), *range(active + 1, len(slopes))):
        neighbour = piece + (1 if piece < active else -1)
        kink = (slopes[piece] - joined[neighbour]) @ direction / length
        joined[piece] = joined[neighbour] + kink * direction
        biases[piece] = biases[neighbour] - kink * offsets[min(piece, neighbour)]
    return biases, joined
