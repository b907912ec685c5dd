"""The balances among a plant's meters, which hold however wrong the rest of the model is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.relational_expr import RelationalExpression
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pyomo_rto.process import Process
from pyomo_rto.process.limits import aliases

_CLEAR = 5.0  # standard deviations: noise alone gives that once in two million readings
_MEMORY = 0.1  # the weight of a new cycle in the running mean, which so covers about twenty
_DRIFT = 2.5  # standard deviations of one reading: a smaller lasting error does no harm
_LARGEST = 400  # flows in one network. It is worked on as a dense matrix, in every cycle.


class Conflict(NamedTuple):
    """The meters of which any one would explain an imbalance, each with the error it would have."""

    errors: dict[str, float]
    lasting: bool


class Balances:
    """Tests the sensors of one quantity against each other, and flows against their sums.

    A balance is an equation that only adds and subtracts Vars, outside any disjunction. The
    unmeasured Vars are eliminated, and the measurement test of Mah and Tamhane is applied: to each
    cycle's imbalance, and to its running mean, in which a slow drift stands out.

    With ``steady`` false, only sensors of one quantity are compared, since a plant that is moving
    stores what goes in.
    """

    def __init__(self, process: Process, meters: list[str], steady: bool) -> None:
        self._tags = process.tags
        self._networks = list(_networks(process, meters, steady))
        self._means: dict[str, list[float]] = {}

    def conflicts(
        self, readings: Mapping[str, float], stds: Mapping[str, float], *, remember: bool = False
    ) -> list[Conflict]:
        """Return the faults that the readings show. Only a call with ``remember`` sees drift."""
        found = []
        for names, matrix in self._networks:
            tags = [self._tags[name] for name in names]
            there = np.array([name in readings for name in names])
            values = np.array([tag.to_model(readings.get(tag.name, 0.0)) for tag in tags])
            units = np.array([stds.get(t.name, 1.0) * t.conversion.factor for t in tags])
            basis = linalg.orth((matrix * units).T)
            imbalance = basis @ (basis.T @ (values / units))
            faults = list(_eliminate(basis, imbalance, there, _CLEAR))
            lasting = False
            if remember and there.all():
                # A huge fault must not linger in the mean for long after it has cleared.
                step = imbalance * min(1.0, 2 * _CLEAR / max(abs(imbalance).max(), 1e-12))
                mean = np.array(self._means.get(names[0], ()))
                mean = mean if mean.size == step.size else np.zeros(step.size)
                mean += _MEMORY * (step - mean)
                self._means[names[0]] = mean.tolist()
                if not faults:
                    faults, lasting = list(_eliminate(basis, mean, there, _DRIFT)), True
            for errors in faults:
                named = {names[i]: float(x * stds[names[i]]) for i, x in errors.items()}
                found.append(Conflict(named, lasting))
        return found

    def covers(self, name: str, readings: Mapping[str, float]) -> bool:
        """Whether a meter's quantity follows from some readings of the others."""
        for names, matrix in self._networks:
            if name in names:
                absent = [j for j, other in enumerate(names) if other not in readings]
                others = [j for j in absent if names[j] != name]
                ranks = (
                    np.linalg.matrix_rank(matrix[:, js], 1e-9) if js else 0
                    for js in (absent, others)
                )
                return bool(next(ranks) > next(ranks))
        return False

    def get_state(self) -> dict[str, list[float]]:
        """Return the running means."""
        return dict(self._means)

    def set_state(self, state: Mapping[str, list[float]]) -> None:
        """Take up what ``get_state`` returned."""
        self._means = dict(state)


