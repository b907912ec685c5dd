"""For how long each committed unit has run or rested, and when it started."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_rto.planning.outlook import DAY, Spell


class CommitmentClock:
    """Follows the units from one reading to the next.

    It keeps ages and not dates, so a plant's clock that is set back cuts no minimum time short.
    """

    def __init__(self) -> None:
        self.spells: dict[str, Spell] = {}
        self._ordered: dict[str, bool] = {}

    def order(self, running: Mapping[str, bool]) -> None:
        """Note the states that the setpoints just written ask for."""
        self._ordered = dict(running)

    def advance(self, elapsed: float, running: Mapping[str, bool]) -> None:
        """Let some seconds pass, and note which units run now.

        A switch that the loop ordered dates from the order. Any other, such as a trip, dates from
        now, since it may only just have happened.
        """
        spells = {}
        for name, on in running.items():
            old = self.spells.get(name, Spell(on))
            starts = [age + elapsed for age in old.starts if age + elapsed < DAY]
            age = old.age + elapsed
            if on != old.on:
                age = elapsed if self._ordered.get(name) == on else 0.0
                starts += [age] * on
            spells[name] = Spell(on, age, tuple(starts))
        self.spells, self._ordered = spells, {}

    def get_state(self) -> dict[str, Any]:
        """Return the clock as plain data."""
        spells = {name: spell.to_dict() for name, spell in self.spells.items()}
        return {"spells": spells, "ordered": dict(self._ordered)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up what ``get_state`` returned."""
        self.spells = {name: Spell.from_dict(data) for name, data in state["spells"].items()}
        self._ordered = dict(state["ordered"])
