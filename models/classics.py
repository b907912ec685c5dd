"""Random instances of the classic families of disjunctive programmes.

Each function draws its numbers from ``seed``, and returns a model whose Objective is ``cost``.
Every Var has bounds, so ``gdp.bigm`` takes them all. Only the exchanger network is nonconvex.
"""

from __future__ import annotations

import math
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction


def process_network(stages: int, units: int, seed: int = 0) -> Any:
    """Choose units with falling yields and fixed charges, in each of several stages."""
    m, rng = pyo.ConcreteModel(f"process network {stages}x{units}"), np.random.default_rng(seed)
    places = list(product(range(stages), range(units)))
    m.feed, m.made, m.charge = (pyo.Var(places, bounds=(0, 25)) for _ in range(3))
    m.built, m.absent = Disjunct(places), Disjunct(places)
    for at in places:
        curve = rng.uniform(1.5, 3) * pyo.log(1 + m.feed[at])
        m.built[at].conversion = pyo.Constraint(expr=m.made[at] <= curve)
        m.built[at].charge = pyo.Constraint(expr=m.charge[at] == rng.uniform(4, 20))
        m.absent[at].idle = pyo.ConstraintList(
            rule=[v[at] == 0 for v in (m.feed, m.made, m.charge)]
        )
    m.choice = Disjunction(places, rule=lambda m, *at: [m.built[at], m.absent[at]])
    m.link = pyo.Constraint(
        range(stages - 1), rule=lambda m, s: sum(m.made[s, :]) == sum(m.feed[s + 1, :])
    )
    m.rules = pyo.LogicalConstraintList()
    for stage in range(stages - 1):
        a, b, c = (
            m.built[stage + k // 2, int(rng.integers(units))].indicator_var for k in range(3)
        )
        m.rules.add(pyo.lor(~a, ~b, c))
    sales = 30 * sum(m.made[stages - 1, :]) - 2 * sum(m.feed[0, :])
    m.cost = pyo.Objective(expr=sum(m.charge.values()) + 0.5 * sum(m.feed.values()) - sales)
    return m


def _keep_apart(m: Any, count: int, *axes: tuple[Any, Any]) -> None:
    """No two rectangles overlap. An axis is their lower edges and their lengths along it."""
    m.apart = Disjunction(
        list(combinations(range(count), 2)),
        rule=lambda m, i, j: [
            [edge[a] + length[a] <= edge[b]] for edge, length in axes for a, b in ((i, j), (j, i))
        ],
    )


def constrained_layout(count: int, circles: int, seed: int = 0) -> Any:
    """Place rectangles within circles, so that the pipes between them are cheap."""
    m, rng = pyo.ConcreteModel(f"constrained layout {count}x{circles}"), np.random.default_rng(seed)
    sizes = rng.integers(3, 8, (2, count)).tolist()
    rings = [(12 + 22 * k, rng.uniform(10, 40), rng.uniform(6, 8)) for k in range(circles)]
    pairs, axes = list(combinations(range(count), 2)), (0, 1)
    m.x, m.y = (pyo.Var(range(count), bounds=(0, top)) for top in (22 * circles, 50))
    m.distance = pyo.Var(pairs, axes, bounds=(0, 22 * circles + 50))
    m.measure = pyo.ConstraintList()
    for (i, j), axis, sign in product(pairs, axes, (1, -1)):
        edge, length = (m.x, m.y)[axis], sizes[axis]
        between = edge[i] + length[i] / 2 - edge[j] - length[j] / 2
        m.measure.add(m.distance[i, j, axis] >= sign * between)
    _keep_apart(m, count, (m.x, sizes[0]), (m.y, sizes[1]))

    def inside(m: Any, i: int) -> list[list[Any]]:
        corners = list(product((m.x[i], m.x[i] + sizes[0][i]), (m.y[i], m.y[i] + sizes[1][i])))
        return [[(x - a) ** 2 + (y - b) ** 2 <= r**2 for x, y in corners] for a, b, r in rings]

    m.inside = Disjunction(range(count), rule=inside)
    prices = dict(zip(pairs, rng.integers(50, 300, len(pairs)).tolist(), strict=True))
    m.cost = pyo.Objective(expr=sum(prices[i, j] * d for (i, j, _), d in m.distance.items()))
    return m


def farm_layout(count: int, seed: int = 0) -> Any:
    """Shape and place plots of given areas, so that the fence around all of them is short."""
    m, rng = pyo.ConcreteModel(f"farm layout {count}"), np.random.default_rng(seed)
    plots, areas = range(count), rng.integers(25, 80, count).tolist()
    m.x, m.y = (pyo.Var(plots, bounds=(0, 40)) for _ in range(2))
    m.w, m.h = (pyo.Var(plots, bounds=(1, 40)) for _ in range(2))
    m.width, m.height = (pyo.Var(bounds=(1, 40)) for _ in range(2))
    m.area = pyo.Constraint(plots, rule=lambda m, i: areas[i] / m.w[i] <= m.h[i])
    m.across = pyo.Constraint(plots, rule=lambda m, i: m.x[i] + m.w[i] <= m.width)
    m.along = pyo.Constraint(plots, rule=lambda m, i: m.y[i] + m.h[i] <= m.height)
    _keep_apart(m, count, (m.x, m.w), (m.y, m.h))
    m.cost = pyo.Objective(expr=2 * (m.width + m.height))
    return m


def strip_packing(count: int, seed: int = 0) -> Any:
    """Pack rectangles into the shortest length of a strip that is ten wide."""
    m, rng = pyo.ConcreteModel(f"strip packing {count}"), np.random.default_rng(seed)
    lengths, widths = rng.integers(2, 10, count).tolist(), rng.integers(2, 7, count).tolist()
    m.x, m.end = pyo.Var(range(count), bounds=(0, sum(lengths))), pyo.Var(bounds=(0, sum(lengths)))
    m.y = pyo.Var(range(count), bounds=lambda m, i: (0, 10 - widths[i]))
    m.within = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] + lengths[i] <= m.end)
    _keep_apart(m, count, (m.x, lengths), (m.y, widths))
    m.cost = pyo.Objective(expr=m.end)
    return m


