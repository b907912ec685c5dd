"""Try schemes on scenarios, over many seeds."""

from __future__ import annotations

import inspect
import logging
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from itertools import product
from typing import Any

import pandas as pd

from pyomo_rto.errors import ModelError, suggestion, whole
from pyomo_rto.loop.loop import Loop
from pyomo_rto.loop.studies import executors
from pyomo_rto.loop.studies.checkpoint import Checkpoint, fingerprint
from pyomo_rto.loop.studies.result import StudyResult
from pyomo_rto.loop.studies.scenario import Scenario
from pyomo_rto.loop.studies.scores import METRICS
from pyomo_rto.loop.studies.worker import Task, pack

logger = logging.getLogger(__name__)

Scheme = Mapping[str, Any] | Callable[[Any, Any], Loop]


class Study:
    """Every scheme on every scenario with every seed.

    A seed gives the same noise to each scheme, so their differences can be paired. The numbers
    do not depend on how many workers make the runs, or where.

    Parameters
    ----------
    schemes : mapping
        From a name to the options of ``Loop``, such as ``{"adaptation": rto.TwoStep()}``, or to a
        function from a process and a plant to a loop. Each run gets fresh copies of the stages.
    scenarios : mapping or Scenario
        From a name to a ``Scenario``.
    seeds : int or iterable of int
        How many, or which.
    cycles
        The length of each run.
    metrics : callable, optional
        From a finished loop to more numbers, by name.
    """

    def __init__(
        self,
        schemes: Mapping[Any, Scheme],
        scenarios: Mapping[str, Scenario] | Scenario,
        *,
        seeds: int | Iterable[int] = 10,
        cycles: int = 40,
        metrics: Callable[[Loop], Mapping[str, float]] | None = None,
    ) -> None:
        scenarios = {"scenario": scenarios} if isinstance(scenarios, Scenario) else scenarios
        for what, given in (("schemes", schemes), ("scenarios", scenarios)):
            if not isinstance(given, Mapping) or not given:
                raise ModelError(f"Give the {what} as a mapping by name, with at least one.")
        for name, scenario in scenarios.items():
            if not isinstance(scenario, Scenario):
                raise ModelError(f"The scenario {name!r} must be a Scenario, not {scenario!r}.")
        for name, scheme in schemes.items():
            _check_scheme(name, scheme)
        chosen = seeds if isinstance(seeds, Iterable) else range(whole("seeds", seeds, 1))
        self.seeds = list(dict.fromkeys(whole("A seed", seed, 0) for seed in chosen))
        if not self.seeds:
            raise ModelError("A study needs at least one seed.")
        self.schemes, self.scenarios = dict(schemes), dict(scenarios)
        self.cycles, self.metrics = whole("cycles", cycles, 1), metrics

    @classmethod
    def tuning(
        cls,
        gate: Callable[[Any], Any],
        thresholds: Iterable[Any],
        scenarios: Mapping[str, Scenario] | Scenario,
        *,
        options: Scheme | None = None,
        seeds: int | Iterable[int] = 10,
        cycles: int = 40,
    ) -> Study:
        """Return a study of ``gate(threshold)`` for each threshold, and of "no gate".

        ``options`` is a scheme: the loop's options, or a function that builds the loop. Its gates
        are replaced, and its back-off stays. ``run().plot(against="moves")`` then shows what each
        threshold costs in profit and saves in moves.
        """
        base = options or {}
        _check_scheme("options", base)
        gates = {"no gate": None} | {f"{x:g}": gate(x) for x in thresholds}
        schemes = {name: partial(_regated, base, stage) for name, stage in gates.items()}
        return cls(schemes, scenarios, seeds=seeds, cycles=cycles)

    def run(
        self,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        scheduler: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> StudyResult:
        """Make the runs. One that fails is reported in the result, and the rest go on.

        Parameters
        ----------
        workers
            How many local processes to use. The default is one for each core; 1 uses this one.
        executor
            Any ``concurrent.futures`` executor, in place of those.
        scheduler
            The address of a Dask scheduler, in place of those.
        checkpoint
            A file that keeps each finished run. Runs that it already has, with the same
            definition, are not made again.
        progress
            Whether to show a progress bar. The default is to show one on a terminal.
        """
        from tqdm import tqdm

        if sum(choice is not None for choice in (workers, executor, scheduler)) > 1:
            raise ModelError("Give only one of workers, executor and scheduler.")
        tasks = self._tasks()
        saved = None if checkpoint is None else Checkpoint(checkpoint)
        marks = {} if saved is None else self._marks()
        done = {key: saved.runs[m] for key, m in marks.items() if saved and m in saved.runs}
        left = {key: task for key, task in tasks.items() if key not in done}
        with ExitStack() as stack:
            if scheduler is not None:
                executor = stack.enter_context(executors.dask_executor(scheduler))
            finished = stack.enter_context(closing(_start(left, workers, executor)))
            hidden = None if progress is None else not progress
            bar = stack.enter_context(
                tqdm(total=len(tasks), initial=len(done), unit="run", leave=False, disable=hidden)
            )
            for key, outcome in finished:
                done[key] = outcome
                if "error" in outcome:
                    logger.warning("%r failed on %r, seed %d: %s", *key, outcome["error"])
                elif saved is not None:
                    saved.add(marks[key], _label(key), outcome)
                bar.update()
        frame = pd.DataFrame([{"error": "", **done[key], **_label(key)} for key in tasks])
        first = ["scheme", "scenario", "seed", *METRICS]
        metrics = [*METRICS, *frame.columns.difference([*first, "error"], sort=False)]
        frame = frame.reindex(columns=[*first[:3], *metrics, "error"])
        return StudyResult(frame.astype(dict.fromkeys(metrics, float)))

    def _tasks(self) -> dict[tuple[Any, str, int], Task]:
        schemes = {k: pack(x, f"The scheme {k!r}") for k, x in self.schemes.items()}
        scenarios = {k: pack(x, f"The scenario {k!r}") for k, x in self.scenarios.items()}
        study, metrics = uuid.uuid4().hex, pack(self.metrics, "metrics=")
        return {
            (a, b, seed): Task(study, schemes[a], scenarios[b], metrics, seed, self.cycles)
            for b, a, seed in product(scenarios, schemes, self.seeds)
        }

    def _marks(self) -> dict[tuple[Any, str, int], str]:
        marks: dict[tuple[Any, str, int], str] = {}
        for (a, scheme), (b, scenario) in product(self.schemes.items(), self.scenarios.items()):
            digest = fingerprint([str(a), str(b), scheme, scenario, self.metrics, self.cycles])
            marks |= {(a, b, seed): f"{digest}-{seed}" for seed in self.seeds}
        return marks


def _regated(scheme: Scheme, gate: Any, process: Any, plant: Any) -> Loop:
    """Return the scheme's loop with this gate in place of its own."""
    loop = Loop(process, plant, **scheme) if isinstance(scheme, Mapping) else scheme(process, plant)
    if isinstance(loop, Loop):
        loop._replace_gates(gate)
    return loop


def _label(key: tuple[Any, str, int]) -> dict[str, Any]:
    return dict(zip(("scheme", "scenario", "seed"), key, strict=True))


def _start(tasks: Mapping[Any, Task], workers: int | None, executor: Executor | None) -> Any:
    from loky import cpu_count

    if executor is not None:
        return executors.on_executor(tasks, executor)
    count = min(cpu_count() if workers is None else whole("workers", workers, 1), len(tasks))
    return executors.serially(tasks) if count <= 1 else executors.on_processes(tasks, count)


def _check_scheme(name: Any, scheme: Any) -> None:
    if not isinstance(scheme, Mapping):
        if not callable(scheme) or isinstance(scheme, type):
            raise ModelError(
                f"The scheme {name!r} must be options of Loop, such as {{'adaptation': ...}}, or a "
                "function from a process and a plant to a Loop."
            )
        return
    known = [p for p in list(inspect.signature(Loop).parameters)[2:] if p != "store"]
    for option in scheme:
        if option not in known:
            raise ModelError(
                f"The scheme {name!r} has no use for {option!r}. {suggestion(option, known)}"
            )
