"""Optimise a batch, correct it on-line, and work out what its sensors are worth."""

from pyomo_rto.batch.block import Collocation
from pyomo_rto.batch.loop import BatchLoop
from pyomo_rto.batch.process import BatchProcess
from pyomo_rto.batch.record import BatchRecord, BatchStep
from pyomo_rto.batch.sensors import (
    ExpectedLoss,
    SampledLoss,
    expected_loss,
    monte_carlo_loss,
    rank_sensors,
)
from pyomo_rto.batch.simulated import SimulatedBatch
from pyomo_rto.batch.solution import BatchSolution

__all__ = [
    "BatchLoop",
    "BatchProcess",
    "BatchRecord",
    "BatchSolution",
    "BatchStep",
    "Collocation",
    "ExpectedLoss",
    "SampledLoss",
    "SimulatedBatch",
    "expected_loss",
    "monte_carlo_loss",
    "rank_sensors",
]