def _eliminate(
    basis: np.ndarray, imbalance: np.ndarray, there: np.ndarray, limit: float
) -> Iterator[dict[int, float]]:
    """Take out the worst meter until the rest agree, and yield it with its equals each time."""
    rest, rows = basis.T @ imbalance, basis.copy()

    def without(i: int) -> None:
        nonlocal rest, rows
        if (size := np.linalg.norm(rows[i])) > 1e-6:
            way = rows[i] / size
            rest, rows = rest - way * (way @ rest), rows - np.outer(rows @ way, way)

    for i in np.flatnonzero(~there).tolist():
        without(i)
    while True:
        sizes = np.linalg.norm(rows, axis=1)
        scores = np.where(sizes > 1e-6, rows @ rest / sizes.clip(1e-6), 0.0)
        worst = int(np.argmax(abs(scores)))
        if abs(scores[worst]) <= limit:
            return
        # A rival explains as much, within what noise could make of it.
        rivals = np.flatnonzero(scores**2 > scores[worst] ** 2 - (0.4 * limit) ** 2)
        yield {int(i): scores[i] / sizes[i] for i in rivals}
        without(worst)


def _networks(
    process: Process, meters: list[str], steady: bool
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yield each group of meters that check each other, and the balances as rows in them."""
    given = {id(process.tags[name].component) for name in process.given}
    equations = process.structure.equations if steady else []
    outside = (row for row in equations if not process.by_mode.home(row))
    rows = [terms for row in outside if (terms := _terms(row.expr)) and given.isdisjoint(terms)]
    for name in meters:  # the reading of a meter, less its quantity
        quantity = aliases(process.tags[name].component)[-1]
        terms = _terms(quantity, -1.0) or {id(quantity): -1.0}
        rows.append({name: 1.0, **terms})
    columns = {key: j for j, key in enumerate(dict.fromkeys(k for row in rows for k in row))}
    entries = [(x, i, columns[key]) for i, row in enumerate(rows) for key, x in row.items()]
    if not entries:
        return
    numbers, at, of = zip(*entries, strict=True)
    matrix, keys = sparse.csr_array((numbers, (at, of))), list(columns)
    metered = np.array([isinstance(key, str) for key in keys])
    while True:  # a row with an unknown of its own only serves to find that unknown
        alone = ((matrix != 0).sum(axis=0) == 1) & ~metered
        useful = (matrix != 0) @ alone.astype(int) == 0
        if useful.all():
            break
        matrix = matrix[useful]
    _, labels = connected_components(abs(matrix).T @ abs(matrix), directed=False)
    for label in np.flatnonzero(np.bincount(labels[metered], minlength=1) > 1):
        mine = labels == label
        if (mine & ~metered).sum() <= _LARGEST:
            part = matrix[abs(matrix) @ mine.astype(int) > 0]
            unknown, read = (
                part[:, np.flatnonzero(mine & x)].toarray() for x in (~metered, metered)
            )
            balances = linalg.null_space(unknown.T).T @ read
            if abs(balances).max(initial=0.0) > 1e-9:
                names = [keys[j] for j in np.flatnonzero(mine & metered)]
                yield names, linalg.orth(balances.T, rcond=1e-9).T


def _terms(expression: Any, sign: float = 1.0) -> dict[Any, float]:
    """Return the sign of each Var, by ``id``, if nothing is done to them but adding."""
    terms: dict[Any, float] = {}
    relation = isinstance(expression, RelationalExpression)
    pending = list(zip(expression.args, (1.0, -1.0), strict=False)) if relation else []
    pending = pending or [(expression, sign)]
    while pending:
        node, sign = pending.pop()
        if isinstance(node, (int, float)):
            if node:
                return {}
        elif node.is_variable_type() and not node.fixed:
            terms[id(node)] = terms.get(id(node), 0.0) + sign
        elif node.is_named_expression_type() or isinstance(node, numeric_expr.SumExpression):
            pending += [(part, sign) for part in node.args]
        elif isinstance(node, numeric_expr.NegationExpression):
            pending.append((node.args[0], -sign))
        elif isinstance(node, numeric_expr.MonomialTermExpression) and _is_unit(node.args[0]):
            pending.append((node.args[1], sign * node.args[0]))
        else:
            return {}
    return terms


def _is_unit(factor: Any) -> bool:
    return isinstance(factor, (int, float)) and abs(factor) == 1
