"""Keep with each record the problem that its cycle solved, and solve it again with changes."""

from pyomo_rto.loop.cases.solve import what_if

__all__ = ["what_if"]
