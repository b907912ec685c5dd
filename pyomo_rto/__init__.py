"""Real-time optimisation for Pyomo and IDAES models.

Importing this package registers its solvers with ``SolverFactory``.
"""

import logging

import pyomo.environ  # noqa: F401  (registers Pyomo's own solvers and transformations)

from pyomo_rto import blocks, solvers, stages
from pyomo_rto.adaptation import (
    ISOPE,
    RELS,
    BroydenGradients,
    DualGradients,
    FiniteDifferences,
    ModifierAdaptation,
    NestedModifierAdaptation,
    ResidualRegression,
    TransientGradients,
    TwoStep,
)
from pyomo_rto.analysis import (
    BackOff,
    HotellingTest,
    OverlapTest,
    ProfitTest,
    UncertainOptimum,
    overlap,
)
from pyomo_rto.batch import (
    BatchLoop,
    BatchProcess,
    SimulatedBatch,
    expected_loss,
    monte_carlo_loss,
    rank_sensors,
)
from pyomo_rto.data import (
    Screening,
    SteadyState,
    estimate_noise,
    match_tags,
    read_history,
    read_laboratory,
)
from pyomo_rto.errors import DataError, DataWarning, ModelError, RTOError, SolveError
from pyomo_rto.estimation import Fit, observability, reconcile
from pyomo_rto.loop import History, Loop
from pyomo_rto.loop.audit import Audit, audit
from pyomo_rto.loop.cases import what_if
from pyomo_rto.loop.cost import design_cost, losses
from pyomo_rto.loop.studies import Scenario, Study, StudyResult
from pyomo_rto.moves import InputFilter, MoveModeration
from pyomo_rto.moves.penalty import MovePenalty
from pyomo_rto.planning import Horizon
from pyomo_rto.plants import DynamicPlant, OpcUaPlant, ReplayPlant, SimulatedPlant
from pyomo_rto.process import (
    Budget,
    Commitment,
    Disturbance,
    Input,
    Inventory,
    Limit,
    Measurement,
    Parameter,
    PeakCharge,
    Plan,
    Process,
    Solution,
)
from pyomo_rto.process.dynamic import DynamicProcess
from pyomo_rto.report import Report

__version__ = "0.1.0"

__all__ = [
    "ISOPE",
    "RELS",
    "Audit",
    "BackOff",
    "BatchLoop",
    "BatchProcess",
    "BroydenGradients",
    "Budget",
    "Commitment",
    "DataError",
    "DataWarning",
    "Disturbance",
    "DualGradients",
    "DynamicPlant",
    "DynamicProcess",
    "FiniteDifferences",
    "Fit",
    "History",
    "Horizon",
    "HotellingTest",
    "Input",
    "InputFilter",
    "Inventory",
    "Limit",
    "Loop",
    "Measurement",
    "ModelError",
    "ModifierAdaptation",
    "MoveModeration",
    "MovePenalty",
    "NestedModifierAdaptation",
    "OpcUaPlant",
    "OverlapTest",
    "Parameter",
    "PeakCharge",
    "Plan",
    "Process",
    "ProfitTest",
    "RTOError",
    "ReplayPlant",
    "Report",
    "ResidualRegression",
    "Scenario",
    "Screening",
    "SimulatedBatch",
    "SimulatedPlant",
    "Solution",
    "SolveError",
    "SteadyState",
    "Study",
    "StudyResult",
    "TransientGradients",
    "TwoStep",
    "UncertainOptimum",
    "audit",
    "blocks",
    "design_cost",
    "estimate_noise",
    "expected_loss",
    "losses",
    "match_tags",
    "monte_carlo_loss",
    "observability",
    "overlap",
    "rank_sensors",
    "read_history",
    "read_laboratory",
    "reconcile",
    "solvers",
    "stages",
    "what_if",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
