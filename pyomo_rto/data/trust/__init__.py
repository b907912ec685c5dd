"""How far each tag of a running plant is believed."""

from pyomo_rto.data.trust.account import Trust

__all__ = ["Trust"]
