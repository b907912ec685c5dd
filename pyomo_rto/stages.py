"""Every hook of a stage, a block and a plant, and the record that passes through them.

::

    read -> screen -> adapt -> constrain -> optimise -> judge -> shape -> guard -> propose
                                                        commit: record -> write -> confirm

A stage needs the one method of its role. Any other hook is optional, and the loop calls nothing
that is not declared here. So an object that forwards these names behaves like the stage itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from pyomo_rto.errors import ModelError
from pyomo_rto.request import Request, narrowed

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_rto.analysis.appraisal import Appraisal
    from pyomo_rto.data.buffer import LateResult, SampleBuffer
    from pyomo_rto.loop.record import Record
    from pyomo_rto.process import Optimizer, Process, Solution

__all__ = [
    "CODES",
    "HOOKS",
    "Adaptation",
    "BlockHooks",
    "Constraining",
    "Cycle",
    "Exciting",
    "Following",
    "Gate",
    "Hold",
    "Learning",
    "Move",
    "Named",
    "Observer",
    "Plant",
    "PlantHooks",
    "PlantStatus",
    "Portable",
    "Prepared",
    "Request",
    "Screen",
    "Stateful",
    "Superseded",
    "Uncertainty",
    "Verdict",
    "Waiting",
]

CODES = {
    "optimum": "moving towards the new optimum",
    "target": "moving towards a target that was accepted earlier",
    "probe": "moving in order to learn the plant's slopes",
    "meter_test": "moving in order to see whether a doubtful meter answers",
    "at_optimum": "the plant is at the optimum",
    "gate": "a gate found the move not worth making",
    "blocked": "no allowed move comes nearer to the target",
    "violation": "a limit is violated, and no move would lower the violation",
    "unsteady": "waiting for the plant to settle",
    "switched_off": "the operator has switched the optimiser off",
    "shutdown": "the plant is shut down",
    "no_reading": "the plant could not be read",
    "old_samples": "the plant returned no new samples",
    "bad_reading": "a tag that is needed has no good reading",
    "read_back": "an input's read-back is in doubt",
    "no_measurement": "no measurement is left to check the model against",
    "bad_status": "the operator's bounds or limits cannot be used",
    "mode_unknown": "the readings fit no mode of the model",
    "solve_failed": "a solve failed",
    "deadline": "the cycle ran out of time",
    "stage_failed": "a stage raised an error",
    "stage": "a stage held the cycle",
    "not_recorded": "the move could not be recorded",
    "rejected": "the proposal was rejected",
    "stale": "the proposal went stale",
}
"""What each ``Record.code`` means. The first four go with a move, and the others with a hold."""


class Hold(Exception):
    """Raised by a stage to end the cycle without a move. The message is the reason on record.

    The stages keep what they learnt in the cycle. Any other exception holds the cycle too, and
    puts them back as they were. ``code`` is one of ``CODES``, or a word of the stage's own.
    """

    code = "stage"

    def __init__(self, *reason: object, code: str | None = None) -> None:
        super().__init__(*reason)
        if code is not None:
            self.code = str(code)


class Uncertainty(NamedTuple):
    """Mutable Params of the loop's model that an adaptation stage sets, and their covariance.

    That is an array or, for more than 500 Params, possibly a sparse one.
    """

    params: list[Any]
    covariance: Any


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
    written
        For each input, the last setpoint of the loop's that is still in force.
    mode
        The term of each disjunction that the plant is in.
    values
        What the model is given: the disturbances, and after adaptation the estimates as well.
    given
        The tags among ``values`` that ``Loop.set_values`` has set.
    bounds
        Where each input may be set now. An input in manual has its present value on both sides.
    request
        What the optimiser is asked in this cycle: so far, and after ``constrain`` for good.
    covariance
        Of the estimates among ``values``, if the adaptation stage has one.
    uncertainty
        Of the biases and slopes that correct the model, likewise.
    unobserved
        The estimates on which no reading bears in this cycle, such as the efficiency of a unit
        that stands still. No noise moves them, so gates do not wait for their doubt to clear.
    present, optimum
        The corrected model at the present inputs (None if that failed), and its optimum.
    target
        The inputs that were last accepted. Gates see the one from before this cycle, or None.
    notes
        Remarks for the operator, which join the recorded reason.
    report
        Numbers and words that become columns of the history.
    details
        Any other plain data to keep in the record, under a key of the stage's own.
    seconds, past
        The time on a clock that never goes back, and the samples of this and the earlier cycles.
    late
        The results that have just come in, each with the inputs and the mode of its own time.
    excused
        The measurements that have no reading for a known reason, such as a laboratory between
        its results. The model goes on without them.
    under_test
        The doubtful meters for which this cycle will make a test move, unless a stage holds it.
    steadiness, patience
        How much the readings count, which is below 1 if the loop has given up waiting for a steady
        state; and for how many cycles the adaptation stage would have it wait. A patience of 0
        says that this cycle cannot wait, as when a tank is about to overflow.
    judged
        Whether the loop has a stage under ``analysis=``, which will use the estimates' uncertainty.
    expected
        The corrected model at the setpoints that left the guard, if the model has limits.
    region, allowance
        Superseded by ``request``, into which the loop folds them as a trust region and as
        negative margins.
    """

    number: int
    process: Process
    optimizer: Optimizer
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
    request: Request = field(default_factory=Request)
    details: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    past: SampleBuffer | None = None
    late: list[LateResult] = field(default_factory=list)
    excused: set[str] = field(default_factory=set)
    under_test: set[str] = field(default_factory=set)
    steadiness: float = 1.0
    patience: float = math.inf
    judged: bool = False
    expected: Solution | None = None
    written: dict[str, float] = field(default_factory=dict)
    given: set[str] = field(default_factory=set)
    appraiser: Callable[[Request | None], Appraisal] | None = field(default=None, repr=False)

    @property
    def inputs(self) -> dict[str, float]:
        """The inputs as they were read back."""
        return {name: self.readings[name] for name in self.process.inputs}

    @property
    def measurements(self) -> dict[str, float]:
        """The good readings of the measurements."""
        return {k: x for k, x in self.readings.items() if k in self.process.measurements}

    @property
    def appraisal(self) -> Appraisal:
        """The optimum's gain and the limits' excesses, with their uncertainty."""
        return self.appraise(None)

    def appraise(self, request: Request | None) -> Appraisal:
        """Return the appraisal of the optimum that the loop would find for another request."""
        if self.appraiser is None or (request is None and self.optimum is None):
            raise ModelError(
                "There is no optimum to appraise yet. cycle.appraise(request) works from "
                "constrain() on, and cycle.appraisal from judge() on."
            )
        return self.appraiser(request)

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
    limits
        The operator's present values of some limits, by name.
    released
        The inputs and the meters that the operator releases, after a trip or a fault.
    """

    enabled: bool = True
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    manual: Iterable[str] = ()
    limits: Mapping[str, float | None] = field(default_factory=dict)
    released: Iterable[str] = ()


@runtime_checkable
class Plant(Protocol):
    """Anything that gives readings and takes setpoints. It may also have ``PlantHooks``."""

    def read(self) -> Mapping[str, Any] | pd.DataFrame:
        """Wait for the next cycle. Return one steady reading, or the samples since the last."""

    def write(self, setpoints: Mapping[str, float]) -> Iterable[str] | None:
        """Send the setpoints. Return the tags that arrived, or None if all did."""


class PlantHooks(Protocol):
    """What else a plant may have, each on its own. A simulated one is also ``Stateful``.

    What ``read`` returns may have ``attrs["bad"]``, which says by tag why a value is NaN. What
    ``write`` returns may have ``why``, which says why a setpoint did not arrive. What ``write``
    is given has ``room``, the interval within which each setpoint may be rounded.
    """

    def status(self) -> PlantStatus | Mapping[str, Any] | None:
        """Return what the operator allows."""

    def check_tags(self, process: Process) -> None:
        """Raise, when the loop is made, if the plant does not fit the process."""

    def set_period(self, seconds: float) -> None:
        """Take note of the loop's period, when the loop is made, if it has one."""

    def review(self, proposal: Record) -> str | None:
        """Ask the operator about a move before ``Loop.step`` makes it.

        Return "accepted", "declined", or else why the advice lapsed. None means nobody is asked.
        """

    def publish(self, record: Record) -> None:
        """Show the operator a cycle, once it has been held or its move has been made."""

    @property
    def advisory(self) -> bool:
        """True if nothing may be written."""

    @property
    def real(self) -> bool | None:
        """True for a control system and False for a simulation. A store keeps the two apart."""

    @property
    def ignores_store(self) -> bool:
        """True if a loop on this plant must leave its ``store=`` alone, as in a replay."""


