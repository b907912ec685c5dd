import json
import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cloudpickle
import pandas as pd
import pytest
from scipy import stats

import pyomo_rto as rto
from pyomo_rto.cli import main
from pyomo_rto.loop.studies.executors import dask_executor
from pyomo_rto.models import williams_otto, williams_otto_dynamic
from pyomo_rto.solvers.nlp import NLP

REACTOR = rto.Scenario(williams_otto.process, truth=williams_otto.true_process)


@pytest.fixture(autouse=True)
def _sent_by_value(monkeypatch):
    """Workers cannot import this module, as they cannot a notebook."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])


def study(**options):
    schemes = {
        "two-step": {"adaptation": rto.TwoStep(bias=False)},
        "modifiers": lambda process, plant: williams_otto.loop(process, plant),
    }
    return rto.Study(schemes, {"reactor": REACTOR}, **{"seeds": 3, "cycles": 10} | options)


@pytest.fixture(scope="module")
def serial():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    return study().run(workers=1)


def same(a, b):
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame(), check_exact=True)


def die_once(marker, loop):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return {}
    os.kill(os.getpid(), signal.SIGTERM)


def test_a_run_is_the_loop_that_a_user_would_write(serial):
    plant = williams_otto.plant(seed=2)
    williams_otto.loop(williams_otto.process(), plant).run(10)
    row = serial.to_frame().set_index(["scheme", "seed"]).loc["modifiers", 2]
    assert row["objective"] == pytest.approx(plant.to_frame()["objective"].mean())
    assert row["loss"] == pytest.approx(191.2213 - row["objective"], abs=1e-3)


def test_the_interval_is_the_paired_t_interval(serial):
    losses = serial.to_frame().pivot(index="seed", columns="scheme", values="loss")
    expected = stats.ttest_rel(losses["modifiers"], losses["two-step"]).confidence_interval(0.9)
    row = serial.compare("two-step", confidence=0.9).loc["reactor", "modifiers"]
    assert (row["low"], row["high"]) == pytest.approx(tuple(expected))
    assert row["significant"]
    labels = serial.plot().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["two-step", "modifiers"]


def test_processes_give_the_same_numbers_even_if_one_is_killed(serial, tmp_path):
    same(study(metrics=partial(die_once, tmp_path / "died")).run(workers=2), serial)
    assert (tmp_path / "died").exists()


def test_any_executor_gives_the_same_numbers(serial):
    with ThreadPoolExecutor(2) as threads:
        same(study().run(executor=threads), serial)


def test_a_dask_cluster_gives_the_same_numbers_even_if_a_worker_is_killed(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        dying = study(metrics=partial(die_once, tmp_path / "died"))
        same(dying.run(scheduler=cluster.scheduler_address), serial)
    assert (tmp_path / "died").exists()


def test_an_unreachable_scheduler_or_a_missing_extra_is_explained(monkeypatch):
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(rto.DataError, match="No Dask scheduler answers"):
            study().run(scheduler=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(rto.ModelError, match="pip install distributed"):
            study().run(scheduler=address)


def test_a_worker_builds_and_compiles_a_model_once(monkeypatch):
    compiled, built = [], []
    for kind, log in ((NLP, compiled), (rto.Process, built)):

        def counting(self, *a, _original=kind.__init__, _log=log, **k):
            _log.append(1)
            _original(self, *a, **k)

        monkeypatch.setattr(kind, "__init__", counting)
    study(seeds=1, cycles=2).run(workers=1)
    first = len(compiled)
    study(seeds=3, cycles=2).run(workers=1)
    assert (len(compiled), len(built)) == (2 * first, 2 * 2)


def test_a_failed_run_is_reported_and_the_rest_are_kept():
    def fussy(process, plant):
        if plant.seed == 1:
            raise KeyError("no")
        if plant.seed == 2:
            os._exit(1)
        return rto.Loop(process, plant)

    result = rto.Study({"fussy": fussy}, REACTOR, seeds=4, cycles=2).run(workers=2)
    first, second = result.failures["error"]
    assert "KeyError" in first and "lost with its worker" in second
    assert result.summary()["runs"].item() == 2


def test_a_study_resumes_and_repeats_only_what_changed(serial, tmp_path):
    file = tmp_path / "runs.jsonl"
    study(seeds=2).run(workers=1, checkpoint=file)
    file.write_bytes(file.read_bytes()[:-20])
    same(study().run(workers=1, checkpoint=file), serial)
    assert len(file.read_text().splitlines()) == 1 + 4 + 3
    changed = study()
    changed.schemes["two-step"] = {"adaptation": rto.TwoStep(filter=0.5)}
    changed.run(workers=1, checkpoint=file)
    assert len(file.read_text().splitlines()) == 1 + 4 + 3 + 3
    file.write_text("my notes")
    with pytest.raises(rto.DataError, match="not the checkpoint"):
        study().run(checkpoint=file)
    assert file.read_text() == "my notes"


def test_tuning_shows_fewer_moves_behind_a_stricter_gate():
    matched = rto.Scenario(williams_otto.true_process)
    tuning = rto.Study.tuning(
        lambda x: rto.ProfitTest(needless_moves=x), [0.02], matched, seeds=2, cycles=15
    )
    result = tuning.run(workers=1)
    free, gated = result.summary("moves")["mean"]
    assert gated < free / 2
    assert result.plot(against="moves").axes[0].get_xlabel() == "moves"


def test_a_wrong_design_is_refused():
    process = williams_otto.process()
    with pytest.raises(rto.ModelError, match="function that builds it"):
        rto.Scenario(process)
    with pytest.raises(rto.ModelError, match="already built"):
        rto.Study({"a": {}}, rto.Scenario(lambda: process)).run()
    with pytest.raises(rto.ModelError, match="Did you mean 'adaptation'"):
        rto.Study({"a": {"adaption": None}}, REACTOR)
    with pytest.raises(rto.ModelError, match="seeds must be"):
        rto.Study({"a": {}}, REACTOR, seeds=0)


CASE = """
import pandas as pd
import pyomo.environ as pyo
import pyomo_rto as rto

