"""How long a loop waits for a steady state, and how much unsteady readings count afterwards."""

from __future__ import annotations

from typing import Any

PATIENCE = 2.0
"""The cycles for which a loop waits, unless its adaptation stage needs a true steady state."""

_MOST = 0.5  # the greatest weight of readings that are not steady
_REPAID = 1 / 7  # of a cycle's wait, by a steady cycle. So at most an eighth of all cycles wait.
_LONGEST = 2.0  # times the longest wait: how much waiting steady cycles have to make up for


class Patience:
    """Keeps account of the waiting.

    Each unsteady cycle uses up a share of the longest wait, and each steady one gives a little
    back. So a plant that is steady only now and then does not make the loop start waiting anew.
    """

    def __init__(self, used: float = 0.0, share: float = 0.0, calmest: float | None = None) -> None:
        self._used, self._share, self._calmest = used, share, calmest

    def rest(self) -> None:
        """Count a steady cycle."""
        self._used, self._calmest = max(self._used - _REPAID * self._share, 0.0), None

    def weight(self, share: float, score: float, moved: bool) -> float | None:
        """Count an unsteady cycle. Return the weight of its readings, or None to wait.

        ``score`` is how many times the fastest tag exceeds the test's limit. The readings' error
        grows with it, and a Kalman filter's gain falls as one over that error.

        A plant that is calmer in every cycle is still answering the last move. Its error has the
        same sign throughout, and would add up in the estimates, so those readings have no weight.
        """
        waiting = self._used < 1 - 1e-9
        self._used, self._share = min(self._used + share, _LONGEST), share
        settling = not moved and self._calmest is not None and score < self._calmest
        if moved or settling or self._calmest is None:
            self._calmest = score
        if waiting:
            return None
        return 0.0 if settling else min(1 / score, _MOST)

    def get_state(self) -> list[Any]:
        """Return the arguments that make this account again."""
        return [self._used, self._share, self._calmest]
