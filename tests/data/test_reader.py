import io
import logging
import math
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pyomo_rto as rto
from pyomo_rto.data import match_tags, read_history, source

NAN = math.nan
T0, T1 = pd.Timestamp("2024-04-13 06:00"), pd.Timestamp("2024-04-13 06:01")


def read(text, *arguments, saved="utf-8", **options):
    raw = text if isinstance(text, bytes) else text.encode(saved)
    return read_history(io.BytesIO(raw), *arguments, **options)


def same(frame, index, **columns):
    assert list(frame.index) == list(index) and list(frame) == list(columns)
    np.testing.assert_allclose(frame.to_numpy().T, list(columns.values()), rtol=1e-14)
    assert set(frame.dtypes) == {np.dtype(float)}


def test_wincc(shared):
    frame = read_history(shared / "data/wincc_archive.csv")
    assert frame.count().to_dict() == {f"Tag{i}": 65 + (i > 3) for i in range(1, 8)}
    assert [str(t) for t in frame.index[[0, -1]]] == ["2023-02-10 17:45:20", "2023-02-10 17:50:47"]
    ends = {tag: tuple(frame[tag].dropna().iloc[[0, -1]]) for tag in ("Tag1", "Tag4", "Tag7")}
    assert len(frame) == 66 and ends == {
        "Tag1": (20, 68),
        "Tag4": (1693, 1535),
        "Tag7": (1936, 5106),
    }


def test_solar_plant(shared, caplog):
    frame = read_history(shared / "data/solar_plant.csv")
    assert frame.shape == (1435, 27) and frame.attrs["report"]["dropped_lines"] == [221]
    assert "line 221" in caplog.text
    first = frame["Temperatur Sensor 1 [ °C]"]
    assert (first.min(), first.max(), frame.attrs["units"][first.name]) == (15.7, 148.7, "°C")
    assert frame.loc["2017-06-22 12:00"].tolist()[:4] == [148.1, 63.5, 75.1, 29.2]
    assert frame["Systemzeit"].isna().all()


def test_the_other_plant_files(shared):
    cell = read_history(shared / "data/flotation_cell.csv")
    assert cell.shape == (2500, 5) and str(cell.index[-1]) == "2004-12-16 17:37:11"
    assert cell.mean().tolist()[:2] == approx([333.6195, 10.8435], abs=1e-4)
    lab = read_history(shared / "data/tclab_steps.txt")
    assert lab.shape == (599, 6) and lab.index[-1] == approx(598.9, abs=1e-3)
    assert lab["Temperature 1 (degC)"].iloc[[0, 200, -1]].tolist() == approx([20.83, 54.96, 53.48])
    eastman = read_history(shared / "data/tennessee_eastman_fault1.dat")
    assert eastman.shape == (350, 52) and eastman.iloc[0, [0, 6, 8]].tolist() == [
        0.25025,
        2704.5,
        120.42,
    ]
    boiler = read_history(shared / "data/boiler_snapshots.csv")
    assert boiler.shape == (500, 49) and set(boiler.count()) == {250}
    assert boiler["BFW_F"].iloc[0] == approx(27417.880077)


