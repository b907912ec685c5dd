"""The semi-batch acetoacetylation of pyrrole with diketene, in the least time.

Diketene (D) is fed to pyrrole (P) to make 2-acetoacetyl pyrrole (PAA). It also dimerises to
dehydroacetic acid (DHA), oligomerises, and attacks the product. The feed dilutes the catalyst.
The numbers are those of Loeblein, Perkins, Srinivasan and Bonvin (1997), in mol, l and min.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_rto as rto

__all__ = ["PUBLISHED_MESH", "model", "process"]

PUBLISHED_MESH: dict[str, Any] = {"intervals": 8, "elements": 1, "points": 2, "scheme": "legendre"}
"""The mesh that reproduces the paper's figures."""

_CHARGE = {"D": 0.09, "P": 0.72, "PAA": 0.1, "DHA": 0.02}
_CONSTANTS = {"A": 0.053, "D": 0.128, "O": 0.028, "F": 0.003}


def model() -> Any:
    """Build the undiscretised model. Its time runs from 0 to 1, in units of ``tf``."""
    m = pyo.ConcreteModel("diketene reactor")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.tf = pyo.Var(bounds=(1, None), initialize=150.0)
    m.f = pyo.Var(m.t, bounds=(0, None), initialize=1e-3)
    m.k = pyo.Param(list(_CONSTANTS), initialize=_CONSTANTS, mutable=True)
    m.fed = pyo.Param(list(_CHARGE), initialize={"D": 5.82}, default=0.0)
    m.c = pyo.Var(m.t, list(_CHARGE), initialize=lambda _, t, i: _CHARGE[i])
    m.v = pyo.Var(m.t, initialize=1.0)
    m.c[0, :].fix()
    m.v[0].fix()
    m.dc, m.dv = dae.DerivativeVar(m.c, wrt=m.t), dae.DerivativeVar(m.v)

    def balance(m: Any, t: Any, i: str) -> Any:
        diketene, volume = m.c[t, "D"], m.v[t]
        wanted = m.k["A"] * m.c[t, "P"] * diketene / volume
        dimer = m.k["D"] * diketene**2 / volume
        attack = m.k["F"] * m.c[t, "PAA"] * diketene / volume
        made = {
            "D": -wanted - 2 * dimer - m.k["O"] * diketene - attack,
            "P": -wanted,
            "PAA": wanted - attack,
            "DHA": dimer,
        }
        return m.dc[t, i] == m.tf * (made[i] + m.f[t] / volume * (m.fed[i] - m.c[t, i]))

    m.balance = pyo.Constraint(m.t, list(_CHARGE), rule=balance)
    m.filling = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * m.f[t])
    m.product = pyo.Constraint(expr=m.c[1, "PAA"] * m.v[1] >= 0.42)
    m.by_product = pyo.Constraint(expr=m.c[1, "DHA"] <= 0.15)
    m.residue = pyo.Constraint(expr=m.c[1, "D"] <= 0.025)
    m.duration = pyo.Objective(expr=m.tf)
    return m


def process(**options: Any) -> rto.BatchProcess:
    """Return the reactor with its three candidate analysers. ``options`` go to ``BatchProcess``."""
    m = model()
    noise = {"D": 0.001, "P": 0.005, "PAA": 0.003}
    return rto.BatchProcess(
        m,
        time=m.t,
        final_time=m.tf,
        inputs={"f": m.f},
        measurements={f"c{i}": rto.Measurement(m.c[:, i], std=std) for i, std in noise.items()},
        parameters={
            "kA": rto.Parameter(m.k["A"], std=0.003, bounds=(0, None)),
            "kD": rto.Parameter(m.k["D"], std=0.007, bounds=(0, None)),
        },
        **options,
    )
