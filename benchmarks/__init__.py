"""The benchmark suite. Each module here with a function ``run(quick)`` is one entry."""

from __future__ import annotations

import importlib
import pkgutil
from types import ModuleType

from pyomo_rto.benchmarks.results import Finding, Result

__all__ = ["Finding", "Result", "entries"]


def entries() -> dict[str, ModuleType]:
    """Return the benchmarks' modules by name, with ``speed`` first."""
    found = {}
    for info in sorted(pkgutil.iter_modules(__path__), key=lambda i: (i.name != "speed", i.name)):
        module = importlib.import_module(f"{__name__}.{info.name}")
        if hasattr(module, "run"):
            found[info.name.replace("_", "-")] = module
    return found
