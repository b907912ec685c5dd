"""What travels to a worker, and the run that it makes there."""

from __future__ import annotations

import io
import math
import pickle
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
from pyomo.core.base.block import BlockData
from threadpoolctl import threadpool_limits

from pyomo_rto.errors import ModelError, RTOError
from pyomo_rto.loop.loop import Loop
from pyomo_rto.loop.studies.scores import LABELS, run_and_score
from pyomo_rto.plants import SimulatedPlant
from pyomo_rto.process import Process
from pyomo_rto.solvers.nlp import sharing
from pyomo_rto.solvers.private import VALUE, Snapshot

_ONE_AT_A_TIME = threading.Lock()  # Pyomo and the cached models are not safe across threads
_built: dict[Any, Any] = {}


class Task(NamedTuple):
    """One run. ``study`` is unique to a call of ``Study.run``, and the bytes are from ``pack``."""

    study: str
    scheme: bytes
    scenario: bytes
    metrics: bytes
    seed: int
    cycles: int


class _WithoutModels(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, (Process, BlockData)):
            raise pickle.PicklingError(
                "it holds a model that is already built. Build models inside functions, and "
                "give each scheme stages that no loop has used"
            )
        return super().reducer_override(thing)


def pack(thing: Any, what: str) -> bytes:
    """Serialise for a worker, with the functions and classes of a notebook or a script."""
    stream = io.BytesIO()
    try:
        _WithoutModels(stream).dump(thing)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(f"{what} cannot be sent to a worker: {error}.") from None
    return stream.getvalue()


def perform(task: Task) -> dict[str, Any]:
    """Make one run, and return its metrics or its ``error``.

    BLAS is held to one thread, so that the numbers do not depend on where the run is made.
    """
    with _ONE_AT_A_TIME, threadpool_limits(1):
        if _built.get("study") != task.study:
            _built.clear()
            _built.update(study=task.study, programmes={})
        try:
            with sharing(_built["programmes"]):
                return _run(task)
        except Exception as error:
            kind = "" if isinstance(error, RTOError) else f"{type(error).__name__}: "
            return {"error": f"{kind}{error}"}


def release() -> None:
    """Free this process's models."""
    with _ONE_AT_A_TIME:
        _built.clear()


def _process(build: Callable[[], Any]) -> Process:
    """Return this worker's copy of a process, built afresh if an earlier run edited its model."""
    key = pack(build, "A model's function")
    if key in _built:
        process, revision, values = _built.pop(key)
        with suppress(RTOError):
            process.refresh()
            if process.revision == revision and not values.changed():
                _built[key] = process, revision, values
    if key not in _built:
        process = build()
        if not isinstance(process, Process):
            raise ModelError(f"A scenario's function returned {process!r} instead of a Process.")
        process.refresh()
        values = Snapshot([*process.variables, *process.numbers], VALUE)
        _built[key] = process, process.revision, values
    return _built[key][0]  # type: ignore[no-any-return]


def _run(task: Task) -> dict[str, Any]:
    scheme, scenario, metrics = map(pickle.loads, (task.scheme, task.scenario, task.metrics))
    process = _process(scenario.process)
    truth = None if scenario.truth is None else partial(_process, scenario.truth)
    if scenario.plant is not None:
        plant = scenario.plant(task.seed)
    else:
        options = {"start": scenario.start, "noise": scenario.noise, "schedule": scenario.schedule}
        plant = SimulatedPlant(truth() if truth else process, seed=task.seed, **options)
    with suppress(AttributeError):
        plant.ignores_store = True  # a case's loop may name the store of the live plant
    loop = Loop(process, plant, **scheme) if isinstance(scheme, Mapping) else scheme(process, plant)
    if not isinstance(loop, Loop):
        raise ModelError(f"The scheme's function returned {loop!r} instead of a Loop.")
    scores, history = run_and_score(loop, task.cycles, truth), loop.history
    if all(record.optimum is None for record in history):
        raise ModelError(f"No cycle found an optimum. The last one held: {history[-1].reason}.")
    own = metrics(loop) if metrics else {}
    if not hasattr(own, "items") or any(name in own for name in LABELS):
        raise ModelError(f"metrics= must return numbers by name, and use none of {LABELS}.")
    scores |= {name: float(x) for name, x in own.items()}
    return {name: x if math.isfinite(x) else None for name, x in scores.items()}
