"""A plant behind an OPC UA server. ``asyncua`` is imported only when one is made."""

from pyomo_rto.plants.opcua.plant import OpcUaPlant

__all__ = ["OpcUaPlant"]
