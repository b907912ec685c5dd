"""Keep only the most recent of some things that are dear to make."""

from __future__ import annotations

from typing import TypeVar

_K = TypeVar("_K")
_V = TypeVar("_V")


def keep(table: dict[_K, _V], key: _K, entry: _V, most: int) -> None:
    """Make ``entry`` the newest of ``table``, and drop the oldest if there are over ``most``."""
    table.pop(key, None)
    table[key] = entry
    if len(table) > most:
        del table[next(iter(table))]
