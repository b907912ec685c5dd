"""A gate on the predicted gain in profit."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from pyomo_rto.analysis.appraisal import Appraisal
from pyomo_rto.errors import ModelError, SolveError, money, probability
from pyomo_rto.process import Optimizer
from pyomo_rto.stages import Cycle, Verdict

__all__ = ["ProfitTest"]

_NO_GAIN = 1e-9  # of the objective's scale
_RAREST = 1e-4


class ProfitTest:
    """Accept a new optimum only if its predicted gain over the target is significant.

    The statistic is ``gain / std(gain)``, where the gain is the best profit less the profit at the
    target, both by the corrected model. The best profit follows the estimates along its active
    set, so the noise of a limit counts at that limit's shadow price. The test needs neither an
    unconstrained optimum nor a covariance of full rank. The first optimum is always accepted.

    Parameters
    ----------
    level
        The confidence that the gain is positive, 0.95 by default. Zero turns the gate off.
    needless_moves
        In place of ``level``: the share of cycles in which an unchanged plant may get a new target.
    """

    def __init__(self, level: float | None = None, *, needless_moves: float | None = None) -> None:
        self.level, self.needless_moves = strictness(level, needless_moves, 0.95)

    def setup(self, optimizer: Optimizer) -> None:
        """Do nothing: the appraisal needs no preparation."""

    def judge(self, cycle: Cycle) -> Verdict:
        """Say whether ``cycle.optimum`` should replace ``cycle.target``."""
        if cycle.target is None or self.level == 0:
            return untested(cycle)
        appraisal = cycle.appraisal
        try:
            appraisal.at(appraisal.target)
        except SolveError:
            cycle.report["gate.test"] = "none"
            return Verdict(True, "the model has no steady state at the old target")
        gain, std = appraisal.gain, appraisal.gain_std
        least = _NO_GAIN * cycle.optimizer.objective_scale
        statistic = gain / max(std, least) if abs(gain) > least else 0.0
        threshold = self._threshold(appraisal, std)
        cycle.report |= {"gate.gain": gain, "gate.gain_std": std}
        record(cycle, "profit", statistic, threshold)
        accept = statistic > max(threshold, 0.0)
        if abs(gain) <= least:
            return Verdict(accept, "the predicted gain is nil, so it is not significant")
        amount = f"{money(gain, std)} +- {money(std, std)}" if std > least else money(gain)
        judgement = "significant" if accept else "not significant"
        if cycle.report.get("plan", "none") != "none":  # the pull towards a plan is not money
            return Verdict(accept, f"the distance from the plan is {judgement}")
        return Verdict(accept, f"the predicted gain, {amount}, is {judgement}")

    def _threshold(self, appraisal: Appraisal, std: float) -> float:
        """For a rate, the quantile of the statistic between two estimates of one plant.

        If their errors differ by ``d``, the gain is about ``l' d + d' M d / 2``: the first term
        comes from the active limits, and the second from the curvature. A new target on a limit
        may need a move back from it, so the active limits share the rate.

        For a level, the noise of the active limits counts twice, since it placed the target too.
        Otherwise the gate would select the estimates that put the plant beyond them.
        """
        if self.needless_moves is None:
            share = 0.0
            if std > 0 and appraisal.active_limits and not appraisal.changes_mode:
                share = min(float(np.linalg.norm(appraisal.regret[0])) / std, 1.0)
            return float(special.ndtri(self.level)) * math.hypot(1.0, share)
        if appraisal.changes_mode or not appraisal.rank:
            return float(-special.ndtri(self.needless_moves))
        linear, curved = appraisal.regret
        reduced = np.linalg.qr(np.vstack([linear, curved]).T)[1]
        linear, quadratic = reduced[:, 0], reduced[:, 1:] @ reduced[:, 1:].T
        rate = self.needless_moves / max(len(appraisal.active_limits), 1)
        errors = _differences(linear.size, rate)
        pulled = errors @ quadratic
        gains = np.einsum("ij,ij->i", errors, linear + pulled / 2)
        stds = np.linalg.norm(linear + pulled, axis=1)
        return float(np.quantile(abs(gains) / stds.clip(1e-300), 1 - rate))

    def __repr__(self) -> str:
        return f"ProfitTest({settings(self.level, self.needless_moves)})"


@lru_cache(maxsize=8)
def _differences(size: int, rate: float) -> np.ndarray:
    """A fixed sample of differences of two standard normal vectors, large enough for a rate."""
    count = int(min(max(400 / rate, 4000), 400_000))
    return math.sqrt(2) * np.random.default_rng(0).standard_normal((count, size))


def strictness(
    level: float | None, needless_moves: float | None, default: float
) -> tuple[float | None, float | None]:
    """Return a gate's checked level and rate, of which exactly one is None."""
    if needless_moves is None:
        return probability("level", default if level is None else level, zero=True), None
    if level is not None:
        raise ModelError("Give level or needless_moves, not both.")
    rate = probability("needless_moves", needless_moves)
    if rate < _RAREST:
        raise ModelError(f"needless_moves must be at least {_RAREST}, not {needless_moves!r}.")
    return None, rate


def settings(level: float | None, needless_moves: float | None) -> str:
    """Write a gate's strictness as its arguments."""
    return f"{level}" if needless_moves is None else f"needless_moves={needless_moves}"


def untested(cycle: Cycle) -> Verdict:
    """Accept an optimum that there is no reason to test."""
    cycle.report["gate.test"] = "none"
    return Verdict(True)


def record(cycle: Cycle, test: str, statistic: float, threshold: float) -> None:
    """Put the deciding test in the history."""
    cycle.report |= {"gate.test": test, "gate.statistic": statistic, "gate.threshold": threshold}
