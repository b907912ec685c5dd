"""Reduce the programme of one mode, and give the multipliers back to the model's own rows.

A unit that is off has ``flow == 0`` beside ``flow >= 0`` and a balance that says the same again.
Such rows leave Ipopt no interior and Newton's method a singular matrix, so they become bounds.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_rto.solvers.gdp.hull import TOLERANCE
from pyomo_rto.solvers.gdp.programme import Numbers, Programme
from pyomo_rto.solvers.nlp import PrimalDual

_ROUNDS = 12


class Reduced:
    """The NLP of the mode in which the integer columns have the values ``integers``.

    The rows at the places ``kept`` stay as they are, whether or not they can hold.

    Attributes
    ----------
    conflict : component or None
        What cannot hold in this mode, if that is plain. The rest is then not set.
    p, lower, upper : numpy.ndarray
        The arguments of the programme's NLP.
    linear, smooth : bool
        Whether no atom is left, and whether none with a corner is.
    """

    def __init__(
        self, programme: Programme, numbers: Numbers, integers: np.ndarray, kept: Any = slice(0)
    ) -> None:
        self.programme, self.numbers, self.integers = programme, numbers, integers
        p, n, m = programme, programme.n, programme.layout.nlp.m
        terms = p.live(integers)
        self.live = terms[p.row_term]
        self._pending = self.live & ((numbers.row_lower > -np.inf) | (numbers.row_upper < np.inf))
        self._low = np.concatenate([numbers.lower[:n], integers])
        self._high = np.concatenate([numbers.upper[:n], integers])
        self._counted = numbers.entries != 0
        self._steps: list[tuple[np.ndarray, ...]] = []
        stated, self._pending[kept] = self._pending[kept].copy(), False
        self.conflict = self._reduce()
        self._pending[kept] = stated
        if self.conflict is not None:
            return
        pending = self._pending.copy()
        pending[-1] = True
        used = np.zeros(self._free.size, dtype=bool)
        used[p.columns[self._counted & pending[p.rows]]] = True
        moving = used[p.size :] & self._free[p.size :]
        self.linear, self.smooth = not moving.any(), not p.atoms.kinked[moving].any()
        used[p.arguments[moving[p.atoms.owner]]] = True
        # A variable that only the other terms use stays where it is.
        self.idle = ~used[:n] & self._free[:n]
        low, high = self._low[:n], self._high[:n]
        rest = np.minimum(np.maximum(np.nan_to_num(numbers.start[:n]), low), high)
        self.lower = np.concatenate(
            [np.where(self.idle, rest, low), np.where(pending, numbers.row_lower, -np.inf)[:m]]
        )
        self.upper = np.concatenate(
            [np.where(self.idle, rest, high), np.where(pending, numbers.row_upper, np.inf)[:m]]
        )
        # An atom that is pinned where its slope is infinite is held at its value.
        wanted = np.bincount(p.columns, self._counted & self.live[p.rows], used.size)[p.size :] > 0
        on = wanted & (self._free[p.size :] | self._finite_slopes)
        leaves = numbers.leaves.copy()
        leaves[p.column_leaves[n:]] = integers
        held = np.where(wanted & ~on, self._values, 0.0)
        leaves[p.switch_leaves] = np.concatenate([on[p.switched], held[p.switched]])
        self.p = leaves[p.layout.given]

    def _reduce(self) -> Any:
        p, numbers, low, high = self.programme, self.numbers, self._low, self._high
        atoms, count = p.atoms, p.row_term.size
        for left in range(_ROUNDS, -1, -1):
            crossed = ~(low - high <= TOLERANCE * np.maximum(1.0, np.minimum(abs(low), abs(high))))
            if crossed.any():
                return self._cause(int(np.argmax(crossed)))
            if (close := low > high).any():
                low[close] = high[close] = np.clip(low, numbers.lower, numbers.upper)[close]
            free = low < high
            at = np.where(free, 0.0, low)
            self._values, slopes = atoms.evaluate(at[p.arguments])
            self._finite_slopes = np.isfinite(atoms.total(slopes))
            self._free = free = np.concatenate([free, atoms.total(free[p.arguments]) > 0])
            counted = self._counted & self._pending[p.rows]
            open_ended = counted & free[p.columns]
            known = numbers.entries * np.concatenate([at, self._values])[p.columns]
            known[open_ended | ~counted] = 0.0
            body = numbers.constants + np.bincount(p.rows, known, count)
            floor = np.where(numbers.row_lower > -np.inf, numbers.row_lower - body, -np.inf)
            ceiling = np.where(numbers.row_upper < np.inf, numbers.row_upper - body, np.inf)
            unknowns = np.bincount(p.rows, open_ended, count)
            slack = TOLERANCE * np.maximum(1.0, np.bincount(p.rows, abs(known), count))
            settled = self._pending & (unknowns == 0)
            broken = settled & ~((floor <= slack) & (ceiling >= -slack))
            broken |= self._pending & ~(floor <= ceiling)
            if broken.any():
                return p.statements[int(np.argmax(broken))].component
            self._pending &= ~settled
            nonlinear = np.bincount(p.rows, open_ended & (p.columns >= p.size), count) > 0
            linear = np.flatnonzero(open_ended & ~nonlinear[p.rows])
            single = unknowns[p.rows[linear]] == 1
            if not left:
                break
            if single.any():
                self._to_bounds(linear[single], floor, ceiling)
            elif not self._force(linear, floor, ceiling):
                break
        return None

    def _cause(self, column: int) -> Any:
        """The last row that bounded a variable, or else the variable."""
        p = self.programme
        for entries, *_ in reversed(self._steps):
            for row in p.rows[entries[p.columns[entries] == column]]:
                return p.statements[row].component
        return p.variables[column]

    def _to_bounds(self, entries: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> None:
        """Make a bound of each row that has one free variable."""
        p, values = self.programme, self.numbers.entries[entries]
        rows, columns = p.rows[entries], p.columns[entries]
        ends = floor[rows] / values, ceiling[rows] / values
        least, most = np.minimum(*ends), np.maximum(*ends)
        np.maximum.at(self._low, columns, least)
        np.minimum.at(self._high, columns, most)
        self._pending[rows] = False
        self._steps.append((entries, least, most))

    def _force(self, entries: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> bool:
        """Fix the variables of each row that holds only with all of them on a bound."""
        p, values = self.programme, self.numbers.entries[entries]
        rows, columns = p.rows[entries], p.columns[entries]
        for side, limit in ((1, ceiling), (-1, floor)):
            at = np.where(side * values > 0, self._low[columns], self._high[columns])
            room = limit - np.bincount(rows, values * at, limit.size)
            forced = (abs(room) <= 1e-12)[rows]
            if forced.any():
                np.maximum.at(self._low, columns[forced], at[forced])
                np.minimum.at(self._high, columns[forced], at[forced])
                self._pending[rows[forced]] = False
                self._steps.append((entries[forced], np.array(side)))
                return True
        return False

    def violation(self, x: np.ndarray) -> tuple[float, float]:
        """Return the largest share by which ``x`` breaks a row, and the objective there."""
        misses, cost = self.programme.misses(self.numbers, np.concatenate([x, self.integers]))
        return float(misses[self._pending].max(initial=0.0)), cost

    def stated_bounds(self, point: PrimalDual) -> tuple[np.ndarray, np.ndarray]:
        """The bounds in this mode as the model states them, with the idle variables fixed."""
        numbers, n, m = self.numbers, self.programme.n, self.programme.layout.nlp.m
        x, live = point.values[:n], self.live[:m]
        return (
            np.r_[
                np.where(self.idle, x, numbers.lower[:n]),
                np.where(live, numbers.row_lower[:m], -np.inf),
            ],
            np.r_[
                np.where(self.idle, x, numbers.upper[:n]),
                np.where(live, numbers.row_upper[:m], np.inf),
            ],
        )

    def restore(self, point: PrimalDual) -> PrimalDual:
        """Return ``point`` with its active set and multipliers on the rows that became bounds."""
        p, numbers, nlp = self.programme, self.numbers, self.programme.layout.nlp
        n, x = nlp.n, point.values[: nlp.n]
        nlp.move_to(point, self.p)
        nlp.residuals.run()
        nlp.derivatives.run()
        sides, multipliers = point.sides.copy(), point.multipliers.copy()
        pull = multipliers[:n]
        pull[:] = np.where(sides[:n], np.nan_to_num(-nlp.residuals.results[0][:n]), 0.0)
        pinned = (self.lower == self.upper)[:n]
        sides[:n][pinned] = np.where(
            pull != 0, np.sign(pull), np.where(x < numbers.upper[:n], -1, 1)
        )[pinned]
        order = np.argsort(nlp.jacobian_rows, kind="stable")
        starts = np.searchsorted(nlp.jacobian_rows[order], np.arange(nlp.m + 1)).tolist()
        across, slopes = nlp.jacobian_columns[order], nlp.derivatives.results[1][order]
        equal = numbers.row_lower == numbers.row_upper

        def hand_over(row: int, column: int, price: float) -> None:
            own = slice(starts[row], starts[row + 1])
            pull[across[own]] -= price * slopes[own]
            pull[column], sides[column], multipliers[n + row] = 0.0, 0, price
            sides[n + row] = 1 if equal[row] or price > 0 else -1

        for entries, *rest in reversed(self._steps):
            rows, columns, values = p.rows[entries], p.columns[entries], numbers.entries[entries]
            if len(rest) == 1:
                for row in np.unique(rows).tolist():
                    prices = pull[columns[rows == row]] / values[rows == row]
                    best = int(np.argmax(rest[0] * prices))
                    if equal[row] or rest[0] * prices[best] > 0:
                        hand_over(row, int(columns[rows == row][best]), prices[best])
                continue
            binds = [abs(end - x[columns]) <= 1e-7 * (1 + abs(x[columns])) for end in rest]
            chosen = np.flatnonzero(binds[0] | binds[1])
            for i in chosen[np.argsort(~equal[rows[chosen]], kind="stable")].tolist():
                row, column = int(rows[i]), int(columns[i])
                pressed = pull[column] != 0 and binds[int(pull[column] > 0)][i]
                if sides[column] and (equal[row] or pressed):
                    hand_over(row, column, pull[column] / values[i])
        lower, upper = self.stated_bounds(point)
        sides[:n][(pull != 0) & pinned] = np.sign(pull)[(pull != 0) & pinned]
        sides[:n][np.isinf(np.where(sides[:n] > 0, upper[:n], lower[:n]))] = 0
        multipliers[n:][~self.live[: nlp.m]] = 0.0
        return PrimalDual(point.values, multipliers, sides, point.objective)