PRICE, TABLE = 4.0, pd.DataFrame({"gain": [1.0]})

def process():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var()
    m.gain = pyo.Param(initialize=float(TABLE["gain"][0]), mutable=True)
    m.law = pyo.Constraint(expr=m.y == m.gain * m.u)
    m.profit = pyo.Objective(rule=lambda m: PRICE * m.y - m.u**2, sense=pyo.maximize)
    sensors = {"y": rto.Measurement(m.y, std=1e-6)}
    return rto.Process(m, inputs={"u": m.u}, measurements=sensors, parameters={"gain": m.gain})

class Base:
    share = 0.5

class Partway(Base):
    def shape(self, cycle, setpoints):
        return {u: x + self.share * (setpoints[u] - x) for u, x in cycle.inputs.items()}

def loop(process, plant):
    return rto.Loop(process, plant, move=Partway(), store="live.db")
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs ``study`` on a case file, and returns the runs or the error."""
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        (tmp_path / "case.py").write_text(text)
        sizes = ("--seeds", "1", "--cycles", "2", "--workers", "1")
        main(["study", "case.py", "--only-mine", "--json", *sizes, *options])
        out, run.warnings = capsys.readouterr()
        return json.loads(out) if out else run.warnings

    return run


@pytest.mark.parametrize(
    ("old", "new", "loss"),
    [("= 4.0", "= 6.0", (4 + 1) / 2), ("[1.0]", "[2.0]", (9 + 2.25) / 2), ("0.5", "1.0", 1 / 2)],
)
def test_a_checkpoint_sees_constants_in_rules_tables_and_classes(command, tmp_path, old, new, loss):
    for _ in range(2):
        assert command(CASE, "--checkpoint", "runs")[0]["loss"] == pytest.approx(0.625, abs=1e-4)
    assert len((tmp_path / "runs").read_text().splitlines()) == 2
    [run] = command(CASE.replace(old, new), "--checkpoint", "runs")
    assert run["loss"] == pytest.approx(loss, abs=1e-4)


def test_tuning_keeps_the_files_loop_and_leaves_its_store_alone(command, tmp_path):
    runs = command(CASE, "--tune", "0.05")
    assert [run["loss"] for run in runs] == pytest.approx([0.625] * 2, abs=1e-4)
    assert not list(tmp_path.glob("live.db*"))


def test_a_fault_in_the_file_is_named_with_its_line(command, capsys):
    assert "line 11: KeyError" in command(CASE.replace('TABLE["gain"]', 'TABLE["g"]'))
    assert "line 2: NameError" in command("def gate(x):\n    return y", "--tune", "1")
    assert "defines loop() or schemes()" in command("def run(quick): pass")
    assert main(["bench", "case.py"]) == 1
    assert "must return a Result" in capsys.readouterr().err


@pytest.mark.parametrize("edit", [lambda m: m.T.setub(80), lambda m: m.k[2].set_value(9e8)])
def test_a_run_that_edits_the_model_does_not_change_the_next(edit):
    def editing(process, plant):
        edit(process.model)
        return rto.Loop(process, plant)

    schemes = {"before": {}, "editing": editing, "after": {}}
    study = rto.Study(schemes, rto.Scenario(williams_otto.true_process), seeds=1, cycles=2)
    before, edited, after = study.run(workers=1).to_frame()["objective"]
    assert before == after != pytest.approx(edited)


def test_a_dynamic_plant_is_scored_by_the_steady_truth():
    def slow(seed):
        return williams_otto_dynamic.plant(seed=seed, schedule={700: {"k2": 9e8}})

    scenario = rto.Scenario(williams_otto.process, truth=williams_otto.true_process, plant=slow)
    study = rto.Study({"a": williams_otto_dynamic.loop}, scenario, seeds=[3], cycles=4)
    row = study.run(workers=1).to_frame().iloc[0]
    plant, truth = slow(3), williams_otto.true_process()
    williams_otto_dynamic.loop(williams_otto.process(), plant).run(4)
    ends = plant.to_frame().loc[[600, 1200, 1800, 2400], ["FB", "T", "k2"]].to_dict("records")
    lost = [truth.optimize({"k2": x["k2"]}).objective - truth.simulate(x).objective for x in ends]
    assert (row["loss"], row["final_loss"]) == pytest.approx((sum(lost) / 4, lost[-1]))


def test_a_case_with_a_dynamic_plant_has_a_loss_if_it_gives_the_truth(command):
    imports = "from pyomo_rto.models.williams_otto_dynamic import loop, plant, process"
    assert command(f"{imports}, true_process")[0]["loss"] > 0
    assert "true_process()" not in command.warnings
    assert command(imports)[0]["loss"] is None
    assert "true_process()" in command.warnings


@pytest.mark.parametrize(
    ("inputs", "parameter", "words"),
    [(("FB", "heat"), "k2", "only one has 'T', 'heat'"), (("FB", "T"), "rate", "changes 'k2'")],
)
def test_a_truth_with_other_tags_is_refused(inputs, parameter, words):
    def truth():
        m = williams_otto.three_reactions()
        tags = dict(zip(inputs, (m.FB, m.T), strict=True))
        return rto.Process(m, inputs=tags, parameters={parameter: m.k[2]})

    def slow(seed):
        return williams_otto_dynamic.plant(schedule={100: {"k2": 9e8}})

    scenario = rto.Scenario(williams_otto.process, truth=truth, plant=slow)
    result = rto.Study({"a": {}}, scenario, seeds=1, cycles=1).run(workers=1)
    assert words in result.failures["error"].item()


def test_true_process_is_the_plant_of_a_file_unless_it_is_a_helper(command):
    assert command(f"{CASE}\ndef true_process(gain): ...")[0]["loss"] == pytest.approx(0.625, 1e-4)
    doubled = "\ndef true_process():\n    p = process()\n    p.model.gain = 2\n    return p"
    assert command(CASE + doubled)[0]["loss"] == pytest.approx((9 + 2.25) / 2, 1e-4)


def test_a_metric_cannot_take_the_name_of_a_label():
    result = study(seeds=1, cycles=1, metrics=lambda loop: {"error": 0.1}).run(workers=1)
    assert "use none of" in result.failures["error"].iloc[0]


def test_a_dask_worker_with_several_threads_is_warned_of(caplog):
    distributed = pytest.importorskip("distributed", reason="needs the extra 'dask'")
    local = {"processes": False, "dashboard_address": None, "protocol": "tcp", "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, **local) as cluster,
        dask_executor(cluster.scheduler_address),
    ):
        assert "--nworkers 3 --nthreads 1" in caplog.text
