import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_rto as rto
from pyomo_rto.models import williams_otto


def limited_reactor():
    m = williams_otto.three_reactions()
    m.cap = pyo.Param(initialize=0.1, mutable=True)
    m.limit = pyo.Constraint(expr=m.x["G"] <= m.cap)
    return m


def bounded_series():
    m = williams_otto.in_series(40)
    m.cap = pyo.Param(initialize=5.0, mutable=True)
    m.FB.setub(m.cap)
    return m


@pytest.mark.parametrize("build", [limited_reactor, bounded_series])
def test_derivatives_match_finite_differences(build):
    m, solver = build(), pyo.SolverFactory("rto.ipopt")
    solver.solve(m)
    of, wrt = [m.FB, m.T, m.profit], [m.FA, m.k[2], m.cap]
    at = solver.sensitivity(m)
    assert len(at.active) == 1
    assert sparse.issparse(at.jacobian) and sparse.issparse(at.hessian)
    exact = at.derivatives(of, wrt)
    for j, param in enumerate(wrt):
        middle, ends = param.value, []
        for factor in (1 - 1e-5, 1 + 1e-5, 1):
            param.set_value(factor * middle)
            solver.solve(m)
            ends.append(np.array([pyo.value(e) for e in of]))
        np.testing.assert_allclose(exact[:, j] * middle, (ends[1] - ends[0]) / 2e-5, 1e-4, 1e-4)


def test_the_reduced_hessian_is_the_profits_curvature():
    m, solver = williams_otto.three_reactions(), pyo.SolverFactory("rto.ipopt")
    solver.solve(m)
    exact = solver.sensitivity(m).reduced_hessian([m.FB, m.T])
    process, best = williams_otto.true_process(), np.array([m.FB.value, m.T.value])

    def profit(step):
        return process.simulate(dict(zip(("FB", "T"), best + step, strict=True))).objective

    for d in ([0.01, 0], [0, 0.1], [0.01, 0.1]):
        d = np.array(d)
        assert profit(d) + profit(-d) - 2 * profit(0 * d) == pytest.approx(d @ exact @ d, rel=1e-3)
    with pytest.raises(rto.ModelError, match="Name 2 independent"):
        solver.sensitivity(m).reduced_hessian([m.FB])


def test_there_are_no_derivatives_without_a_solution():
    with pytest.raises(rto.SolveError, match="Solve it first"):
        pyo.SolverFactory("rto.ipopt").sensitivity(williams_otto.three_reactions())
