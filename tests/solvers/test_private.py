"""A Pyomo whose private members behave otherwise is refused, not half understood."""

import ast
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_rto import RTOError
from pyomo_rto.solvers import private

TRIALS = [trial for name, trial in vars(private).items() if name.startswith("_try_")]
run = private._require.__wrapped__
SLOTS = {
    "_value",
    "_lb",
    "_ub",
    "_fixed",
    "_domain",
    "_data",
    "_expr",
    "_active",
    "_stale",
    "_rule",
}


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


def foreign_members(source, ours):
    """The private members in some source that are Pyomo's, or at least are not ``ours``."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            if re.match("_[a-zA-Z]", node.attr) and node.attr not in ours:
                yield node.attr
        elif isinstance(node, ast.Constant) and node.value in SLOTS:
            yield node.value
        elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "pyomo":
            yield from (alias.name for alias in node.names if alias.name.startswith("_"))


def test_no_other_source_file_uses_a_private_member_of_pyomo():
    root = Path(private.__file__).parents[2]
    folders = (root / name for name in ("pyomo_rto", "models", "benchmarks"))
    sources = {p: p.read_text(encoding="utf-8") for f in folders for p in f.rglob("*.py")}
    theirs = sources.pop(Path(private.__file__))
    defined = r"(?:self\.|def |^    )(_[a-zA-Z]\w*)"
    ours = {name for text in sources.values() for name in re.findall(defined, text, re.M)}
    ours |= {"_replace", "_asdict", "_fields", "_getframe", "_exit", "_implied_bounds"}
    ours |= {"_default_solver"}  # WaterTAP's, which a case study sets
    ours -= SLOTS
    assert {"_lb", "_value", "_fcn", "_decl"} <= set(foreign_members(theirs, ours))
    found = {str(path): set(foreign_members(text, ours)) for path, text in sources.items()}
    assert {name: members for name, members in found.items() if members} == {}
