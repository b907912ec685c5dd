"""The loop that joins the stages, and its history."""

from pyomo_rto.loop.history import History, Record
from pyomo_rto.loop.loop import Loop

__all__ = ["History", "Loop", "Record"]
