"""Against a server that is not ours, with integer nodes and namespaces that change places."""

import socket
import time

import boiler
import pytest

import pyomo_rto as rto

sync = pytest.importorskip("asyncua.sync", reason="needs the extra 'opcua'")
ua = pytest.importorskip("asyncua.ua")
pytestmark = pytest.mark.xdist_group("foreign")
START = {"fuel": 1, "air": 1.0, "price": 6.0, "steam": 0.693, "stack": 110.0}
FILE = """url = "{url}"
period = 0.01
{top}
[inputs]
fuel = {{ node = "ns=2;s=fuel", tolerance = 0.5 }}
air = "ns=2;s=air"
[measurements]
steam = "ns=2;s=steam"
stack = "ns=2;s=stack"
[disturbances]
price = "ns=2;s=price"
"""


@pytest.fixture(scope="module")
def running():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        url = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
    server = sync.Server()
    server.set_endpoint(url)
    for uri in ("urn:boiler", "urn:other"):
        index = server.register_namespace(uri)
        for name, x in START.items():
            server.nodes.objects.add_variable(ua.NodeId(name, index), name, x).set_writable()
    with server:
        yield server, url


@pytest.fixture
def server(running):
    for name, x in START.items():
        running[0].get_node(f"ns=2;s={name}").write_value(x)
    return running[0]


@pytest.fixture
def connect(running, server, tmp_path):
    def plant(top=""):
        (tmp_path / "plant.toml").write_text(FILE.format(url=running[1], top=top))
        return rto.OpcUaPlant(tmp_path / "plant.toml", write=True)

    return plant


@pytest.mark.parametrize(
    ("upper", "step", "sent"), [(2.6, 9, 2), (10, 1.7, 2), (10, 2.2, 3), (10, 9, 5)]
)
def test_rounding_crosses_no_bound_or_step_limit(server, connect, upper, step, sent):
    with connect() as plant:
        loop = rto.Loop(boiler.process(max_step=step), plant)
        loop.set_bounds({"fuel": (0.5, upper)})
        assert loop.step().confirmed
    assert server.get_node("ns=2;s=fuel").read_value() == sent


def test_a_write_follows_its_namespace_to_a_new_index(server, connect):
    array = server.nodes.namespace_array
    names = array.read_value()
    with connect() as plant:
        array.write_value([*names[:2], names[3], names[2]])
        try:
            plant._session.connect()
            assert plant.write({"air": 1.5}) == ["air"]
        finally:
            array.write_value(names)
    assert [server.get_node(f"ns={i};s=air").read_value() for i in (2, 3)] == [1.0, 1.5]


def test_a_heartbeat_on_a_setpoint_is_refused_in_any_spelling(connect):
    with pytest.raises(rto.DataError, match=r"plant\.toml.*heartbeat is written.*also 'fuel'"):
        connect("heartbeat = 'nsu=urn:boiler;s=fuel'")


def test_a_move_from_an_old_reading_is_not_sent(server, connect):
    with connect("stale = 0.05") as plant:
        plant.read()
        time.sleep(0.1)
        answer = plant.write({"air": 1.5})
    assert (answer, server.get_node("ns=2;s=air").read_value()) == ([], 1.0)
    assert "more than 'stale'" in answer.why


def test_a_real_plant_and_a_simulation_share_no_store(connect, tmp_path):
    with connect() as real:
        plants = {"a real plant": real, "a simulation": boiler.plant()}
        for kind, plant in plants.items():
            for cycle in range(2):
                with rto.Loop(boiler.process(), plant, store=tmp_path / kind) as loop:
                    assert loop.step().cycle == cycle
        for kind, plant in zip(reversed(plants), plants.values(), strict=True):
            before = (tmp_path / kind).read_bytes()
            with pytest.raises(rto.DataError, match=f"comes from {kind}, and"):
                rto.Loop(boiler.process(), plant, store=tmp_path / kind)
            assert (tmp_path / kind).read_bytes() == before
