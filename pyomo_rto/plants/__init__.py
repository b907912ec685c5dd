"""Plants that a loop can run on."""

from pyomo_rto.plants.dynamic import DynamicPlant
from pyomo_rto.plants.opcua import OpcUaPlant
from pyomo_rto.plants.replay import ReplayPlant
from pyomo_rto.plants.simulated import SimulatedPlant

__all__ = ["DynamicPlant", "OpcUaPlant", "ReplayPlant", "SimulatedPlant"]
