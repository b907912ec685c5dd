"""Look ahead: plans over several periods, off-line and in a loop."""

from pyomo_rto.planning import offline
from pyomo_rto.planning.block import MultiPeriod  # type: ignore[attr-defined]
from pyomo_rto.planning.horizon import Horizon
from pyomo_rto.process import Process

__all__ = ["Horizon", "MultiPeriod"]

# The package ``process`` lies below this one and cannot import it, so it leaves a slot.
Process.planner = staticmethod(offline.plan)
