"""The run store's format, which docs/store.md describes. Files of every version stay readable."""

from __future__ import annotations

import json
import math
import re
import zlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.loop.record import Record

VERSION = 2
APPLICATION_ID = int.from_bytes(b"PRTO", "big")

TABLES = (
    "CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE cycles (
        id INTEGER PRIMARY KEY, cycle INTEGER NOT NULL, clock TEXT NOT NULL, time,
        status TEXT NOT NULL, reason TEXT NOT NULL, confirmed INTEGER,
        objective REAL, optimum REAL, arrived TEXT NOT NULL,
        readings TEXT NOT NULL, bad TEXT NOT NULL, estimates TEXT NOT NULL,
        bounds TEXT NOT NULL, target TEXT NOT NULL, setpoints TEXT NOT NULL,
        prices TEXT NOT NULL, mode TEXT NOT NULL, report TEXT NOT NULL
    )""",
    """CREATE TABLE state (
        id INTEGER PRIMARY KEY CHECK (id = 0), value TEXT NOT NULL, crc32 INTEGER NOT NULL
    )""",
)
UPGRADE = (
    "ALTER TABLE cycles ADD COLUMN code TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE cycles ADD COLUMN details TEXT NOT NULL DEFAULT '{}'",
    "PRAGMA user_version = 2",
)
"""What makes format 2 of the ``TABLES``, which are format 1."""

_PLAIN = ("code", "cycle", "clock", "time", "status", "reason", "confirmed", "objective", "optimum")
_JSON = (
    *("arrived", "readings", "bad", "estimates", "bounds"),
    *("target", "setpoints", "prices", "mode", "report", "details"),
)
_ROWS = "SELECT {} FROM cycles WHERE id >= ? AND id < ? ORDER BY id"
SELECT = {
    1: _ROWS.format(", ".join(["''", *_PLAIN[1:], *_JSON[:-1], "'{}'"])),
    2: _ROWS.format(", ".join(_PLAIN + _JSON)),
}
REPLACE = (
    f"REPLACE INTO cycles (id, {', '.join(_PLAIN + _JSON)}) VALUES (?{', ?' * len(_PLAIN + _JSON)})"
)

# Format 1 has no codes. They follow from the wording of the release that wrote it.
_OLD_REASONS = {
    "probe": "towards [^;]*with a probe",
    "optimum": "towards the new",
    "target": "towards the accepted",
    "at_optimum": "the plant is at the optimum",
    "gate": r"the predicted gain|the optimum has not moved|\w+ rejected the move",
    "blocked": "no allowed move",
    "violation": "no move would lower",
    "unsteady": "waiting for a steady|the plant's response",
    "switched_off": "the operator has switched",
    "old_samples": "the plant returned no new",
    "no_reading": "the plant (returned|could not be read)",
    "bad_reading": "the (input|disturbance|required)|no new sample|the readings would make|'",
    "no_measurement": "no measurement",
    "bad_status": "the plant's status|the (operator's )?bounds on",
    "mode_unknown": "the plant's mode is unknown",
    "solve_failed": "the solve failed",
    "stage_failed": "a stage failed",
    "not_recorded": "the move could not be recorded",
}
_OLD_REASON = re.compile("|".join(f"(?P<{code}>{words})" for code, words in _OLD_REASONS.items()))

_STRING_OR_WORD = re.compile(r'"(?:[^"\\]|\\.)*"|Infinity|NaN')
_STRICT = {"Infinity": "9e999", "NaN": "null"}


def _numbers(item: Any) -> Any:
    if isinstance(item, (np.generic, np.ndarray)):
        return item.tolist()
    raise TypeError(f"JSON cannot hold a {type(item).__name__}")


def _anything(item: Any) -> Any:
    return item.tolist() if isinstance(item, (np.generic, np.ndarray)) else str(item)


_exact = json.JSONEncoder(separators=(",", ":"), default=_numbers).encode
_lenient = json.JSONEncoder(separators=(",", ":"), default=_anything, skipkeys=True).encode


def strict_json(data: Any) -> str:
    """Return JSON that any reader takes: infinity is 9e999, and NaN is null."""
    text = _lenient(data)
    if "Infinity" in text or "NaN" in text:
        text = _STRING_OR_WORD.sub(lambda found: _STRICT.get(found[0], found[0]), text)
    return text


def encode_state(state: Any) -> tuple[str, int]:
    """Return a state as text that keeps NaN and None apart, and its checksum."""
    text = _exact(state)
    return text, zlib.crc32(text.encode())


def decode_state(text: str, checksum: int) -> Any:
    """Undo ``encode_state``."""
    if zlib.crc32(text.encode()) != checksum:
        raise ValueError("the saved state does not match its checksum")
    return json.loads(text)


def _encode_time(time: Any) -> float | str | None:
    if isinstance(time, datetime):
        return time.isoformat()
    if isinstance(time, timedelta):
        return time.total_seconds()
    return float(time) if isinstance(time, (int, float, np.number)) else None


def setup_of(record: Record) -> dict[str, Any] | None:
    """Return the part of a record that many share. A store keeps it once, in the table ``run``."""
    setup = record.details.get("setup")
    return setup if isinstance(setup, dict) and "key" in setup else None


def encode(record: Record) -> tuple[Any, ...]:
    """Return a record as a row of the table ``cycles``, without its ``id``."""
    return (
        record.code,
        int(record.cycle),
        _encode_time(record.clock),
        _encode_time(record.time),
        record.status,
        record.reason.encode(errors="backslashreplace").decode(),
        record.confirmed,
        *(None if x is None else float(x) for x in (record.objective, record.optimum)),
        *(strict_json(getattr(record, name)) for name in _JSON[:-1]),
        strict_json(
            record.details | ({"setup": setup["key"]} if (setup := setup_of(record)) else {})
        ),
    )


def decode(row: Sequence[Any]) -> Record:
    """Undo ``encode``."""
    code, cycle, clock, time, status, reason, confirmed, objective, optimum = row[: len(_PLAIN)]
    if not code:
        found = _OLD_REASON.match(reason)
        code = found.lastgroup if found else "stage"
    groups = dict(zip(_JSON, json.loads(f"[{','.join(row[len(_PLAIN) :])}]"), strict=True))
    groups["bounds"] = {name: (low, high) for name, (low, high) in groups["bounds"].items()}
    for name in ("estimates", "prices", "report"):
        if None in groups[name].values():
            groups[name] = {k: math.nan if x is None else x for k, x in groups[name].items()}
    return Record(
        cycle,
        status,
        reason,
        time=pd.Timestamp(time) if isinstance(time, str) else time,
        confirmed=None if confirmed is None else bool(confirmed),
        objective=objective,
        optimum=optimum,
        clock=datetime.fromisoformat(clock),
        code=code,
        **groups,
    )
