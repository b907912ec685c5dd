"""A model and a simulated plant to try schemes on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo_rto.errors import ModelError
from pyomo_rto.process import Process


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a scheme is tried on. Models are given as functions, so each worker builds its own.

    Parameters
    ----------
    process
        A function that returns the loop's ``Process``.
    truth
        A function that returns the plant's. The default is the same one. Beside ``plant`` it only
        scores the runs, by its steady state at each cycle's inputs.
    start, noise, schedule
        As for ``SimulatedPlant``.
    plant
        In place of those three, a function from a seed to a plant of any kind.
    """

    process: Callable[[], Process]
    _: KW_ONLY
    truth: Callable[[], Process] | None = None
    start: Mapping[str, Any] | None = None
    noise: float = 1.0
    schedule: Any = None
    plant: Callable[[int], Any] | None = None

    def __post_init__(self) -> None:
        for name in ("process", "truth", "plant"):
            given = getattr(self, name)
            if (given is not None or name == "process") and not callable(given):
                raise ModelError(
                    f"A scenario's {name} must be a function that builds it, not the "
                    f"{type(given).__name__} itself, because models are not sent to workers."
                )
        settings = (self.start, self.schedule)
        if self.plant and (self.noise != 1.0 or any(given is not None for given in settings)):
            raise ModelError("Give a scenario either plant=, or start, noise and schedule.")
