"""Data reconciliation, parameter estimation, faulty meters and observability."""

from pyomo_rto.estimation.block import Reconciliation  # type: ignore[attr-defined]
from pyomo_rto.estimation.reconciliation import reconcile
from pyomo_rto.estimation.redundancy import Observability, observability
from pyomo_rto.estimation.result import Fit, GlobalTest

__all__ = ["Fit", "GlobalTest", "Observability", "Reconciliation", "observability", "reconcile"]
