"""The stages of a loop, as protocols, and the record that passes through them.

::

    plant.read -> screen -> adapt -> optimise -> analyse -> shape the move -> record -> plant.write

A stage needs only its protocol's one method. It may also have those of ``Prepared`` and
``Stateful``.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from pyomo_rto.process import Process, Solution
    from pyomo_rto.process.optimization import Optimization

__all__ = [
    "Adaptation",
    "Cycle",
    "Exciting",
    "Gate",
    "Hold",
    "Move",
    "Plant",
    "PlantStatus",
    "Prepared",
    "Screen",
    "Stateful",
    "Uncertainty",
    "Verdict",
]


def narrowed(bounds: tuple[float, float], window: tuple[float, float]) -> tuple[float, float]:
    """Return the part of ``window`` within ``bounds``, or else its end that is nearest to them."""
    return min(max(bounds[0], window[0]), window[1]), max(min(bounds[1], window[1]), window[0])


class Hold(Exception):
    """Raised by a stage to end the cycle without a move. The message is the reason on record.

    The stages keep what they learnt in the cycle. Any other exception holds the cycle too, and
    puts them back as they were.
    """


class Uncertainty(NamedTuple):
    """Mutable Params of the loop's model that an adaptation stage sets, and their covariance."""

    params: list[Any]
    covariance: np.ndarray


@dataclass(eq=False)
class Cycle:
    """What is known so far in one cycle. Numbers are by tag, and in the tags' units.

    Attributes
    ----------
    number
        Counts the loop's cycles from 0.
    process, optimizer
        The process, and the loop's optimisation problem with its corrections.
    time
        The last sample's time, in seconds or as a time stamp. It is None for a plain reading.
    samples
        If the plant gave a frame, its columns of known tags: ascending in time, NaN where bad.
    readings, bad
        One number for each good tag, and for each other tag what is wrong with it.
    sent
        The setpoints that reached the plant in the cycle before. There are none after a hold.
    mode
        The term of each disjunction that the plant is in.
    values
        What the model is given: the disturbances, and after adaptation the estimates as well.
    bounds
        Where each input may be set now. An input in manual has its present value on both sides.
    region
        Narrower bounds for this cycle's optimum, where an adaptation stage trusts its model.
    covariance
        Of the estimates among ``values``, if the adaptation stage has one.
    uncertainty
        Of the biases and slopes that correct the model, likewise.
    unobserved
        The estimates on which no reading bears in this cycle, such as the efficiency of a unit
        that stands still. No noise moves them, so gates do not wait for their doubt to clear.
    allowance
        By how much this cycle's probe may exceed each limit, if the limits cannot be met anyway.
    present, optimum
        The corrected model at the present inputs (None if that failed), and its optimum.
    target
        The inputs that were last accepted. Gates see the one from before this cycle, or None.
    notes
        Remarks for the operator, which join the recorded reason.
    report
        Numbers and words that become columns of the history.
    """

    number: int
    process: Process
    optimizer: Optimization
    time: Any = None
    samples: pd.DataFrame | None = None
    readings: dict[str, float] = field(default_factory=dict)
    bad: dict[str, str] = field(default_factory=dict)
    sent: dict[str, float] = field(default_factory=dict)
    mode: dict[str, str] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    region: dict[str, tuple[float, float]] = field(default_factory=dict)
    covariance: pd.DataFrame | None = None
    uncertainty: Uncertainty | None = None
    present: Solution | None = None
    optimum: Solution | None = None
    target: dict[str, float] | None = None
    notes: list[str] = field(default_factory=list)
    report: dict[str, float | str] = field(default_factory=dict)
    unobserved: set[str] = field(default_factory=set)
    allowance: dict[str, float] = field(default_factory=dict)

    @property
    def inputs(self) -> dict[str, float]:
        """The inputs as they were read back."""
        return {name: self.readings[name] for name in self.process.inputs}

    @property
    def measurements(self) -> dict[str, float]:
        """The good readings of the measurements."""
        return {k: x for k, x in self.readings.items() if k in self.process.measurements}

    def search_bounds(self) -> dict[str, tuple[float, float]]:
        """Return the part of ``region`` within ``bounds``, or else its end nearest to them."""
        return self.bounds | {u: narrowed(self.bounds[u], pair) for u, pair in self.region.items()}

    def reject(self, tag: str, why: str) -> None:
        """Mark a reading as bad. ``why`` follows "it", as in "is frozen"."""
        self.readings.pop(tag, None)
        self.bad[tag] = why


class Verdict(NamedTuple):
    """A gate's decision on the new optimum, with its reason in an operator's words."""

    accept: bool
    reason: str = ""


@dataclass(frozen=True)
class PlantStatus:
    """What the operator allows. A plant's ``status()`` returns one, or a mapping with these keys.

    Attributes
    ----------
    enabled
        The on/off switch. While it is off, the loop learns and writes nothing.
    bounds
        The operator's present bounds, by input. They narrow the process's own.
    manual
        The inputs that are in manual.
    """

    enabled: bool = True
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    manual: Iterable[str] = ()


@runtime_checkable
class Plant(Protocol):
    """Anything that gives readings and takes setpoints. It may also have ``status()``."""

    def read(self) -> Mapping[str, Any] | pd.DataFrame:
        """Wait for the next cycle. Return one steady reading, or the samples since the last."""

    def write(self, setpoints: Mapping[str, float]) -> Iterable[str] | None:
        """Send the setpoints. Return the tags that arrived, or None if all did."""


@runtime_checkable
class Screen(Protocol):
    """Decides which readings to trust."""

    def screen(self, cycle: Cycle) -> None:
        """Call ``cycle.reject`` for each bad reading, or raise ``Hold``."""


@runtime_checkable
class Adaptation(Protocol):
    """Corrects the model from the readings."""

    def adapt(self, cycle: Cycle) -> None:
        """Update ``cycle.values``, or the Params of the blocks that ``setup`` added."""


@runtime_checkable
class Exciting(Protocol):
    """An adaptation stage that has to move the plant in order to learn."""

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Return the setpoints with any excitation. This runs last, whatever the gates said."""


@runtime_checkable
class Gate(Protocol):
    """Decides whether a new optimum is worth having.

    It may also have ``accepted(cycle)``, which is called when the optimum becomes the target, and
    ``displaced(cycle)``, which is called when new bounds push the target elsewhere.
    """

    def judge(self, cycle: Cycle) -> Verdict:
        """Say whether ``cycle.optimum`` should replace ``cycle.target``."""


@runtime_checkable
class Move(Protocol):
    """Shapes the way to the target.

    It may also have ``prepare(cycle)``, which is called before the optimisation.
    """

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Return setpoints in place of these, which are the target or an earlier stage's."""


@runtime_checkable
class Prepared(Protocol):
    """A stage that needs the process, or adds to the loop's optimisation problem."""

    def setup(self, optimizer: Optimization) -> None:
        """Prepare, and raise for a wrong set-up. This runs again if the model is restructured."""


@runtime_checkable
class Stateful(Protocol):
    """A stage that remembers. The loop undoes failed cycles through these methods."""

    def get_state(self) -> Any:
        """Return all that the stage remembers, as plain data that JSON can hold."""

    def set_state(self, state: Any) -> None:
        """Take up a state that ``get_state`` returned."""
