"""Against node-opcua, which shares no code with our client.

Run `npm install --prefix .venv-node node-opcua`, and put its node_modules in NODE_PATH.
"""

import json
import math
import os
import shutil
import socket
import subprocess
from datetime import datetime, timedelta, timezone
from pathlib import Path

import boiler
import pytest
from pytest import approx

import pyomo_rto as rto

pytest.importorskip("asyncua", reason="needs the extra 'opcua'")
pytestmark = pytest.mark.xdist_group("node")
START = {"fuel": 1.0, "air": 1.0, "price": 6.0, "steam": 0.693, "stack": 110.0}
FILE = """url = "opc.tcp://127.0.0.1:{port}"
period = 0.01
heartbeat = "ns=1;s=beat"
[inputs]
fuel = "ns=1;s=fuel"
air = "ns=1;s=air"
[measurements]
steam = {{ node = "ns=1;s=steam" {steam} }}
stack = "ns=1;s=stack"
[disturbances]
price = "ns=1;s=price"
{more}
"""
LABORATORY = ', sample_time = "ns=1;s=taken"'


class NodeServer:
    def __init__(self, child, port):
        self.child, self.port = child, port
        self.certificate = self.answer()

    def answer(self):
        line = next(line for line in self.child.stdout if line.startswith("ANSWER "))
        return json.loads(line.removeprefix("ANSWER "))

    def __call__(self, order, name, **details):
        line = json.dumps({"do": order, "name": name, **details}, default=datetime.isoformat)
        print(line, file=self.child.stdin, flush=True)
        return self.answer()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    node, find = shutil.which("node"), "require.resolve('node-opcua')"
    if not node or subprocess.run([node, "-e", find], capture_output=True).returncode:
        pytest.skip("needs Node.js, with node-opcua in NODE_PATH")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    folder = str(tmp_path_factory.mktemp("node"))
    command = [node, Path(__file__).with_name("node_server.js"), folder, str(port)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"XDG_CONFIG_HOME": folder}, **pipes) as child:
        try:
            yield NodeServer(child, port)
        finally:
            child.kill()


@pytest.fixture
def server(running):
    running("state", "Running")
    for name, number in START.items():
        running("set", name, value=number)
    return running


@pytest.fixture
def connect(server, tmp_path):
    def plant(steam="", more=""):
        (tmp_path / "plant.toml").write_text(FILE.format(port=server.port, steam=steam, more=more))
        return rto.OpcUaPlant(tmp_path / "plant.toml", write=True)

    return plant


def test_a_move_is_split_as_the_server_demands(server, connect):
    with connect() as plant:
        assert plant.write({"fuel": 2.0, "air": 2.0}) == ["fuel", "air"]
    assert (server("get", "fuel"), server("get", "air")) == approx((2, 2))


@pytest.mark.parametrize(
    ("status", "bits", "fault"),
    [
        ("GoodLocalOverride", 0, "has the status GoodLocalOverride"),
        ("Good", 0x500, "is at its sensor's low limit"),
        ("Good", 0x600, "is at its sensor's high limit"),
        ("Good", 0x700, "is held constant"),
        ("BadSensorFailure", 0x600, "has the status BadSensorFailure"),
        ("Good", 0x480, None),  # an overflowed queue says nothing against the value
    ],
)
def test_a_measurement_must_follow_its_sensor(server, connect, status, bits, fault):
    names = ["steam"] if status.startswith("Bad") else ["steam", "price", "fuel"]
    for name in names:
        server("set", name, value=START[name], status=status, bits=bits)
    with connect() as plant:
        reading = plant.read()
    assert reading.attrs["bad"] == ({"steam": fault} if fault else {})
    assert (math.isnan(reading["steam"]), plant.samples["steam"].status) == (bool(fault), status)


@pytest.mark.parametrize("state", ["Suspended", "Test", "CommunicationFault"])
def test_a_server_that_is_not_running_gets_no_write_and_teaches_nothing(server, connect, state):
    with connect() as plant:
        plant.read()
        server("state", state)
        beats, loop = server("get", "beat"), rto.Loop(boiler.process(), plant)
        assert state in plant.write({"air": 1.5}).why
        record = loop.step()
        assert (record.status, record.readings) == ("held", {})
        assert f"state {state}" in record.reason
        assert [server("get", name) for name in ("fuel", "air", "beat")] == [1, 1, beats]
        server("state", "Running")
        assert loop.step().confirmed


def test_a_heartbeat_that_cannot_be_read_counts_up(server, connect):
    with connect() as plant:
        for count in (1, 2, 3):
            plant.read()
            assert server("get", "beat") == count


def test_a_source_time_in_1601_is_none(server, connect):
    server("set", "steam", value=0.7, time="1601-01-01T00:00:00Z")
    with connect() as plant:
        assert plant.read()["steam"] == 0.7
    with connect(', sample_time = "source"') as plant:
        assert plant.read().attrs["bad"] == {"steam": "has no sample time"}


def test_an_untrusted_certificate_gets_advice(server, connect, tmp_path):
    from pyomo_rto.plants.opcua.server import _make_certificate

    _make_certificate(tmp_path, "client")
    security = f"""[security]
        certificate = "client.der"
        private_key = "client-key.pem"
        server_certificate = '{server.certificate}'
    """
    with pytest.raises(rto.DataError, match=r"client\.der.*server's trusted certificates"):
        connect(more=security)


@pytest.mark.parametrize("option", [LABORATORY, ', sample_time = "source"'])
def test_each_result_comes_once_at_the_time_of_its_sample(server, connect, option):
    now = datetime.now(timezone.utc).replace(microsecond=0)

    def results(hours_ago=None, value=0.7):
        if hours_ago is not None:
            server("set", "taken", value=now - timedelta(hours=hours_ago))
            server("set", "steam", value=value, time=now - timedelta(hours=hours_ago))
        frame = plant.read()
        assert frame["fuel"].dropna().tolist() == [1.0] == [frame["fuel"].iloc[-1]]
        found = {
            (now - when) / timedelta(hours=1): x for when, x in frame["steam"].dropna().items()
        }
        return found, frame.attrs["bad"]

    with connect(option) as plant:
        assert results(3) == ({3: 0.7}, {})
        assert results() == ({}, {})
        assert results(2) == ({2: 0.7}, {})  # the same number, of another sample
        found, bad = results(-1, 0.9)
        assert not found and "ahead" in bad["steam"]
        assert results(1, 0.8) == ({1: 0.8}, {})
