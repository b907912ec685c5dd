"""Rule out a nonconvex mode without Ipopt, which is slow to give up on one that is infeasible."""

from __future__ import annotations

import math

import numpy as np

from pyomo_rto.solvers.gdp.relaxation import Relaxation

_ROUNDS = 4
_COLUMNS = 8  # each costs two linear programmes a round
_PROGRESS = 0.7  # go on while some interval shrinks to this share


def rules_out(relaxation: Relaxation, integers: np.ndarray, cutoff: float) -> bool:
    """Whether a mode is proved to have no solution below ``cutoff``.

    Within one mode the variables often have little room, and chords across just that room are
    close to their atoms. This leaves the relaxation restricted to the mode.
    """
    p, cuts, arguments = relaxation.programme, relaxation.cuts, relaxation.hull.arguments
    live, (low, high) = p.live(integers)[p.atom_term], cuts.box
    relaxation.restrict(integers, integers)
    with relaxation.supposing(relaxation.cheaper_than(cutoff)):
        for _ in range(_ROUNDS):
            relaxed = relaxation.solve()
            if relaxed.columns is None:
                return relaxed.value == math.inf
            chosen = live & cuts.sagging(relaxed.columns)
            columns = np.unique(arguments[chosen[p.atoms.owner]])
            if not 0 < columns.size <= _COLUMNS:
                return False
            relaxation.separate(relaxed.columns, 1e-6)
            ends = np.array([[-np.inf], [np.inf]]).repeat(relaxation.hull.size, axis=1)
            ends[:, columns] = relaxation.extent(columns)
            widths = high - low
            low, high = np.maximum(low, ends[0, arguments]), np.minimum(high, ends[1, arguments])
            for rows in cuts.chords(low, high, live):
                relaxation.add(rows)
            relaxation.add(cuts.tangents([low, (low + high) / 2, high], chosen))
            if not (high - low < _PROGRESS * widths).any():
                break
        return relaxation.solve().value == math.inf
