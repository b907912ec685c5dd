"""Three IDAES flowsheets as processes. Each model is built once; Process clones it."""

from functools import cache

import pyomo.environ as pyo
import pytest

import pyomo_rto as rto
from pyomo_rto.models import flowsheets


def idaes_core():
    idaes = pytest.importorskip("idaes", reason="needs idaes-pse")
    if not pyo.SolverFactory("ipopt").available(exception_flag=False):
        pytest.skip("IDAES needs the ipopt executable to initialise a flowsheet")
    idaes.cfg.ipopt.options.linear_solver = "mumps"
    idaes.cfg.ipopt_v2.options.linear_solver = "mumps"
    return pytest.importorskip("idaes.core")


@cache
def flash_model():
    core = idaes_core()
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import (
        BTXParameterBlock,
    )
    from idaes.models.unit_models import Flash

    m = pyo.ConcreteModel("flash")
    m.fs = core.FlowsheetBlock(dynamic=False)
    m.fs.properties = BTXParameterBlock(
        valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FTPz"
    )
    m.fs.flash = flash = Flash(property_package=m.fs.properties)
    flash.inlet.flow_mol.fix(1)
    flash.inlet.temperature.fix(368)
    flash.inlet.pressure.fix(101325)
    flash.inlet.mole_frac_comp.fix(0.5)
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    flash.initialize()
    vapour, y = flash.vap_outlet.flow_mol[0], flash.vap_outlet.mole_frac_comp[0, "benzene"]
    m.profit = pyo.Objective(
        expr=100 * vapour * (y - 0.45) - 1e-4 * flash.heat_duty[0], sense=pyo.maximize
    )
    m.purity = pyo.Constraint(expr=y >= 0.61)
    return m


def flash(**options):
    m = flash_model()
    unit = m.fs.flash
    return rto.Process(
        m,
        inputs={"Q": rto.Input(unit.heat_duty, bounds=(-5000, 10000))},
        measurements={
            "V": rto.Measurement(unit.vap_outlet.flow_mol[0], std=0.004),
            "y": rto.Measurement(unit.vap_outlet.mole_frac_comp[0, "benzene"], std=0.001),
        },
        parameters={"Tfeed": unit.inlet.temperature[0]},
        **options,
    )


@cache
def cstr_model():
    core = idaes_core()
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel("CSTR")
    m.fs = core.FlowsheetBlock(dynamic=False)
    m.fs.properties = saponification_thermo.SaponificationParameterBlock()
    m.fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=m.fs.properties
    )
    m.fs.tank = tank = CSTR(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        has_equilibrium_reactions=False,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
        has_pressure_change=False,
    )
    feed = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}
    for species, concentration in feed.items():
        tank.inlet.conc_mol_comp[0, species].fix(concentration)
    tank.inlet.flow_vol.fix(1e-3)
    tank.inlet.temperature.fix(303.15)
    tank.inlet.pressure.fix(101325)
    tank.volume.fix(1.5e-3)
    tank.heat_duty.fix(0)
    tank.initialize()
    flow, ethanol = tank.inlet.flow_vol[0], tank.outlet.conc_mol_comp[0, "Ethanol"]
    m.profit = pyo.Objective(
        expr=3600 * (0.1 * flow * ethanol - 6 * flow - 4e-9 * tank.heat_duty[0]), sense=pyo.maximize
    )
    m.hot = pyo.Constraint(expr=tank.outlet.temperature[0] <= 315)
    return m


def cstr(**options):
    m = cstr_model()
    tank = m.fs.tank
    return rto.Process(
        m,
        inputs={
            "F": rto.Input(tank.inlet.flow_vol[0], bounds=(2e-4, 5e-3)),
            "Q": rto.Input(tank.heat_duty[0], bounds=(0, 2e5)),
        },
        measurements={
            "T": rto.Measurement(tank.outlet.temperature[0], std=0.05),
            "ester": rto.Measurement(tank.outlet.conc_mol_comp[0, "EthylAcetate"], std=0.1),
            "ethanol": rto.Measurement(tank.outlet.conc_mol_comp[0, "Ethanol"], std=0.1),
        },
        parameters={"arrhenius": rto.Parameter(m.fs.reactions.arrhenius, bounds=(1e5, 1e8))},
        **options,
    )


def hda(**options):
    idaes_core()
    pytest.importorskip("idaes_examples", reason="needs idaes-examples")
    return flowsheets.hda(**options)
