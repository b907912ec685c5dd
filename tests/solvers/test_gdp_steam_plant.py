"""The steam plant, and the models of the speed benchmark."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from pyomo_rto import blocks
from pyomo_rto.benchmarks import gdp_speed
from pyomo_rto.models import steam_plant


def solve(m):
    results = pyo.SolverFactory("rto.gdp").solve(m)
    assert results.solver.termination_condition == "optimal", results.solver.message
    return results


def test_it_has_hundreds_of_variables_and_all_five_kinds():
    m, _ = gdp_speed.steam()
    assert sum(var.is_continuous() for var in m.component_data_objects(pyo.Var)) > 200
    assert len(list(m.component_data_objects(Disjunction))) == 23
    kinds = ("Piecewise", "Contract", "DisjointRegions", "DualExcitation", "MinimumMove")
    for kind in kinds:
        assert any(isinstance(b, getattr(blocks, kind)) for b in m.component_objects(pyo.Block))


def test_water_and_carbon_are_conserved_and_the_mode_follows_the_price():
    m, modes = steam_plant.flowsheet(), set()
    for m.power_price in (20, 70, 170):
        assert solve(m).solver.compilations == 1
        makers = [*m.boiler.values(), *m.gas_turbine.values()]
        drained = sum(unit.blowdown.value - unit.flash.value for unit in makers)
        lost = sum(user.lost.value for user in m.user.values())
        assert m.makeup.value == pytest.approx(lost + drained + m.vent.value)
        for unit in makers:
            assert unit.flue_gas.value == pytest.approx(unit.gas.value + unit.air.value, rel=2e-3)
        modes.add(tuple(d.indicator_var.value for d in m.component_data_objects(Disjunct)))
    assert len(modes) == 3


def test_it_agrees_with_big_m_and_scip():
    pytest.importorskip("pyscipopt")
    m, change = gdp_speed.steam()
    solve(m)
    change(5)
    copy = pyo.TransformationFactory("gdp.bigm").create_using(m)
    pyo.SolverFactory("scip_direct").solve(copy, options={"display/verblevel": 0})
    solve(m)
    assert m.cost() == pytest.approx(copy.cost(), rel=1e-5)


def test_every_hour_of_the_week_has_prices_and_demands():
    week = steam_plant.week()
    assert week.shape == (168, 6)
    assert (week > 0).all(axis=None)
    assert week["power_price"].max() > 4 * week["power_price"].min()


def test_forty_disjunctions_take_few_modes():
    m, change = gdp_speed.dispatch(40)
    solve(m)
    change(0)
    assert solve(m).solver.modes < 20  # of 3**40
    assert sum(x.value for x in m.output.values()) == pytest.approx(m.demand.value)
