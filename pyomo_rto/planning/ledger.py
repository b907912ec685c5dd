"""What a loop has seen of its levels, its budgets and its peaks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pyomo_rto.planning.outlook import billing_period
from pyomo_rto.process import Process

# A level that rests on its margin for a year of hours should not cross the bound. The deviation
# is itself estimated from about twenty errors, which is why this is more than four.
_DEVIATIONS = 4.5
_MEMORY = 20  # cycles, over which the size of the errors is averaged
_PRIOR = 0.05  # of the rate's range: the error that is assumed before any has been seen
_PRIOR_CYCLES = 2  # how many cycles of evidence that assumption counts for
_LARGEST_MARGIN = 0.2  # of the level's range, on each side
_BIAS_PERIODS = 5.0  # the time constant with which a lasting error becomes a bias


@dataclass
class LevelAccount:
    """How one level has followed the rate that the corrected model gave for it.

    A lasting error, such as a leak or a flow without a meter, becomes a bias on the rate::

        bias = weights[0] + weights[1] * rate / range + sum(weights[2 + i] * on[i])

    The weights are learnt by normalised least mean squares. What is left is scatter, and sets
    the margin that the loop keeps from the level's bounds.

    Attributes
    ----------
    range
        Of the rate, as it was first found.
    variance, count
        Of the level's error over one cycle, and how many cycles that rests on.
    confirmed
        The variance and the weights, when the level's meter last showed a sign of life.
    """

    weights: list[float] = field(default_factory=list)
    range: float = 0.0
    variance: float = 0.0
    count: int = 0
    confirmed: list[float] = field(default_factory=lambda: [0.0])

    def confirm(self) -> None:
        """Keep what has been learnt so far, whatever the meter does next."""
        self.confirmed = [self.variance, *self.weights]

    def take_back(self) -> None:
        """Forget what a stuck meter has taught."""
        self.variance, *self.weights = self.confirmed

    def learn(
        self,
        rate: float,
        running: list[bool],
        miss: float,
        hours: float,
        cycle: float,
        period: float,
    ) -> None:
        """Take in how far the level ended above its prediction, after some ``hours``.

        ``cycle`` and ``period`` are the usual lengths of a cycle and of a plan's period.
        """
        features = np.array([1.0, rate / self.range, *running])
        weights = self._weights(features.size)
        # One absurd reading may widen the margin for a while, but must not bend the rate.
        usual = _DEVIATIONS * math.sqrt(self.variance) if self.count >= _MEMORY / 2 else math.inf
        taken = min(max(miss, -usual), usual)
        gain = min(hours / (_BIAS_PERIODS * period), 0.5)
        self.weights = (weights + gain * taken / hours * features / (features @ features)).tolist()
        self.count += 1
        square = miss**2 * min(cycle / hours, 1.0) ** 2
        self.variance += (square - self.variance) / min(self.count, _MEMORY)

    def bias(self, units: int) -> list[float]:
        """Return the bias's constant, its factor on the rate, and its term for each unit."""
        constant, slope, *by_unit = self._weights(2 + units).tolist()
        return [constant, slope / self.range, *by_unit]

    def _weights(self, size: int) -> np.ndarray:
        """Return the weights, which begin afresh if the units have changed."""
        return np.array(self.weights) if len(self.weights) == size else np.zeros(size)

    def margin(self, cycle: float, cycles: Any, room: float) -> Any:
        """Return the margin for a level that cannot be steered for some cycles.

        ``cycle`` is the length of one, and ``room`` is the level's range.
        """
        trust = _PRIOR_CYCLES / (_PRIOR_CYCLES + min(self.count, _MEMORY))
        trust *= (1 - 1 / _MEMORY) ** max(self.count - _MEMORY, 0)
        variance = trust * (_PRIOR * self.range * cycle) ** 2 + (1 - trust) * self.variance
        return np.minimum(_DEVIATIONS * np.sqrt(variance * cycles), _LARGEST_MARGIN * room)


class Ledger:
    """An account for each level, and what has accrued in each billing period."""

    def __init__(self) -> None:
        self._accounts: dict[str, LevelAccount] = {}
        self._accrued: dict[str, tuple[float, float]] = {}  # the billing period's start, and sum

    def account(self, name: str) -> LevelAccount:
        """Return a level's account."""
        return self._accounts.setdefault(name, LevelAccount())

    def accrue(
        self,
        process: Process,
        quantities: Mapping[tuple[str, str], float],
        now: float,
        elapsed: float,
        zone: str | None,
    ) -> dict[str, float]:
        """Count the quantities of the time that has just passed, and return the sums so far."""
        sums = {}
        for kind, group in (("budget", process.budgets), ("peak", process.peaks)):
            for name, link in group.items():
                begun, _ = billing_period(link.per, now, zone)
                since, total = self._accrued.get(name, (begun, 0.0))
                total = total if since >= begun else 0.0
                seconds = min(elapsed, now - begun)
                if (kind, name) in quantities and seconds > 1e-3:
                    x = quantities[kind, name]
                    total = (
                        max(total, x) if kind == "peak" else total + x * seconds / process.time_unit
                    )
                self._accrued[name], sums[name] = (begun, total), total
        return sums

    def get_state(self) -> dict[str, Any]:
        """Return the ledger as plain data."""
        return {
            "levels": {name: asdict(account) for name, account in self._accounts.items()},
            "accrued": {name: list(pair) for name, pair in self._accrued.items()},
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned."""
        self._accounts = {name: LevelAccount(**data) for name, data in state["levels"].items()}
        self._accrued = {name: (begun, total) for name, (begun, total) in state["accrued"].items()}
