"""The Tennessee Eastman plant of Downs and Vogel (1993): a reduced steady model, and a simulator.

The gases A, C, D and E react to the liquids G and H, and to the by-product F. B is inert. The aim
is the least operating cost at 22.89 m3/h of product with 53.8 mol % G. The base case costs
170.6 $/h, and Ricker's optimum 114.3 $/h.

The inputs are setpoints of the regulatory control, and two valves. The agitator is left out, as it
changes no cost. Flows in the model are in kmol/h, pressures in kPa and temperatures in degrees
Celsius; each sensor has the simulator's units. The constants are those of Downs and Vogel and of
Ricker and Lee (1995), as Ricker's archive gives them. The forms of the stripper and of the
compressor's work are guesses. The parameters' values fit the base case, and no other point.

``plant`` needs the package ``tep-studio``. This module is also a case file for ``pyomo-rto run``.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_rto as rto
from pyomo_rto.errors import ModelError, require_known

__all__ = ["BASE", "RICKER", "Simulator", "cost", "model", "plant", "process"]

# The base case, Ricker's optimum, the bounds, and the longest step in a cycle of four hours.
_INPUTS = {
    "pressure": (2705.0, 2800.0, (2600, 2800), 20),  # of the reactor, kPa gauge
    "level": (75.0, 65.0, (65, 80), 2),  # of the reactor, %
    "temperature": (120.4, 122.9, (118, 128), 0.5),  # of the reactor
    "ya": (54.95, 63.21, (50, 70), 1.6),  # A's share of A and C in the reactor's feed, %
    "yac": (58.57, 50.96, (45, 62), 1.5),  # A and C in the reactor's feed, mol %
    "recycle_valve": (22.21, 1.0, (1, 40), 4),  # round the compressor, %
    "steam_valve": (47.446, 1.0, (1, 60), 10),  # of the stripper, %
}
BASE = {name: row[0] for name, row in _INPUTS.items()}
RICKER = {name: row[1] for name, row in _INPUTS.items()}

_ALL, _LIQUIDS = list("ABCDEFGH"), list("DEFGH")
_WEIGHT = dict(zip(_ALL, (2, 25.4, 28, 32, 46, 48, 62, 76), strict=True))  # kg/kmol
_PRICE = dict(zip(_ALL, (2.206, 0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94), strict=True))
_ANTOINE = {
    "D": (20.81, -1444, 259),
    "E": (21.24, -2114, 266),
    "F": (21.24, -2114, 266),
    "G": (21.32, -2748, 233),
    "H": (22.10, -3318, 250),
}
_STRIPPED = dict(zip(_LIQUIDS, (14, 19, 19.5, 0.076, 0.042), strict=True))  # over what is kept
_MADE = {  # by each of the three reactions
    "A": (-1, -1, -1 / 3),
    "B": (0, 0, 0),
    "C": (-1, -1, 0),
    "D": (-1, 0, -1),
    "E": (0, -1, -1 / 3),
    "F": (0, 0, 1),
    "G": (1, 0, 0),
    "H": (0, 1, 0),
}
_KSCMH, _ATMOSPHERE = 44.79, 101.3  # kmol/h, and kPa
_PRODUCTION, _PERCENT_G, _PRODUCT_MOLES = 22.89, 53.8, 9.21  # m3/h, mol %, and kmol/m3

# Each sensor's place among the simulator's, its reading in the base case, and a standard deviation
# that covers its noise and about 1% for the model's simplifications.
_SENSORS = {
    "feed_A": (0, 0.251, 0.01),
    "feed_D": (1, 3664, 30),
    "feed_E": (2, 4509, 40),
    "feed_AC": (3, 9.35, 0.08),
    "recycle": (4, 26.90, 0.3),
    "reactor_feed": (5, 42.34, 0.4),
    "purge": (9, 0.337, 0.005),
    "separator_T": (10, 80.1, 0.5),
    "separator_P": (12, 2634, 2),
    "stripper_P": (15, 3102, 5),
    "stripper_T": (17, 65.73, 0.5),
    "steam": (18, 230, 3),
    "work": (19, 341, 3),
    "feed_%A": (22, 32.19, 0.3),
    "feed_%B": (23, 8.89, 0.15),
    "feed_%C": (24, 26.38, 0.3),
    "feed_%D": (25, 6.88, 0.15),
    "feed_%E": (26, 18.78, 0.3),
    "feed_%F": (27, 1.66, 0.05),
    "purge_%A": (28, 32.96, 0.3),
    "purge_%B": (29, 13.82, 0.2),
    "purge_%C": (30, 23.98, 0.3),
    "purge_%D": (31, 1.26, 0.1),
    "purge_%E": (32, 18.58, 0.3),
    "purge_%F": (33, 2.26, 0.06),
    "purge_%G": (34, 4.84, 0.1),
    "purge_%H": (35, 2.30, 0.08),
    "product_%D": (36, 0.02, 0.01),
    "product_%E": (37, 0.84, 0.02),
    "product_%F": (38, 0.10, 0.01),
}

# Each parameter multiplies a constant: its value for the base case, and its prior's deviation.
_PARAMETERS = {
    "rate_G": (0.996, 0.1),
    "rate_H": (1.035, 0.1),
    "rate_F": (1.075, 0.1),
    "reactor_activity": (1.006, 0.02),
    "separator_activity": (1.002, 0.02),
    "stripping": (1.012, 0.1),
    "stripper_heat": (0.987, 0.05),
    "compressor_flow": (0.963, 0.02),
    "compressor_work": (1.13, 0.05),
    "inlet_drop": (0.993, 0.02),
    "outlet_drop": (0.998, 0.02),
    "A_in_feed": (1.002, 0.01),
    "B_in_feed": (0.995, 0.2),
}


def cost(readings: Any) -> Any:
    """Return the operating cost in $/h, from anything that gives the sensors by tag."""
    purged = sum(_PRICE[i] * readings[f"purge_%{i}"] for i in _ALL) * _KSCMH * readings["purge"]
    lost = sum(_PRICE[i] * readings[f"product_%{i}"] for i in "DEF") * _PRODUCT_MOLES * _PRODUCTION
    return (purged + lost) / 100 + 0.0536 * readings["work"] + 0.0318 * readings["steam"]


def _vapour_pressure(species: str, celsius: Any) -> Any:
    a, b, c = _ANTOINE[species]
    return pyo.exp(a + b / (c + celsius)) / 1000


def _rates(m: Any, crude: bool) -> list[Any]:
    """The three reactions, about their rates and partial pressures in the base case."""
    base = {"A": 762, "C": 555, "D": 30.2, "E": 497}
    p = {i: m.vapour[i] * (m.u["pressure"] + _ATMOSPHERE) / base[i] for i in base}
    volume = (36.8 - (m.u["level"] + 12.105) / 5.263) / 20.25
    colder = (1 / (m.u["temperature"] + 273.15) - 1 / 393.55) / 1.987e-3
    laws = [
        p["A"] * p["C"] * p["D"] if crude else p["A"] ** 1.08 * p["C"] ** 0.311 * p["D"] ** 0.874,
        p["A"] * p["C"] * p["E"] if crude else p["A"] ** 1.15 * p["C"] ** 0.37 * p["E"],
        p["A"] * (0.77 * base["D"] * p["D"] + base["E"] * p["E"]) / (0.77 * base["D"] + base["E"]),
    ]
    constants = (("rate_G", 114.2, 42.6), ("rate_H", 92.9, 19.5), ("rate_F", 0.515, 59.5))
    return [
        m.k[name] * rate * volume * pyo.exp(-energy * colder) * law
        for (name, rate, energy), law in zip(constants, laws, strict=True)
    ]


def model(*, crude: bool = False) -> Any:
    """Build the steady model. A ``crude`` one takes every reaction to be of the first order."""
    m = pyo.ConcreteModel("Tennessee Eastman")
    m.u = u = pyo.Var(list(_INPUTS), initialize=BASE, bounds=lambda _, name: _INPUTS[name][2])
    m.k = k = pyo.Param(
        list(_PARAMETERS), initialize=lambda _, name: _PARAMETERS[name][0], mutable=True
    )
    m.y = y = pyo.Var(list(_SENSORS), initialize=lambda _, name: _SENSORS[name][1])
    # The mole fractions of the reactor's vapour and the separator's liquid, and those two flows.
    vapour = (0.272, 0.114, 0.198, 0.011, 0.177, 0.022, 0.123, 0.084)
    liquid = (0.002, 0.136, 0.017, 0.472, 0.373)
    m.vapour = pyo.Var(_ALL, bounds=(1e-6, 1), initialize=dict(zip(_ALL, vapour, strict=True)))
    m.liquid = pyo.Var(_LIQUIDS, initialize=dict(zip(_LIQUIDS, liquid, strict=True)))
    m.effluent, m.condensate = pyo.Var(initialize=1476), pyo.Var(initialize=260)
    m.rate = pyo.Var(range(3), initialize={0: 114.2, 1: 92.9, 2: 0.515})
    m.product = pyo.Var(_LIQUIDS, initialize={"D": 0.04, "E": 1.8, "F": 0.2, "G": 113, "H": 93})
    m.laws = pyo.ConstraintList()
    law = m.laws.add

    def mass(flows: Mapping[str, Any]) -> Any:
        return sum(_WEIGHT[i] * flow for i, flow in flows.items())

    mixed, a, b = _KSCMH * y["feed_AC"], 0.485 * k["A_in_feed"], 0.005 * k["B_in_feed"]
    fed = {"A": _KSCMH * y["feed_A"] + a * mixed, "B": b * mixed, "C": (1 - a - b) * mixed}
    fed |= {i: y[f"feed_{i}"] / _WEIGHT[i] for i in "DE"}
    gas = {i: y[f"purge_%{i}"] / 100 for i in _ALL}
    made = {i: sum(n * m.rate[j] for j, n in enumerate(_MADE[i])) for i in _ALL}
    leaving = {i: m.effluent * m.vapour[i] for i in _ALL}
    entering = {i: leaving[i] - made[i] for i in _ALL}
    condensed = {i: m.condensate * m.liquid[i] for i in _LIQUIDS}
    for i in _ALL:  # a balance over the whole plant, and one over the separator
        sold = m.product[i] if i in _LIQUIDS else 0
        law(fed.get(i, 0) + made[i] == _KSCMH * y["purge"] * gas[i] + sold)
        law(leaving[i] == _KSCMH * (y["recycle"] + y["purge"]) * gas[i] + condensed.get(i, 0))
    for fractions in (gas, m.vapour, m.liquid):
        law(sum(fractions.values()) == 1)

    # The reactor, whose vapour is at its dew point
    for j, rate in enumerate(_rates(m, crude)):
        law(m.rate[j] == rate)
    dew = sum(m.vapour[i] / _vapour_pressure(i, u["temperature"]) for i in _LIQUIDS)
    law(dew * (u["pressure"] + _ATMOSPHERE) == k["reactor_activity"])
    law(_KSCMH * y["reactor_feed"] == sum(entering.values()))
    for i in "ABCDEF":
        law(y[f"feed_%{i}"] * y["reactor_feed"] == 100 / _KSCMH * entering[i])

    # The separator is a Raoult flash. The stripper follows its stripping factor.
    low, high = (y[name] + _ATMOSPHERE for name in ("separator_P", "stripper_P"))
    for i in _LIQUIDS:
        saturated = k["separator_activity"] * _vapour_pressure(i, y["separator_T"])
        law(gas[i] * low == m.liquid[i] * saturated)
        volatility = _vapour_pressure(i, y["stripper_T"]) / pyo.value(_vapour_pressure(i, 65.73))
        factor = k["stripping"] * volatility * (mixed / 418.8) * (260 / m.condensate) * 3203 / high
        law(condensed[i] == m.product[i] * (1 + _STRIPPED[i] * factor))
    law(y["steam"] == 4.854 * u["steam_valve"])
    warmth = 0.5 * (y["separator_T"] - 45) + 0.015 * y["steam"]
    law(y["stripper_T"] == 45 + k["stripper_heat"] * warmth)
    for i in "DEF":
        law(y[f"product_%{i}"] * sum(m.product.values()) == 100 * m.product[i])

    # The gas loop: two pressure drops, and a compressor that spills back through its valve
    law(y["stripper_P"] == u["pressure"] + k["inlet_drop"] * (mass(entering) / 2413.7) ** 2)
    law(y["separator_P"] == u["pressure"] - k["outlet_drop"] * (mass(leaving) / 5722) ** 2)
    head = high - low
    passed = k["compressor_flow"] * (117000 - 92.52 * head - 0.05152 * head**2)
    spilled = 60.83 * u["recycle_valve"] * pyo.sqrt(head)
    law(y["recycle"] == (passed - spilled) / mass(gas) / _KSCMH)
    isothermal = 8.314 / 3600 * (y["separator_T"] + 273.15) * pyo.log(high / low)
    law(y["work"] == k["compressor_work"] * passed / mass(gas) * isothermal)

    # What the regulatory loops hold
    law(sum(m.product.values()) == _PRODUCT_MOLES * _PRODUCTION)
    law(100 * m.product["G"] == _PERCENT_G * sum(m.product.values()))
    law(y["feed_%A"] + y["feed_%C"] == u["yac"])
    law(y["feed_%A"] == u["ya"] * u["yac"] / 100)

    m.purge = pyo.Constraint(expr=(0.05, y["purge"], 0.75))
    m.separator = pyo.Constraint(expr=(70, y["separator_T"], 105))
    m.cost = pyo.Objective(expr=cost(y))
    return m


def process(*, crude: bool = False) -> rto.Process:
    """Return the model as a process, with 7 inputs, 30 sensors and 13 parameters."""
    m = model(crude=crude)
    return rto.Process(
        m,
        inputs={name: rto.Input(m.u[name], max_step=row[3]) for name, row in _INPUTS.items()},
        measurements={
            name: rto.Measurement(m.y[name], std=row[2]) for name, row in _SENSORS.items()
        },
        parameters={
            name: rto.Parameter(m.k[name], std=row[1], bounds=(0.05, 20))
            for name, row in _PARAMETERS.items()
        },
    )


_STEP, _CONTROL, _SAMPLE = 0.0005, 0.0025, 0.1  # hours: to integrate, to control, and to log
_VALVES = {"recycle_valve": "compressor_recycle_valve", "steam_valve": "stripper_steam_valve"}


class Simulator:
    """The dynamic plant of ``tep-studio``, under Ricker's regulatory control.

    ``read`` runs one period, and returns a sample for every six minutes. A move is ramped over the
    period, and the samples hold the setpoints as they were at the time.

    Parameters
    ----------
    hours
        The length of a period.
    seed
        Of the noise and of the random disturbances.
    disturbances : mapping, optional
        From the number of one of Downs and Vogel's disturbances to the hour at which it begins.
        2 doubles the inert in the feed, and 13 lets the kinetics drift.

    Attributes
    ----------
    tripped : bool
        Whether the plant has shut itself down. Every later ``read`` raises.
    """

    def __init__(
        self, *, hours: float = 4.0, seed: int = 0, disturbances: Mapping[int, float] | None = None
    ) -> None:
        try:
            from tep_studio import TennesseeEastmanProcess
            from tep_studio.control import controller, registry
        except ImportError:
            raise ModelError(
                "The Tennessee Eastman simulator needs: pip install pyomo-rto[tep]"
            ) from None
        self._samples, self._onsets = max(round(hours / _SAMPLE), 1), dict(disturbances or {})
        require_known(map(str, self._onsets), [*map(str, range(1, 29))], "disturbance", ModelError)
        self._plant = TennesseeEastmanProcess(solver_method="Euler", fixed_step=_STEP)
        self._measured = self._plant.reset(seed=1431655765 + 2000006 * seed)[0]  # it must be odd
        # As shipped, the trim on %G is 10,000 times too strong, and all controllers share valves.
        nominal = registry.RICKER_MODE1.nominal
        self._valves = dict(nominal.static_mv)
        trims = {"ff_gain_d": 1e-4 * nominal.ff_gain_d, "ff_gain_e": 1e-4 * nominal.ff_gain_e}
        nominal = dataclasses.replace(nominal, static_mv=self._valves, **trims)
        self._controller = controller.RickerMultiLoopController(
            registry=dataclasses.replace(registry.RICKER_MODE1, nominal=nominal),
            enable_pct_g_feedback=True,
        )
        self._setpoints = controller.ControllerSetpoints
        self._working, self._wanted = dict(BASE), dict(BASE)
        self._apply(self._working)
        self._controller.reset(self._measured)
        self.tripped = False
        self._frames: list[pd.DataFrame] = []

    def _apply(self, inputs: Mapping[str, float]) -> None:
        self._valves |= {valve: inputs[name] for name, valve in _VALVES.items()}
        self._controller.setpoints = self._setpoints(
            reactor_level=inputs["level"],
            reactor_pressure=inputs["pressure"],
            reactor_temperature=inputs["temperature"],
            separator_level=50.0,
            stripper_level=50.0,
            pct_g=_PERCENT_G,
            production_rate=_PRODUCTION,
            ya=inputs["ya"],
            yac=inputs["yac"],
        )

    def read(self) -> pd.DataFrame:
        """Run one period, and return its samples, by the time in seconds."""
        plant, start, rows = self._plant, self._working, {}
        places = [row[0] for row in _SENSORS.values()]
        for share in np.linspace(0, 1, self._samples + 1)[1:].tolist():
            self._working = {k: x + (1 - share) * (start[k] - x) for k, x in self._wanted.items()}
            self._apply(self._working)
            active = [plant.time >= self._onsets.get(i, np.inf) for i in range(1, 29)]
            upsets = np.array(active, float)
            for _ in range(round(_SAMPLE / _CONTROL)):
                action = self._controller.compute_action(self._measured, time=plant.time)[0]
                result = plant.advance(action, control_interval=_CONTROL, disturbances=upsets)
                self._measured = result.measurements
                self.tripped |= result.shutdown_status["terminated"]
                if self.tripped:
                    raise RuntimeError("the plant has tripped")
            rows[round(3600 * plant.time)] = [*self._working.values(), *self._measured[places]]
        self._frames.append(pd.DataFrame.from_dict(rows, "index", columns=[*BASE, *_SENSORS]))
        return self._frames[-1].copy()

    def write(self, setpoints: Mapping[str, float]) -> None:
        """Take the setpoints, which the next period ramps to."""
        require_known(setpoints, BASE, "input")
        self._wanted |= setpoints

    def to_frame(self) -> pd.DataFrame:
        """Return every sample so far and its ``cost``, by the hour."""
        frame = pd.concat(self._frames)
        return frame.assign(cost=cost(frame)).set_axis(frame.index / 3600).rename_axis("hour")


def plant(**options: Any) -> Simulator:
    """Return the simulated plant in its base case. ``options`` go to ``Simulator``."""
    return Simulator(**options)
