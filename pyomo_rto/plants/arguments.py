"""Check what a plant is made with, and what is written to it."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import Any

from pyomo_rto.errors import DataError, ModelError, as_float, suggestion, whole


def noise_factor(noise: Any) -> float:
    """Return a simulated plant's ``noise`` as a float, or raise."""
    if not 0 <= as_float(noise) < math.inf:
        raise ModelError(f"noise is a multiple of the sensors' std, from 0 up, not {noise!r}.")
    return float(noise)


def noise_seed(seed: Any) -> int:
    """Return a simulated plant's ``seed`` as an int, or raise. A boolean counts as 0 or 1."""
    return whole("seed", int(seed) if isinstance(seed, bool) else seed, 0)


def require_inputs(setpoints: Iterable[str], inputs: Collection[str]) -> None:
    """Raise for the first setpoint that is not one of a plant's inputs."""
    for name in setpoints:
        if name not in inputs:
            raise DataError(f"The plant has no input {name!r}. {suggestion(name, inputs)}")
