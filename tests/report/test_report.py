import base64
import math
import os
import re
import shutil
import subprocess
from contextlib import closing
from datetime import datetime, timedelta, timezone
from http.client import HTTPConnection

import boiler
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_rto as rto
from pyomo_rto.benchmarks.rehearsal import COMMAND
from pyomo_rto.cli import main
from pyomo_rto.loop import Record
from pyomo_rto.plotting import extremes
from pyomo_rto.report import Report
from pyomo_rto.report.digest import Digest

pytestmark = pytest.mark.xdist_group("browser")
MARKUP = "</script><img src=x onerror=\"document.title='run'\"><!-- $a_$ & 燃料"


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver", reason="needs selenium")
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not program or not driver:
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["headless", "disable-gpu", "disable-background-networking", "disable-dev-shm-usage"]
    flags += ["disable-component-update", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost"]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def show(browser, path):
    browser.get(path.as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")


def rows(browser, where):
    script = "return [...document.querySelectorAll(arguments[0])]"
    return browser.execute_script(
        f"{script}.map(row => [...row.cells].map(cell => cell.textContent))", f"{where} tbody tr"
    )


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Sixty cycles. The price rises at cycle 20, so that the stack's limit binds."""
    store = tmp_path_factory.mktemp("report") / "run.db"
    plant = rto.SimulatedPlant(boiler.process(), noise=0, schedule={20: {"price": 15.0}})
    read = plant.read
    plant.read = lambda: read() | ({"steam": math.nan} if len(plant.truth) in (31, 32) else {})
    with rto.Loop(boiler.process(), plant, store=store) as loop:
        loop.run(60)
        assert main(["report", str(store)]) == 0  # while the loop holds the store
    return store.with_suffix(".html")


def test_the_page_shows_the_run(browser, page):
    show(browser, page)
    assert browser.find_element("css selector", "dd").text == f"{15 * math.log(10) - 9:.6g}"
    assert rows(browser, "#setpoints")[0] == ["fuel", "0.5", "9", "9", "9", "10"]
    assert rows(browser, "#parameters")[0][:3] == ["k", "1", "1"]
    assert rows(browser, "#meters") == [["steam", "2", "31", "it reads nan"]]
    # d profit / d fuel is 15 / 10 - 1 there, and the stack warms by 10 for each unit of fuel.
    assert rows(browser, "#limits") == [["hot", "active", "0.05", "40 of 60"]]
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_every_decision_can_be_reached_and_searched(browser, page):
    show(browser, page)
    seen = rows(browser, "#log")
    browser.find_element("id", "older").click()
    seen += rows(browser, "#log")
    history = rto.History.load(page.with_suffix(".db"))[::-1]
    assert [(int(row[0]), row[1], row[3]) for row in seen] == [
        (r.cycle, r.status, r.reason) for r in history
    ]
    assert not browser.find_element("id", "older").is_enabled()
    browser.find_element("id", "search").send_keys("LEFT OUT")
    assert [row[0] for row in rows(browser, "#log")] == ["31", "30"]
    browser.find_element("id", "kind").send_keys("moved")
    assert browser.find_element("id", "shown").text == "No cycle matches."


def test_the_page_fits_a_phone(browser, page):
    browser.set_window_size(500, 800)
    show(browser, page)
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def marked_up():
    groups = ("readings", "estimates", "target", "setpoints", "prices")
    record = Record(0, "moved", MARKUP, bad={MARKUP: MARKUP}, mode={MARKUP: MARKUP}, optimum=1.0)
    for name in groups:
        setattr(record, name, {MARKUP: 1.0, f"{MARKUP}2": 2.0})
    about = {"name": MARKUP, "objective": MARKUP, "units": {MARKUP: MARKUP}}
    return rto.History([record], {MARKUP: "input", f"{MARKUP}2": "parameter"}, about=about)


def test_a_run_s_words_stay_text(browser, tmp_path):
    show(browser, Report(marked_up()).save(tmp_path / "page.html"))
    assert browser.title == f"Real-time optimisation: {MARKUP}"
    assert rows(browser, "#modes") == [[MARKUP, MARKUP, "0"]]
    assert rows(browser, "#log") == [["0", "unconfirmed", f"{MARKUP}\xa0=\xa01", MARKUP]]
    assert not browser.find_elements("css selector", "img[src=x]")


def test_what_a_notebook_shows(browser, tmp_path):
    history, path = marked_up(), tmp_path / "cell.html"
    cells = [thing._repr_html_() for thing in (history, history[0], Report(history))]
    path.write_text("<meta charset=utf-8>" + "".join(cells), encoding="utf-8")
    browser.get(path.as_uri())
    assert MARKUP in rows(browser, "table")[0]
    assert not browser.find_elements("css selector", "img")
    browser.switch_to.frame(0)
    assert browser.find_element("id", "shown").text == "1 to 1 of 1"


def test_runs_without_a_solution_or_a_cycle_get_a_page():
    assert "No cycle has been recorded" in Report(rto.History()).html
    held = rto.History([Record(i, "held", "away") for i in range(2)], {"u": "input"})
    assert "No cycle got as far as a solution" in Report(held).html


def test_suspects_and_failed_writes_are_told_apart():
    readings, report = {"F": 1.0, "F, 2": 1.0, "G": 1.0}, {"gross_errors": "G"}
    records = [
        Record(0, "moved", "", confirmed=False, arrived=["u"], readings=readings, report=report),
        Record(1, "moved", "", confirmed=False),
    ]
    digest = Digest(rto.History(records))
    assert list(digest.suspects) == ["G"]
    assert digest.decisions.outcome == ["partly moved", "write failed"]


def test_holds_that_differ_only_in_their_figures_count_together():
    reasons = [f"the plant's gain in 'F 1', {x}, is small; note" for x in ("-2.5e+03", "7")]
    digest = Digest(rto.History(Record(0, "held", reason) for reason in reasons))
    assert digest.holds == {"the plant's gain in 'F 1', …, is small": 2}


def test_holds_with_the_same_code_count_together():
    records = [Record(0, "held", f"'{tag}' is moving", code="unsteady") for tag in "ab"]
    assert Digest(rto.History(records)).holds == {"waiting for the plant to settle": 2}


def test_time_comes_from_the_plant_or_a_live_clock():
    def digest(**columns):
        ((name, values),) = columns.items()
        history = rto.History(
            Record(i, "held", "", optimum=1.0, **{name: x}) for i, x in enumerate(values)
        )
        image = Report(history).html.split("base64,")[1].split('"')[0]
        assert Digest(history).x_label in base64.b64decode(image).decode()
        return Digest(history)

    noon = datetime(2025, 6, 1, 12, tzinfo=timezone.utc)
    assert digest(clock=[noon + timedelta(seconds=0.01 * i) for i in range(3)]).x_label == "cycle"
    assert digest(clock=[noon + timedelta(minutes=i) for i in range(3)]).x_label == "time (UTC)"
    local = pd.date_range("2025-06-01 08:00", periods=2, freq="h", tz="Asia/Tokyo")
    assert digest(time=[local[0], None, local[1]]).times == [
        "2025-06-01 08:00:00",
        "",
        "2025-06-01 09:00:00",
    ]
    assert digest(time=[60.0, None]).times == ["60 s", ""]


@given(st.integers(1, 200_000), st.data())
def test_a_thinned_chart_keeps_a_spike(size, data):
    y = np.random.default_rng(size).normal(size=size)
    y[::3] = np.nan
    y[spike := data.draw(st.integers(0, size - 1))] = data.draw(st.sampled_from([-9, 9]))
    assert spike in extremes(y, 500)
    assert extremes(y, 500).size <= 1002


def test_the_command_s_options_and_refusals(page, tmp_path, capsys):
    store = str(page.with_suffix(".db"))
    assert main(["report", store, "--last", "5", "-o", str(tmp_path / "a.html")]) == 0
    assert "5 cycles" in (tmp_path / "a.html").read_text(encoding="utf-8")
    for options, words in [
        ([store, "-o", store], "ends in .html"),
        ([str(page)], "not a run store"),
    ]:
        assert main(["report", *options]) == 1
        assert words in capsys.readouterr().err
    assert len(rto.History.load(store)) == 60


def test_it_leads_with_money_service_and_alarms(browser, tmp_path):
    process, plant = boiler.process(), boiler.plant()
    plant.status = lambda: {"manual": ["air"], "enabled": len(plant.truth) <= 15}
    history = rto.Loop(process, plant).run(20)
    audit = rto.audit(process, history)
    show(browser, Report(history, audit=audit).save(tmp_path / "page.html"))
    cards = [card.text.split("\n") for card in browser.find_elements("css selector", "dl div")]
    assert cards[0][0] == "gain" and float(cards[0][1].split()[0]) == pytest.approx(
        audit.gain, 1e-2
    )
    assert cards[2:4] == [["service factor", "75.0%"], ["alarms", "1"]]
    assert "'air' has been in manual" in browser.find_element("css selector", ".alarm").text
    assert rows(browser, "#money")[0] == ["'air' in manual", "", "20.00"]
    captions = "#trends figcaption, #readings figcaption"
    assert [x.text for x in browser.find_elements("css selector", captions)] == [
        "hot",
        "steam",
        "stack",
        "price",
    ]


def test_a_limit_s_excursion_is_in_its_trend():
    plant = rto.SimulatedPlant(boiler.process(), noise=0, start={"fuel": 9.5})
    digest = Digest(rto.Loop(boiler.process(), plant).run(2))
    assert digest.series("quantity", "hot") == pytest.approx([195, 185])
    assert digest.series("value", "hot") == pytest.approx([190, 190])


@pytest.fixture
def live(tmp_path):
    with rto.Loop(boiler.process(), boiler.plant(), store=tmp_path / "run.db") as loop:
        command = [*COMMAND, "report", str(tmp_path / "run.db"), "--serve", "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
            try:
                yield loop, re.search(r"127\.0\.0\.1:\d+", child.stdout.readline())[0], child
            finally:
                child.kill()


def test_the_served_page_follows_a_running_loop_and_only_reads(browser, live):
    def wait_for(words):
        WebDriverWait(browser, 60).until(
            lambda _: words in browser.execute_script("return document.body?.innerText ?? ''")
        )

    def status(method, path, **headers):
        with closing(HTTPConnection(address, timeout=60)) as connection:
            connection.request(method, path, headers=headers)
            return connection.getresponse().status

    from selenium.webdriver.support.wait import WebDriverWait

    loop, address, child = live
    browser.get(f"http://{address.replace('127.0.0.1', 'localhost')}/")
    wait_for("No cycle has been recorded")
    loop.run(3)
    wait_for("Last cycle (2)")
    assert [row[0] for row in rows(browser, "#log")] == ["2", "1", "0"]
    assert [status("POST", "/"), status("GET", "/run.db"), status("GET", "/", Host="other")] == [
        501,
        404,
        403,
    ]
    child.kill()
    wait_for("no longer live")
    browser.get("about:blank")
    browser.get_log("browser")  # the failed requests, which the next test must not find
