import re

import flowsheets as test_flowsheets
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.benchmarks.flowsheets import closed_loop
from pyomo_rto.models import flowsheets


@pytest.fixture(autouse=True)
def _needs_idaes():
    test_flowsheets.idaes_core()


@pytest.mark.xdist_group("hda")
def test_hda_follows_a_drop_in_conversion_through_opc_ua(tmp_path):
    pytest.importorskip("asyncua")
    pytest.importorskip("idaes_examples")
    history, process = closed_loop(tmp_path, 17), flowsheets.hda()
    assert history[9].estimates["conversion"] == approx(0.75, abs=2e-3)
    # The other meters only just confirm the fall, so it may be in doubt for a cycle.
    if leap := re.search(r"'product' has leapt from \S+ to ([\d.]+)", history[10].reason):
        assert float(leap[1]) < 0.135
    else:
        assert history[10].readings["product"] < 0.135
        assert "the limit 'product' is violated" in history[10].reason
    assert history[10].status == "moved"
    assert history[10].estimates["conversion"] < 0.742
    assert "product" in history[12].readings
    assert history[-1].estimates["conversion"] == approx(0.735, abs=2e-3)
    inputs = {tag: history[-1].readings[tag] for tag in process.inputs}
    state = process.simulate(inputs | {"conversion": 0.735})
    assert state.objective == approx(process.optimize({"conversion": 0.735}).objective, rel=0.01)
    assert state.outputs["product"] > 0.15 - 3 * 5e-4
    assert all(record.confirmed for record in history if record.status == "moved")
    assert "is significant; the move is moderated" in history[1].reason


@pytest.mark.xdist_group("column")
def test_a_tray_column_optimises_simulates_and_reconciles(ipopt):
    process = flowsheets.column()
    best, theirs = process.optimize(), flowsheets.column_model().clone()
    for ratio in (theirs.fs.column.condenser.reflux_ratio, theirs.fs.column.reboiler.boilup_ratio):
        ratio.unfix()
        ratio.bounds = (0.5, 5)
    # With its default barrier, round-off decides whether the executable converges here.
    pyo.assert_optimal_termination(ipopt.solve(theirs, options={"mu_init": 1e-3}))
    assert best.objective == approx(theirs.profit(), rel=1e-6)
    assert best.outputs["top"] >= 0.95 - 1e-9

    off = process.simulate()  # IDAES's own initialisation gives this purity
    assert off.outputs["top"] == approx(0.887926, abs=1e-5)
    assert off.violations == approx({"purity": 0.95 - 0.887926}, abs=1e-5)

    true = process.simulate({"Tfeed": 367, "F": 42})
    fit = rto.reconcile(process, true.outputs | {"F": 42.2})
    assert fit.values["D"] + fit.values["B"] == approx(fit.values["F"])
    assert abs(fit.values["F"] - 42) < 0.1
    assert fit.parameters["Tfeed"] == approx(367, abs=0.05)
