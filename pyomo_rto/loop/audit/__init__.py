"""What a loop earned over a baseline, judged from the plant's measurements."""

from pyomo_rto.loop.audit.gain import audit
from pyomo_rto.loop.audit.result import Audit

__all__ = ["Audit", "audit"]
