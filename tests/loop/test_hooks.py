"""A user's stage can do all that ours do, and the members of the first release still work."""

import ast
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.gdp import Disjunct, Disjunction
from pytest import approx

import pyomo_rto as rto
from pyomo_rto import stages
from pyomo_rto.adaptation import LocalFit
from pyomo_rto.models import three_processes, williams_otto, williams_otto_dynamic
from pyomo_rto.process import Optimizer
from pyomo_rto.process.optimization import Optimization

ROOT = Path(__file__).parents[2]
OLD_HOOKS = {"setup", "screen", "adapt", "excite", "judge", "shape", "get_state", "set_state"}
OLD_HOOKS |= {"tighten", "prepare"}


class Forwarding:
    def __init__(self, stage, hooks):
        vars(self).update({name: getattr(stage, name) for name in hooks if hasattr(stage, name)})


def reactor():
    return williams_otto.process(constrained=True), williams_otto.plant(constrained=True)


def free():
    return williams_otto.true_process(), williams_otto.plant()


def slow():
    return williams_otto.process(), williams_otto_dynamic.plant()


def modes():
    return three_processes.process(), rto.SimulatedPlant(three_processes.true_process())


def modifiers(gradients):
    return rto.ModifierAdaptation(gradients=gradients)


SET_UPS = {
    "back-off": (reactor, lambda: {"analysis": [rto.BackOff(0.99), rto.ProfitTest()]}),
    "overlap": (free, lambda: {"analysis": rto.OverlapTest(), "move": rto.MoveModeration()}),
    "Hotelling": (free, lambda: {"analysis": rto.HotellingTest(), "adaptation": rto.TwoStep()}),
    "penalty": (modes, lambda: {"move": [rto.MovePenalty(0.1, step=9), rto.InputFilter(0.7)]}),
    "modifiers": (reactor, lambda: {"adaptation": modifiers(None), "screen": rto.Screening()}),
    "dual": (free, lambda: {"adaptation": modifiers(rto.DualGradients())}),
    "nested": (free, lambda: {"adaptation": rto.NestedModifierAdaptation()}),
    "ISOPE": (free, lambda: {"adaptation": rto.ISOPE()}),
    "RELS": (slow, lambda: {"adaptation": modifiers(rto.RELS())}),
    "steady": (slow, lambda: {"screen": rto.SteadyState(tags=[])}),
}


def decisions(name, hooks=None):
    case, made = SET_UPS[name]
    given = {role: x if isinstance(x, list) else [x] for role, x in made().items()}
    if hooks is not None:
        given = {role: [Forwarding(x, hooks) for x in group] for role, group in given.items()}
    history = rto.Loop(*case(), **given).run(5)
    assert any(record.setpoints for record in history)
    assert not any("failed" in record.code for record in history), history[-1].reason
    return [record.setpoints for record in history]


@pytest.mark.parametrize("name", SET_UPS)
def test_a_stage_behind_its_declared_hooks_decides_the_same_without_any_shim(name, monkeypatch):
    plain = decisions(name)
    for member in vars(Optimization).keys() - vars(Optimizer).keys() - {"follow"}:
        monkeypatch.delattr(Optimization, member)
    assert decisions(name, stages.HOOKS) == plain


@pytest.mark.parametrize("name", ["back-off", "penalty", "modifiers"])
def test_a_wrapper_from_before_constrain_decides_the_same(name):
    for ours, theirs in zip(decisions(name, OLD_HOOKS), decisions(name), strict=True):
        assert ours == approx(theirs, rel=1e-6)