ALIKE = {
    "clean": "time,A,B\n2024-04-13 06:00:00,1.5,1200\n2024-04-13 06:01:00,2.25,-3\n",
    "german": "Zeit;A;B\r\n13.04.2024 06:00;1,5;1.200\r\n13.04.2024 06:01;2,25;-3\r\n",
    "french": "Date;Heure;A;B\n13/04/2024;06:00;1,5;1\u202f200\n13/04/2024;06:01;2,25;\u22123\n",
    "quoted": '"t_stamp","A","B"\n"4/13/24 6:00 AM","1.5","1,200"\n"4/13/24 6:01 AM","2.25","-3"\n',
    "quoted commas": 'time,A,B\n2024-04-13 06:00,"1,5",1200\n2024-04-13 06:01,"2,25",-3\n',
    "newest first": "Timestamp\tA\tB\n13-Apr-24 06:01:00\t2.25\t-3\n"
    "13-Apr-24 06:00:00\t1.5\t1200\n",
    "spaces": "Date  Time   A    B\n 2024-04-13 06:00:00  1.5 1.2D3\n"
    " 2024-04-13 06:01:00 2.25  -3\n",
    "titles": "Unit 1,,\n2024-04-13,,\nInterval,60,\n,,\ntime,A,B\n,kg/s,bar\n"
    "2024-04-13T06:00,1.5,1200\n,,\n2024-04-13T06:01,2.25,-3\n",
    "repeats": "\ufefftime,A,B\n2024/04/13 06:00,1.5,1200\n\ufefftime,A,B\n# restart\n"
    "2024/04/13 06:00,1.5,1200\n2024/04/13 06:01,2.25,-3\n",
    "hint": "sep=|\n time | A | B |\r2024-04-13 06:00 | 1.5 | 1200 |\r"
    "2024-04-13 06:01|2.25|-3|\r\x1a",
    "counter": ",time,A,B\n0,2024-04-13 06:00,1.5,1200\n1,2024-04-13 06:01,2.25,-3",
    "day numbers": "Date,A,B\n45395.25,1.5,1200\n45395.2506944,2.25,-3\n",
    "compact": "Timestamp,A,B\n20240413060000,1.5,1200\n20240413060100,2.25,-3\n",
    "proficy": "[Tags]\nTagname,Description\nA,Feed 1\n[Data]\n"
    "Tagname,TimeStamp,Value,DataQuality\n"
    "A,04/13/24 06:00:00,1.5,Good\nA,04/13/24 06:01:00,2.25,Good\nA,04/13/24 06:01:00,9,Bad\n"
    "B,04/13/24 06:00:00,1200,Good\nB,04/13/24 06:01:00,-3,Good\n",
    "tall": "path,value,quality,timestamp\nA,1.5,192,2024-04-13 06:00\n"
    "B,1200,192,2024-04-13 06:00\n"
    "B,7,0,2024-04-13 06:00\nA,2.25,216,2024-04-13 06:01\nB,-3,192,2024-04-13 06:01\n",
    "long, no header": "2024-04-13 06:00;A;1,5\n2024-04-13 06:00;B;1200\n"
    "2024-04-13 06:01;A;2,25\n2024-04-13 06:01;B;-3\n",
    "flags": "time,A,A Quality,B\n2024-04-13 06:00,1.5,Good,1200\n2024-04-13 06:01,2.25,Good,-3\n",
}


@pytest.mark.parametrize("form", ALIKE)
def test_each_form_reads_like_the_clean_one(form):
    frame = read(ALIKE[form])
    same(frame, [T0, T1], A=[1.5, 2.25], B=[1200, -3])
    assert not frame.attrs["report"]["dropped_lines"]
    assert frame.attrs["units"] == ({"A": "kg/s", "B": "bar"} if form == "titles" else {})


@pytest.mark.parametrize("saved", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved):
    assert list(read("time;Wärme €;°C\n0;1;2\n1;3;4\n", saved=saved)) == ["Wärme €", "°C"]


def test_a_time_column_for_each_tag():
    text = (
        '"A Time";"A ValueY";"B Time";"B ValueY";"C Time";"C ValueY"\n'
        "4/13/2024 6:00:00 AM;12.48;4/13/2024 6:00:02 AM;351.7;;\n4/13/2024 6:01:00 AM;12.51\n"
    )
    index = [T0, T0 + pd.Timedelta("2s"), T1]
    same(read(text, saved="utf-16"), index, A=[12.48, NAN, 12.51], B=[NAN, 351.7, NAN], C=[NAN] * 3)


