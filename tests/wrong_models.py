"""Pairs of a plant and a structurally wrong model of it, each with limits that bind."""

import pyomo.environ as pyo

import pyomo_rto as rto


def boilers(true):
    """Three boilers share a steam demand at least fuel cost, under a cap on NOx."""
    m = pyo.ConcreteModel("boilers")
    m.fuel = pyo.Var([1, 2, 3], bounds=(20, 100), initialize=70)
    m.steam, m.nox = pyo.Var(initialize=150), pyo.Var(initialize=50)
    m.demand = pyo.Param(initialize=150, mutable=True)
    f = m.fuel
    if true:
        made = 0.95 * f[1] - 0.0016 * f[1] ** 2 + 150 * (1 - pyo.exp(-f[2] / 150))
        made += 0.9 * f[3] - 0.0008 * f[3] ** 2 - 0.0004 * f[1] * f[3]
        emitted = 0.002 * f[1] ** 2 + 0.15 * f[2] + 0.006 * f[3] ** 2
    else:
        made = sum(0.9 * f[i] - 0.001 * f[i] ** 2 for i in f)
        emitted = sum(0.003 * f[i] ** 2 for i in f)
    m.raising = pyo.Constraint(expr=m.steam == made)
    m.emission = pyo.Constraint(expr=m.nox == emitted)
    m.enough = pyo.Constraint(expr=m.steam >= m.demand)
    m.permit = pyo.Constraint(expr=m.nox <= 36)
    m.cost = pyo.Objective(expr=3 * sum(f.values()))
    return rto.Process(
        m,
        inputs={"fuel": m.fuel},
        measurements={
            "steam": rto.Measurement(m.steam, std=0.3),
            "nox": rto.Measurement(m.nox, std=0.1),
        },
        disturbances={"demand": m.demand},
    )


def fermenter(true, *, unit=1.0, through_vars=False):
    """A chemostat whose model knows neither inhibition nor maintenance.

    ``unit`` rescales the dilution rate. ``through_vars`` defines the profit and the limited
    quantity by equations, and writes the limit as a bound.
    """
    m = pyo.ConcreteModel("fermenter")
    m.rate = pyo.Var(bounds=(0.05 * unit, 0.3 * unit), initialize=0.12 * unit)
    m.feed = pyo.Var(bounds=(10, 40), initialize=20)
    m.sugar = pyo.Var(domain=pyo.NonNegativeReals, initialize=1)
    m.cells = pyo.Var(domain=pyo.NonNegativeReals, initialize=9)
    d, s, x = m.rate / unit, m.sugar, m.cells
    if true:
        m.growth = pyo.Constraint(expr=0.6 * s * (1 - x / 60) == d * (1.5 + s))
        m.uptake = pyo.Constraint(expr=d * (m.feed - s) == (d / 0.5 + 0.03 + 0.002 * x) * x)
    else:
        m.growth = pyo.Constraint(expr=0.45 * s == d * (0.6 + s))
        m.uptake = pyo.Constraint(expr=m.feed - s == x / 0.48)
    profit, waste = d * (10 * x - 2.5 * m.feed), 1000 * d * s
    if through_vars:
        m.earned, m.waste = pyo.Var(), pyo.Var(bounds=(None, 300))
        m.earning = pyo.Constraint(expr=m.earned == profit)
        m.wasting = pyo.Constraint(expr=m.waste == waste)
        profit = m.earned
    else:
        m.effluent = pyo.Constraint(expr=waste <= 300)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"rate": m.rate, "feed": m.feed},
        measurements={
            "sugar": rto.Measurement(m.sugar, std=0.005),
            "cells": rto.Measurement(m.cells, std=0.02),
        },
    )
