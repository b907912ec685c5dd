"""Tables, JSON and plots for the commands."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_rto.errors import DataError


def cell(content: Any) -> str:
    """Format a table's cell."""
    if isinstance(content, (float, np.floating)):
        return "-" if math.isnan(content) else f"{content:.6g}"
    return "" if content is None else str(content)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Lay out rows under a header, with columns of numbers aligned to the right."""
    body = [list(row) for row in rows]
    lines = [list(header), *([cell(content) for content in row] for row in body)]
    for j in range(len(header)):
        width = max(len(line[j]) for line in lines)
        numeric = any(isinstance(row[j], (int, float, np.number)) for row in body)
        for line in lines:
            line[j] = line[j].rjust(width) if numeric else line[j].ljust(width)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def as_json(data: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False, default=str)


def _plain(data: Any) -> Any:
    if isinstance(data, (np.generic, np.ndarray)):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): _plain(entry) for key, entry in data.items()}
    if isinstance(data, (list, tuple)):
        return [_plain(entry) for entry in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def check_plot_path(path: Path) -> None:
    """Raise before any long work if a plot could not be saved here."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise DataError(f"The plot '{path}' must end in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise DataError(f"There is no folder '{path.parent}' for the plot.")


def save_plot(figure: Any, path: Path) -> None:
    """Save a figure, and free it."""
    from matplotlib import pyplot

    figure.savefig(path, dpi=120)
    pyplot.close(figure)