def test_text_is_never_a_number():
    words = [
        "I/O Timeout",
        "[-11059] No Good Data",
        "12.5 kg",
        "1.2.3",
        "1,23,4",
        "inf",
        "1e30",
        "On",
    ]
    text = "time;A;B\n0;1.5;True\n" + "".join(f"{i};{w};False\n" for i, w in enumerate(words, 1))
    frame = read(text + "9;246;True\n")
    same(frame, range(10), A=[1.5, *[NAN] * 8, 246], B=[1, *[0] * 8, 1])
    assert "I/O Timeout" in str(frame.attrs["report"]["remarks"])
    assert read(text + "9;246;True\n", bad_values=[246])["A"].count() == 1


def test_the_order_of_dates():
    def first(*stamps, **options):
        return read("time,A\n" + "".join(f"{t},1\n" for t in stamps), **options).index[0].month

    assert first(*["03/04/2024 06:00"] * 500, "13/04/2024 06:00") == 4
    assert first("03/04/2024 23:59", "03/05/2024 00:00") == 3
    assert first("03/04/2024 23:59", "04/04/2024 00:00") == 4
    assert first("24-05-03 23:59", "24-05-04 00:00") == 5
    assert first("03/04/2024 06:00", dayfirst=False) == 3
    assert first("03~04~2024", time_format="%d~%m~%Y") == 4
    with pytest.raises(rto.DataError, match=r"line 2: .*03/04/2024.*dayfirst"):
        first("03/04/2024 06:00", "03/04/2024 06:01")
    with pytest.raises(rto.DataError, match="month first; export"):
        first("13/04/2024", "14/04/2024", "04/15/2024", "04/16/2024")
    wincc = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
    wincc += '"FI101";"03/04/2024 06:00:00";12,48;1;45385250000,0\n'
    same(read(wincc), [pd.Timestamp("2024-04-03 06:00")], FI101=[12.48])


def test_the_decimal_mark_is_settled_by_the_whole_file(monkeypatch):
    monkeypatch.setattr(source, "_BLOCK", 2000)
    text = "time;A\n0;998\n" + "".join(f"{i};1.002\n" for i in range(1, 900))
    assert read(text + "900;1,5\n")["A"].iloc[1] == 1002
    assert read(text + "900;1.5\n")["A"].iloc[1] == 1.002
    assert read(text, thousands=".")["A"].iloc[1] == 1002
    with pytest.raises(rto.DataError, match=r"line 3: .*1\.002.*decimal="):
        read(text)


@pytest.mark.parametrize("step", ["1h", "10min"])
@pytest.mark.parametrize("form", ["wide", "newest first", "long", "sorted"])
def test_the_repeated_hour_loses_no_rows(step, form, caplog):
    true = pd.date_range("2024-10-26 23:00", "2024-10-27 06:00", freq=step, tz="Europe/Berlin")
    rows = [f"{t:%d.%m.%Y %H:%M};{i}\n" for i, t in enumerate(true)]
    rows = {"newest first": rows[::-1], "sorted": sorted(rows, key=lambda r: r[:16])}.get(
        form, rows
    )
    text = "time;A\n" + "".join(rows)
    if form == "long":
        text = "tag;time;value\n" + "".join(f"{tag};{row}" for tag in "AB" for row in rows)
    zoned, naive = read(text, timezone="Europe/Berlin"), read(text)
    assert list(zoned.index.tz_convert("UTC")) == list(true.tz_convert("UTC"))
    assert str(zoned.index.tz) == "Europe/Berlin"
    assert zoned["A"].tolist() == naive["A"].tolist() == list(range(len(true)))
    assert set(naive.index.diff()[1:]) == {pd.Timedelta(step)} and "timezone" in caplog.text


def test_a_constant_tag_keeps_the_repeated_hour_and_a_copy_does_not_make_one():
    true = pd.date_range("2024-10-26 23:00", "2024-10-27 06:00", freq="10min", tz="Europe/Berlin")
    assert len(read("time;A\n" + "".join(f"{t:%d.%m.%Y %H:%M};1\n" for t in true))) == len(true)
    rows = "".join(f"{t:%d.%m.%Y %H:%M};{i}\n" for i, t in enumerate(true.tz_convert("UTC")))
    assert read("time;A\n" + rows * 2).equals(read("time;A\n" + rows))