@runtime_checkable
class Screen(Protocol):
    """Decides which readings to trust."""

    def screen(self, cycle: Cycle) -> None:
        """Call ``cycle.reject`` for each bad reading, or raise ``Hold``."""


class Waiting(Protocol):
    """A screen that takes the place of the default wait for steady state."""

    @property
    def detects_steady_state(self) -> bool:
        """True if it holds the cycles in which the plant is moving."""


@runtime_checkable
class Adaptation(Protocol):
    """Corrects the model from the readings."""

    def adapt(self, cycle: Cycle) -> None:
        """Update ``cycle.values``, or the Params of the blocks that ``setup`` added."""


class Learning(Protocol):
    """What else an adaptation stage, or its gradient estimator, may have, each on its own."""

    @property
    def learns_from_transients(self) -> bool:
        """True if the loop need not wait for steady state."""

    @property
    def patience(self) -> float:
        """The cycles to wait for a steady state, if the stage heeds ``cycle.steadiness``."""

    @property
    def parameters(self) -> Mapping[str, float]:
        """The last estimates, with which the loop finds the plant's mode."""

    @property
    def reconciles(self) -> bool:
        """True if the parameters stand for all that changes, so that they may outvote a meter."""

    def forget(self, tag: str, count: int) -> None:
        """Drop the last readings of a tag that ``adapt`` was given. They were faulty."""

    def fit_terms(self, observation: Any, keys: Sequence[str], arguments: Sequence[Any]) -> Any:
        """Fit all terms in one estimator, which then gets no copy for each of them."""


