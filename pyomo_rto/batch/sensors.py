"""What a sensor is worth: the expected loss of a batch or a steady process under uncertainty."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rto.batch.design import chosen_sensors, quantile
from pyomo_rto.batch.perturbation import Loss
from pyomo_rto.batch.trials import subject_of
from pyomo_rto.errors import ModelError, SolveError, whole

__all__ = ["ExpectedLoss", "SampledLoss", "expected_loss", "monte_carlo_loss", "rank_sensors"]

_MOST_TASKS = 1000
_ALL_SUBSETS = 6


@dataclass(frozen=True, eq=False)
class ExpectedLoss:
    """How far the objective falls short, on average, of the optimum with known parameters.

    Attributes
    ----------
    loss : float
        In the objective's units, and positive for a loss in either sense. It is minus the
        "average deviation from the optimum" of Loeblein et al.
    back_off, variance : float
        Its two parts: the cost of the margins, and the rest, which is of second order.
    sensors, tasks
        The sensors, and the number of tasks that have the freedom to run.
    mean_optimum : float
        The expected objective with known parameters.
    margins, std : pandas.DataFrame
        After each task, from 0: the back-off from each active limit, and the spread of each
        parameter.
    prices : pandas.Series
        The loss for a unit of back-off from each active limit.
    limit_slopes, sensor_slopes : pandas.DataFrame
        The derivatives in the parameters of each active limit's excess, and of each reading.
    """

    loss: float
    back_off: float
    variance: float
    sensors: tuple[str, ...]
    tasks: int
    mean_optimum: float
    margins: pd.DataFrame = field(repr=False)
    std: pd.DataFrame = field(repr=False)
    prices: pd.Series = field(repr=False)
    limit_slopes: pd.DataFrame = field(repr=False)
    sensor_slopes: pd.DataFrame = field(repr=False)


@dataclass(frozen=True, eq=False)
class SampledLoss:
    """The loss in a Monte Carlo of the nonlinear loop.

    Attributes
    ----------
    loss, standard_error : float
        The mean, defined as in ``ExpectedLoss``, and its standard error.
    violations : dict
        The share of the runs that broke each limit.
    held : float
        The share of the runs in which a task failed, and the plan before it went on.
    runs, dropped : int
        The runs that count, and those that do not because the plant of one in their pair had no
        optimum or no solution.
    """

    loss: float
    standard_error: float
    violations: dict[str, float]
    held: float
    runs: int
    dropped: int


def _tasks(subject: Any, sensors: list[str], tasks: Any) -> int:
    wanted = subject.usual_tasks if tasks is None else whole("tasks", tasks, 0, _MOST_TASKS)
    return int(subject.model.tasks(wanted)) if sensors else 0


def _loss(subject: Any, sensors: list[str], tasks: int, confidence: float, form: str) -> Loss:
    if form not in ("default", "paper", "refined"):
        raise ModelError(f"form is 'default', 'paper' or 'refined', not {form!r}.")
    found: Loss = subject.model.loss(sensors, tasks, quantile(confidence), form == "paper")
    if form != "refined":
        return found
    subject.prepare(sensors, tasks, confidence)
    trial = subject.trial({}, np.zeros((tasks, len(sensors))))
    cost = math.inf if trial.held else trial.loss
    return found._replace(total=found.total - found.certain + cost, back_off=cost)


def expected_loss(
    process: Any,
    sensors: Iterable[str] | None = None,
    *,
    tasks: int | None = None,
    confidence: float = 0.99,
    form: str = "default",
) -> ExpectedLoss:
    """Work out the expected loss with a set of sensors, from derivatives at the optimum.

    The parameters are independent and normal, with their ``std``. The active limits are taken to
    stay active. ``monte_carlo_loss`` checks how well that holds.

    Parameters
    ----------
    process : BatchProcess or Process
        The process, with every candidate sensor among its measurements.
    sensors
        The measurements in use. The default is all; with none, the process runs off-line.
    tasks
        The most estimation-optimisation tasks. The default is as many as a batch has the freedom
        for, and one for a steady process.
    confidence
        The probability of keeping each limit.
    form
        "default" is the loss of the plan that the last task makes. "paper" lets the last decisions
        hold the limits at the true parameters, as Loeblein et al. (1997) do. "refined" takes the
        cost of the back-off from one nonlinear run without errors, so it notices other limits
        becoming active. It is infinite if the back-off leaves no feasible plan.
    """
    subject = subject_of(process)
    names, model, o = chosen_sensors(process, sensors), subject.model, subject.model.optimum
    count = _tasks(subject, names, tasks)
    found = _loss(subject, names, count, confidence, form)
    labels, index = [limit.label for limit in model.limits], pd.RangeIndex(count + 1, name="task")
    readings = pd.MultiIndex.from_product([index[1:], names], names=["task", "sensor"])
    sensed = [o.sensed[min(i, len(o.sensed)) - 1, o.sensors.index(name)] for i, name in readings]
    return ExpectedLoss(
        loss=found.total,
        back_off=found.back_off,
        variance=found.total - found.back_off,
        sensors=tuple(names),
        tasks=count,
        mean_optimum=subject.objective + subject.sense * found.shift,
        margins=pd.DataFrame(found.margins, index, labels),
        std=pd.DataFrame(found.std, index, o.parameters),
        prices=pd.Series(model.prices, labels),
        limit_slopes=pd.DataFrame(model.G / o.std, labels, o.parameters),
        sensor_slopes=pd.DataFrame(sensed, readings, o.parameters),
    )


def rank_sensors(
    process: Any,
    candidates: Iterable[Iterable[str]] | None = None,
    *,
    tasks: int | Iterable[int] | None = None,
    confidence: float = 0.99,
    form: str = "default",
) -> pd.DataFrame:
    """Rank sets of sensors, and numbers of tasks, by their expected loss.

    ``candidates`` are sets of measurements. The default is every set if there are six
    measurements at most, and otherwise each alone, each pair, and all. ``tasks`` may be several
    numbers. The other arguments are those of ``expected_loss``.

    The default ``form`` solves nothing more for each candidate, but it can be much too low where
    the back-off makes other limits active, as along a path limit: by 15 to 36% on the fermenter,
    and most for off-line operation, so ``saving`` is too low as well. ``form="refined"`` makes one
    nonlinear run for each row, and is within 5% there. Use it for figures to quote.

    Returns
    -------
    pandas.DataFrame
        The best first, with columns ``sensors``, ``tasks``, ``loss``, ``back_off``, ``variance``
        and ``saving``, which is against the row for off-line operation.
    """
    subject = subject_of(process)
    known = list(process.measurements)
    if candidates is None:
        sizes = range(1, len(known) + 1) if len(known) <= _ALL_SUBSETS else (1, 2, len(known))
        candidates = [subset for size in sizes for subset in combinations(known, size)]
    counts = list(tasks) if isinstance(tasks, Iterable) else [tasks]
    structures: dict[tuple[tuple[str, ...], int], None] = {((), 0): None}
    for candidate in [candidates] if isinstance(candidates, str) else candidates:
        names = sorted(chosen_sensors(process, candidate), key=known.index)
        for wanted in counts:
            if count := _tasks(subject, names, wanted):
                structures[tuple(names), count] = None
    rows = []
    for chosen, count in structures:
        total, back_off, *_ = _loss(subject, list(chosen), count, confidence, form)
        rows.append((" + ".join(chosen) or "off-line", count, total, back_off, total - back_off))
    table = pd.DataFrame(rows, columns=["sensors", "tasks", "loss", "back_off", "variance"])
    table["saving"] = table["loss"].iloc[0] - table["loss"]
    return table.sort_values("loss", kind="stable", ignore_index=True)


def monte_carlo_loss(
    process: Any,
    sensors: Iterable[str] | None = None,
    *,
    tasks: int | None = None,
    confidence: float = 0.99,
    runs: int = 400,
    seed: int | None = 0,
) -> SampledLoss:
    """Measure the loss by running the nonlinear loop on plants drawn from the prior.

    Each run is compared with the optimum of its own plant. The runs come in pairs with opposite
    parameter errors and noise, which cancels what is linear in those. ``runs`` is rounded up to
    even, and the other arguments are those of ``expected_loss``.
    """
    pairs = math.ceil(whole("runs", runs, 3) / 2)
    quantile(confidence)
    subject, random = subject_of(process), np.random.default_rng(seed)
    names, o = chosen_sensors(process, sensors), subject.model.optimum
    count = _tasks(subject, names, tasks)
    subject.prepare(names, count, confidence)
    prior = np.array([subject.values[name] for name in o.parameters])
    lower, upper = np.array([subject.bounds[name] for name in o.parameters]).T
    trials = []
    for _ in range(pairs):
        shift = o.std * random.standard_normal(prior.size)
        errors = random.standard_normal((count, len(names)))
        truths = {sign: np.clip(prior + sign * shift, lower, upper).tolist() for sign in (1, -1)}
        try:
            trials += [
                subject.trial(dict(zip(o.parameters, truth, strict=True)), sign * errors)
                for sign, truth in truths.items()
            ]
        except SolveError:
            continue
    if len(trials) < 4:
        raise SolveError("Hardly any plant drawn from the prior has an optimum. Check each std.")
    means = np.array([trial.loss for trial in trials]).reshape(-1, 2).mean(axis=1)
    return SampledLoss(
        loss=float(means.mean()),
        standard_error=float(means.std(ddof=1) / math.sqrt(means.size)),
        violations={n: float(np.mean([t.violated[n] for t in trials])) for n in trials[0].violated},
        held=float(np.mean([trial.held for trial in trials])),
        runs=len(trials),
        dropped=2 * pairs - len(trials),
    )
