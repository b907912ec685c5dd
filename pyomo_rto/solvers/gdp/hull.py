"""The hull of the disjunctions, in which each term has its own copy of the variables it needs.

A term's rows and bounds are multiplied by its binary, and the copies add up to the original. That
takes no M. Without a bound a copy may be nonzero while its term is off, until branching fixes it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_rto.solvers.gdp.programme import Numbers, Programme

TOLERANCE = 1e-8
_DERIVATIONS = 30


class Rows(NamedTuple):
    """Rows ``sum(values * columns) + offset * y`` that have a ``sign``, or are zero for sign 0.

    ``y`` is the binary of the row's term. Only the rows marked ``keep`` count.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    term: np.ndarray
    offset: np.ndarray
    sign: np.ndarray
    keep: np.ndarray


def stack(parts: list[Rows]) -> Rows:
    """Put several sets of rows below one another."""
    starts = np.cumsum([0] + [part.term.size for part in parts])
    shifted = [(part.rows + start, *part[1:]) for part, start in zip(parts, starts, strict=False)]
    return Rows(*map(np.concatenate, zip(*shifted, strict=True)))


class Hull:
    """The columns and the linear rows of the relaxation. The programme's own columns come first.

    Attributes
    ----------
    term, origin : numpy.ndarray
        The term of each column, and the programme's column that it is a copy of.
    scaled, copies : numpy.ndarray
        The columns that lie in a term, and those of them that are not atoms.
    columns, arguments : numpy.ndarray
        The programme's arrays of these names, in terms of the copies.
    """

    def __init__(self, programme: Programme) -> None:
        self.programme = p = programme
        parents, choices = p.structure.parents, p.structure.choices
        entry_term, argument_term = p.row_term[p.rows], p.atom_term[p.atoms.owner]
        uses = [*zip(entry_term.tolist(), p.columns.tolist(), strict=True)]
        needed = [*zip(argument_term.tolist(), p.arguments.tolist(), strict=True)]
        needs: list[set[int]] = [set() for _ in parents]
        for term, j in uses + needed:
            if j < p.size:
                needs[term].add(j)
        for term in range(len(parents) - 1, 0, -1):
            needs[parents[term]] |= needs[term]

        own = p.size + p.atoms.count
        terms, origin, source = [0] * p.size + p.atom_term.tolist(), [*range(own)], [*range(own)]
        depth = [0] * own
        copy: dict[tuple[int, int], int] = {}
        sums: list[tuple[int, int, int]] = []
        self._sum_count = 0
        for choice in choices:
            for j in sorted(set().union(*(needs[term] for term in choice))):
                whole = copy.get((parents[choice[0]], j), j)
                sums.append((self._sum_count, whole, -1))
                for term in choice:
                    copy[term, j] = len(terms)
                    sums.append((self._sum_count, len(terms), 1))
                    terms.append(term)
                    origin.append(j)
                    source.append(whole)
                    depth.append(depth[whole] + 1)
                self._sum_count += 1
        self.term, self.origin, self._source = (
            np.array(a, np.intp) for a in (terms, origin, source)
        )
        self.size = self.term.size
        self.scaled = np.flatnonzero(self.term)
        self.copies = np.arange(own, self.size)
        self._levels = [
            np.flatnonzero(np.equal(depth, d + 1)) for d in range(max(depth, default=0))
        ]
        self.columns = np.array([copy.get(pair, pair[1]) for pair in uses], dtype=np.intp)
        self.arguments = np.array([copy.get(pair, pair[1]) for pair in needed], dtype=np.intp)

        count, (rows, columns, values) = self._sum_count, np.array(sums, np.intp).reshape(-1, 3).T
        zeros = np.zeros(count, dtype=np.intp)
        self.sums = Rows(rows, columns, 1.0 * values, zeros, 1.0 * zeros, zeros, zeros == 0)
        counts = np.bincount(p.rows, minlength=p.row_term.size)
        nonlinear = np.bincount(p.rows, p.columns >= p.size, p.row_term.size) > 0
        self._simple = (counts == 1) & ~nonlinear
        self._simple[-1] = False
        self._simple_entries = np.flatnonzero(self._simple[p.rows])
        self._linear_entries = np.flatnonzero(~nonlinear[p.rows] & ~self._simple[p.rows])
        self._twice = (
            np.concatenate([p.rows, p.rows + p.row_term.size]),
            np.tile(self.columns, 2),
            np.tile(p.row_term, 2),
        )

    def box(self, numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds that each column has while its term holds. They may cross."""
        p = self.programme
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low[: p.size], high[: p.size] = numbers.lower, numbers.upper
        floor, ceiling = _limits(numbers)
        at = self._simple_entries[numbers.entries[self._simple_entries] != 0]
        self._tighten(low, high, at, numbers.entries[at], floor[p.rows[at]], ceiling[p.rows[at]])
        at = self._linear_entries[numbers.entries[self._linear_entries] != 0]
        columns, missing = self.columns[at], -1
        for _ in range(_DERIVATIONS):
            # Only a missing bound is derived, so that a change of demand leaves most boxes alone.
            open_ended = np.isinf(low[columns]) | np.isinf(high[columns])
            missing, before = np.isinf(low[columns]).sum() + np.isinf(high[columns]).sum(), missing
            if missing in (0, before):
                break
            self.propagate(numbers, low, high, at, open_ended)
        return low, high

    def propagate(
        self, numbers: Numbers, low: np.ndarray, high: np.ndarray, at: np.ndarray, wanted: Any
    ) -> None:
        """Bound the columns of the ``wanted`` entries among ``at`` by the rest of their rows."""
        rows, columns, values = self.programme.rows[at], self.columns[at], numbers.entries[at]
        floor, ceiling = _limits(numbers)
        ends = values * low[columns], values * high[columns]
        least = floor[rows] - _others(rows, np.maximum(*ends), np.inf)
        most = ceiling[rows] - _others(rows, np.minimum(*ends), -np.inf)
        self._tighten(low, high, *(a[wanted] for a in (at, values, least, most)))

    def _tighten(
        self,
        low: np.ndarray,
        high: np.ndarray,
        entries: np.ndarray,
        values: np.ndarray,
        least: np.ndarray,
        most: np.ndarray,
    ) -> None:
        """Impose ``least <= values * column <= most``, and pass the bounds on to the copies."""
        columns, rising = self.columns[entries], values > 0
        np.fmax.at(low, columns, np.where(rising, least, most) / values)
        np.fmin.at(high, columns, np.where(rising, most, least) / values)
        for level in self._levels:
            low[level] = np.maximum(low[level], low[self._source[level]])
            high[level] = np.minimum(high[level], high[self._source[level]])

    def constraints(self, numbers: Numbers) -> Rows:
        """The programme's rows: all the lower sides and equations, and then the upper sides."""
        p, (floor, ceiling) = self.programme, _limits(numbers)
        boxed = self._simple & (np.bincount(p.rows, numbers.entries != 0, floor.size) > 0)
        equal = floor == ceiling
        rows, columns, term = self._twice
        offset = -np.concatenate([floor, ceiling])
        keep = np.concatenate([~boxed, ~boxed & ~equal]) & np.isfinite(offset)
        sign = np.concatenate([np.where(equal, 0, 1), np.full(floor.size, -1)])
        values = np.concatenate([numbers.entries, numbers.entries])
        return Rows(rows, columns, values, term, offset, sign, keep)

    def bounds(self, low: np.ndarray, high: np.ndarray, *, zeros: bool) -> Rows:
        """The rows that hold each copy between its bounds times its term's binary.

        A bound of zero is the copy's own bound too, so it gets a row only with ``zeros``.
        """
        low, high, count = low[self.scaled], high[self.scaled], self.scaled.size
        columns, offset = np.concatenate([self.scaled, self.scaled]), -np.concatenate([low, high])
        keep = np.isfinite(offset) & ((offset != 0) | zeros)
        keep[count:] &= low != high
        sign = np.concatenate([np.where(low == high, 0, 1), np.full(count, -1)])
        ones = np.ones(2 * count)
        return Rows(np.arange(2 * count), columns, ones, self.term[columns], offset, sign, keep)

    def big_m(self, rows: Rows, low: np.ndarray, high: np.ndarray) -> Rows:
        """Write rows in the original variables, which lie between ``low`` and ``high``.

        With ``a @ v`` the part of a row in the copies, ``a @ v + rest >= 0`` becomes
        ``a @ x + rest >= M * (1 - y)``, in which M is the least value of ``a @ x``. The rest is
        zero while the term is off. The lower sides come first, and then the upper sides.
        """
        columns, count = self.origin[rows.columns], rows.term.size
        copied = np.flatnonzero((columns != rows.columns) & (rows.values != 0))
        ends = rows.values[copied] * [low[columns[copied]], high[columns[copied]]]
        inner, sides = np.flatnonzero(rows.term), []
        for sign, extreme in ((1, ends.min(axis=0)), (-1, ends.max(axis=0))):
            slack = np.bincount(rows.rows[copied], extreme, count)
            sides.append(
                Rows(
                    np.concatenate([rows.rows, inner]),
                    np.concatenate([columns, self.programme.indicator[rows.term[inner]]]),
                    np.concatenate([rows.values, (rows.offset + slack)[inner]]),
                    np.zeros_like(rows.term),
                    np.where(rows.term, -slack, rows.offset),
                    np.where(rows.term, sign, rows.sign),
                    rows.keep & np.where(rows.term, rows.sign != -sign, sign > 0),
                )
            )
        return stack(sides)


def _limits(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on each row without its constant, which may itself be infinite."""
    lower, upper, constants = numbers.row_lower, numbers.row_upper, numbers.constants
    return (
        np.where(lower > -np.inf, lower - constants, -np.inf),
        np.where(upper < np.inf, upper - constants, np.inf),
    )


def _others(rows: np.ndarray, terms: np.ndarray, infinity: float) -> np.ndarray:
    """For each entry, the sum of the other terms of its row."""
    endless = ~np.isfinite(terms)
    terms = np.where(endless, 0.0, terms)
    rest = np.bincount(rows, terms)[rows] - terms
    return np.where(np.bincount(rows, endless)[rows] > endless, infinity, rest)
