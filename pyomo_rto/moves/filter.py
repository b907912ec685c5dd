"""A first-order filter on the setpoints."""

from __future__ import annotations

from pyomo_rto.errors import fraction
from pyomo_rto.stages import Cycle

_ARRIVED = 1e-5  # of an input's range


class InputFilter:
    """Go a fixed share of the way to the target in each cycle: ``u + gain * (target - u)``.

    The last hundred-thousandth of the inputs' ranges is taken in one step, so the plant arrives.

    Parameters
    ----------
    gain
        The share, above 0 and at most 1.
    """

    def __init__(self, gain: float) -> None:
        self.gain = fraction("gain", gain)

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> dict[str, float]:
        """Return the filtered setpoints."""
        now = cycle.inputs
        if self.gain * cycle.optimizer.distance(now, setpoints) <= _ARRIVED:
            return setpoints
        return {name: now[name] + self.gain * (x - now[name]) for name, x in setpoints.items()}

    def __repr__(self) -> str:
        return f"InputFilter({self.gain})"
