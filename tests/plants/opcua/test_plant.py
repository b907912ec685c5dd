import logging
import math
import os
import signal
import subprocess
import time
from pathlib import Path

import boiler
import pytest
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.benchmarks.rehearsal import COMMAND, Rehearsal
from pyomo_rto.cli import main

pytest.importorskip("asyncua", reason="needs the extra 'opcua'")
pytestmark = pytest.mark.xdist_group("opcua")
CASE = Path(boiler.__file__)
PASSWORD = "pässword-8c1f"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Rehearsal(CASE, tmp_path_factory.mktemp("served"), "--period", "0.01") as server:
        yield server


@pytest.fixture
def server(running):
    for tag in ("fuel", "air", "steam", "stack", "price"):
        running[f"{tag}.Fault"] = ""
    start = {"Enabled": True, "air.Manual": False, "fuel.Upper": 10.0}
    for name, value in (start | {"fuel.SP": 1.0, "air.SP": 1.0}).items():
        running[name] = value
    return running


def edited(server, *replacements, top=""):
    text = server.config.read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    path = server.config.with_name("edited.toml")
    path.write_text(f"{top}\n{text}")
    return path


def closed_loop(path, **options):
    return rto.Loop(boiler.process(), rto.OpcUaPlant(path, write=True), **options)


def test_a_loop_reaches_the_optimum_and_rests_there(server):
    history = closed_loop(server.config).run(8)
    assert [r.confirmed for r in history[:5]] == [True] * 5
    assert (server["fuel.PV"], server["air.PV"]) == approx((6 * 1.1 - 1, 2), abs=1e-5)
    assert [r.status for r in history[-2:]] == ["held"] * 2


def test_it_only_advises_unless_told_to_write(server):
    beats = server["Heartbeat"]
    with rto.OpcUaPlant(server.config) as plant:
        history = rto.Loop(boiler.process(), plant).run(3)
        with pytest.raises(rto.ModelError, match="write=True"):
            plant.write({"fuel": 2.0})
    assert [r.status for r in history] == ["advised"] * 3
    assert (server["fuel.SP"], server["Heartbeat"]) == (1.0, beats + 3)


def test_the_heartbeat_wraps(server):
    server["Heartbeat"] = 32767
    rto.OpcUaPlant(server.config).read()
    assert server["Heartbeat"] == 0


def test_a_float_node_and_three_qualities(server):
    server["steam.Fault"], server["stack.Fault"] = "bad", "uncertain"
    with rto.OpcUaPlant(server.config, write=True) as plant:
        assert plant.write({"fuel": 3.2}) == ["fuel"]
        assert server["fuel.SP"] == approx(3.2000000477, abs=1e-10)
        reading = plant.read()
    assert (reading["fuel"], reading["price"]) == (3.2, 6.0)
    assert math.isnan(reading["steam"])
    assert math.isnan(reading["stack"])
    assert [plant.samples[tag].status for tag in ("price", "steam", "stack")] == [
        "Good",
        "BadSensorFailure",
        "UncertainSensorNotAccurate",
    ]
    assert plant.samples["stack"].value == approx(100 + 11 * 3.2)
    assert abs(plant.samples["price"].time.timestamp() - time.time()) < 60


@pytest.mark.parametrize("sample", ["", "sample = 0.02"])
def test_a_bad_measurement_is_left_out_and_a_bad_input_holds(server, sample):
    config = edited(server, ("period = 0.01", "period = 0.1"), top=sample)
    loop = closed_loop(config, screen=rto.SteadyState(tags=[]))
    server["steam.Fault"] = "uncertain"
    record = loop.step()
    assert (record.status, record.estimates["k"]) == ("moved", approx(1.1))
    assert record.bad == {"steam": "has the status UncertainSensorNotAccurate"}
    assert (record.time is not None) == bool(sample)
    server["air.Fault"] = "bad"
    assert "the input 'air' has the status BadSensorFailure" in loop.step().reason
    assert server["fuel.SP"] == 2.0