def job_shop(jobs: int, machines: int, seed: int = 0) -> Any:
    """Order the jobs on each machine, so that the last one ends early."""
    m, rng = pyo.ConcreteModel(f"job shop {jobs}x{machines}"), np.random.default_rng(seed)
    hours = rng.integers(1, 20, (jobs, machines)).tolist()
    horizon = (0, sum(map(sum, hours)))
    m.start, m.end = pyo.Var(range(jobs), range(machines), bounds=horizon), pyo.Var(bounds=horizon)
    done = {(job, k): start + hours[job][k] for (job, k), start in m.start.items()}
    m.route = pyo.ConstraintList()
    for job in range(jobs):
        route = rng.permutation(machines).tolist()
        for before, after in pairwise(route):
            m.route.add(done[job, before] <= m.start[job, after])
        m.route.add(done[job, route[-1]] <= m.end)
    m.turn = Disjunction(
        [(*pair, k) for pair in combinations(range(jobs), 2) for k in range(machines)],
        rule=lambda m, i, j, k: [done[i, k] <= m.start[j, k], done[j, k] <= m.start[i, k]],
    )
    m.cost = pyo.Objective(expr=m.end)
    return m


def batch_plant(products: int, stages: int, seed: int = 0) -> Any:
    """Size the vessels of a multiproduct plant, and choose how many work out of phase.

    The Vars are logarithms, which makes the model convex.
    """
    m, rng = pyo.ConcreteModel(f"batch plant {products}x{stages}"), np.random.default_rng(seed)
    goods, steps = range(products), range(stages)
    room, hours = np.log(rng.uniform((0.7, 1), (6, 12), (products, stages, 2)).T).tolist()
    demands = (rng.uniform(0.6, 1.4, products) * 8e5 / products).tolist()
    m.volume = pyo.Var(steps, bounds=(math.log(300), math.log(3500)))
    m.count = pyo.Var(steps, bounds=(0, math.log(5)))
    m.batch = pyo.Var(goods, bounds=(math.log(40), math.log(3000)))
    m.cycle = pyo.Var(goods, bounds=(math.log(0.2), math.log(12)))
    m.fits = pyo.Constraint(
        goods, steps, rule=lambda m, i, j: m.volume[j] >= room[j][i] + m.batch[i]
    )
    m.keeps_up = pyo.Constraint(
        goods, steps, rule=lambda m, i, j: m.count[j] + m.cycle[i] >= hours[j][i]
    )
    m.year = pyo.Constraint(
        expr=sum(demands[i] * pyo.exp(m.cycle[i] - m.batch[i]) for i in goods) <= 6000
    )
    m.parallel = Disjunction(
        steps, rule=lambda m, j: [m.count[j] == math.log(n) for n in range(1, 6)]
    )
    prices = rng.uniform(200, 500, stages).tolist()
    m.cost = pyo.Objective(
        expr=sum(prices[j] * pyo.exp(m.count[j] + 0.6 * m.volume[j]) for j in steps)
    )
    return m


