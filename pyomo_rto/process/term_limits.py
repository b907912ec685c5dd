"""Make an inequality inside a term an operating limit, which binds only while the term holds.

The limited quantity gets a Var outside the terms, and the limit is put on that. The term sets the
Var to the quantity, and every other term parks it well within the limit. So the limit is one like
any other for priorities, margins and corrections, and no longer a condition of the mode.
"""

from __future__ import annotations

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Var
from pyomo.gdp import Disjunction

from pyomo_rto.errors import ModelError
from pyomo_rto.process.expressions import EVERYWHERE
from pyomo_rto.process.limits import sides_of, sizes_of
from pyomo_rto.process.modes import enclosing_term
from pyomo_rto.process.ordered import mark_added
from pyomo_rto.process.tags import present_value

_PARKED = 10.0  # sizes of the limit: beyond any margin, and any new value that an operator gives it


def lifted_out(model: Any, name: str, row: Any) -> Any:
    """Return the Constraint that stands for a limit: a new one if ``row`` lies inside a term."""
    if row.ctype is not Constraint or row.equality or not row.active or enclosing_term(row) is None:
        return row
    lower, body, upper = row.to_bounded_expression()
    sides = list(sides_of(row))
    if len(sides) == 1:
        parked = sides[0].bound - sides[0].sign * _PARKED * float(sizes_of(sides)[0])
    else:
        parked = (lower + upper) / 2
    block = Block(concrete=True)
    model.add_component(unique_component_name(model, "term_limit"), block)
    mark_added(block)
    block.quantity = Var(initialize=present_value(body))
    block.limit = Constraint(expr=(lower, block.quantity, upper))
    row.deactivate()
    term = enclosing_term(row)
    _add(term, block.quantity == body)
    while term is not None:
        for other in _alternatives(model, term, name):
            _add(other, block.quantity == parked)
        term = enclosing_term(term)
    return block.limit


def _alternatives(model: Any, term: Any, name: str) -> list[Any]:
    for choice in model.component_data_objects(Disjunction, True, False, EVERYWHERE):
        if choice.xor and any(each is term for each in choice.disjuncts):
            return [each for each in choice.disjuncts if each is not term]
    raise ModelError(
        f"The limit '{name}' lies in '{term.name}', which must be a term of an active Disjunction "
        "in which only one term holds."
    )


def _add(term: Any, equation: Any) -> None:
    term.add_component(unique_component_name(term, "limited"), Constraint(expr=equation))