def test_a_stale_measurement_is_missing_but_an_unchanged_setpoint_is_not(server):
    loop = closed_loop(edited(server, top="stale = 0.5"))
    server["steam.Fault"] = server["air.Fault"] = "stale"
    deadline = time.monotonic() + 20
    while "steam" not in (reading := loop.plant.read()).attrs["bad"]:
        assert time.monotonic() < deadline
    assert "is stale" in reading.attrs["bad"]["steam"]
    assert reading["air"] == 1.0


def test_the_operator_s_switch_limits_and_manual_flag(server):
    loop = closed_loop(server.config)
    server["Enabled"] = False
    assert "switched the optimiser off" in loop.step().reason
    server["Enabled"], server["fuel.Upper"], server["air.Manual"] = True, 2.5, True
    loop.run(4)
    assert (server["fuel.SP"], server["air.SP"]) == (2.5, 1.0)
    server["fuel.Upper"] = math.nan
    assert "the upper limit of 'fuel' reads nan" in loop.step().reason


@pytest.mark.parametrize(
    ("node", "value", "words"),
    [
        ("Enabled", False, "switched the optimiser off"),
        ("air.Manual", True, "'air' is in manual"),
        ("fuel.Upper", 1.5, "beyond the operator's limit on 'fuel'"),
        ("air.SP", 4.0, "'air' has been changed to 4"),
        ("air.Fault", "bad", "'air' has the status Bad"),
    ],
)
def test_an_operator_who_acts_during_the_solve_is_obeyed(server, node, value, words):
    class Meanwhile:
        def shape(self, cycle, setpoints):
            server[node] = value
            return setpoints

    record = closed_loop(server.config, move=Meanwhile()).step()
    assert (record.arrived, server["fuel.SP"]) == ([], 1.0)
    assert words in record.reason


@pytest.mark.parametrize(
    ("fault", "words"), [("locked", "refused with Bad"), ("stuck", "reads back as 1")]
)
def test_the_store_says_which_setpoints_arrived(server, tmp_path, fault, words):
    loop = closed_loop(edited(server, top="timeout = 1.5"), store=tmp_path / "run.db")
    server["air.Fault"] = fault
    loop.step()
    (record,) = rto.History.load(tmp_path / "run.db")
    assert (record.status, record.confirmed, record.arrived) == ("moved", False, ["fuel"])
    assert words in record.reason


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e39])
def test_a_setpoint_that_does_not_fit_stops_the_whole_write(server, value):
    assert rto.OpcUaPlant(server.config, write=True).write({"fuel": 2.0, "air": value}) == []
    assert server["fuel.SP"] == 1.0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("s=steam.PV", "s=stem.PV", r"stem.PV' of 'steam' is no variable.*BadNodeIdUnknown"),
        ("plant;s=steam.PV", "other;s=steam.PV", "of 'steam' is no variable"),
        ("nsu=urn:pyomo-rto:plant;s=steam.PV", "i=85", "of 'steam' is no variable"),
        ("nsu=urn:pyomo-rto:plant;s=steam.PV", "ns=99999;i=9999999999", "is no variable"),
        ("s=steam.PV", "s=steam.Fault", "holds a str"),
        ("s=air.SP", "s=air.PV", "of 'air' may not be written"),
        ('"steam" =', '"stem" =', "'stem' is no input.*Did you mean 'steam'"),
        ("[measurements]", "[inputs]", r"\[inputs\] must not have 'stack'|may not be written"),
    ],
)
def test_a_wrong_node_or_tag_is_named_and_nothing_changes(server, tmp_path, old, new, words):
    beats = server["Heartbeat"]
    with pytest.raises(rto.DataError, match=words):
        closed_loop(edited(server, (old, new)), store=tmp_path / "run.db")
    assert server["Heartbeat"] == beats
    assert not list(tmp_path.iterdir())


def test_the_loop_waits_out_a_dead_server_and_recovers(server):
    loop = closed_loop(edited(server, ("period = 0.01", "period = 0.1")))
    loop.step()
    server.stop(kill=True)
    began = time.monotonic()
    assert "cannot be reached" in loop.run(4)[-1].reason
    assert time.monotonic() - began > 0.25
    with pytest.raises(rto.DataError, match=r"cannot be reached \(connection refused\)"):
        rto.OpcUaPlant(server.config)
    assert loop.plant.write({"fuel": 9.0}) == []
    server.start()
    assert loop.step().confirmed
    assert server["fuel.SP"] == 2.0