def exchanger_network(hot: int, cold: int, stages: int, seed: int = 0) -> Any:
    """Match hot and cold streams in a superstructure of stages, with utilities at the ends."""
    m = pyo.ConcreteModel(f"exchanger network {hot}x{cold}x{stages}")
    rng = np.random.default_rng(seed)
    # Each stream's inlet and outlet temperatures in K, and its heat capacity flow in kW/K.
    hots = rng.uniform((560, 350, 8), (650, 400, 20), (hot, 3)).tolist()
    colds = rng.uniform((340, 490, 8), (410, 600, 20), (cold, 3)).tolist()
    matches = list(product(range(hot), range(cold), range(stages)))
    m.hot = pyo.Var(range(hot), range(stages + 1), bounds=lambda m, i, k: (hots[i][1], hots[i][0]))
    m.cold = pyo.Var(range(cold), range(stages + 1), bounds=lambda m, j, k: tuple(colds[j][:2]))
    m.duty, m.price = pyo.Var(matches, bounds=(0, 6000)), pyo.Var(matches, bounds=(0, 2e5))
    m.approach = pyo.Var(matches, (0, 1), bounds=(10, 310), initialize=50)
    m.balance, utilities = pyo.ConstraintList(), 0.0
    for i, (inlet, outlet, flow) in enumerate(hots):
        m.balance.add(m.hot[i, 0] == inlet)
        for k in range(stages):
            m.balance.add(flow * (m.hot[i, k] - m.hot[i, k + 1]) == sum(m.duty[i, :, k]))
        utilities += 15 * flow * (m.hot[i, stages] - outlet)
    for j, (inlet, outlet, flow) in enumerate(colds):
        m.balance.add(m.cold[j, stages] == inlet)
        for k in range(stages):
            m.balance.add(flow * (m.cold[j, k] - m.cold[j, k + 1]) == sum(m.duty[:, j, k]))
        utilities += 80 * flow * (outlet - m.cold[j, 0])

    def exchanger(m: Any, i: int, j: int, k: int) -> list[list[Any]]:
        duty, price, ends = m.duty[i, j, k], m.price[i, j, k], list(m.approach[i, j, k, :])
        mean = (ends[0] * ends[1] * (ends[0] + ends[1]) / 2) ** (1 / 3)  # nearly the log mean
        built = [ends[e] <= m.hot[i, k + e] - m.cold[j, k + e] for e in (0, 1)]
        return [[*built, price >= 5500 + 300 * duty / mean], [duty == 0, price == 0]]

    m.exchanger = Disjunction(matches, rule=exchanger)
    m.cost = pyo.Objective(expr=sum(m.price.values()) + utilities)
    return m


def unit_commitment(units: int, hours: int, seed: int = 0) -> Any:
    """Run generators with quadratic costs, ramps, start costs and least times up and down."""
    m, rng = pyo.ConcreteModel(f"unit commitment {units}x{hours}"), np.random.default_rng(seed)
    sizes = rng.uniform(50, 300, units).tolist()
    slots = list(product(range(units), range(hours)))
    m.power = pyo.Var(slots, bounds=lambda m, i, t: (0, sizes[i]))
    m.fuel, m.start = pyo.Var(slots, bounds=(0, 2e4)), pyo.Var(slots, bounds=(0, 1))
    m.on, m.off = Disjunct(slots), Disjunct(slots)
    m.state = Disjunction(slots, rule=lambda m, *at: [m.on[at], m.off[at]])
    m.rules, m.ramps, starts = pyo.LogicalConstraintList(), pyo.ConstraintList(), 0.0
    for i, size in enumerate(sizes):
        idle, slope, bend, start = rng.uniform(
            (200, 15, 0.005, 300), (700, 25, 0.03, 1500)
        ).tolist()
        starts += start * sum(m.start[i, :])
        for t in range(hours):
            power, fuel = m.power[i, t], m.fuel[i, t]
            curve = idle + slope * power + bend * power**2
            m.on[i, t].rows = pyo.ConstraintList(rule=[power >= 0.3 * size, fuel >= curve])
            m.off[i, t].rows = pyo.ConstraintList(rule=[power == 0, fuel == 0])
        for t in range(1, hours):
            before, now = m.on[i, t - 1], m.on[i, t]
            m.ramps.add((-0.5 * size, m.power[i, t] - m.power[i, t - 1], 0.5 * size))
            m.ramps.add(m.start[i, t] >= now.binary_indicator_var - before.binary_indicator_var)
            if t + 1 < hours:  # a state lasts two hours
                a, b, c = (m.on[i, t + k].indicator_var for k in (-1, 0, 1))
                m.rules.add(pyo.lor(a, ~b, c))
                m.rules.add(pyo.lor(~a, b, ~c))
    day = 0.55 + 0.3 * np.sin(np.linspace(0, 2 * np.pi, hours))
    m.demand = pyo.Constraint(
        range(hours), rule=lambda m, t: sum(m.power[:, t]) == float(day[t]) * sum(sizes)
    )
    m.cost = pyo.Objective(expr=sum(m.fuel.values()) + starts)
    return m
