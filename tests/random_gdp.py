"""Random disjunctive models, and a check of a solution on the Pyomo model."""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction


def random_model(rng, *, convex=True):
    """Nested and overlapping terms with logic between them, a binary and an integer."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0.5, 6))
    m.p = pyo.Param(range(8), initialize=1.0, mutable=True)
    m.b, m.n = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.fee = pyo.Var(range(3), bounds=(-50, 400))
    terms = []

    def pick(count):
        return [m.x[int(i)] for i in rng.choice(4, count, replace=False)]

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def row():
        (x, y), p = pick(2), m.p[int(rng.integers(8))]
        shapes = [
            p * x + number(-2, 2) * y <= number(2, 9),
            x - p * y >= number(-2, 3),
            x >= number(1, 4) * p,
            x + y == number(3, 8) + p,
            (x - number(1, 5) * p) ** 2 + (y - number(1, 5)) ** 2 <= number(1, 5),
            pyo.exp(p * x / 3) <= y + number(0, 2),
            p * pyo.log(x) + pyo.sqrt(y) >= number(1, 3),
            x**2 + x * y + y**2 <= number(10, 50) * p,
            p / x + m.b <= y,
        ]
        if not convex:
            shapes += [x * y == number(2, 12) * p, y == p * x**2 / 4] * 2
        return shapes[rng.integers(len(shapes))]

    def disjunction(block, fee, depth):
        block.term = Disjunct(range(rng.integers(2, 4)))
        for term in block.term.values():
            term.rows = pyo.ConstraintList()
            for _ in range(rng.integers(1, 3)):
                term.rows.add(row())
            if fee is not None:
                term.rows.add(fee >= number(0, 3) + number(0, 0.3) * pick(1)[0] ** 2)
            terms.append(term)
            if depth and rng.random() < 0.25:
                disjunction(term, None, depth - 1)
        exclusive = depth < 2 or rng.random() < 0.8
        block.choice = Disjunction(expr=list(block.term.values()), xor=exclusive)

    m.unit = pyo.Block(range(3))
    for i, unit in m.unit.items():
        disjunction(unit, m.fee[i], 2)
    a, b, c = (terms[i].indicator_var for i in rng.choice(len(terms), 3, replace=False))
    rules = [a.implies(b | ~c), pyo.atmost(1, a, b, c), a.equivalent_to(b.xor(c)), ~(a & b)]
    m.rule = pyo.LogicalConstraint(expr=rules[rng.integers(len(rules))])
    m.supply = pyo.Constraint(expr=sum(m.x.values()) + m.n >= 9 * m.p[0])
    cost = sum(m.p[i] * (x - number(0, 6) * m.p[i + 4]) ** 2 for i, x in m.x.items())
    cost += sum(m.fee.values()) + number(-1, 1) * m.b + number(0, 2) * m.n
    sense = int(rng.choice([1, -1]))
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    return m, terms


def disturb(m, terms, rng):
    for p in m.p.values():
        p.value = round(float(rng.uniform(0.5, 1.6)), 2)
    for term in terms:
        term.indicator_var.unfix()
        if rng.random() < 0.08:
            term.indicator_var.fix(bool(rng.random() < 0.4))


def assert_feasible(block):
    for row in block.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-6, row.name
    for rule in block.component_data_objects(pyo.LogicalConstraint, active=True):
        assert pyo.value(rule.expr), rule.name
    for term in block.component_data_objects(Disjunct, active=True):
        if term.indicator_var.value:
            assert_feasible(term)
