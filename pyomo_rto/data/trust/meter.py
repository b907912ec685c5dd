"""One meter's record: how it has followed the model, and what is held against it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_rto.data.trust.expectation import is_sentinel, is_wild

CLEAR = 5.0
"""Standard deviations: noise alone gives such a change once in two million readings."""

# A true step can scale a meter's answer as it scales its level, and so can a change of units.
# Within these factors it is taken for the plant. The smallest usual change of units is 2.2.
_PLAUSIBLE = (0.47, 2.1)
_ANSWER = (0.6, 1.6)  # the share of the expected answer that counts as one
_UNTRIED = (0.5, 2.5)  # the same, while it is not known how well the model predicts answers
_KELVIN = 273.15
_UNSETTLED = 0.5  # of an answer after a cycle, in a plant that settles in six
_LEEWAY = (0.3, 2.0, 4.0)  # for the model's error, in units of a move's effect: least, first, most


@dataclass
class Doubt:
    """Why a meter is not believed.

    Attributes
    ----------
    kind
        "leapt" until it is tested, and then "failed" if it answered too little, or else
        "unproven"; "frozen"; "missing"; "outvoted"; or "unbalanced".
    reading, model, cycle
        The doubtful reading from which an answer is measured, the model's value then, and when.
    influence, margins
        By limit: the excess that one unit of the reading stands for, and the margin to keep.
    goal
        The inputs at which the meter is to be tested, while a test is under way.
    """

    kind: str
    why: str
    reading: float
    model: float
    cycle: int
    influence: dict[str, float] = field(default_factory=dict)
    margins: dict[str, float] = field(default_factory=dict)
    goal: dict[str, float] | None = None
    expires: int | None = None


@dataclass
class Meter:
    """A meter as it was last believed.

    Attributes
    ----------
    reading, model, travel
        Its reading, the model's value, and how far the plant had moved in all.
    largest, wander, leeway, gain
        What has been learnt: its size, its scatter from cycle to cycle, the model's error for a
        move, and the size of its answers against the model's.
    lively, guessed
        Whether its reading has ever changed, and whether the model's value stands in for it.
    count
        How many of its readings the adaptation has been given.
    flat, before
        The reading, the model's value and the count: where it last changed clearly, and before a
        leap that was followed.
    pending
        How much of the last moves' effects may still be to come, if the plant has not settled.
    last, proven
        The error of the last reading that differed, with the count before it; and the count at
        which the meter last passed a test.
    """

    reading: float
    model: float
    travel: float
    largest: float = 0.0
    wander: float = 0.0
    leeway: float = _LEEWAY[1]
    gain: float | None = None
    lively: bool = False
    guessed: bool = False
    count: int = 0
    flat: list[float] | None = None
    before: list[float] | None = None
    pending: float = 0.0
    last: list[float] | None = None
    proven: int | None = None
    doubt: Doubt | None = None

    @property
    def _known_gain(self) -> float | None:
        return self.gain if self.gain is not None and self.gain > 0.2 else None

    def expected(self, model: float) -> float:
        """The reading that is due when the model has this value."""
        return self.reading + model - self.model

    def effect(self, model: float, travel: float) -> float:
        """The size of the move's effect. It is not zero even if the model expects no change."""
        size = max(abs(self.reading), abs(self.model), self.largest)
        strength = max(self.gain or 1.0, 1.0)
        return strength * abs(model - self.model) + 0.5 * size * min(abs(travel - self.travel), 1.0)

    def noise(self, std: float) -> float:
        """The standard deviation of the difference of two readings."""
        return max(math.sqrt(2) * std, self.wander)

    def learn(self, reading: float, model: float, travel: float, std: float) -> None:
        """Believe a reading."""
        miss, noise = abs(reading - self.expected(model)), self.noise(std)
        effect, change = self.effect(model, travel), model - self.model
        unexplained = min(max(miss - self.leeway * effect / 2, 0.0), CLEAR * noise)
        self.wander = math.sqrt(0.9 * self.wander**2 + 0.1 * unexplained**2)
        if effect > CLEAR * noise:
            needed = 3 * (miss - 2 * noise) / effect
            self.leeway = min(max(self.leeway / 2, needed, _LEEWAY[0]), _LEEWAY[2])
        self.last = [reading - self.expected(model), self.count]
        # A reading that stays flat may be stuck, and must not teach that no answer is due.
        if abs(change) > 2 * CLEAR * noise and abs(reading - self.reading) > 4 * noise:
            gain = (reading - self.reading) / change
            self.gain = gain if self.gain is None else (self.gain + gain) / 2
        self.pending = _UNSETTLED * (self.pending + max(abs(change), miss))
        self.largest = max(0.98 * self.largest, abs(self.reading))
        self.lively, self.guessed = self.lively or reading != self.reading, False
        if self.flat is None or abs(reading - self.flat[0]) > 4 * noise:
            self.flat = [reading, model, self.count]
        self.reading, self.model, self.travel, self.doubt = reading, model, travel, None

    def start_afresh(self) -> None:
        """Forget how well the model has predicted this meter."""
        self.leeway, self.gain, self.flat = _LEEWAY[2], None, None

    def is_plausible(self, reading: float, model: float) -> bool:
        """Whether a reading is near enough to what is due for a step in the plant."""
        expected = self.expected(model)
        inside = bool(expected) and _PLAUSIBLE[0] <= reading / expected <= _PLAUSIBLE[1]
        return inside and not is_sentinel(reading, expected)

    def stalls(self, reading: float, model: float) -> bool:
        """Whether a reading has stayed much nearer to the last one than the model's value has."""
        change = abs(reading - self.reading)
        return change < abs(model - self.model) / 2 and not is_wild(reading, self.reading)

    def is_wild(self, reading: float, model: float) -> bool:
        """Whether a reading is more like a fault than like any step in the plant."""
        return is_wild(reading, self.expected(model))

    def answered(self, reading: float, model: float, std: float) -> tuple[float, bool] | None:
        """Return the answer since the doubt began as a share of what was due, and if it will do.

        The result is None while the move is too small to tell.
        """
        assert self.doubt is not None
        due = (model - self.doubt.model) * (self._known_gain or 1.0)
        if abs(due) < (CLEAR + 1) * self.noise(std):
            return None
        share, level = (reading - self.doubt.reading) / due, 1.0
        leap = self.doubt.reading, self.doubt.model
        # Where no limit is at stake, a larger factor passes for the plant too.
        if self.is_plausible(*leap) or not (self.doubt.influence or self.is_wild(*leap)):
            level = self.doubt.reading / self.expected(self.doubt.model)
        low, high = _ANSWER if self._known_gain else _UNTRIED
        # A model that has never predicted this meter cannot say how much it should answer.
        if self.leeway >= _LEEWAY[2] and self.is_plausible(*leap):
            low, high = 0.2, 5.0
        low, high, doubt = low * min(level, 1.0), high * max(level, 1.0), self.noise(std) / abs(due)
        if level == 1.0 and low - doubt < share < low + 2 * doubt:  # luck must not pass a fault
            return None
        # A change between kelvin and Celsius leaves the answers as they were.
        shift = abs(self.doubt.reading - self.expected(self.doubt.model))
        celsius = abs(shift - _KELVIN) < min(CLEAR * self.noise(std) + 0.02 * _KELVIN, 20.0)
        return share, low <= share <= high and not celsius

    def steeper(self, share: float, std: float) -> bool:
        """Whether the leap came with a move, which it answered by the same ``share`` as the test.

        The three readings then lie on one line, and it is the model's slope that is wrong.
        """
        assert self.doubt is not None
        due = (self.doubt.model - self.model) * (self._known_gain or 1.0)
        if self.guessed or share <= 1 or abs(due) < (CLEAR + 1) * self.noise(std):
            return False
        return _ANSWER[0] < (self.doubt.reading - self.reading) / due / share < _ANSWER[1]

    def get_state(self) -> list[Any]:
        """Return the record as plain data."""
        *plain, doubt = vars(self).values()
        return [*plain, doubt and dict(vars(doubt))]

    @classmethod
    def from_state(cls, state: list[Any]) -> Meter:
        """Undo ``get_state``."""
        meter = cls(*state[:-1])
        meter.doubt = state[-1] and Doubt(**state[-1])
        return meter
