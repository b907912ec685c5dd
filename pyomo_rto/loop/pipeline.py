"""A loop's stages and blocks in their order, with their states by name."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyomo_rto.adaptation import TwoStep
from pyomo_rto.data import SteadyState
from pyomo_rto.data.patience import PATIENCE
from pyomo_rto.errors import ModelError, listed
from pyomo_rto.loop.cases.capture import Capture
from pyomo_rto.loop.limit_watch import LimitWatch
from pyomo_rto.loop.schema import encode_state
from pyomo_rto.planning.stage import LookAhead, StandIns
from pyomo_rto.process import Optimizer, Process
from pyomo_rto.process.optimization import Optimization
from pyomo_rto.process.tags import members
from pyomo_rto.process.user_blocks import UnitCheck
from pyomo_rto.stages import hook, methods

_LINKS = ("inventories", "commitments", "budgets", "peaks")


def as_list(given: Any) -> list[Any]:
    """Return none, one or several things as a list."""
    return [] if given is None else list(given) if isinstance(given, (list, tuple)) else [given]


def require_hook(owner: Any, argument: str, *names: str) -> None:
    """Raise unless a stage or a plant has one of some methods."""
    if isinstance(owner, type):
        raise ModelError(f"{argument}= was given a class. Write {owner.__name__}(...).")
    if not any(callable(hook(owner, name)) for name in names):
        raise ModelError(f"{argument}= needs a method {names[0]}(), which {owner!r} lacks.")


def _checked(given: Any, argument: str, *names: str) -> list[Any]:
    stages = as_list(given)
    for stage in stages:
        require_hook(stage, argument, *names)
    return stages


class Pipeline:
    """Checks the stages, adds the default ones, and sets them all up on one optimiser.

    Attributes
    ----------
    screens, adaptations, gates, moves : list
        The stages of each role. There is at most one adaptation.
    blocks : list
        The scalar blocks that have hooks: the user's, and those that steer the moves.
    limit_watch : LimitWatch or None
        What overrules the gates, if there are any.
    """

    def __init__(
        self,
        process: Process,
        screen: Any,
        adaptation: Any,
        analysis: Any,
        move: Any,
        blocks: Any,
        horizon: Any = None,
        period: float | None = None,
    ) -> None:
        if adaptation is None and process.measurements:
            adaptation = TwoStep()
        self.process, self._factories = process, as_list(blocks)
        self.screens = _checked(screen, "screen", "screen")
        self.adaptations = _checked(adaptation, "adaptation", "adapt")
        self.moves = _checked(move, "move", "shape", "constrain")
        if len(self.adaptations) > 1:
            raise ModelError("A loop takes one adaptation stage.")
        self.waits = not any(hook(a, "learns_from_transients") for a in self.adaptations)
        if self.waits and not any(hook(s, "detects_steady_state") for s in self.screens):
            self.screens.append(SteadyState())
        if horizon is not None or any(getattr(process, links) for links in _LINKS):
            # After the move stages and before the gates, whose margins are for its optimum.
            self.moves.append(ahead := LookAhead(process, horizon, period))
            self.screens = [StandIns(ahead.first_look), *self.screens, StandIns(ahead.stand_in)]
        self.gates: list[Any] = []
        self.blocks: list[Any] = []
        self.replace_gates(analysis)

    def replace_gates(self, analysis: Any) -> None:
        """Take other gates. A stage among the old ones that changes the problem stays."""
        kept = [gate for gate in self.gates if hook(gate, "constrain") or hook(gate, "tighten")]
        self.gates = [*kept, *_checked(analysis, "analysis", "judge", "constrain")]
        self.limit_watch = LimitWatch() if self.gates else None

    def narrow_steadiness(self, tags: Sequence[str] | None, window: float | None) -> None:
        """Set the tags or the window of the test for a steady state. None leaves an option be."""
        detectors = [screen for screen in self.screens if isinstance(screen, SteadyState)]
        if not detectors:
            raise ModelError("This loop has no SteadyState test whose tags or window could be set.")
        for detector in detectors:
            detector.tags = detector.tags if tags is None else list(tags)
            detector.window = window or detector.window

    def build(self) -> Optimization:
        """Return a new optimiser, on which every stage and block has been set up."""

        def prepare(optimizer: Optimizer) -> None:
            for setup in methods([*self.screens, *self.deciders], "setup"):
                setup(optimizer)

        self.process.require_determined()
        self.capture = capture = Capture(self.process)
        blocks, extend = list(map(capture.block, self._factories)), capture.stages(prepare)
        optimizer = Optimization(self.process, blocks=blocks, extend=extend, calibrate=True)
        capture.finish(optimizer)
        problem = optimizer.problem
        self.blocks = [data for block in problem.blocks for data in members(block)]
        for setup in methods(self.blocks, "setup"):
            setup(optimizer)
        self.unit_checks = [UnitCheck(problem, b) for b in self.blocks if hook(b, "update")]
        problem.backend.check()
        return optimizer

    @property
    def patience(self) -> float:
        """The cycles to wait for a steady state. Without adaptation, no reading can mislead."""
        return min((hook(a, "patience", math.inf) for a in self.adaptations), default=PATIENCE)

    @property
    def deciders(self) -> list[Any]:
        """The stages after the screens."""
        return [*self.adaptations, *self.gates, *as_list(self.limit_watch), *self.moves]

    @property
    def groups(self) -> dict[str, list[Any]]:
        """All that may have a state, under the keys of the loop's state."""
        return {"screens": self.screens, "stages": self.deciders, "blocks": self.blocks}

    def __iter__(self) -> Iterator[Any]:
        return (owner for group in self.groups.values() for owner in group)

    def get_state(self) -> dict[str, Any]:
        """Return each group's states, and under "names" whose they are."""
        state: dict[str, Any] = {key: states(group) for key, group in self.groups.items()}
        return state | {"names": {key: names(group) for key, group in self.groups.items()}}

    def set_state(
        self, state: Mapping[str, Any], changes: Mapping[str, Sequence[str]] | None = None
    ) -> list[str]:
        """Give each stage the state that is kept under its name, and say what did not fit.

        ``changes`` is as for ``Portable.carry_over``, if the state comes from a store.
        """
        fresh, partly, gone = [], [], []
        changed = any((changes or {}).values())
        for key, group in self.groups.items():
            ours, theirs = names(group), state.get("names", {}).get(key)
            if theirs is None:  # format 1 names no block, and its get_state() nothing at all
                if key != "blocks" and len(state[key]) != len(group):
                    raise ModelError("This state comes from a loop with other stages.")
                theirs = ours if len(state[key]) == len(group) else []
            stored = dict(zip(theirs, state[key], strict=False))
            for name, plain, owner in zip(ours, numbered(map(_kind, group)), group, strict=True):
                found = next((k for k in (name, plain) if k in stored), None)
                saved = kept = stored.pop(found) if found else None
                if not (take := hook(owner, "set_state")):
                    continue
                if changes and kept is not None and (carry := hook(owner, "carry_over")):
                    kept = carry(saved, changes)
                unfit = found is None or (kept is None and saved is not None)
                if unfit or not _taken(owner, take, kept, changed=changed):
                    fresh.append(name)
                elif kept is not saved and encode_state(kept) != encode_state(saved):
                    partly.append(name)
            gone += [name for name, left in stored.items() if left is not None]
        remarks = {"began afresh": fresh, "kept a part of its memory": partly, "is gone": gone}
        return [f"{listed(found, 12)} {what}" for what, found in remarks.items() if found]

    def require_plain_states(self) -> None:
        """Raise for a stage whose state a store could not hold."""
        owners = list(self)
        for owner, state in zip(owners, states(owners), strict=True):
            try:
                encode_state(state)
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"{_kind(owner)}.get_state() must return plain data for the store: {error}."
                ) from None


