"""Historian files, checks on readings, and steady-state detection."""

from pyomo_rto.data.noise import estimate_noise
from pyomo_rto.data.reader import read_history, read_laboratory
from pyomo_rto.data.screening import Screened, Screening
from pyomo_rto.data.steady import Steadiness, SteadyState
from pyomo_rto.data.tags import match_tags

__all__ = [
    "Screened",
    "Screening",
    "Steadiness",
    "SteadyState",
    "estimate_noise",
    "match_tags",
    "read_history",
    "read_laboratory",
]
