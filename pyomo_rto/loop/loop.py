"""The real-time optimisation loop."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

from pyomo_rto.adaptation import ModifierAdaptation, TwoStep
from pyomo_rto.data import SteadyState
from pyomo_rto.errors import (
    DataError,
    ModelError,
    RTOError,
    SolveError,
    listed,
    require_known,
    whole,
)
from pyomo_rto.loop import readings, wiring
from pyomo_rto.loop.decision import decide
from pyomo_rto.loop.delivery import deliver, told
from pyomo_rto.loop.gates import with_limit_watch
from pyomo_rto.loop.guard import reachable
from pyomo_rto.loop.history import History, Record
from pyomo_rto.loop.store import Store
from pyomo_rto.loop.wiring import as_list, checked_stages, restore, states
from pyomo_rto.process import Process
from pyomo_rto.process.optimization import Optimization
from pyomo_rto.process.tags import members, read_bounds
from pyomo_rto.stages import Adaptation, Cycle, Gate, Hold, Move, Plant, PlantStatus, Screen

__all__ = ["Loop"]

logger = logging.getLogger(__name__)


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
        A new optimum replaces the target only if every gate accepts it.
    move : Move or list of Move, optional
        Shape the way to the target, in order. Bounds, step limits and limits come after them.
    screen : Screen or list of Screen, optional
        Check the readings before anything uses them. Unless the adaptation learns from transients,
        a frame must also pass a ``SteadyState``: the one given here, or the default.
    blocks : callable or list of callable, optional
        Each is given the loop's copy of the model once, and returns a block for it. The block's
        ``update(cycle)`` is called before each solve, and its ``penalty`` is a cost added to the
        objective. Both are optional.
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
    optimizer : Optimization
        The problem that the loop solves. Its ``model`` holds the stages' blocks.
    """

    def __init__(
        self,
        process: Process,
        plant: Plant,
        *,
        adaptation: Adaptation | None = None,
        analysis: Gate | Sequence[Gate] | None = None,
        move: Move | Sequence[Move] | None = None,
        screen: Screen | Sequence[Screen] | None = None,
        blocks: Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | None = None,
        advisory: bool = False,
        store: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(process, Process):
            raise ModelError("The first argument of Loop must be a Process. Wrap the model in one.")
        if not process.inputs:
            raise ModelError("The process has no inputs, so a loop would have nothing to set.")
        checked_stages(plant, "plant", "read")
        advisory = advisory or getattr(plant, "advisory", False) is True
        if not advisory:
            checked_stages(plant, "plant", "write")
        if adaptation is None and process.measurements:
            adaptation = TwoStep()
        self.process, self.plant, self.advisory = process, plant, advisory
        self._screens = checked_stages(screen, "screen", "screen")
        self._adaptations = checked_stages(adaptation, "adaptation", "adapt")
        self._gates = with_limit_watch(checked_stages(analysis, "analysis", "judge"))
        self._moves = checked_stages(move, "move", "shape")
        if len(self._adaptations) > 1:
            raise ModelError("A loop takes one adaptation stage.")
        waits = not any(getattr(a, "learns_from_transients", False) for a in self._adaptations)
        if waits and not any(isinstance(screen, SteadyState) for screen in self._screens):
            self._screens.append(SteadyState())
        self._blocks = as_list(blocks)
        self._count = 0
        self._target: dict[str, float] | None = None
        self._sent: dict[str, float] = {}
        self._values: dict[str, float] = {}
        self._bounds: dict[str, tuple[float, float]] = {}
        self._store: Store | None = None
        self._simulated = False
        self._real: bool | None = None
        roles = {name: tag.role for name, tag in process.tags.items()}
        self.history = History(tags=roles, about=wiring.about(process))
        if hasattr(plant, "check_tags"):
            plant.check_tags(process)
        self._build()
        if store is not None and not getattr(plant, "ignores_store", False):  # as in a replay
            self.use_store(store)

    @property
    def _deciders(self) -> list[Any]:
        return [*self._adaptations, *self._gates, *self._moves]

    def _replace_gates(self, analysis: Gate | Sequence[Gate] | None) -> None:
        """Give a loop that has not run other gates, for a study. Any back-off stays."""
        margins = [stage for stage in self._gates if hasattr(stage, "tighten")]
        self._gates = with_limit_watch([*margins, *checked_stages(analysis, "analysis", "judge")])
        self._build()

    def _build(self) -> None:
        def prepare(optimizer: Optimization) -> None:
            for stage in (*self._screens, *self._deciders):
                if hasattr(stage, "setup"):
                    stage.setup(optimizer)

        self.process.require_determined()
        optimizer = Optimization(self.process, blocks=self._blocks, extend=prepare, calibrate=True)
        optimizer.backend.check()
        self.optimizer = optimizer
        self._placed = [data for block in optimizer.blocks for data in members(block)]

    def set_values(self, values: Mapping[str, Any]) -> None:
        """From the next cycle on, use these values of disturbances or parameters, by tag.

        A disturbance that is set here, such as a price, is no longer read from the plant. None
        in place of a number undoes that.
        """
        for name in values:
            if name in self.process.inputs:
                raise DataError(f"'{name}' is an input. To pin it, give it equal bounds.")
        kept = {name: x for name, x in {**self._values, **values}.items() if x is not None}
        self._values = self.process.check_values(kept)

    def set_bounds(self, bounds: Mapping[str, tuple[Any, Any]]) -> None:
        """From the next cycle on, use these bounds in place of those given to ``Input``, by tag."""
        inputs = self.process.inputs
        require_known(bounds, inputs, "input", ModelError)
        self._bounds |= {name: read_bounds(inputs[name], pair) for name, pair in bounds.items()}

    def get_state(self) -> dict[str, Any]:
        """Return all that the loop and its stages remember, as plain data."""
        return {
            "cycle": self._count,
            "target": self._target and dict(self._target),
            "sent": dict(self._sent),
            "values": dict(self._values),
            "bounds": {name: list(pair) for name, pair in self._bounds.items()},
            "screens": states(self._screens),
            "stages": states(self._deciders),
            "blocks": states(self._placed),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go on from a state that a loop with the same set-up returned."""
        groups = {"screens": self._screens, "stages": self._deciders, "blocks": self._placed}
        if any(len(state[name]) != len(group) for name, group in groups.items()):
            raise ModelError("This state comes from a loop with other stages.")
        self._count, self._target = state["cycle"], state["target"] and dict(state["target"])
        self._values, self._sent = dict(state["values"]), dict(state["sent"])
        self._bounds = {name: (low, high) for name, (low, high) in state["bounds"].items()}
        for name, group in groups.items():
            restore(group, state[name])

    def use_store(self, path: str | os.PathLike[str]) -> None:
        """Do what ``store=`` does, for a loop that has not run yet."""
        if self._store is not None or self.history:
            raise ModelError("A loop takes one store, before its first cycle.")
        stages = [*self._screens, *self._deciders]
        wiring.require_plain_states([*stages, *self._placed])
        start, self._real = wiring.fingerprint(self.plant), wiring.is_real(self.plant)

        def resume(run: Mapping[str, Any], state: Mapping[str, Any]) -> None:
            stored = state.get("real", None if run["plant"] is None else False)
            wiring.require_same_world(path, stored, self._real)
            own = self.get_state()
            try:
                self.set_state(state["loop"])
                changed = wiring.rescaled(self.process, state.get("scales", {}))
                if changed and any(isinstance(a, ModifierAdaptation) for a in self._adaptations):
                    restore(self._adaptations, own["stages"][:1])
                    logger.warning(
                        "The range of %s has changed, so the modifiers are learnt afresh.",
                        listed(map(repr, changed)),
                    )
                if start is not None and start == run["plant"] and state["plant"] is not None:
                    restore([self.plant], [state["plant"]])  # the same simulation, made anew
            except Exception as error:
                self.set_state(own)
                raise DataError(
                    f"The state in the store '{path}' does not fit this loop's set-up "
                    f"({type(error).__name__}: {error}); give this loop a store of its own."
                ) from error
            self._real = stored if self._real is None else self._real
            self._values |= own["values"]
            self._bounds |= {name: (low, high) for name, (low, high) in own["bounds"].items()}

        tags, about = self.history.tags, self.history.about
        names = [type(stage).__name__ for stage in stages]
        run = {"tags": tags, "about": about, "stages": names, "plant": start}
        self._store, self._simulated = Store(path, run, resume), start is not None
        self.history = History(self._store.records, tags, about=about)

    def close(self) -> None:
        """Let go of the store, so that another loop can take it. A ``with`` block does this."""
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
        """Run one cycle, and return its record."""
        if self._store is not None and self._store.closed:
            raise ModelError("This loop was closed. Make a new one on its store to go on.")
        cycle = Cycle(self._count, self.process, self.optimizer, target=self._target)
        cycle.sent = self._sent
        memory: list[Any] | None = None
        setpoints: dict[str, float] = {}
        try:
            status = self._read(cycle)  # first, so that even a cycle that fails waits its turn
            memory = states([*self._deciders, *self._placed])
            self.optimizer.declared = self._bounds
            reason, setpoints = decide(cycle, status, self._adaptations, self._gates, self._moves)
        except Hold as hold:
            reason = str(hold)
        except KeyboardInterrupt:
            self._undo(memory)
            raise
        except Exception as error:  # whatever it is, the plant is safest where it stands
            reason = str(error).rstrip(".")
            if isinstance(error, SolveError):
                reason = f"the solve failed: {self.optimizer.in_own_names(error).rstrip('.')}"
            elif not isinstance(error, RTOError):
                logger.exception("Cycle %d failed.", cycle.number)
                reason = f"a stage failed with {type(error).__name__}: {error}"
            self._undo(memory)
            cycle.target = self._target
        accepted, self._target = self._target, cycle.target
        self._count, self._sent = self._count + 1, {}
        record = self._record(cycle, reason, setpoints)
        if (fault := self._save()) and setpoints:
            self._undo(memory)
            self._target = accepted
            record.status, record.setpoints, record.target = "held", {}, dict(accepted or {})
            record.reason = f"the move could not be recorded, so it was not made ({fault})"
        if record.status == "moved":
            deliver(self.plant, record, reachable(cycle))
            self._sent = {name: record.setpoints[name] for name in record.arrived}
            self._save()
        logger.info("Cycle %d %s: %s", record.cycle, record.status, record.reason)
        return record

    def _undo(self, memory: list[Any] | None) -> None:
        if memory is not None:
            restore([*self._deciders, *self._placed], memory)

    def _read(self, cycle: Cycle) -> PlantStatus:
        try:
            raw = self.plant.read()
            status = readings.read_status(self.plant)
        except Hold:
            raise
        except Exception as error:
            raise Hold(f"the plant could not be read ({told(error)})") from None
        self.process.refresh()
        if self.optimizer.revision != self.process.revision:
            state = self.get_state()
            self._build()
            self.set_state(state)
            cycle.optimizer = self.optimizer
        readings.take_reading(cycle, raw)
        for name, why in getattr(raw, "attrs", {}).get("bad", {}).items():
            if name in self.process.tags:
                cycle.reject(name, why)
        held = None
        try:
            for screen in self._screens:
                screen.screen(cycle)
        except Hold as hold:
            held = str(hold)  # a bad input is the more urgent thing to say
        for name in self._values.keys() & self.process.disturbances.keys():
            cycle.bad.pop(name, None)
            cycle.readings[name] = self._values[name]
        if held is not None and not (cycle.bad.keys() & self.process.inputs.keys()):
            raise Hold(held)
        readings.require_essentials(cycle)
        cycle.values = {name: cycle.readings[name] for name in self.process.disturbances}
        cycle.values |= self._values
        return status

    def _record(self, cycle: Cycle, reason: str, setpoints: dict[str, float]) -> Record:
        present, optimum = cycle.present, cycle.optimum
        record = Record(
            cycle.number,
            "held" if not setpoints else "advised" if self.advisory else "moved",
            "; ".join([reason, *cycle.notes]),
            time=cycle.time,
            readings=cycle.readings,
            bad=cycle.bad,
            estimates={k: x for k, x in cycle.values.items() if k in self.process.parameters},
            bounds=cycle.bounds,
            target=dict(self._target or {}),
            setpoints=setpoints,
            objective=None if present is None else present.objective,
            optimum=None if optimum is None else optimum.objective,
            prices={} if optimum is None else optimum.active_limits,
            mode=dict(cycle.mode or ({} if present is None else present.mode)),
            report=cycle.report,
            clock=datetime.now(timezone.utc),
        )
        (self.history.records.append if self._store is None else self._store.add)(record)
        return record

    def _save(self) -> str:
        """Put the last record and the state in the store. Return why that failed, if it did."""
        if self._store is None:
            return ""
        known = self._store.behind
        try:
            plants = [self.plant if self._simulated else None]
            facts = {"real": self._real, "scales": wiring.scales(self.process)}
            self._store.save(lambda: {"loop": self.get_state(), "plant": states(plants)[0]} | facts)
        except Exception as error:
            if not known:
                logger.warning("No move is made until the store can be written: %s", error)
            return str(error) or type(error).__name__
        return ""
