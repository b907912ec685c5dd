"""Load a case file: it defines ``process()``, and optionally ``plant()`` and ``loop()``."""

from __future__ import annotations

import inspect
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

import pyomo_rto as rto


def simulation(process: rto.Process, **options: Any) -> rto.SimulatedPlant:
    """Return a plant whose laboratory takes its next sample when it has reported the last."""
    delays = {name: tag.delay for name, tag in process.measurements.items() if tag.delay}
    return rto.SimulatedPlant(process, laboratory=delays, **options)


class Case:
    """A user's case file. A fault in it becomes one sentence with the file and the line."""

    def __init__(self, path: str | Path, *, needs_process: bool = True) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise rto.DataError(f"There is no case file '{self.path}'.")
        self.module = ModuleType(f"rto_case_{self.path.stem}")
        self.module.__file__ = str(self.path.resolve())
        sys.modules[self.module.__name__] = self.module
        cloudpickle.register_pickle_by_value(self.module)  # no worker could import it
        folder = str(self.path.resolve().parent)
        if folder not in sys.path:
            sys.path.insert(0, folder)  # as Python does for a script, so it can import its model
        self._call(self._execute)
        if needs_process and not self.defines("process"):
            raise rto.ModelError(f"'{self.path}' must define a function process().")

    def _execute(self) -> None:
        code = compile(self.path.read_bytes(), str(self.module.__file__), "exec")
        exec(code, vars(self.module))

    def _call(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f.lineno for f in frames if f.filename == self.module.__file__]
            line = lines[-1] if lines else getattr(error, "lineno", None)
            kind = "" if isinstance(error, rto.RTOError) else f"{type(error).__name__}: "
            where = f"{self.path}, line {line}" if line else str(self.path)
            raise rto.ModelError(f"{where}: {kind}{error}") from error

    def defines(self, name: str) -> bool:
        """Whether the file has a function of this name."""
        return callable(getattr(self.module, name, None))

    def _made(self, name: str, kind: type, *arguments: Any) -> Any:
        made = self._call(getattr(self.module, name), *arguments)
        if not isinstance(made, kind):
            raise rto.ModelError(
                f"{name}() in '{self.path}' must return a {kind.__name__}, "
                f"not {type(made).__name__}."
            )
        return made

    def process(self) -> rto.Process:
        """Return a new process."""
        return self._made("process", rto.Process)  # type: ignore[no-any-return]

    def plant(self) -> Any:
        """Return the file's plant or, without one, a simulation of its true or its own process."""
        if self.defines("plant"):
            return self._call(self.module.plant)
        name = "true_process" if self._has_truth() else "process"
        return simulation(self._made(name, rto.Process))

    def _has_truth(self) -> bool:
        """Whether there is a ``true_process`` that needs no arguments, unlike a file's helper."""
        try:
            inspect.signature(self.module.true_process).bind()
        except (AttributeError, TypeError):
            return False
        return True

    def loop(self, process: rto.Process, plant: Any) -> rto.Loop:
        """Return the file's loop or, without one, the default loop."""
        if self.defines("loop"):
            return self._made("loop", rto.Loop, process, plant)  # type: ignore[no-any-return]
        return rto.Loop(process, plant)

    def require_plant(self, loop: rto.Loop, plant: Any) -> None:
        """Raise if the file's loop runs on another plant than the one that a command gave it."""
        if loop.plant is not plant:
            raise rto.ModelError(f"loop() in '{self.path}' must use the plant that it is given.")

    def gate(self, threshold: float) -> Any:
        """Return the file's gate or, without one, the overlap test at this rate."""
        if self.defines("gate"):
            return self._call(self.module.gate, threshold)
        return rto.OverlapTest(needless_moves=threshold)

    def run(self, quick: bool) -> Any:
        """Return the result of the file as a benchmark."""
        from pyomo_rto.benchmarks import Result

        return self._made("run", Result, quick)

    def schemes(self) -> dict[Any, Any]:
        """Return the file's schemes for a study: those of ``schemes()``, and its ``loop``."""
        found = dict(self._made("schemes", dict)) if self.defines("schemes") else {}
        return found | ({self.path.stem: self.module.loop} if self.defines("loop") else {})

    def scenarios(self) -> dict[str, rto.Scenario]:
        """Return the file's scenarios for a study: those of ``scenarios()``, or its one case."""
        if self.defines("scenarios"):
            return self._made("scenarios", dict)  # type: ignore[no-any-return]
        if not self.defines("process"):
            return {}
        self.process()  # a fault is named once, with its line, before any run
        truth = self.module.true_process if self._has_truth() else None
        plant = _Seeded(self.module.plant) if self.defines("plant") else None
        return {self.path.stem: rto.Scenario(self.module.process, truth=truth, plant=plant)}


class _Seeded:
    """Makes a case file's plant, which must be a simulated one, with a study's seed."""

    def __init__(self, build: Any) -> None:
        self.build = build

    def __call__(self, seed: int) -> Any:
        plant = self.build()
        if not hasattr(plant, "seed"):
            raise rto.ModelError("A study needs plant() to return a simulated plant, with a seed.")
        plant.seed = seed
        return plant
