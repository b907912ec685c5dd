"""Two IDAES flowsheets: the HDA process with its recycle, and a tray column.

They need ``idaes-pse`` and the ``ipopt`` executable, by which IDAES initialises them. HDA also
needs ``idaes-examples``, whose tutorial gives its costs and limits. The column's prices are ours.
This module is a case file for HDA.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.common.tee import capture_output

import pyomo_rto as rto


def import_idaes() -> Any:
    """Return ``idaes.core``, set to use the linear solver that any ``ipopt`` has."""
    import idaes
    import idaes.core

    for solver in (idaes.cfg.ipopt, idaes.cfg.ipopt_v2):
        solver.options.linear_solver = "mumps"  # IDAES's default needs its own binaries
    return idaes.core


@contextmanager
def quietly() -> Iterator[None]:
    """Initialising a flowsheet prints its progress, and warns about each trace of a component."""
    import_idaes()  # first, or its log would be tied to the stream that is closed below
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with capture_output():
            yield
    finally:
        logging.disable(level)


@cache
def hda_model() -> Any:
    """Return the solved flowsheet that turns toluene into benzene, with 340 equations."""
    import_idaes()
    from idaes_examples.notebooks.docs.flowsheets import hda_flowsheets_for_costing_notebook

    with quietly():
        m = hda_flowsheets_for_costing_notebook.hda_with_flash(tee=False)
    fs = m.fs
    heating = 2.2e-7 * fs.H101.heat_duty[0] + 1.9e-7 * fs.F102.heat_duty[0]
    cooling = -2.12e-8 * (fs.F101.heat_duty[0] + fs.R101.heat_duty[0])
    m.cost = pyo.Objective(expr=31536000 * (heating + cooling))
    top = fs.F102.vap_outlet.flow_mol_phase_comp
    m.benzene = pyo.Expression(expr=top[0, "Vap", "benzene"])
    m.share = pyo.Expression(expr=m.benzene / (m.benzene + top[0, "Vap", "toluene"]))
    m.product = pyo.Constraint(expr=m.benzene >= 0.15)
    m.purity = pyo.Constraint(expr=m.share >= 0.80)
    m.reactor = pyo.Constraint(expr=(600, fs.R101.outlet.temperature[0], 800))
    m.lost = pyo.Expression(expr=fs.F101.vap_outlet.flow_mol_phase_comp[0, "Vap", "benzene"])
    made = fs.R101.outlet.flow_mol_phase_comp[0, "Vap", "benzene"]
    m.loss = pyo.Constraint(expr=m.lost <= 0.2 * made)
    return m


def hda(**options: Any) -> rto.Process:
    """Return HDA as a process. ``options`` go to ``Process``."""
    m = hda_model()
    fs = m.fs
    return rto.Process(
        m,
        inputs={
            "H101.T": rto.Input(fs.H101.outlet.temperature[0], bounds=(500, 600)),
            "R101.Q": rto.Input(fs.R101.heat_duty[0], bounds=(-50000, 0)),
            "F101.T": rto.Input(fs.F101.vap_outlet.temperature[0], bounds=(298, 450)),
            "F102.T": rto.Input(fs.F102.vap_outlet.temperature[0], bounds=(298, 450)),
            "F102.dP": rto.Input(fs.F102.deltaP[0], bounds=(-245000, -240000)),
        },
        measurements={
            "R101.T": rto.Measurement(fs.R101.outlet.temperature[0], std=0.5),
            "H101.Q": rto.Measurement(fs.H101.heat_duty[0], std=200),
            "product": rto.Measurement(m.benzene, std=5e-4),
            "purity": rto.Measurement(m.share, std=1e-3),
            "lost": rto.Measurement(m.lost, std=3e-4),
        },
        parameters={"conversion": rto.Parameter(fs.R101.conversion, bounds=(0.3, 0.95))},
        **options,
    )


@cache
def column_model() -> Any:
    """Return a solved column of ten trays that splits benzene from toluene, with 801 equations."""
    core = import_idaes()
    from idaes.models.properties.activity_coeff_models import BTX_activity_coeff_VLE as btx
    from idaes.models_extra.column_models import TrayColumn, condenser

    m = pyo.ConcreteModel("column")
    m.fs = core.FlowsheetBlock(dynamic=False)
    m.fs.properties = btx.BTXParameterBlock(
        valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal"
    )
    m.fs.column = unit = TrayColumn(
        number_of_trays=10,
        feed_tray_location=5,
        condenser_type=condenser.CondenserType.totalCondenser,
        condenser_temperature_spec=condenser.TemperatureSpec.atBubblePoint,
        property_package=m.fs.properties,
    )
    feed = {"flow_mol": 40, "temperature": 368, "pressure": 101325, "mole_frac_comp": 0.5}
    for name, number in feed.items():
        getattr(unit.feed, name).fix(number)
    unit.condenser.condenser_pressure.fix(101325)
    unit.condenser.reflux_ratio.fix(1.4)
    unit.reboiler.boilup_ratio.fix(1.3)
    unit.initialize(outlvl=40)
    top, bottom = unit.condenser.distillate, unit.reboiler.bottoms
    m.top = pyo.Expression(expr=top.mole_frac_comp[0, "benzene"])
    m.bottom = pyo.Expression(expr=bottom.mole_frac_comp[0, "toluene"])
    m.purity = pyo.Constraint(expr=m.top >= 0.95)
    sales = 2 * top.flow_mol[0] * m.top + bottom.flow_mol[0] * m.bottom
    m.profit = pyo.Objective(expr=sales - 6e-6 * unit.reboiler.heat_duty[0], sense=pyo.maximize)
    return m


def column(**options: Any) -> rto.Process:
    """Return the column as a process. ``options`` go to ``Process``."""
    m = column_model()
    unit = m.fs.column
    return rto.Process(
        m,
        inputs={
            "reflux": rto.Input(unit.condenser.reflux_ratio, bounds=(0.5, 5)),
            "boilup": rto.Input(unit.reboiler.boilup_ratio, bounds=(0.5, 5)),
        },
        measurements={
            "D": rto.Measurement(unit.condenser.distillate.flow_mol[0], std=0.1),
            "B": rto.Measurement(unit.reboiler.bottoms.flow_mol[0], std=0.1),
            "top": rto.Measurement(m.top, std=0.001),
            "bottom": rto.Measurement(m.bottom, std=0.001),
            "Q": rto.Measurement(unit.reboiler.heat_duty[0], std=5000),
        },
        parameters={"Tfeed": rto.Parameter(unit.feed.temperature[0], bounds=(365.5, 371.5))},
        disturbances={"F": rto.Disturbance(unit.feed.flow_mol[0], std=0.2)},
        **options,
    )


process = hda


def plant(seed: int = 0) -> rto.SimulatedPlant:
    """Return HDA with noisy sensors. Its conversion drops from 0.75 to 0.735 at cycle 10."""
    return rto.SimulatedPlant(hda(), seed=seed, schedule={10: {"conversion": 0.735}})


def loop(process: rto.Process, plant: Any) -> rto.Loop:
    """Return a loop that reconciles, tests each new optimum, and moderates the move to it."""
    stages: Any = {"analysis": rto.ProfitTest(), "move": rto.MoveModeration()}
    return rto.Loop(process, plant, adaptation=rto.TwoStep(), **stages)
