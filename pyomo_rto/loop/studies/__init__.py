"""Studies: schemes by scenarios by seeds, on one core or many."""

from pyomo_rto.loop.studies.result import StudyResult
from pyomo_rto.loop.studies.scenario import Scenario
from pyomo_rto.loop.studies.study import Study

__all__ = ["Scenario", "Study", "StudyResult"]