def test_offsets_and_other_times():
    frame = read(
        "time,A\n2024-10-27T02:30:00+02:00,1\n2024-10-27 02:30:00 CET,2\n2024-10-27T02:30Z,3\n"
    )
    assert list(frame.index) == list(pd.date_range("2024-10-27 00:30Z", periods=3, freq="h"))
    assert read("t_stamp,A\n1712988000000,1\n1712988060000,2\n").index[1] == T1.tz_localize("UTC")
    assert list(read("Time (min),T\n0,1\n1.5,2\n").index) == [0, 90]
    assert list(read("Time,T\n23:59:00,1\n00:01:00,2\n").index) == [86340, 86460]
    same(read("t,y\n1,8.3\n2,10.3\n"), [0, 1], t=[1, 2], y=[8.3, 10.3])
    same(read("1 2\n3 4\n", names=["a", "b"]), [0, 1], a=[1, 3], b=[2, 4])
    same(read("A\n1,5\n2,5\n"), [0, 1], A=[1.5, 2.5])


ROWS = [f"2024-04-13 06:{i:02}:00,{i}.50,{i}.25\n" for i in range(20)]


@pytest.mark.parametrize(
    "line",
    [
        "2024-04-13 06:30:00,1.5",
        "2024-04-13 06:30:00,1,5,2",
        "2024-04-1\0\0,1,2",
        "Total,1,2",
        '"a,1,2',
    ],
)
@pytest.mark.parametrize("at", [0, 1, 10, 20])
def test_a_corrupt_line_costs_that_line(line, at, caplog):
    frame = read("".join(["time,A,B\n", *ROWS[:at], line + "\n", *ROWS[at:]]))
    assert frame["B"].tolist() == [i + 0.25 for i in range(20)]
    assert frame.attrs["report"]["dropped_lines"] == [at + 2]
    (record,) = caplog.records
    assert record.levelno == logging.WARNING and f"line {at + 2} " in record.message


@pytest.mark.parametrize("lost", [2, 4, 6, 8, 20])
def test_a_cut_off_line_is_not_believed(lost, caplog):
    assert len(read(("time,A,B\n" + "".join(ROWS))[:-lost])) == 19
    assert "line 21 is dropped for being cut off" in caplog.text


def workbook(*rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def test_workbooks():
    rows = [["Export"], [], ["Time", "A", "B\n2"], [None, "kg/s", "bar"]]
    rows += [[datetime(2024, 4, 13, 6), 1.234, "2,5"], [datetime(2024, 4, 13, 6, 1), "#N/A"]]
    frame = read(workbook(*rows))
    same(frame, [T0, T1], **{"A": [1.234, NAN], "B 2": [2.5, NAN]})
    assert frame.attrs["units"]["A"] == "kg/s" and frame.attrs["report"]["sheet"] == "Data"
    pasted = workbook(*([line] for line in ALIKE["german"].split("\r\n")))
    same(read(pasted), [T0, T1], A=[1.5, 2.25], B=[1200, -3])
    with pytest.raises(rto.DataError, match="Did you mean 'Data'"):
        read(pasted, sheet="data")


def overpacked():
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 20_000_000)
    return saved.getvalue()


