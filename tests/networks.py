"""Small problems with published answers."""

import pandas as pd
import pyomo.environ as pyo

import pyomo_rto as rto

RIPPS = {"F1": 0.1858, "F2": 4.7935, "F3": 1.2295, "F4": 3.88}
BYPASS = {"F1": 101.91, "F2": 64.45, "F3": 34.65, "F4": 64.20, "F5": 36.44, "F6": 98.88}
BYPASS_ROWS = [(1, -1, -1, 0, 0, 0), (0, 1, 0, -1, 0, 0), (0, 0, 1, 0, -1, 0), (0, 0, 0, 1, 1, -1)]
OXYGEN_DEMAND = pd.DataFrame({"t": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]})


def linear(rows, std, *, tagged=None, **options):
    """Flows F1, F2, ... with a balance for each row of coefficients."""
    m = pyo.ConcreteModel()
    m.F = pyo.Var(range(1, len(std) + 1))
    m.balance = pyo.ConstraintList()
    for row in rows:
        m.balance.add(sum(float(a) * m.F[j] for j, a in enumerate(row, 1) if a) == 0)
    meters = {f"F{j}": rto.Measurement(m.F[j], std=std[j - 1]) for j in tagged or m.F}
    return rto.Process(m, measurements=meters, **options)


def ripps(**options):
    rows = [(0.1, 0.6, -0.2, -0.7), (0.8, 0.1, -0.2, -0.1), (0.1, 0.3, -0.6, -0.2)]
    return linear(rows, [0.017, 0.05, 0.024, 0.2], **options)


def bypass(**options):
    return linear(BYPASS_ROWS, [1.0] * 6, **options)


def rooney_biegler(std=6.497567**0.5, *, bounds=None, **options):
    m = pyo.ConcreteModel()
    m.t = pyo.Param(initialize=1.0, mutable=True)
    m.a, m.k = pyo.Param(initialize=15.0, mutable=True), pyo.Var(initialize=0.5)
    m.k.fix()
    m.y = pyo.Var(initialize=10.0)
    m.response = pyo.Constraint(expr=m.y == m.a * (1 - pyo.exp(-m.k * m.t)))
    return rto.Process(
        m,
        disturbances={"t": m.t},
        measurements={"y": rto.Measurement(m.y, std=std)},
        parameters={"a": rto.Parameter(m.a, bounds=bounds), "k": m.k},
        **options,
    )
