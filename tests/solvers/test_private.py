"""A Pyomo whose private members behave otherwise is refused, not half understood."""

import pyomo.environ as pyo
import pytest
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_rto import RTOError
from pyomo_rto.solvers import private

TRIALS = [trial for name, trial in vars(private).items() if name.startswith("_try_")]
run = private._require.__wrapped__


@pytest.mark.parametrize("trial", TRIALS)
def test_this_pyomo_behaves_as_assumed(trial):
    assert [what for what, holds in trial() if not holds] == []


@pytest.mark.parametrize(
    ("kind", "method", "trial", "named"),
    [
        (VarData, "setub", private._try_leaves, "watching _ub"),
        (VarData, "unfix", private._try_leaves, "watching _fixed"),
        (ConstraintData, "deactivate", private._try_structure, "a deactivated row"),
    ],
)
def test_an_edit_that_no_longer_reaches_its_slot_is_named(monkeypatch, kind, method, trial, named):
    monkeypatch.setattr(kind, method, lambda *_: None)
    with pytest.raises(RTOError, match=named):
        run(trial)


def test_a_member_that_is_gone_is_named(monkeypatch):
    monkeypatch.delattr(type(pyo.units.m), "_get_pint_unit")
    with pytest.raises(RTOError, match=r"Pyomo .*_get_pint_unit"):
        run(private._try_units)