REFUSED = {
    "line 1: the file is empty": lambda: b"",
    ": the file is empty": lambda: b"\n \n",
    "line 1: this is binary": lambda: np.random.default_rng(0).bytes(5000),
    "line 1: no row of numbers": lambda: b"time,A,B\n",
    "line 2.*cut off": lambda: b"time,A,B\n2024-04-13 06:00:00,1",
    "workbook is cut off": lambda: workbook([1, 2])[:2000],
    "old or password-protected": lambda: b"\xd0\xcf\x11\xe0" + bytes(99),
    "100 times its size": overpacked,
    "line 2: the line is longer": lambda: b"A\n" + b"1" * 5_000_000,
    "20,000 columns": lambda: b"1," * 30_000 + b"\n",
    "line 1: the header has 3 fields": lambda: b"time,A,B\n0,1,5,2,5\n1,1,6,2,6\n",
    "line 4: a new header": lambda: b"time,A,B\n0,1,2\n1,1,2\ntime,B,A\n2,2,1\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(message, tmp_path):
    (path := tmp_path / "export.csv").write_bytes(REFUSED[message]())
    with pytest.raises(rto.DataError, match=message) as caught:
        read_history(path)
    assert str(caught.value).startswith(str(path)) and "\n" not in str(caught.value)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(rto.DataError, match="limit of 8 GB"):
        read_history(path)
    path.unlink()


def heater():
    m = pyo.ConcreteModel()
    m.T, m.P = pyo.Var(units=pyo.units.K), pyo.Var(units=pyo.units.Pa)
    m.x = pyo.Var(["a", "A"])
    return rto.Process(
        m, measurements={"TI 1": m.T, "P": rto.Measurement(m.P, units="bar"), "x": m.x}
    )


def test_tags_match_in_name_and_units():
    frame = read("time,ti1 [°C], p (barg),x[A],x[a],other\n0,20,1.5,1,2,3\n", heater())
    same(frame, [0], **{"TI 1": [293.15], "P": [2.51325], "x[a]": [2], "x[A]": [1]})
    assert match_tags(frame, heater()).equals(frame)
    assert read("time,P\n0,500\n", heater(), units={"P": "kPa"})["P"].tolist() == approx([5])
    for header, message in [
        ("F,G", "line 1: none of the columns"),
        ("ti 1,Ti1", "not clear which"),
        ("X[A],P", "not clear which"),
        ("P [kg/s],G", "cannot be converted"),
    ]:
        with pytest.raises(rto.DataError, match=message):
            read(f"time,{header}\n0,1,2\n", heater())


@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.just(NAN) | st.floats(-1, 1)), min_size=1, max_size=30
    ),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    st.sampled_from(
        ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d %b %Y %H:%M"]
    ),
    st.sampled_from([0, 1]),
)
def test_what_pandas_writes_comes_back(rows, marks, pattern, quoting):
    index = pd.date_range(T0, periods=len(rows) + 1, freq="7h", name="time")
    frame = pd.DataFrame([(0.5, 0.5), *rows], index, ["=A", "B; b"])
    found = read(frame.to_csv(sep=marks[0], decimal=marks[1], date_format=pattern, quoting=quoting))
    assert list(found.index) == list(index) and list(found) == list(frame)
    np.testing.assert_allclose(found, frame, rtol=1e-12, atol=1e-15)


@settings(max_examples=120)
@given(
    st.sampled_from(list(ALIKE.values())),
    st.integers(0, 200),
    st.integers(0, 40),
    st.text('\n",;. 9a:\0', max_size=4),
)
def test_damage_never_gives_a_traceback(text, at, lost, noise):
    try:
        frame = read(text[:at] + noise + text[at + lost :])
    except rto.DataError as error:
        assert str(error).startswith("the data")
    else:
        assert frame.index.is_monotonic_increasing and frame.index.is_unique and len(frame)


def timed(header, *rows):
    return header + "".join(f"\n2024-04-13 06:{i:02}:00,{row}" for i, row in enumerate(rows))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("StatusCode", "0", "2147483648"),
        ("StatusCode", "0x00000000", "0x40000000"),
        ("Status", "0", "-2147483648"),
        ("Status", "0", "Bad"),
        ("Quality", "192", "Bad"),
        ("Quality", "", "Comm Fail"),
        ("Quality", "G", "B"),
        ("Questionable", "False", "True"),
    ],
)
def test_bad_flags_are_bad_even_if_they_are_the_most(header, good, bad):
    frame = read(timed(f"Time,Tag,Value,{header}", f"A,1,{good}", f"A,2,{bad}", f"A,3,{bad}\n"))
    np.testing.assert_array_equal(frame["A"], [1, NAN, NAN])


