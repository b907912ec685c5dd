"""Plants that a loop can run on."""

from pyomo_rto.plants.simulated import SimulatedPlant

__all__ = ["SimulatedPlant"]
