"""A file of finished runs, one line of JSON each, from which a study goes on."""

from __future__ import annotations

import dis
import hashlib
import inspect
import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.errors import DataError

_HEADER = b'{"pyomo-rto study": 1}\n'


class Checkpoint:
    """The runs that are on file, by the fingerprint of their definition."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.runs: dict[str, dict[str, Any]] = {}
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
            if not content:
                self.path.write_bytes(content := _HEADER)
        except OSError as error:
            raise DataError(f"The checkpoint '{path}' cannot be used: {error.strerror}.") from None
        if not content.replace(b"\r\n", b"\n").startswith(_HEADER):
            raise DataError(f"'{path}' is not the checkpoint of a study. Choose another file.")
        for line in content.splitlines()[1:]:
            with suppress(ValueError, KeyError, TypeError):  # such as a line cut off by a crash
                entry = json.loads(line)
                self.runs[entry["run"]] = dict(entry["metrics"])
        self._gap = "" if content.endswith(b"\n") else "\n"

    def add(self, run: str, label: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
        """Append a run."""
        line = json.dumps({"run": run, **label, "metrics": metrics}, default=str)
        with self.path.open("a", encoding="utf-8", newline="\n") as file:
            file.write(f"{self._gap}{line}\n")
        self._gap = ""


def fingerprint(thing: Any) -> str:
    """A digest of settings and code, which is the same in another Python process.

    It follows what a function closes over and the plain globals that it names, but not the other
    modules that it calls.
    """
    return hashlib.sha256(repr(_describe(thing, set())).encode()).hexdigest()[:24]


def _describe(thing: Any, seen: set[int]) -> Any:
    if isinstance(thing, (str, bytes, int, float, type(None))):
        return thing
    if id(thing) in seen or inspect.ismodule(thing):
        return "..."
    deeper = partial(_describe, seen=seen | {id(thing)})
    if isinstance(thing, (Enum, logging.Logger)):
        return thing.name
    if isinstance(thing, (np.ndarray, pd.Index)):
        return deeper(thing.tolist())
    if isinstance(thing, (pd.DataFrame, pd.Series)):
        return deeper([thing.axes, thing.to_numpy()])
    if isinstance(thing, (staticmethod, classmethod)):
        return deeper(thing.__func__)
    if isinstance(thing, property):
        return deeper(thing.fget)
    if isinstance(thing, Mapping):
        return [(deeper(key), deeper(entry)) for key, entry in thing.items()]
    if isinstance(thing, (list, tuple)):
        return [deeper(entry) for entry in thing]
    if isinstance(thing, (set, frozenset)):
        return sorted(repr(deeper(entry)) for entry in thing)
    if isinstance(thing, partial):
        return deeper([thing.func, thing.args, thing.keywords])
    if isinstance(thing, CodeType):
        return deeper([thing.co_code, thing.co_consts, thing.co_names])
    if inspect.ismethod(thing):
        return deeper([thing.__func__, thing.__self__])
    if inspect.isfunction(thing) or inspect.isclass(thing):
        if thing.__module__.partition(".")[0] in ("pyomo_rto", "pyomo", "builtins", "numpy"):
            return f"{thing.__module__}.{thing.__qualname__}"
        if inspect.isclass(thing):
            bases = [
                base if base.__module__ == thing.__module__ else base.__qualname__
                for base in thing.__bases__
            ]
            members = {
                name: member
                for name, member in vars(thing).items()
                if inspect.isfunction(member) or not name.startswith("__")
            }
            return deeper([bases, members])
        ours = {
            name: given
            for name in sorted(thing.__globals__.keys() & _names(thing.__code__))
            if not callable(given := thing.__globals__[name])
            or isinstance(given, partial)
            or getattr(given, "__module__", None) == thing.__module__
        }
        code = [thing.__code__, thing.__defaults__, thing.__kwdefaults__]
        return deeper([*code, inspect.getclosurevars(thing).nonlocals, ours])
    if hasattr(thing, "__dict__"):
        return deeper([type(thing), vars(thing)])
    return re.sub(r" at 0x\w+", "", repr(thing))


def _names(code: CodeType) -> Iterator[str]:
    """The globals that code reads, also in the rules, lambdas and comprehensions inside it."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
