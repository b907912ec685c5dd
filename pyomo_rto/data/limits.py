"""The limits on a file's size, which keep a small file from exhausting the machine."""

from __future__ import annotations

from pyomo_rto.data.notes import Notes

MAX_BYTES = 8 * 10**9
MAX_UNPACKED = 4 * 10**9
MAX_LINE = 4 * 10**6
MAX_COLUMNS = 20_000
MAX_VALUES = 500 * 10**6  # 4 GB of floats: a year of minute data for 950 tags

# Plant data packs 3 to 30 times. A file that is small even when unpacked may pack as it likes.
MAX_PACKING = 100
_SMALL = 10**7

# A table of this many values (0.8 GB) must be filled by the file to at least one part in 20.
_LARGE, _SPARSEST = 10**8, 20


class Allowance:
    """Counts what a packed file unfolds to, and refuses it once that is out of proportion."""

    def __init__(self, packed: int, what: str, notes: Notes, advice: str) -> None:
        self._left = min(max(MAX_PACKING * packed, _SMALL), MAX_UNPACKED)
        limit = f"{MAX_PACKING} times its size"
        if self._left == MAX_UNPACKED:
            limit = f"{MAX_UNPACKED // 10**9} GB"
        self._refusal = notes.error(f"the {what} unpacks to over the limit of {limit}; {advice}")

    def spend(self, size: int) -> None:
        """Count some bytes or cells, before they are made."""
        self._left -= size
        if self._left < 0:
            raise self._refusal


def too_sparse(values: int, filled: int) -> bool:
    """Whether a table would be too large, for the number of its cells that the file fills."""
    return values > MAX_VALUES or values > max(_LARGE, _SPARSEST * filled)
