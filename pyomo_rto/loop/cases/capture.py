"""Keep all that a cycle's optimum depended on, as the plain data of ``Record.details``.

What stays the same from cycle to cycle is the *set-up*: the edits that the stages and the blocks
made to the model. All records share one copy of it. Each has its own *case*: what its request
added to the record's own fields, and the values of the Params that those edits brought.
"""

from __future__ import annotations

import base64
import functools
import hashlib
import logging
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.core import Param
from pyomo.core.base.param import ParamData

from pyomo_rto.loop.cases.edits import Recorder, path_of
from pyomo_rto.loop.schema import strict_json
from pyomo_rto.process import Optimizer, Process
from pyomo_rto.process.user_blocks import place
from pyomo_rto.request import Request
from pyomo_rto.solvers.private import raw_value
from pyomo_rto.solvers.translate import values_of
from pyomo_rto.stages import Cycle

logger = logging.getLogger(__name__)

MAPPINGS = ("region", "margins", "limits", "priorities", "penalties")
_PLAIN = 16  # numbers up to which a list is as short as their packed form


class Capture:
    """Watches a loop's problem being built, and then describes each cycle's case."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._setup: dict[str, Any] = {"blocks": [], "stages": None}
        self._numbers: list[Any] = []

    def _watch(self, model: Any, act: Callable[[], Any], describe: Callable[..., Any]) -> Any:
        recorder, result = Recorder(model), act()
        try:
            describe(recorder, result)
        except Exception as error:  # a loop must run even if its cases cannot be kept
            logger.warning("what_if will not work on this loop's cycles: %s", error)
            self._setup["fault"] = str(error)
        self._numbers += recorder.numbers
        return result

    def block(self, factory: Any) -> Any:
        """Return a function of ``blocks=`` that also records what it builds."""
        if not callable(factory) or hasattr(factory, "parent_block"):
            return factory  # which the problem refuses in its own words

        def watched(model: Any, *tags: Any) -> Any:
            return self._watch(model, lambda: place(model, factory(model, *tags)), describe)

        def describe(recorder: Recorder, block: Any) -> None:
            if hasattr(block, "parent_block"):
                self._setup["blocks"].append(recorder.edits() | {"block": path_of(block)})

        return functools.update_wrapper(watched, factory, updated=())

    def stages(self, prepare: Callable[[Optimizer], None]) -> Callable[[Optimizer], None]:
        """Return a function that sets the stages up, and records what they add."""

        def watched(optimizer: Optimizer) -> None:
            problem, known = optimizer.problem, len(optimizer.economics.penalties)

            def describe(recorder: Recorder, _: None) -> None:
                penalties = {str(i): x for i, x in enumerate(optimizer.economics.penalties[known:])}
                self._setup["stages"] = recorder.edits(penalties=penalties, outputs=problem.outputs)

            self._watch(optimizer.model, lambda: prepare(optimizer), describe)

        return watched

    def finish(self, optimizer: Optimizer) -> None:
        """Complete the set-up, once the problem has been built."""
        process = self._process
        tagged = {id(tag.component) for tag in process.tags.values()}
        self._own = [leaf for leaf in process.numbers if id(leaf) not in tagged]
        self._original = list(map(raw_value, self._own))
        self._edited: dict[str, float] = {}
        self._nominal = process.nominal
        # The problem has blocks of its own. The Params of ``economics`` itself hold the request.
        known, economics = set(map(id, self._numbers)), optimizer.economics
        params = economics.component_data_objects(Param, descend_into=True)
        more = [p for p in params if isinstance(p, ParamData) and p.parent_block() is not economics]
        more = [param for param in more if id(param) not in known]
        self._numbers += more
        self._setup["numbers"] = list(map(path_of, more))
        self._places = {id(leaf): i for i, leaf in enumerate(self._numbers)}
        self._setup["model"] = _by_name(self._own, self._original)
        self._setup["scale"] = optimizer.objective_scale  # against which violations are weighed
        self._setup["key"] = hashlib.sha256(strict_json(self._setup).encode()).hexdigest()[:16]

    def describe(self, cycle: Cycle, request: Request) -> None:
        """Add the set-up and the case to a cycle's details, just after its optimum was found."""
        process, optimum = self._process, cycle.optimum
        assert optimum is not None
        if self._nominal is not process.nominal:  # someone has edited the model's numbers
            self._nominal = process.nominal
            pairs = zip(self._own, self._original, strict=True)
            changed = [leaf for leaf, original in pairs if raw_value(leaf) != original]
            self._edited = _by_name(changed, list(map(raw_value, changed)))
        numbers, others = values_of(self._numbers), []
        for param, number in request.settings:
            if id(param) in self._places:
                numbers[self._places[id(param)]] = number
            else:
                others.append([path_of(param), float(number)])
        # A parameter that the cycle did not set had the model's value of the time.
        values = {k: x for k, x in process.nominal.items() if k not in process.inputs}
        values |= request.values
        case = {
            "optimum": list(optimum.inputs.values()),
            "values": {k: x for k, x in values.items() if cycle.values.get(k) != x},
            "bounds": {u: list(x) for u, x in request.bounds.items() if cycle.bounds.get(u) != x},
            **{name: _listed(getattr(request, name)) for name in MAPPINGS},
            "only": sorted(request.only),
            "without": sorted(request.without),
            "mode": dict(request.mode or {}),
            "rigid": not request.elastic,
            "unsteered": not request.steered,
            "numbers": pack(numbers),
            "settings": others,
            "model": self._edited,
        }
        cycle.details["setup"] = self._setup
        cycle.details["case"] = {name: part for name, part in case.items() if part}


def _listed(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: list(x) if isinstance(x, tuple) else x for name, x in given.items()}


def _by_name(leaves: list[Any], numbers: list[Any]) -> dict[str, float]:
    pairs = zip(leaves, numbers, strict=True)
    return {leaf.name: float(x) for leaf, x in pairs if isinstance(x, (int, float)) and x == x}


def pack(numbers: np.ndarray) -> list[float] | str:
    """Return a few numbers as a list, and many as little-endian doubles, deflated, in Base64."""
    if numbers.size <= _PLAIN and not np.isnan(numbers).any():
        return numbers.tolist()  # type: ignore[no-any-return]
    return base64.b64encode(zlib.compress(numbers.astype("<f8").tobytes(), 1)).decode()


def unpack(packed: list[float] | str) -> list[float]:
    """Undo ``pack``."""
    if isinstance(packed, str):
        return np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<f8").tolist()  # type: ignore[no-any-return]
    return packed
