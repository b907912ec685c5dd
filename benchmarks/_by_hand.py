"""The reactors in series as an expert would write them in CasADi, without Pyomo.

This is the fastest peer of ``rto.ipopt``: the programme is built once, the rate constant is a
parameter, and each solve starts Ipopt warm from the last solution and its multipliers.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
from pyomo.core import value

_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    "warm_start_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
}


class ByHand:
    """The programme of a model from ``williams_otto.in_series``, which gives it its numbers."""

    def __init__(self, m: Any) -> None:
        count = len(m.tanks)
        fb, t, k1 = ca.SX.sym("FB"), ca.SX.sym("T"), ca.SX.sym("k1")
        x = ca.SX.sym("x", 6, count)
        flow, kelvin = value(m.FA) + fb, t + 273.15
        inflow, rows = ca.vertcat(value(m.FA), fb, 0, 0, 0, 0), []
        for n in range(count):
            a, b, c, e, _, p = ca.vertsplit(x[:, n])
            r1 = k1 * ca.exp(-6666.7 / kelvin) * a * b
            r2 = value(m.k[2]) * ca.exp(-8333.3 / kelvin) * b * c
            r3 = value(m.k[3]) * ca.exp(-11111 / kelvin) * c * p
            made = ca.vertcat(-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, 1.5 * r3, r2 - 0.5 * r3)
            rows.append(inflow - flow * x[:, n] + value(m.holdup) / count * made)
            inflow = flow * x[:, n]
        price = m.price.extract_values()
        profit = (
            flow * (price["P"] * p + price["E"] * e) - price["A"] * value(m.FA) - price["B"] * fb
        )
        unknowns = ca.vertcat(fb, t, ca.vec(x))
        nlp = {"x": unknowns, "p": k1, "f": -profit, "g": ca.cse(ca.vcat(rows))}
        self._cold, self._warm = (
            ca.nlpsol("tanks", "ipopt", nlp, {"print_time": False, "ipopt": options})
            for options in ({"print_level": 0, "sb": "yes"} | more for more in ({}, _WARM))
        )
        variables = [m.FB, m.T, *m.x.values()]
        self._arguments = {
            "x0": ca.DM([var.value for var in variables]),
            "lbx": ca.DM([var.lb for var in variables]),
            "ubx": ca.DM([var.ub for var in variables]),
            "lbg": 0,
            "ubg": 0,
        }

    def solve(self, k1: float) -> float:
        """Return the best profit at a value of the first rate constant."""
        solver = self._warm if "lam_g0" in self._arguments else self._cold
        found = solver(p=k1, **self._arguments)
        self._arguments |= {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return -float(found["f"])
