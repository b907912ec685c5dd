"""The Williams-Otto reactor with ten noisy sensors, as Yip and Marlin (2003) studied it.

The model has the plant's three reactions, so noise is the only error. Each cycle fits the three
frequency factors, and the true feeds, holdup and temperature, to one set of readings. The paper
does not print its bounds: these are chosen so that the optimum moves onto one when the first
frequency factor rises by half.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.analysis import OverlapTest
from pyomo_rto.stages import Cycle, Uncertainty

__all__ = ["BOUNDS", "FACTORS", "KnownFeed", "loop", "model", "plant", "process"]

BOUNDS = {"FB": (3.0, 4.9), "T": (70.0, 90.5)}
"""The bounds on the feed of B, in kg/s, and the temperature, in degrees Celsius."""

FACTORS = {"A1": 1.6599e6, "A2": 7.2117e8, "A3": 2.6745e12}
"""The plant's frequency factors, per second."""

_OPTIMUM = {"FB": 4.78742, "T": 89.70388}
_GUESS = {"A": 0.09, "B": 0.39, "C": 0.015, "E": 0.29, "G": 0.11, "P": 0.11}


def model(*, feed: float = 1.8275, reactions: int = 3) -> Any:
    """Build the reactor. With two ``reactions`` it is the usual, structurally wrong model.

    ``impurity`` is the share of feed A that is G, and ``offset`` the thermometer's error.
    """
    m = pyo.ConcreteModel("noisy Williams-Otto reactor")
    m.FB, m.T = pyo.Var(initialize=_OPTIMUM["FB"]), pyo.Var(initialize=_OPTIMUM["T"])
    m.FA, m.W = pyo.Param(initialize=feed, mutable=True), pyo.Param(initialize=2105, mutable=True)
    m.impurity, m.offset = (pyo.Param(initialize=0.0, mutable=True) for _ in range(2))
    factors = FACTORS if reactions == 3 else {"A1": 1.655e8, "A2": 2.611e13}
    m.A = pyo.Param(list(factors), initialize=factors, mutable=True)
    species = list("ABCEGP" if reactions == 3 else "ABEGP")
    m.x = x = pyo.Var(species, bounds=(0, None), initialize=lambda _, i: _GUESS[i])
    kelvin, flow = m.T + 273.15, m.FA + m.FB
    if reactions == 3:
        r1 = m.A["A1"] * pyo.exp(-6666.7 / kelvin) * x["A"] * x["B"]
        r2 = m.A["A2"] * pyo.exp(-8333.3 / kelvin) * x["B"] * x["C"]
        r3 = m.A["A3"] * pyo.exp(-11111 / kelvin) * x["C"] * x["P"]
        made = [-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, 1.5 * r3, r2 - 0.5 * r3]
    else:
        r1 = m.A["A1"] * pyo.exp(-8077.6 / kelvin) * x["A"] * x["B"] ** 2
        r2 = m.A["A2"] * pyo.exp(-12438.5 / kelvin) * x["A"] * x["B"] * x["P"]
        made = [-r1 - r2, -2 * r1 - r2, 2 * r1, 3 * r2, r1 - r2]
    fed = {"A": m.FA * (1 - m.impurity), "B": m.FB, "G": m.FA * m.impurity}
    m.balance = pyo.Constraint(species)
    for i, rate in zip(species, made, strict=True):
        m.balance[i] = flow * x[i] == fed.get(i, 0) + m.W * rate
    sales = flow * (1143.38 * x["P"] + 25.92 * x["E"])
    m.profit = pyo.Objective(expr=sales - 76.23 * m.FA - 114.34 * m.FB, sense=pyo.maximize)
    return m


def _wrap(m: Any, bounded: bool, missing: Iterable[str], *, true: bool) -> rto.Process:
    bounds = BOUNDS if bounded else {"FB": (1.0, 10.0), "T": (50.0, 130.0)}
    sensors = {f"X{i}": rto.Measurement(m.x[i], relative_std=0.03) for i in m.x}
    sensors |= {
        "FA.meter": rto.Measurement(m.FA, relative_std=0.01),
        "FB.meter": rto.Measurement(m.FB, relative_std=0.01),
        "W.meter": rto.Measurement(m.W, relative_std=0.02),
        "T.meter": rto.Measurement(m.T + m.offset if true else m.T, std=1.8333),
    }
    parameters = {name: rto.Parameter(m.A[name], bounds=(0, None)) for name in m.A}
    return rto.Process(
        m,
        inputs={u: rto.Input(m.component(u), bounds=pair) for u, pair in bounds.items()},
        measurements={name: sensor for name, sensor in sensors.items() if name not in missing},
        parameters=parameters | ({"impurity": m.impurity, "offset": m.offset} if true else {}),
        physical=[m.x],
    )


def process(*, bounded: bool = True, missing: Iterable[str] = (), **options: Any) -> rto.Process:
    """Return the model as a process, without the ``missing`` sensors.

    Unless it is ``bounded``, the bounds are too wide to matter. ``options`` go to ``model``.
    """
    return _wrap(model(**options), bounded, list(missing), true=False)


def plant(
    *, feed: float = 1.8275, start: Mapping[str, float] | None = None, **options: Any
) -> rto.SimulatedPlant:
    """Return the plant, by default at its optimum. ``options`` go to ``SimulatedPlant``."""
    truth = _wrap(model(feed=feed), False, (), true=True)
    if start is None:
        start = truth.optimize().inputs
    return rto.SimulatedPlant(truth, start=start, **options)


class KnownFeed(rto.TwoStep):
    """The papers' adaptation: the fit reconciles feed A and the holdup, and the optimiser does not.

    It uses their nominal values, and no biases.
    """

    def __init__(self) -> None:
        super().__init__(bias=False)

    def adapt(self, cycle: Cycle) -> None:
        """Fit the readings, and keep only the frequency factors."""
        super().adapt(cycle)
        assert cycle.covariance is not None
        names = list(cycle.process.parameters)
        cycle.values = {name: cycle.values[name] for name in names}
        places = [cycle.covariance.index.get_loc(name) for name in names]
        cycle.uncertainty = Uncertainty(
            [cycle.optimizer.components[name] for name in names],
            cycle.covariance.to_numpy()[np.ix_(places, places)],
        )


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return the loop of Yip and Marlin, with the overlap test at the level 0.5."""
    return rto.Loop(process, plant, adaptation=KnownFeed(), analysis=OverlapTest(0.5))
