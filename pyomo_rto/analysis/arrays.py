"""Turn a user's vectors, matrices and bounds into checked arrays, in the order of their tags."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.errors import DataError, suggestion

ROUND_OFF = 1e-7
"""Asymmetry, or a negative eigenvalue, up to this share of the diagonal is taken for round-off."""

_SINGULAR = 1e-10
_ENDLESS = 1e100  # a bound this far out, such as the largest float, is none


def labels(*given: Any) -> list[Any]:
    """Return the row labels of the first series or frame that has tags for them, if any has."""
    for table in given:
        if isinstance(table, (pd.Series, pd.DataFrame)) and _tagged(table.index):
            return list(table.index)
    return []


def _tagged(names: Any) -> bool:
    return any(isinstance(name, str) for name in names)


def ordered(argument: str, given: Any, rows: Sequence[Any], columns: Sequence[Any] = ()) -> Any:
    """Put a series or a frame in the order of these tags. What has none of them stays as it is."""
    if isinstance(given, (pd.Series, pd.DataFrame)):
        for axis, (found, wanted) in enumerate(zip(given.axes, (rows, columns), strict=False)):
            if _tagged(wanted) and set(found) & set(wanted):
                if set(found) != set(wanted) or found.has_duplicates:
                    raise DataError(f"{argument} has the tags {list(found)}, not {list(wanted)}.")
                given = given.reindex(list(wanted), axis=axis)
    return given


def array(argument: str, given: Any, shape: tuple[int | None, ...]) -> np.ndarray:
    """Return a read-only copy of finite numbers with this shape, in which None is any length."""
    numbers = _numbers(argument, given, len(shape))
    if numbers.ndim != len(shape) or any(
        n is not None and n != found for n, found in zip(shape, numbers.shape, strict=True)
    ):
        wanted = " by ".join("n" if n is None else str(n) for n in shape)
        kind = f"a list of {wanted} numbers" if len(shape) == 1 else f"a matrix, {wanted}"
        raise DataError(f"{argument} must be {kind}, but its shape is {numbers.shape}.")
    if not np.isfinite(numbers).all():
        raise DataError(f"{argument} holds NaN or an infinite number.")
    numbers.flags.writeable = False
    return numbers


def _numbers(argument: str, given: Any, dimensions: int) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{argument} must be an array of real numbers, not {given!r}.") from None
    return numbers.reshape((1,) * dimensions) if numbers.size == 1 else numbers


def symmetric(argument: str, given: Any, size: int) -> np.ndarray:
    """Return a symmetric matrix, or raise."""
    matrix = array(argument, given, (size, size))
    scale = np.sqrt(abs(matrix.diagonal()))
    allowed = 10 * ROUND_OFF * np.maximum(np.outer(scale, scale), abs(matrix))
    if (abs(matrix - matrix.T) > allowed).any():
        raise DataError(f"{argument} is not symmetric.")
    return array(argument, (matrix + matrix.T) / 2, (size, size))


def root(argument: str, covariance: np.ndarray) -> np.ndarray:
    """Return ``F`` of full column rank with ``F F' = covariance``, or raise if there is none."""
    scale, eigenvalues, vectors = _spectrum(covariance)
    certain = covariance[covariance.diagonal() <= 0]
    if eigenvalues.min(initial=0.0) < -ROUND_OFF * len(scale) or certain.any():
        raise DataError(f"{argument} is not positive semidefinite, so it is no covariance.")
    kept = eigenvalues > 1e-15 * len(scale) * eigenvalues.max(initial=0.0)
    return np.asarray(scale[:, None] * vectors[:, kept] * np.sqrt(eigenvalues[kept]))


def definite(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix is safely positive definite, whatever its units."""
    return bool(np.isfinite(matrix).all() and _spectrum(matrix)[1][0] > _SINGULAR)


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scale = np.sqrt(abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return scale, eigenvalues, vectors


def box(lower: Any, upper: Any, names: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return bounds as two arrays.

    None is no bound, a single number serves every input, and a mapping bounds the inputs it names.
    """
    sides, size = [], len(names)
    for argument, given, far in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
        given = ordered(argument, given, names)
        if isinstance(given, Mapping):
            for name in given:
                if name not in names:
                    hint = suggestion(name, map(str, names))
                    raise DataError(f"{argument} names no input {name!r}. {hint}")
            given = [given.get(name) for name in names]
        if isinstance(given, (list, tuple)):
            given = [far if x is None else x for x in given]
        elif given is None or (isinstance(given, Real) and not isinstance(given, bool)):
            given = [far if given is None else given] * size
        side = _numbers(argument, given, 1)
        if side.shape != (size,):
            raise DataError(
                f"{argument} must have {size} numbers, one for each input, but its shape is "
                f"{side.shape}."
            )
        if np.isnan(side).any() or (side == -far).any():
            raise DataError(f"{argument} holds NaN or {-far}. For no bound, use None or {far}.")
        sides.append(np.where(math.copysign(1.0, far) * side >= _ENDLESS, far, side))
    if (crossed := np.flatnonzero(sides[0] > sides[1])).size:
        raise DataError(f"lower is above upper for input {crossed[0]}, counting from 0.")
    return sides[0], sides[1]
