"""What travels to a worker, and the run that it makes there."""

from __future__ import annotations

import io
import math
import pickle
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
from pyomo.core.base.block import BlockData
from threadpoolctl import threadpool_limits

from pyomo_rto.errors import ModelError, RTOError
from pyomo_rto.loop.loop import Loop
from pyomo_rto.loop.studies.scores import score
from pyomo_rto.plants import SimulatedPlant
from pyomo_rto.process import Process
from pyomo_rto.solvers.nlp import sharing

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
    key = pack(build, "A model's function")
    if key not in _built:
        process = build()
        if not isinstance(process, Process):
            raise ModelError(f"A scenario's function returned {process!r} instead of a Process.")
        _built[key] = process
    return _built[key]  # type: ignore[no-any-return]


def _run(task: Task) -> dict[str, Any]:
    scheme, scenario, metrics = map(pickle.loads, (task.scheme, task.scenario, task.metrics))
    process = _process(scenario.process)
    if scenario.plant is not None:
        plant = scenario.plant(task.seed)
    else:
        truth = process if scenario.truth is None else _process(scenario.truth)
        options = {"start": scenario.start, "noise": scenario.noise, "schedule": scenario.schedule}
        plant = SimulatedPlant(truth, seed=task.seed, **options)
    loop = Loop(process, plant, **scheme) if isinstance(scheme, Mapping) else scheme(process, plant)
    history = loop.run(task.cycles)
    if all(record.optimum is None for record in history):
        raise ModelError(f"No cycle found an optimum. The last one held: {history[-1].reason}.")
    scores = score(loop) | {k: float(x) for k, x in (metrics(loop) if metrics else {}).items()}
    return {name: x if math.isfinite(x) else None for name, x in scores.items()}
