import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_rto as rto
from pyomo_rto.plants.opcua.config import read_config
from pyomo_rto.plants.opcua.values import same, typed

GOOD = """url = "opc.tcp://127.0.0.1:4840"
period = 60
[inputs]
fuel = { node = "ns=2;s=FIC1.SP", upper = "ns=2;i=7" }
[measurements]
"T °C" = "ns=2;s=TI1"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "plant.toml"
    path.write_text(GOOD, encoding=encoding, newline=newline)
    config = read_config(path)
    assert (config.points["T °C"].stale, config.inputs["fuel"].upper) == (300, "ns=2;i=7")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("period = 60", "period = ", "not valid.*line 2"),
        ("period = 60", "", "'period'.*is missing"),
        ("period", "perod", "no setting 'perod'. Did you mean 'period'"),
        ("= 60", "= '60'", "'period' must be a number"),
        ("= 60", "= nan", "'period' must be a number"),
        ("= 60", "= true", "'period' must be a number"),
        ("= 60", "= 60\nsample = 61", "'sample' must be a number above 0 and at most 60"),
        ("= 60", "= 60\nheartbeat = 'ns=2;s=FIC1.SP'", "heartbeat is written.*also 'fuel'"),
        ("ns=2;i=7", "ns=2;s=FIC1.SP", "also the upper limit of 'fuel'"),
        (
            "[inputs]",
            "[inputs]\nair = {node='i=1', readback='ns=2;s=FIC1.SP'}",
            "'fuel' is wr.*'air'",
        ),
        ("[inputs]", "heartbeat='i=2'\n[inputs]\nair = {node='i=1', readback='i=2'}", "also 'air'"),
        ("opc.tcp", "http", "no address such as"),
        ("4840", "99999", "no address such as"),
        ("//", "//me:hunter2@", "must hold no user name"),
        ("[inputs]", "[security]\npassword = 'hunter2'\n[inputs]", "password does not belong"),
        ("[inputs]", "[security]\nmode = 'sign'\n[inputs]", "Did you mean 'Sign'"),
        ("[inputs]", "[security]\n[inputs]", "'security.certificate' is missing"),
        ("[inputs]", "[security]\ncertificate = 'a.der'\n[inputs]", "no such file"),
        ("[inputs]", "[security]\nmode = 'None'\nusername = 'a'\n[inputs]", "password_env' is mis"),
        ("[inputs]", "[security]\nmode='None'\nserver_certificate='a'\n[inputs]", "cannot be che"),
        ('"ns=2;s=TI1"', "{node='i=1', sample_time='ns=2;s=FIC1.SP'}", "also the sample time of"),
        ("ns=2;s=TI1", "TI1", "'measurements.T °C' is 'TI1', which is no node id"),
        ('"T °C"', "R101.T", "dot in its name needs quotes"),
        ('"T °C"', "fuel", "'fuel' is in two sections"),
        ("node =", "readback =", "'inputs.fuel.node' is missing"),
        ("[measurements]", "[[measurements]]", "measurements must be a table"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, old, new, words):
    path = tmp_path / "plant.toml"
    path.write_text(GOOD.replace(old, new), encoding="utf-8")
    with pytest.raises(rto.DataError, match=words) as error:
        rto.OpcUaPlant(path)
    assert "plant.toml" in str(error.value)
    assert "hunter2" not in str(error.value)


def test_another_encoding_is_named_with_its_line(tmp_path):
    (tmp_path / "plant.toml").write_text(GOOD, encoding="cp1252")
    with pytest.raises(rto.DataError, match="line 6 is not UTF-8"):
        rto.OpcUaPlant(tmp_path / "plant.toml")


@given(st.floats(-1e38, 1e38))
def test_any_setpoint_agrees_with_its_32_bit_read_back(number):
    assert same(float(str(np.float32(typed(number, "Float")))), number)
    assert abs(number) < 1e-30 or not same(number * 1.00001, number)


def test_whole_number_nodes_take_only_what_they_can_hold():
    assert typed(1.0, "Boolean") is True
    assert (typed(2.9999999, "Int16"), typed(2.7, "Int16", tolerance=0.5)) == (3, 3)
    for number, kind in [(2.7, "Int16"), (40000, "Int16"), (-1, "UInt32"), (2, "Boolean")]:
        with pytest.raises(rto.DataError, match="does not fit"):
            typed(number, kind)


def test_the_missing_extra_comes_with_its_pip_command(tmp_path, monkeypatch):
    (tmp_path / "plant.toml").write_text(GOOD, encoding="utf-8")
    monkeypatch.setitem(sys.modules, "asyncua", None)
    with pytest.raises(rto.ModelError, match='pip install "asyncua'):
        rto.OpcUaPlant(tmp_path / "plant.toml")