def test_the_command_advises_then_resumes_in_closed_loop(server, tmp_path, capsys):
    store = str(tmp_path / "run.db")
    command = ["run", str(CASE), "--opcua", str(server.config), "--store", store, "--cycles", "2"]
    assert main(command) == 0
    assert server["fuel.SP"] == 1.0
    assert main([*command, "--write"]) == 0
    assert server["fuel.SP"] == 3.0
    assert [r.status for r in rto.History.load(store)] == ["advised"] * 2 + ["moved"] * 2
    assert "cycle 3 moved fuel = 3" in capsys.readouterr().out


@pytest.mark.parametrize(("number", "period"), [(signal.SIGINT, 600), (signal.SIGTERM, 0.001)])
def test_a_signal_stops_the_command_cleanly(server, tmp_path, number, period):
    config, store = edited(server, ("period = 0.01", f"period = {period}")), tmp_path / "run.db"
    command = [*COMMAND, "run", CASE, "--opcua", config, "--store", store, "--write"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        for _ in range(1 if period > 1 else 2):
            child.stdout.readline()
        child.send_signal(number)
        out, err = child.communicate(timeout=60)
    assert (child.returncode, err) == (0, b"")
    assert b"Stopped after" in out
    assert all(r.confirmed for r in rto.History.load(store) if r.status == "moved")
    assert not Path(f"{store}-wal").exists()


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secured")
    options = ("--period", "0.01", "--secure", str(folder / "pki"))
    with Rehearsal(CASE, folder, *options, env={"RTO_OPCUA_PASSWORD": PASSWORD}) as server:
        yield server
        assert server.stop() == 0


class TestSecurity:
    @pytest.fixture(autouse=True)
    def _password(self, monkeypatch):
        monkeypatch.setenv("RTO_OPCUA_PASSWORD", PASSWORD)
        monkeypatch.setenv("WRONG", "wrong")

    @pytest.mark.parametrize(
        "setting",
        [
            "",
            'mode = "Sign"',
            'policy = "Aes256_Sha256_RsaPss"',
            "policy = 'Aes128_Sha256_RsaOaep'",
        ],
    )
    def test_the_password_is_in_no_log_and_no_file(self, secured, tmp_path, caplog, setting):
        config = edited(secured, ("[security]", f"[security]\n{setting}"))
        with caplog.at_level(logging.DEBUG), closed_loop(config, store=tmp_path / "run.db") as loop:
            assert loop.step().confirmed
        assert "CreateSessionRequest" in caplog.text
        assert "UserNameIdentityToken" not in caplog.text
        files = b"".join(path.read_bytes() for path in [*tmp_path.iterdir(), config])
        assert b"ssword-8c1f" not in caplog.text.encode() + files
        assert os.stat(config.parent / "pki/client-key.pem").st_mode & 0o077 == 0

    @pytest.mark.parametrize(
        ("replacements", "words"),
        [
            ([("RTO_OPCUA_PASSWORD", "WRONG")], "refused the user 'rto' or the password"),
            ([("RTO_OPCUA_PASSWORD", "UNSET")], "password_env names is not set"),
            ([("pki/client", "pki/server")], "refused the certificate.*BadCertificateUntrusted"),
            ([("pki/server.der", "pki/client.der")], "shows another certificate"),
            ([("client-key", "server-key")], "does not belong to the certificate"),
            ([("pki/client.der", "plant.toml")], "cannot be read as a certificate"),
            ([("server_certificate =", "mode = 'None' #")], "choose from Basic256Sha256 with"),
        ],
    )
    def test_each_refusal_is_one_sentence(self, secured, replacements, words):
        with pytest.raises(rto.DataError, match=words) as error:
            rto.OpcUaPlant(edited(secured, *replacements))
        assert "\n" not in str(error.value)
