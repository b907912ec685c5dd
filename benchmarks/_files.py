"""Where the benchmarks find the public data that the package does not hold."""

from __future__ import annotations

import os
from pathlib import Path


def data_file(variable: str, name: str) -> Path | None:
    """Return the path in an environment variable, or else a file in ``shared/data``, if it exists.

    That folder lies beside the checkout.
    """
    if given := os.environ.get(variable):
        return Path(given)
    beside = Path(__file__).resolve().parents[2] / "shared" / "data" / name
    return beside if beside.exists() else None