@runtime_checkable
class Constraining(Protocol):
    """A stage of any role that changes the problem. Gates come last, after the move stages."""

    def constrain(self, cycle: Cycle, request: Request) -> Request:
        """Return the request for this cycle's optimum. Its margins hold for the move as well."""


@runtime_checkable
class Exciting(Protocol):
    """An adaptation stage that has to move the plant in order to learn."""

    def excite(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Return the setpoints with any excitation. This runs last, whatever the gates said.

        The guard keeps the margins of ``cycle.request``, which this may replace.
        """


@runtime_checkable
class Gate(Protocol):
    """Decides whether a new optimum is worth having."""

    def judge(self, cycle: Cycle) -> Verdict:
        """Say whether ``cycle.optimum`` should replace ``cycle.target``."""


class Following(Protocol):
    """What else a gate may have, each on its own."""

    def accepted(self, cycle: Cycle) -> None:
        """Take note that ``cycle.optimum`` is about to become the target."""

    def displaced(self, cycle: Cycle) -> None:
        """Take note that new bounds have pushed the target from where it was accepted."""


@runtime_checkable
class Move(Protocol):
    """Shapes the way to the target."""

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """Return setpoints in place of these, which are the target or an earlier stage's."""


@runtime_checkable
class Prepared(Protocol):
    """A stage that needs the process, or adds to the loop's optimisation problem."""

    def setup(self, optimizer: Optimizer) -> None:
        """Prepare, and raise for a wrong set-up. This runs again if the model is restructured."""


@runtime_checkable
class Stateful(Protocol):
    """A stage that remembers. The loop undoes failed cycles through these methods."""

    def get_state(self) -> Any:
        """Return all that the stage remembers, as plain data that JSON can hold."""

    def set_state(self, state: Any) -> None:
        """Take up a state that ``get_state`` returned."""


@runtime_checkable
class Portable(Protocol):
    """A stage whose state depends on the process's tags. Without this hook, it keeps its state."""

    def carry_over(self, state: Any, changes: Mapping[str, Sequence[str]]) -> Any:
        """Return what still fits of a stored state, or None to begin afresh.

        ``changes`` lists the tags that were gained or lost under their roles, such as "input",
        and under "range" the inputs whose ranges have changed. This is called whenever a store is
        resumed, after ``setup``.
        """


@runtime_checkable
class Observer(Protocol):
    """A stage that follows the outcome of every cycle, whether it moved or held."""

    def recorded(self, record: Record) -> None:
        """Take note of a cycle's record. A move has not been written yet."""


class Named(Protocol):
    """A stage or a block that keeps its state under a name other than its class's."""

    @property
    def state_name(self) -> str:
        """The name. It tells two stages of one class apart when either is taken out."""


class BlockHooks(Protocol):
    """What a block in ``blocks=`` may have, each on its own.

    It may also be ``Prepared``, ``Constraining``, ``Stateful``, ``Portable`` and an ``Observer``.
    """

    @property
    def penalty(self) -> Any:
        """A cost, in the objective's units, that steers the optimum and is not reported."""

    @property
    def binds(self) -> tuple[str, ...]:
        """Marks a block that steers the moves, so that its terms are no mode of the plant.

        It holds in the solves with these goals: "optimum", and "nearest" for the move itself.
        """

    def update(self, cycle: Cycle) -> None:
        """Set the block's Params, after the adaptation and before the first solve."""

    def shape(self, cycle: Cycle, setpoints: dict[str, float]) -> Mapping[str, float]:
        """For a block with ``binds``: return the step that the guard should aim at."""


class Superseded(Protocol):
    """Hooks that ``constrain`` has replaced. They still work, on a stage that lacks it."""

    def prepare(self, cycle: Cycle) -> None:
        """Of a move stage: called before the optimisation."""

    def tighten(self, cycle: Cycle) -> None:
        """Of a gate: called after the optimisation, before any gate judges."""


_PROTOCOLS = (
    *(Plant, PlantHooks, Screen, Waiting, Adaptation, Learning, Constraining, Exciting, Gate),
    *(Following, Move, Prepared, Stateful, Portable, Observer, Named, BlockHooks, Superseded),
)
HOOKS = frozenset(name for kind in _PROTOCOLS for name in vars(kind) if not name.startswith("_"))
"""The name of every hook."""


def hook(owner: Any, name: str, default: Any = None) -> Any:
    """Return a declared hook of a stage, a block or a plant, or ``default`` if it has none."""
    if name not in HOOKS:
        raise KeyError(f"'{name}' is no declared hook")
    return getattr(owner, name, default)


def methods(owners: Iterable[Any], name: str) -> list[Callable[..., Any]]:
    """Return a declared method of each stage or block that has it."""
    return [found for owner in owners if callable(found := hook(owner, name))]
