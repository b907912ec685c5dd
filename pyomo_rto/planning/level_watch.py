"""Whether a level's meter can be believed, and where the level is while it cannot."""

from __future__ import annotations

from dataclasses import dataclass

# A level that should have moved by this share of its range, and has not, is stuck. That is early
# enough to keep the bounds, and more than the steps of a coarse meter.
_STUCK = 0.05
_STILL = 0.005  # of the level's range: a smaller change is no sign of life, whatever the noise
_DEVIATIONS = 6.0  # of a reading: two readings of one level differ by less (4.2 of their own)
_SLOW = 0.2  # of the rate's range: a slower predicted rate may be nothing but the model's error


@dataclass
class LevelWatch:
    """Sets each reading of a level against the flows. While it is in doubt, they give the level.

    A reading is in doubt if it has leapt by more than the flows can do, or has stood still while
    they should have moved it. It is believed again when it moves as a level can.

    Attributes
    ----------
    level
        The best estimate: the reading, unless that is in doubt.
    doubt, blind
        Why the reading is not believed, and for how many cycles that has been so.
    reading, step
        The last reading, and its change from the one before.
    surplus
        How much further than the flows the level went in the last cycle, if that was believed.
    rest, due
        Where the reading came to rest, and how far the flows should have moved it since.
    """

    level: float
    reading: float
    rest: float
    step: float = 0.0
    due: float = 0.0
    doubt: str = ""
    blind: int = 0
    surplus: float = 0.0

    @classmethod
    def at(cls, level: float) -> LevelWatch:
        """Start from a level that is believed."""
        return cls(level, level, level)

    def reckon(self, change: float, doubt: str) -> None:
        """Go by the flows alone for one cycle."""
        self.level, self.doubt, self.blind = self.level + change, doubt, self.blind + 1
        self.surplus = 0.0

    def miss(self, change: float) -> None:
        """Pass a cycle that has no reading. That casts no doubt on the next one."""
        self.reckon(change, self.doubt)

    def take(
        self, x: float, change: float, *, reach: float, error: float, std: float, span: float
    ) -> None:
        """Judge a reading.

        ``change`` is what the flows should have done since the last cycle, ``reach`` the most that
        they can do in that time, and ``error`` the most that a prediction usually misses by.
        ``std`` is the meter's, and ``span`` the level's range.
        """
        band = max(_DEVIATIONS * std, _STILL * span)
        room = max(reach, error, band)
        step, moved = x - self.reading, abs(x - self.rest) > band
        # A leak that has been believed may go on.
        miss = x - self.level - change
        near = min(abs(miss), abs(miss - self.surplus)) <= room + error * self.blind**0.5
        # A leak takes a level further than the flows can, but it does so again in the next cycle.
        possible = abs(step - change) <= room or (step * self.step > 0 and abs(step) > band)
        if moved:
            self.rest, self.due = x, 0.0
        elif not step or abs(change) > _SLOW * reach:
            self.due += change
        self.reading, self.step = x, step

        if self.doubt and not (moved and (near or possible)):
            self.reckon(change, self.doubt)
        elif not (self.doubt or near):
            self.reckon(
                change, f"has leapt from {self.level:.4g} to {x:.4g}, which no flow explains"
            )
        elif abs(self.due) > max(_STUCK * span, 3 * band):
            self.level = self.rest
            self.reckon(self.due, f"is stuck at {x:.4g}, although the flows should move it")
        else:
            self.level, self.doubt, self.blind = x, "", 0
            self.surplus = step - change if possible and abs(step - change) > room else 0.0