def _taken(owner: Any, take: Any, state: Any, *, changed: bool) -> bool:
    """Give a stage a state. After a change of the tags it may refuse, and is left as it was."""
    if not changed:
        take(state)
        return True
    (own,) = states([owner])
    with suppress(Exception):
        take(state)
        return True
    take(own)
    return False


def _kind(owner: Any) -> str:
    return type(owner).__name__


def numbered(labels: Any) -> list[str]:
    """Tell equal names apart, as in "InputFilter" and "InputFilter 2"."""
    seen: Counter[str] = Counter()
    found = []
    for label in labels:
        seen[label] += 1
        found.append(label if seen[label] == 1 else f"{label} {seen[label]}")
    return found


def names(owners: Sequence[Any]) -> list[str]:
    """Return the name under which each stage's state is kept."""
    return numbered(str(hook(owner, "state_name") or _kind(owner)) for owner in owners)


def states(owners: Sequence[Any]) -> list[Any]:
    """Return what each stage remembers."""
    return [get() if (get := hook(owner, "get_state")) else None for owner in owners]


def restore(owners: Sequence[Any], saved: Sequence[Any]) -> None:
    """Undo ``states``."""
    for owner, state in zip(owners, saved, strict=True):
        if take := hook(owner, "set_state"):
            take(state)
