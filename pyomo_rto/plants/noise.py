"""The size and the seed of a simulated plant's noise."""

from __future__ import annotations

import math
from typing import Any

from pyomo_rto.errors import ModelError, as_float, whole


def noise_factor(noise: Any) -> float:
    """Return a simulated plant's ``noise`` as a float, or raise."""
    if not 0 <= as_float(noise) < math.inf:
        raise ModelError(f"noise is a multiple of the sensors' std, from 0 up, not {noise!r}.")
    return float(noise)


def noise_seed(seed: Any) -> int:
    """Return a simulated plant's ``seed`` as an int, or raise. A boolean counts as 0 or 1."""
    return whole("seed", int(seed) if isinstance(seed, bool) else seed, 0)
