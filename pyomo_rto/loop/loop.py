"""The real-time optimisation loop."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from pyomo_rto.analysis.propagation import ErrorPropagation
from pyomo_rto.durations import duration
from pyomo_rto.errors import DataError, ModelError, RTOError, SolveError, require_known, whole
from pyomo_rto.loop import readings, resumption
from pyomo_rto.loop.decision import Decision, decide, optimise
from pyomo_rto.loop.delivery import ask, deliver, objection, publish, told
from pyomo_rto.loop.guard import Box, reachable
from pyomo_rto.loop.history import History, Record
from pyomo_rto.loop.intake import Intake
from pyomo_rto.loop.orders import Orders
from pyomo_rto.loop.pipeline import Pipeline, names, require_hook, restore, states
from pyomo_rto.loop.store import Store
from pyomo_rto.loop.upkeep import Upkeep
from pyomo_rto.planning import Horizon
from pyomo_rto.process import Process
from pyomo_rto.process.deadline import DeadlineError, time_left, until
from pyomo_rto.stages import (
    Adaptation,
    Constraining,
    Cycle,
    Gate,
    Hold,
    Move,
    Plant,
    PlantStatus,
    Screen,
    hook,
    methods,
)

__all__ = ["Loop"]

logger = logging.getLogger(__name__)

_ANSWERS = {"rejected": "declined", "stale": "lapsed"}  # by code, for the uptake of advice


@dataclass
class _Proposal:
    """A move that waits, with what it takes to make it or to take it back."""

    record: Record
    setpoints: dict[str, float]
    room: Box
    status: PlantStatus
    orders: dict[str, Any]
    target: dict[str, float] | None  # the accepted one, from before the cycle
    memory: list[Any]
    deadline: float
    expiry: float


class Loop:
    """Keep a plant at the optimum of a process: read, correct the model, optimise, and move.

    A cycle without trustworthy data or a good solve keeps the setpoints and records why.

    Parameters
    ----------
    process
        The model, with its tags.
    plant
        Any object with ``read()`` and ``write(setpoints)``, and optionally ``status()``.
    adaptation : Adaptation, optional
        How the model learns. The default is ``TwoStep()`` if the process has measurements.
    analysis : Gate or list of Gate, optional
        A new optimum replaces the target only if every gate accepts it. A stage that only has
        ``constrain``, such as ``BackOff``, goes here or under ``move``.
    move : Move or list of Move, optional
        Shape the way to the target, in order. Bounds, step limits and limits come after them.
    screen : Screen or list of Screen, optional
        Check the readings before anything uses them. Unless the adaptation learns from transients,
        a frame must also pass a ``SteadyState``: the one given here, or the default.
    blocks : callable or list of callable, optional
        Each is given the loop's copy of the model once, and returns a block for it. One with a
        second argument also gets each tag as an expression in the tag's units. A block may have
        the hooks of ``stages.BlockHooks``.
    period : duration, optional
        The length of a cycle. It is the clock of a plant that gives no times, and a proposal
        goes stale after it. The plant's ``read`` does the waiting.
    deadline : duration, optional
        How long after the plant has been read all the solves must be done. Nothing is written
        after it.
    horizon : Horizon, optional
        Plan ahead on a forecast in each cycle, and carry out the first period.
    running : mapping or callable, optional
        Tells a shutdown: for some tags the range in which the plant runs, as in
        ``{"feed": (5, None)}``, or a function of the readings. By default the plant is shut down
        when most of its meters have fallen to zero.
    advisory
        Record the setpoints, and write nothing. A plant whose attribute ``advisory`` is true
        makes the loop advisory as well.
    store : path, optional
        A file that keeps every cycle and the stages' state. An existing one is resumed. A move is
        written to the plant only once it is on the disk. The loop holds the file until ``close``.

    Attributes
    ----------
    history : History
        Every cycle so far. Without a store all of them stay in memory.
    optimizer : Optimizer
        The problem that the loop solves. Its ``model`` holds the stages' blocks.
    """

    def __init__(
        self,
        process: Process,
        plant: Plant,
        *,
        adaptation: Adaptation | None = None,
        analysis: Gate | Constraining | Sequence[Gate | Constraining] | None = None,
        move: Move | Constraining | Sequence[Move | Constraining] | None = None,
        screen: Screen | Sequence[Screen] | None = None,
        blocks: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
        period: Any = None,
        deadline: Any = None,
        horizon: Horizon | None = None,
        running: Any = None,
        advisory: bool = False,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(process, Process):
            raise ModelError("The first argument of Loop must be a Process. Wrap the model in one.")
        if not process.inputs:
            raise ModelError("The process has no inputs, so a loop would have nothing to set.")
        require_hook(plant, "plant", "read")
        advisory = advisory or hook(plant, "advisory") is True
        if not advisory:
            require_hook(plant, "plant", "write")
        self.process, self.plant, self.advisory = process, plant, advisory
        self.period = None if period is None else duration("period", period)
        self.deadline = None if deadline is None else duration("deadline", deadline)
        self._pipeline = Pipeline(
            process, screen, adaptation, analysis, move, blocks, horizon, self.period
        )
        self._orders = Orders(process)
        self._upkeep = Upkeep(process)
        self._intake = Intake(process, self._pipeline, self.period, running, advisory)
        self._count = 0
        self._target: dict[str, float] | None = None
        self._sent: dict[str, float] = {}
        self._pending: _Proposal | None = None
        self._remarks: list[str] = []  # for the next cycle's record
        self._store: Store | None = None
        self._simulated = False
        self._real: bool | None = None
        self.history = History(tags=resumption.roles(process), about=self._about())
        if check_tags := hook(plant, "check_tags"):
            check_tags(process)
        if self.period is not None and (set_period := hook(plant, "set_period")):
            set_period(self.period)
        self._build()
        if store is not None and not hook(plant, "ignores_store"):
            self.use_store(store)

    def _about(self) -> dict[str, Any]:
        """What a report or an audit needs to know of the process and of the loop's clock."""
        clock = {"period": self.period, "real": resumption.is_real(self.plant)}
        clock["time_unit"] = self.process.time_unit
        return resumption.about(self.process) | {name: x for name, x in clock.items() if x}

    def _replace_gates(self, analysis: Gate | Sequence[Gate] | None) -> None:
        """Give a loop that has not run other gates, for a study. Any back-off stays."""
        self._pipeline.replace_gates(analysis)
        self._build()

    def _narrow_steadiness(self, tags: Sequence[str] | None, window: float | None) -> None:
        """Give a loop that has not run other options for its steady-state test, for a replay."""
        self._pipeline.narrow_steadiness(tags, window)
        self._build()

    def _build(self) -> None:
        self.optimizer = self._pipeline.build()
        self._propagation = ErrorPropagation(self.optimizer.problem)

    def set_values(self, values: Mapping[str, Any]) -> None:
        """From the next cycle on, use these values of disturbances or parameters, by tag.

        A disturbance that is set here, such as a price, is no longer read from the plant. None
        in place of a number undoes that.
        """
        self._orders.set_values(values)

    def set_bounds(self, bounds: Mapping[str, tuple[Any, Any]]) -> None:
        """From the next cycle on, use these bounds in place of those given to ``Input``, by tag."""
        self._orders.set_bounds(bounds)

    def set_limits(
        self,
        values: Mapping[str, float | None] | None = None,
        *,
        priorities: Mapping[str, float] | None = None,
        penalties: Mapping[str, float | None] | None = None,
    ) -> None:
        """From the next cycle on, give some limits other values, priorities or penalties, by name.

        A value replaces the limit's bound, and None restores the model's own. A penalty of None
        makes a limit hard.
        """
        for given in (values, priorities, penalties):
            if given is not None and not isinstance(given, Mapping):
                raise DataError(f"set_limits takes mappings by the limits' names, not {given!r}.")
        known = self.optimizer.limit_scales
        self._orders.set_limits(known, values or {}, priorities or {}, penalties or {})

    def release(self, *tags: str) -> None:
        """Trust these inputs and meters again, as they now read.

        A unit that has tripped may then be restarted, and a shutdown counts as over.
        """
        if not all(isinstance(tag, str) for tag in tags):
            raise DataError("Give each tag as an argument of its own: release('feed', 'T').")
        require_known(tags, self.process.inputs | self.process.measurements, "input or meter")
        self._intake.trust.release(tags)

    def get_state(self) -> dict[str, Any]:
        """Return all that the loop and its stages remember, as plain data."""
        return {
            "cycle": self._count,
            "target": self._target and dict(self._target),
            "sent": dict(self._sent),
            **self._orders.get_state(),
            **self._pipeline.get_state(),
            "intake": self._intake.get_state(),
            "upkeep": self._upkeep.get_state(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from a state that ``get_state`` returned. Each stage takes the one of its name."""
        self._restore(state, None)

    def _restore(self, state: Mapping[str, Any], changes: Mapping[str, list[str]] | None) -> None:
        remarks = resumption.in_words(changes, self.process)
        remarks += self._pipeline.set_state(state, changes)
        inputs, target = self.process.inputs, state["target"] or {}
        self._count, self._pending = state["cycle"], None
        self._target = {u: target[u] for u in inputs} if target.keys() >= inputs.keys() else None
        self._sent = {name: x for name, x in state["sent"].items() if name in inputs}
        remarks += self._orders.set_state(state, self.optimizer.limit_scales)
        self._intake.set_state(state.get("intake"))
        self._upkeep.set_state(state.get("upkeep", {}))
        self._remarks = [f"the set-up has changed: {', '.join(remarks)}"] if remarks else []
        for remark in self._remarks:
            logger.warning("%s%s.", remark[0].upper(), remark[1:])

    def use_store(self, path: str | os.PathLike[str]) -> None:
        """Do what ``store=`` does, for a loop that has not run yet."""
        if self._store is not None or self.history or self._pending:
            raise ModelError("A loop takes one store, before its first cycle.")
        pipeline = self._pipeline
        pipeline.require_plain_states()
        start, self._real = resumption.fingerprint(self.plant), resumption.is_real(self.plant)

        def resume(run: Mapping[str, Any], state: Mapping[str, Any]) -> None:
            stored = state.get("real", None if run["plant"] is None else False)
            resumption.require_same_world(path, stored, self._real)
            state = resumption.upgraded(run, state)
            changes, own = resumption.changes(path, self.process, run, state), self.get_state()
            try:
                self._restore(state["loop"], changes)
                if start is not None and start == run["plant"] and state["plant"] is not None:
                    restore([self.plant], [state["plant"]])  # the same simulation, made anew
            except Exception as error:
                self.set_state(own)
                raise DataError(
                    f"The state in the store '{path}' does not fit this loop's set-up "
                    f"({type(error).__name__}: {error}); give this loop a store of its own."
                ) from error
            self._real = stored if self._real is None else self._real
            self._orders.overlay(own)

        run: dict[str, Any] = {
            "tags": self.history.tags,
            "about": self.history.about,
            "plant": start,
        }
        run["stages"] = names([*pipeline.screens, *pipeline.deciders])
        self._store, self._simulated = Store(path, run, resume), start is not None
        run = self._store.run
        self.history = History(self._store.records, run["tags"], about=run["about"])

    def close(self) -> None:
        """Let go of the store, so that another loop can take it. A ``with`` block does this."""
        if self._store is None or not self._store.closed:
            self._withdraw("stale", "the proposal went stale, since the loop was closed")
        if self._store is not None and not self._store.closed:
            if self._store.behind:
                self._save()
            self._store.close()

    def __enter__(self) -> Loop:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def run(self, cycles: int) -> History:
        """Run this many more cycles, and return the history of all so far."""
        for _ in range(whole("cycles", cycles, 0)):
            self.step()
        return self.history

    def step(self) -> Record:
        """Run one cycle, and return its record. This is ``propose`` and ``commit`` in one.

        If the plant has a hook ``review``, a move waits for its answer.
        """
        record = self.propose()
        if self._pending is None:
            return record
        answer = ask(self.plant, record)
        if answer is None:
            self._commit(self._pending)
        elif answer == "accepted":
            record.details["answer"] = answer
            return self.commit(record)
        elif answer == "declined":
            return self.reject(record, "the operator declined it")
        else:
            self._withdraw("stale", f"the advice lapsed, since {answer}")
        return publish(self.plant, record)

    def propose(self) -> Record:
        """Read the plant and decide, but write nothing.

        A move comes back with the status "proposed", and waits for ``commit`` or ``reject``. It
        goes stale when the plant is read again, or after the ``period`` or the ``deadline``. A
        hold needs no answer, and is on record at once.
        """
        if self._store is not None and self._store.closed:
            raise ModelError("This loop was closed. Make a new one on its store to go on.")
        self._withdraw("stale", "the proposal went stale, since the plant was read again")
        cycle = Cycle(self._count, self.process, self.optimizer, target=self._target)
        cycle.sent, cycle.notes, cycle.past = self._sent, list(self._remarks), self._intake.past
        cycle.patience, cycle.judged = self._pipeline.patience, bool(self._pipeline.gates)
        memory: list[Any] = []
        try:
            raw, status = self._read(cycle)  # first, so that even a cycle that fails waits its turn
            deadline = time.monotonic() + self.deadline if self.deadline else None
            with until(deadline):
                cycle.request = self._orders.request().replace(deadline=deadline)
                self.optimizer.follow(cycle)
                self.optimizer.problem.declared = self._orders.bounds
                alone = self._intake.take(cycle, raw, status, self._orders.values)
                memory = states(self._undoable())
                decision = self._decide(cycle, status, alone)
                time_left()
        except Hold as hold:
            decision = Decision({}, hold.code, str(hold))
        except KeyboardInterrupt:
            self._undo(memory)
            raise
        except Exception as error:  # whatever it is, the plant is safest where it stands
            decision = self._failure(error)
            self._undo(memory)
            cycle.target = self._target
        if cycle.optimum is not None and decision.code not in ("stage_failed", "solve_failed"):
            self.optimizer.problem.pose(cycle.request)  # so that the model can be printed
        cycle.request = cycle.request.replace(deadline=None)
        accepted, self._target = self._target, cycle.target
        self._count, self._sent, self._remarks = self._count + 1, {}, []
        record = _record(cycle, decision)
        if not decision.setpoints:
            self._keep(record)
            return publish(self.plant, record)
        self._pending = _Proposal(
            record,
            dict(decision.setpoints),
            reachable(cycle),
            status,
            self._orders.get_state(),
            accepted,
            memory,
            deadline or math.inf,
            time.monotonic() + (self.period or math.inf),
        )
        return record

    def commit(self, proposal: Record) -> Record:
        """Record a proposed move, write it and confirm it. Return its record, brought up to date.

        A proposal that has gone stale, or that the operator's status now rules out, is held. One
        that has been settled already is returned as it is, so nothing is written twice.
        """
        if (pending := self._find(proposal)) is None:
            return proposal
        if proposal.setpoints != pending.setpoints:
            raise DataError(
                "A proposal cannot be edited, since the guard has not seen the new setpoints. "
                "Reject it, and narrow the bounds with set_bounds()."
            )
        if time.monotonic() > pending.expiry:
            self._withdraw("stale", "the proposal went stale, since its period is over")
        elif self._orders.get_state() != pending.orders:
            self._withdraw("stale", "the proposal went stale, since a value or a bound was set")
        elif why := objection(self.plant, pending.status, pending.setpoints):
            self._withdraw("stale", f"the proposal went stale, since {why}")
        else:
            self._commit(pending)
        return publish(self.plant, proposal)

    def reject(self, proposal: Record, why: str = "") -> Record:
        """Put a proposed move on record as held. The model keeps what it learnt in that cycle."""
        if self._find(proposal) is not None:
            self._withdraw("rejected", "the proposal was rejected" + (f": {why}" if why else ""))
            publish(self.plant, proposal)
        elif proposal.status != "held":
            raise DataError(f"Cycle {proposal.cycle} has been committed, so it cannot be rejected.")
        return proposal

    def _find(self, proposal: Record) -> _Proposal | None:
        if self._pending is not None and proposal is self._pending.record:
            return self._pending
        if not isinstance(proposal, Record) or proposal.status == "proposed":
            raise DataError("Give the record that this loop's propose() returned.")
        return None

    def _commit(self, pending: _Proposal) -> None:
        record, late = pending.record, "the cycle's deadline passed before the move was written"
        if time.monotonic() > pending.deadline:
            return self._withdraw("deadline", late)
        self._pending, record.status = None, "advised" if self.advisory else "moved"
        if not self.advisory:  # in case the loop is killed before it hears the plant's answer
            self._intake.trust.inputs.note_write(record.setpoints, ())
        if fault := self._keep(record):
            why = f"the move could not be recorded, so it was not made ({fault})"
            self._undo(pending.memory)
            self._take_back(pending, "not_recorded", why)
        elif record.status == "moved":
            if time.monotonic() > pending.deadline:  # the disk was slow
                self._take_back(pending, "deadline", late)
            else:
                deliver(self.plant, record, pending.room)
                self._sent = {name: record.setpoints[name] for name in record.arrived}
                self._intake.trust.inputs.note_write(record.setpoints, record.arrived)
            self._save()
        return None

    def _withdraw(self, code: str, why: str) -> None:
        """Put the move that waits, if there is one, on record as held."""
        if (pending := self._pending) is not None:
            self._pending = None
            self._take_back(pending, code, why)
            if code in _ANSWERS:
                pending.record.details["answer"] = _ANSWERS[code]
            self._keep(pending.record)

    def _take_back(self, pending: _Proposal, code: str, why: str) -> None:
        """Have the gates and the move stages forget a move that is not made."""
        learnt = len(self._pipeline.adaptations)
        deciders = self._pipeline.deciders
        restore(deciders[learnt:], pending.memory[learnt : len(deciders)])
        record, self._target = pending.record, pending.target
        record.details["proposed"] = pending.setpoints
        record.status, record.code, record.reason = "held", code, why
        record.setpoints, record.target = {}, dict(pending.target or {})

    def _undoable(self) -> list[Any]:
        return [*self._pipeline.deciders, *self._pipeline.blocks]

    def _undo(self, memory: list[Any]) -> None:
        if memory:
            restore(self._undoable(), memory)

    def _read(self, cycle: Cycle) -> tuple[Any, PlantStatus]:
        try:
            raw = self.plant.read()
            status = readings.read_status(self.plant)
        except Hold:
            raise
        except Exception as error:
            raise Hold(f"the plant could not be read ({told(error)})", code="no_reading") from None
        self.process.refresh()
        if self.optimizer.problem.revision != self.process.revision:
            state = self.get_state()
            self._build()
            self.set_state(state)
            cycle.optimizer, cycle.notes = self.optimizer, cycle.notes + self._remarks
        return raw, status

    def _decide(self, cycle: Cycle, status: PlantStatus, alone: set[str]) -> Decision:
        readings.set_limits(cycle, status)
        self._upkeep.before(cycle)
        asked = optimise(cycle, self._pipeline, self._intake.trust, self._propagation)
        self._upkeep.after(cycle, self._orders)
        if not status.enabled:
            cycle.target = None
            raise Hold("the operator has switched the optimiser off", code="switched_off")
        decision = decide(cycle, self._pipeline, self._intake.trust, asked)
        setpoints = {name: x for name, x in decision.setpoints.items() if name not in alone}
        return decision._replace(setpoints=setpoints)

    def _failure(self, error: Exception) -> Decision:
        if isinstance(error, DeadlineError):
            return Decision({}, "deadline", f"the cycle took longer than {self.deadline:g} s")
        if isinstance(error, SolveError):
            why = self.optimizer.problem.in_own_names(error).rstrip(".")
            if error.step:
                why = f"while seeking {error.step}, {why}; {error.remedy}"
            return Decision({}, "solve_failed", f"the solve failed: {why}")
        if isinstance(error, RTOError):
            return Decision({}, "stage_failed", str(error).rstrip("."))
        logger.exception("Cycle %d failed.", self._count)
        return Decision({}, "stage_failed", f"a stage failed with {type(error).__name__}: {error}")

    def _keep(self, record: Record) -> str:
        """Add a record to the history and to the store. Return why the latter failed, if it did."""
        self._upkeep.complete(record, self.history[-1] if self.history else None, self.advisory)
        for recorded in methods(self._pipeline, "recorded"):
            try:
                recorded(record)
            except Exception:  # the cycle has been decided, and must reach the record
                logger.exception("A stage failed to take note of cycle %d.", record.cycle)
        (self.history.records.append if self._store is None else self._store.add)(record)
        logger.info("Cycle %d %s: %s", record.cycle, record.status, record.reason)
        return self._save()

    def _save(self) -> str:
        """Put the last record and the state in the store. Return why that failed, if it did."""
        if self._store is None:
            return ""
        known = self._store.behind
        try:
            plants = [self.plant if self._simulated else None]
            facts: dict[str, Any] = {"real": self._real, "tags": resumption.roles(self.process)}
            facts["scales"] = resumption.scales(self.process)
            self._store.save(lambda: {"loop": self.get_state(), "plant": states(plants)[0]} | facts)
        except Exception as error:
            if not known:
                logger.warning("No move is made until the store can be written: %s", error)
            return str(error) or type(error).__name__
        return ""


def _record(cycle: Cycle, decision: Decision) -> Record:
    present, optimum = cycle.present, cycle.optimum
    return Record(
        cycle.number,
        "proposed" if decision.setpoints else "held",
        "; ".join([decision.reason, *cycle.notes]),
        code=decision.code,
        time=cycle.time,
        readings=cycle.readings,
        bad=cycle.bad,
        estimates={k: x for k, x in cycle.values.items() if k in cycle.process.parameters},
        bounds=cycle.bounds,
        target=dict(cycle.target or {}),
        setpoints=decision.setpoints,
        objective=None if present is None else present.objective,
        optimum=None if optimum is None else optimum.objective,
        prices={} if optimum is None else optimum.active_limits,
        mode=dict(cycle.mode or ({} if present is None else present.mode)),
        report=cycle.report,
        details=cycle.details,
        clock=datetime.now(timezone.utc),
    )