def test_flags_in_a_wide_file():
    frame = read(timed("Time,A,A Status,B,B Status", "1,Good,2,On", "0,Bad,3,Off\n"))
    same(frame, [T0, T1], A=[1, NAN], B=[2, 3], **{"B Status": [1, 0]})
    frame = read(timed("Time,A,B,Quality", "1,2,Good", "0,0,Bad\n"))
    same(frame, [T0, T1], A=[1, NAN], B=[2, NAN])


@pytest.mark.parametrize(("end", "kept"), [("15", 0), ("1", 0), ("1490", 1), ("0", 1), ("15\n", 1)])
def test_a_number_that_is_cut_short_is_not_believed(end, kept):
    frame = read(timed("Time,A,B", "1,1500.5", "1,1501", "1,1499.25", f"1,{end}"))
    assert frame["B"].count() == 3 + kept
    frame = read(timed("Time,Tag,Value", *["B,1500", "A,2"] * 3, f"B,{end}"))
    assert frame["B"].count() == 3 + kept


@pytest.mark.parametrize("stamp", ["2024-04-13 86:01:00", "0224-04-13 06:01:00", "2024-04"])
def test_a_corrupt_time_costs_its_line(stamp):
    frame = read(timed("Time,A", 1, 2, 3, "4\n").replace("2024-04-13 06:01:00", stamp))
    assert frame["A"].tolist() == [1, 3, 4] and frame.attrs["report"]["dropped_lines"] == [3]


def test_two_stray_quotes_do_not_swallow_the_lines_between():
    frame = read(timed("Time,A,B", "1,2", '"2,3', "3,4", "5,6", '7,8"', "9,9\n"))
    assert frame["A"].tolist() == [1, 3, 5, 7, 9]


def test_a_tag_named_ts_is_no_time():
    same(read("TS,F\n5.1,2\n4.9,3\n5.1,4\n"), [0, 1, 2], TS=[5.1, 4.9, 5.1], F=[2, 3, 4])
    same(read("ts,F\n0,2\n5,3\n"), [0, 5], F=[2, 3])


def test_a_year_that_may_come_first_is_warned_of(caplog):
    read("Time,A\n24-04-13 06:00,1\n24-04-13 06:01,2\n")
    assert "24-04-13 is taken to end in the year" in caplog.text


def test_flows_in_capitals_and_numbers_left_as_text():
    m = pyo.ConcreteModel()
    m.F = pyo.Var(units=pyo.units.kg / pyo.units.s, initialize=1)
    process = rto.Process(m, measurements={"F": rto.Measurement(m.F, std=0.1)})
    for units, number in {"KG/H": 3600, "Kg/hr": 3600, "T/H": 3.6, "tph": 3.6}.items():
        assert read(timed(f"Time,F [{units}]", f"{number}\n"), process)["F"].iloc[0] == approx(1)
    frame = pd.read_csv(io.StringIO("F\n1.5\nError 42\n-2e1\n"))
    same(match_tags(frame, process), [0, 1, 2], F=[1.5, NAN, -20])


@pytest.mark.parametrize("cell", ["about 97.5", "<= 5", "ca. 1,5"])
def test_a_result_that_is_nearly_a_number_is_not_lost_silently(cell, tmp_path):
    values = ["97.1", "97.2", cell, "97.3", "97.4", "97.6"]
    rows = [f"2024-04-{13 + i} 06:00\tpurity\t{x}\n" for i, x in enumerate(values)]
    (tmp_path / "lab.tsv").write_text("Sampled\tAnalysis\tResult\n" + "".join(rows))
    with pytest.warns(rto.DataWarning, match="text is NaN in 1 cell"):
        assert len(rto.read_laboratory(tmp_path / "lab.tsv", delay="3h")) == 5