def test_gates_and_moves_use_only_the_optimisers_documented_members():
    public = {k for k in vars(Optimizer) if not k.startswith("_")}
    public |= {"process", "model", "economics", "objective_scale", "limit_scales"}
    files = [f"analysis/{name}.py" for name in ("profit", "distance", "limits")]
    files += [f"moves/{name}.py" for name in ("filter", "crossing", "moderation", "penalty")]
    used = {"optimizer": set(), "appraisal": set()}
    for name in files:
        for node in ast.walk(ast.parse((ROOT / "pyomo_rto" / name).read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                used.get(ast.unparse(node.value).rpartition(".")[2], set()).add(node.attr)
    assert {"solve", "distance"} <= used["optimizer"] <= public
    assert "gain" in used["appraisal"] and not any(k.startswith("_") for k in used["appraisal"])


def test_the_manual_describes_every_hook():
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    assert sorted(name for name in stages.HOOKS if f"`{name}" not in page) == []


def line(units=None, **options):
    """The optimum is T = 350 K, unless y = k T / 100 <= 3.4 stops it."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(300, 400), initialize=320, units=pyo.units.K)
    m.y, m.k = pyo.Var(initialize=3), pyo.Param(initialize=1.0, mutable=True)
    m.law, m.cap = pyo.Constraint(expr=m.y == m.k * m.T / 100), pyo.Constraint(expr=m.y <= 3.4)
    m.profit = pyo.Objective(expr=-((100 * m.y - 350) ** 2), sense=pyo.maximize)
    return rto.Process(
        m,
        inputs={"T": rto.Input(m.T, units=units)},
        measurements={"y": rto.Measurement(m.y, std=0.032)},
        parameters={"k": m.k},
        **options,
    )


def first_move(process, **options):
    return rto.Loop(process, rto.SimulatedPlant(process, noise=0), **options).step()


def test_the_appraisal_has_its_closed_form():
    seen = {}

    class Gate:
        def judge(self, cycle):
            a = cycle.appraisal
            seen.update(gain=a.gain, std=a.gain_std, excess=a.excess(cycle.inputs)["cap"])
            seen.update(noise=a.excess_std()["cap"], variance=a.covariance.loc["T", "T"])
            return True

    first_move(line(), analysis=Gate())  # k is known to 1%
    expected = {"gain": 800, "std": 2 * 30 * 3.2, "excess": -0.2, "noise": 0.034}
    assert seen == approx(expected | {"variance": 3.4**2}, rel=1e-3)


@pytest.mark.parametrize("role", ["analysis", "move"])
def test_a_stage_with_constrain_alone_changes_the_optimum_and_leaves_no_trace(role):
    class Margin:
        def constrain(self, cycle, request):
            return request.tightened({"cap": 0.1}) if cycle.number == 0 else request

    loop = rto.Loop(line(), rto.SimulatedPlant(line(), noise=0), **{role: Margin()})
    assert [record.setpoints["T"] for record in loop.run(2)] == approx([330, 340])


def test_a_request_cannot_be_edited_and_a_wrong_one_is_named():
    class Editing:
        def constrain(self, cycle, request):
            request.margins["cap"] = 1

    class Misnaming:
        def constrain(self, cycle, request):
            return request.tightened({"cup": 1})

    assert "cannot be edited" in first_move(line(), move=Editing()).reason
    assert "Did you mean 'cap'" in first_move(line(), move=Misnaming()).reason


def test_the_former_members_of_the_optimiser_still_steer_a_loop():
    class Old:
        def setup(self, optimizer):
            optimizer.penalties.append(0 * optimizer.components["T"])
            assert list(optimizer.block.limit) == list(optimizer.excess) == ["cap"]

        def tighten(self, cycle):
            if cycle.number == 0:
                cycle.optimizer.back_off["cap"] = 0.1
                cycle.optimum = cycle.optimizer.optimum(cycle.search_bounds(), elastic=True)

        def judge(self, cycle):
            return True

    class Narrow:
        def adapt(self, cycle):
            cycle.region["T"] = (0, 325 + 100 * cycle.number)

    plant = rto.SimulatedPlant(line(), noise=0)
    loop = rto.Loop(line(), plant, analysis=Old(), adaptation=Narrow())
    assert [record.setpoints["T"] for record in loop.run(2)] == approx([325, 330])
    assert loop.optimizer.predict({"T": 310}).outputs["y"] == approx(3.1)
    assert loop.optimizer.nearest({"T": 399}, {"T": (300, 400)}).inputs["T"] == approx(330)


@declare_custom_block(name="Wear", rule="build")
class WearData(BlockData):
    def build(self, *index, temperature):
        self.now = pyo.Param(initialize=0.0, mutable=True)
        self.penalty = pyo.Expression(expr=(temperature - self.now) ** 2)

    def update(self, cycle):
        self.now = cycle.inputs["T"]


@pytest.mark.parametrize(
    ("factory", "warned"),
    [
        (lambda m, tags: Wear(temperature=tags["T"]), False),  # noqa: F821
        (lambda m: Wear(temperature=m.T - 273.15), False),  # noqa: F821
        (lambda m: Wear(temperature=m.T), True),  # noqa: F821
    ],
)
def test_a_block_works_in_the_tags_units(factory, warned, caplog):
    assert first_move(line("degC"), blocks=factory).setpoints["T"] == approx(335 - 273.15)
    assert ("has been converted" in caplog.text) == warned


@declare_custom_block(name="Notches", rule="build")
class NotchesData(BlockData):
    binds = ("optimum", "nearest")

    def build(self, *index, setpoint):
        self.low, self.high = Disjunct(), Disjunct()
        self.low.at = pyo.Constraint(expr=(305, setpoint, 310))
        self.high.at = pyo.Constraint(expr=setpoint == 333)
        self.choice = Disjunction(expr=[self.low, self.high])


def test_a_users_disjunction_steers_without_being_a_mode():
    record = first_move(line(), blocks=lambda m: Notches(setpoint=m.T))  # noqa: F821
    assert (record.setpoints["T"], record.mode, record.objective) == (approx(333), {}, approx(-900))


@pytest.mark.parametrize("with_setup", [False, True])
def test_an_estimator_is_copied_for_each_term_whether_or_not_it_has_setup(with_setup):
    used = set()

    class Flat:
        def fit(self, observation):
            used.add(id(self))
            return LocalFit(observation.residuals, np.zeros(observation.model_slopes.shape))

    class Prepared(Flat):
        def setup(self, optimizer):
            self.optimizer = optimizer

    loop = rto.Loop(*modes(), adaptation=modifiers(Prepared() if with_setup else Flat()))
    loop.step()
    assert len(used) > 1


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_the_loops_block_is_solved_by_another_solver_to_the_same_optimum(transformation, capsys):
    pytest.importorskip("pyscipopt")
    requests = []

    class Spy:
        def judge(self, cycle):
            requests.append(cycle.request)
            return True

    loop = rto.Loop(*modes(), analysis=Spy(), move=rto.MovePenalty(0.01))
    record = loop.run(2)[-1]
    loop.optimizer.economics.pprint()
    assert "total" in capsys.readouterr().out
    model = loop.optimizer.standalone(requests[-1])
    pyo.TransformationFactory(transformation).apply_to(model)
    options = {"display/verblevel": 0, "limits/gap": 1e-7, "limits/time": 30}
    pyo.SolverFactory("scip_direct").solve(model, options=options)
    for name, x in record.target.items():
        found = model.find_component(loop.optimizer.components[name].name)
        assert found.value == approx(x, abs=0.05)
