"""Exports whose layout is easy to mistake. The layouts are real, and the data is ours."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import warnings
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_rto as rto
from pyomo_rto.data import limits

TIMES = [datetime(2024, 4, 13, 6) + timedelta(hours=i) for i in range(12)]
ROWS = list(enumerate(TIMES))
TAGS = [(7, "FI101", 12.5), (8, "TI102", 78.5)]
BOTH = pd.DataFrame({tag: x + np.arange(12) for _, tag, x in TAGS}, TIMES)
WIDE = [f"{t},{12.5 + i},{78.5 + i}" for i, t in ROWS]

pytestmark = pytest.mark.filterwarnings("error::pyomo_rto.DataWarning")


def saved(*lines):
    return io.BytesIO("\n".join([*lines, ""]).encode())


def read(*lines, **options):
    return rto.read_history(saved(*lines), **options)


def same(found, wanted=BOTH):
    assert list(found) == list(wanted) and list(found.index) == list(wanted.index)
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


def long(form, by_tag=True):
    rows = [(k, tag, x + i, t) for k, tag, x in TAGS for i, t in ROWS]
    rows = rows if by_tag else sorted(rows, key=lambda row: row[3])
    late = timedelta(hours=20)
    return [form.format(k=k, tag=tag, x=x, t=t, late=t + late) for k, tag, x, t in rows]


LONG = {
    "DateTime,FQN,OpcQuality,Value": "{t},{tag},192,{x}",
    "TagId,TagName,TimeStamp,Value,Quality": "{k},{tag},{t},{x},192",
    "when,what,how much": "{t},{tag},{x}",
    "Zeit,Kennung,Messstelle,Ist,Lfd. No": "{t},Werk 1,{tag},{x},{k}",
    "Site,Where,Time,Value": "Leuna,{tag},{t},{x}",
    "Received,Sample time,Tag,Value": "{late},{t},{tag},{x}",
    "_start,_stop,_time,_value,_field,_measurement": "2024-04-01 00:00,2024-05-01 00:00,{t},{x},"
    "value,{tag}",
    "time,point_id,point_name,reading,unit": "{t},{k},{tag},{x},kg/h",
}


@pytest.mark.parametrize("by_tag", [True, False])
@pytest.mark.parametrize("header", LONG)
def test_a_long_file_is_split_by_the_column_that_names_its_series(header, by_tag):
    same(read(header, *long(LONG[header], by_tag)))


def test_influxdb():
    notes = [note + ",x" * 8 for note in ("#group", "#datatype", "#default")]
    head = ",result,table,_start,_stop,_time,_value,_field,_measurement"
    rows = long(",,{k},2024-04-13T00:00:00Z,2024-04-14T00:00:00Z,{t}Z,{x},{tag},unit")
    same(read(*notes, head, *rows[:12], "", *notes, head, *rows[12:]), BOTH.tz_localize("UTC"))


def test_a_second_tag_that_begins_far_down_the_file():
    times = pd.date_range("2024-04-13", periods=400, freq="min")
    rows = [f"{t},{tag},{x + i},{x}" for _, tag, x in TAGS for i, t in enumerate(times)]
    frame = read("Time,Where,Mean,Least", *rows)
    assert list(frame) == ["FI101.Mean", "FI101.Least", "TI102.Mean", "TI102.Least"]
    assert frame.iloc[-1].tolist() == [411.5, 12.5, 477.5, 78.5]


def test_series_that_are_named_by_several_columns_or_by_an_id():
    rows = [f"{t},{tag},B{b},{x + i + b}" for b in (0, 1) for _, tag, x in TAGS for i, t in ROWS]
    frame = read("Time,Tag,Boiler,Value", *rows)
    assert frame.attrs["report"]["tag"] == ["Tag", "Boiler"]
    same(frame, pd.concat([BOTH.add_suffix(".B0"), BOTH.add_suffix(".B1") + 1], axis=1))
    for header in ("Time,Well,Rate", "Time,K,Value"):
        same(read(header, *long("{t},{k},{x}")), BOTH.set_axis(["7", "8"], axis=1))


def test_a_column_for_each_type_of_value():
    rows = [f"7,{i},,{t}" for i, t in ROWS] + [f"8,,{i}.5,{t}" for i, t in ROWS]
    frame = read("tagid,intvalue,floatvalue,t_stamp", *rows)
    assert frame.iloc[-1].to_dict() == {"7": 11, "8": 11.5}


def test_series_with_their_own_times_are_told_by_their_levels():
    def rows(levels):
        return [f"{t},{'AB'[i // 2 % 2]},{levels[i // 2 % 2] + i * 7 % 5}" for i, t in ROWS]

    assert read("When,What,Amount", *rows([10, 500])).count().to_dict() == {"A": 6, "B": 6}
    with pytest.warns(rto.DataWarning, match="'What' names several, give it as the option tag"):
        read("When,What,Amount", *rows([10, 10]))
    assert list(read("When,What,Amount", *rows([10, 10]), tag="What")) == ["A", "B"]
    assert read("When,What,Amount", *(f"{t},{'ABC'[i % 3]},1.5" for i, t in ROWS)).shape == (12, 3)


def test_a_mode_or_a_unit_column_does_not_split_a_wide_file():
    rows = [f"{row},{'Auto' if i < 6 else 'Hand'}" for i, row in enumerate(WIDE)]
    same(read("Time,FI101,TI102,Mode", *rows)[["FI101", "TI102"]])
    rows = [f"{t},{i}.5,kg/h" for i, t in ROWS]
    assert read("Time,Value,Unit", *rows)["Value"].count() == 12


def test_a_wide_file_may_have_the_headers_of_a_long_one():
    rows = [f"{t},{'AB'[i // 6]},{i}.5" for i, t in ROWS]
    assert read("Time,Grade,Result", *rows)["Result"].count() == 12
    rows = [f"{t},On,9{i % 3}.5,{i}.5" for i, t in ROWS]
    assert read("Time,Pump,Quality,Value", *rows).count().tolist() == [12] * 3
    assert list(read("Date,Hour", *(f"2024-04-{13 + i},{i}" for i in range(9)))) == ["Hour"]


def test_a_file_that_would_be_mostly_overwritten_is_refused():
    rows = [f"{t},{i + k}.5,{k}" for i, t in ROWS for k in range(3)]
    with pytest.raises(rto.DataError, match=r"48 of the 72 values .* tag .* period .* time=False"):
        read("Time,A,B", *rows)
    assert read("Time,A,B", *rows, period="1h")["A"].tolist() == [i + 1.5 for i in range(12)]
    assert list(read("Time,A,B", *rows, tag="B")) == ["0", "1", "2"]


def test_other_readings_in_a_long_file_are_named():
    rows = long("{t},{tag},{x},1.5")
    with pytest.warns(rto.DataWarning, match="'Max' are dropped; the option value"):
        same(read("Time,Tag,Value,Max", *rows))
    assert read("Time,Tag,Value,Max", *rows, value=["Value", "Max"]).shape == (12, 4)


@pytest.mark.parametrize("second", ["T_TMx", "FI101 Time", "Last update"])
def test_a_second_column_of_times_does_not_time_its_neighbours(second):
    rows = [f"{t},{12.5 + i},{t - timedelta(minutes=7 + i)},{78.5 + i}" for i, t in ROWS]
    with pytest.warns(rto.DataWarning, match=f"'{second}' is dropped.*layout='pairs'"):
        same(read(f"TIMESTAMP,FI101,{second},TI102", *rows))
    assert len(read(f"TIMESTAMP,FI101,{second},TI102", *rows, layout="pairs")) == 24


@pytest.mark.parametrize(
    "header",
    ["Time,A,Time,B", "Time,A,Time.1,B", "t1,A,t2,B", "A_t,A,B_t,B", "Time,A,B sampled,B"],
)
def test_tags_with_a_time_column_each(header):
    frame = read(header, *(f"{t},{i},{t + timedelta(minutes=7)},{i}" for i, t in ROWS))
    assert list(frame["B"].dropna().index) == [t + timedelta(minutes=7) for t in TIMES]


def test_the_time_of_the_readings_is_chosen():
    same(read("Exported,Time,FI101,TI102", *(f"2024-05-01 12:00,{row}" for row in WIDE)))
    rows = [f"{t:%Y-%m-%d},{t.hour},{12.5 + i},{78.5 + i}" for i, t in ROWS]
    same(read("Date,Hour,FI101,TI102", *rows))
    rows = [f"2024-05-01 12:00,{i},{i}.5" for i in range(12)]
    assert list(read("Started,Elapsed (min),A", *rows).index) == [60 * i for i in range(12)]


@pytest.mark.parametrize("tag", ["TagName,", ""])
def test_two_quality_columns(tag):
    name = "FI101," * bool(tag)
    rows = [f"{t},{name}{i}.5,{0 if i else 133},{64 if i == 5 else 192}" for i, t in ROWS]
    frame = read(f"DateTime,{tag}Value,Quality,OPCQuality", *rows)
    assert frame.isna().to_numpy().tolist() == [[i == 5] for i in range(12)]


def test_day_numbers_that_might_be_seconds():
    rows = [f"{45395.25 + i / 8},１２.５" for i in range(3)] + ["45396,1.5"]  # noqa: RUF001
    with pytest.warns(rto.DataWarning, match="time_format='days'"):
        read("Time,A", *rows)
    assert read("Time,A", *rows, time_format="days")["A"][TIMES[3]] == 12.5


def test_a_products_quality_is_a_reading():
    assert list(read("Time,Flow,Quality", *(f"{t},1.5,{i}" for i, t in ROWS))) == [
        "Flow",
        "Quality",
    ]


def test_labview():
    top = ["LabVIEW Measurement\t", "Writer_Version\t2", "Reader_Version\t2", "Separator\tTab"]
    top += ["Date\t2024/04/13", "Time\t06:00:00.5", "***End_of_Header***\t", "\t"]
    top += ["Channels\t2\t\t", "Samples\t1\t1\t", "Y_Unit_Label\tbar\tml\t"]
    top += ["X_Dimension\tTime\tTime\t", "X0\t0.0E+0\t0.0E+0\t", "Delta_X\t1.000000\t1.000000\t"]
    top += ["***End_of_Header***\t\t\t", "X_Value\tPressure\tVolume\tComment"]
    frame = read(*top, *(f"{i:.6f}\t{2 + i:.6f}\t{90 + i:.6f}\tOK" for i in range(12)))
    assert frame["Volume"].to_dict() == {i: 90 + i for i in range(12)}
    assert frame.attrs["units"] == {"Pressure": "bar", "Volume": "ml"}


def test_a_paperless_recorder():
    top = ["YREC", "Model\tXX10", "Sampling Interval\t1\th"]
    top += [f"Extra Data\tMeas\t{x}\tPlusOver\t999999999\tMinusOver\t-999999999" for x in "AB"]
    top += ["Ch\t0001\t0001\t0002\t0002\tMessage", "Tag\tinlet\tinlet\toutlet\toutlet\t "]
    top += ["Unit\t°C\t°C\t°C\t°C\t ", "Type\tMeas\tMeas\tMeas\tMeas\tMessage"]
    top += ["Kind\tMin\tMax\tMin\tMax\tCount", "Sampling Data"]
    frame = read(*top, *(f"{t:%Y/%m/%d %H:%M:%S}\t1.5\t2.5\t3.5\t{i}.5\t0" for i, t in ROWS))
    assert list(frame)[:4] == ["inlet Min", "inlet Max", "outlet Min", "outlet Max"]
    assert frame["outlet Max"].tolist() == [i + 0.5 for i in range(12)]
    assert frame.attrs["units"]["inlet Max"] == "°C"


HEADS = {
    "campbell": [
        '"TOA5","Site","CR1000","5318","CR1000.Std.32","CPU:x.CR1","4021","Hourly"',
        '"TIMESTAMP","FI101","TI102"',
        '"TS","kg/h","Deg C"',
        '"","Avg","Smp"',
    ],
    "channels": ["No,Name,Low,High", "1,FI101,0,100", "2,TI102,0,200", "Time,FI101,TI102"],
    "dated": ["Start,2024-04-13 06:00", "End,2024-04-13 17:00", "Rows,12", "Time,FI101,TI102"],
    "events": ["2024-04-12 06:00,Armed", "2024-04-12 07:00,Started", "Time,FI101,TI102"],
    "comments": [*(f"# note {i}, of 400" for i in range(400)), "Time,FI101,TI102"],
    "settings": [*(f"Setting {i},{i}" for i in range(400)), "Time,FI101,TI102"],
    "described": ["Time,FI101,TI102", "Description,Feed flow,Top temperature", "Units,kg/h,degC"],
    "index name": ["Tag,FI101,TI102", "Time,,"],
}


@pytest.mark.parametrize("head", HEADS)
def test_preambles_and_several_header_rows(head):
    same(read(*HEADS[head], *WIDE))


@pytest.mark.parametrize(
    "head",
    [
        [",Reactor,,Column,", "Time,T,P,T,P"],
        ["Time,Reactor,,Column,", ",T,P,T,P"],
        [",Reactor,Reactor,Column,Column", ",T,P,T,P", "time,,,,"],
    ],
)
def test_names_over_two_rows(head):
    frame = read(*head, *(f"{t},1.5,2.5,3.5,4.5" for t in TIMES))
    wanted = {"Reactor T": 1.5, "Reactor P": 2.5, "Column T": 3.5, "Column P": 4.5}
    same(frame, pd.DataFrame(wanted, TIMES))


def test_a_summary_below_the_data_is_not_taken_for_it():
    with pytest.warns(rto.DataWarning, match="dropped"):
        same(read("Time,FI101,TI102", *WIDE, "Figure,Flow,Heat", "Min,1,2", "Max,3,4"))


def test_a_table_for_each_tag_and_times_along_the_header_are_refused():
    first = [f"{t},1.5" for t in TIMES]
    second = [f"{t + timedelta(seconds=3)},90.5" for t in TIMES]
    with pytest.raises(rto.DataError, match="line 16: the header comes again"):
        read("Tag: FI101", "Time,Value", *first, "Tag: TI102", "Time,Value", *second)
    with pytest.raises(rto.DataError, match="the times run along the header"):
        read(BOTH.T.to_csv())


def test_ids_keep_their_zeros_and_switches_are_kept():
    rows = [f"{t},00{k},{k}.5,+ {i}.5,{k > 7}" for i, t in ROWS for k in (7, 8)]
    last = read("Time,Site No,A,B,On", *rows).iloc[-1]
    assert last[["007.B", "007.On", "008.On"]].tolist() == [11.5, 0, 1]


def test_units_in_the_cells():
    rows = [f"{t},{70 + i}.5 °C,{f'{i} kW' if i > 2 else f'{1000 * i} W'},{i}%" for i, t in ROWS]
    frame = read('"Time","Temp","Power","Valve"', *rows)
    assert frame.attrs["units"] == {"Temp": "°C", "Power": "kW", "Valve": "%"}
    np.testing.assert_allclose(frame, [[70.5 + i, i, i] for i in range(12)])
    rows = [f"{t};{tag};{i},5 {x}" for i, t in ROWS for tag, x in (("F", "kg/h"), ("P", "bar"))]
    frame = read("Time;Tag;Value", *rows)
    assert frame.attrs["units"] == {"F": "kg/h", "P": "bar"} and frame["P"].iloc[-1] == 11.5
    with pytest.raises(rto.DataError, match="several units"):
        read("Time,A", *(f"{t},1.5 {'kg' if i else 'bar'}" for i, t in ROWS))


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", " \u200b"])
def test_names_that_look_the_same_are_one_tag(space):
    rows = (f"{t},Feed{space if i == 3 else ' '}flow,{i}.5" for i, t in ROWS)
    assert read("Time,Tag,Value", *rows).count().to_dict() == {"Feed flow": 12}


def workbook(*sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Sheet{i + 1}")
        for row in rows:
            sheet.append(row)
    book.save(file)
    file.seek(0)
    return file


CELLS, HEAD = [[t, 12.5 + i, 78.5 + i] for i, t in ROWS], ["Time", "FI101", "TI102"]


@pytest.mark.parametrize("again", [[], [HEAD], [["Afternoon"], HEAD]])
def test_a_table_over_several_sheets(again):
    sheets = [[["Morning"], HEAD, *CELLS[:4]], [*again, *CELLS[4:10]], [*again, *CELLS[10:]]]
    same(rto.read_history(workbook([["Read me"]], *sheets)))


def test_sheets_with_the_same_times_are_not_one_table():
    other = [[t, 1, 2] for t in TIMES]
    with pytest.warns(rto.DataWarning, match="only 'Sheet1' is read.*'Sheet2'"):
        same(rto.read_history(workbook([HEAD, *CELLS], [HEAD, *other])))
    with pytest.warns(rto.DataWarning, match="chooses among 'Sheet2'"):
        same(rto.read_history(workbook([HEAD, *CELLS], [["Time", "A", "B"], *other])))


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    file.seek(0)
    return file


TEXT = saved("Time,FI101,TI102", *WIDE).getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_text(pack):
    same(rto.read_history(io.BytesIO(pack(TEXT))))
    with pytest.raises(rto.DataError, match="cut off"):
        rto.read_history(io.BytesIO(pack(TEXT)[:-20]))
    with pytest.raises(rto.DataError, match="another archive"):
        rto.read_history(io.BytesIO(pack(pack(TEXT))))


def test_zip_archives():
    same(rto.read_history(zipped({"a.csv": TEXT, "README": "Hello", "__MACOSX/._a.csv": "x"})))
    same(rto.read_history(zipped({"a.xlsx": workbook([HEAD, *CELLS]).getvalue()}), sheet="Sheet1"))
    halves = [saved("Time,FI101,TI102", *rows).getvalue()[:-1] for rows in (WIDE[:5], WIDE[5:])]
    same(rto.read_history(zipped({"1.csv": halves[0], "2.csv": halves[1]})))
    mixed = {"a.csv": b"t,x\n0,1\n", "b.csv": TEXT}
    same(rto.read_history(zipped(mixed), sheet="b.csv"))
    with pytest.raises(rto.DataError, match=r"several files \('a.csv', 'b.csv'\).*sheet"):
        rto.read_history(zipped(mixed))


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow", reason="needs the extra 'parquet'")
    path, exact = tmp_path / "export.parquet", BOTH / 7e5
    for frame in (exact, exact.tz_localize("Europe/Berlin").rename_axis("when")):
        frame.to_parquet(path)
        found = rto.read_history(path)
        assert list(found.index) == list(frame.index) and str(found.index.tz) == str(frame.index.tz)
        assert found.to_dict("list") == frame.to_dict("list")
    BOTH.rename_axis(index="t", columns="name").stack().rename("x").reset_index().to_parquet(path)
    same(rto.read_history(path))
    BOTH.set_axis(pd.to_timedelta(range(12), "min").rename("time")).to_parquet(path)
    assert rto.read_history(path).index[-1] == 660
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(rto.DataError, match="cut off or damaged"):
        rto.read_history(path)
    pd.DataFrame({"x": pd.Categorical.from_codes([0] * 2000, ["a" * 30_000])}).to_parquet(path)
    with pytest.raises(rto.DataError, match="100 times its size"):
        rto.read_history(path)


def with_sheet(rows, **more):
    with zipfile.ZipFile(workbook([["word"]])) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    members["xl/worksheets/sheet1.xml"] = (
        f"<worksheet {main}><sheetData>{rows}</sheetData></worksheet>"
    )
    members["xl/sharedStrings.xml"] = f"<sst {main}><si><t>{'a' * 30_000}</t></si></sst>"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    members["[Content_Types].xml"] = members["[Content_Types].xml"].replace(
        b"</Types>", listed.encode()
    )
    return zipped(members | more)


NOISE = np.random.default_rng(0).bytes(100_000)
SHARED = '<c t="s"><v>0</v></c>'
SWELLING = {
    "one long text": lambda: with_sheet(f"<row>{SHARED * 50}</row>" * 1000),
    "empty cells": lambda: with_sheet(f"<row>{'<c/>' * 10**6}</row>", noise=NOISE),
    "empty rows": lambda: with_sheet(f"<row>{'<c/>' * 10**4}</row>" * 200),
    "far cells": lambda: with_sheet('<row><c r="XFD1"><v>1</v></c></row>' * 10**4),
    "gzip": lambda: io.BytesIO(gzip.compress(b"1\n" * 10**7)),
    "short rows": lambda: saved(",".join(f"T{j}" for j in range(9000)), *["1,2"] * 20_000),
}


@pytest.mark.parametrize("kind", SWELLING)
def test_a_small_file_cannot_swell(kind):
    with pytest.raises(rto.DataError, match="over the limit"):
        rto.read_history(SWELLING[kind](), header=1)


def test_tags_with_their_own_times_are_read_onto_a_period(monkeypatch):
    monkeypatch.setattr(limits, "_LARGE", 10_000)
    times = pd.date_range("2024-04-13 06:00:07", periods=2000, freq="s")
    rows = pd.DataFrame(
        {"tag": [f"T{r % 50:02}" for r in range(2000)], "value": np.arange(2000) % 89}
    )
    rows = rows.set_axis(times).rename_axis("time")
    with pytest.raises(rto.DataError, match=r"50 tags at 2,000 .* option period \(--resample\)"):
        read(rows.to_csv())
    wanted = rows.pivot(columns="tag", values="value").resample("7min").mean()
    same(read(rows.to_csv(), period="7min"), wanted)


def test_a_mean_leaves_out_bad_values():
    rows = [f"{t},{[-9999, 'Bad', 1e30, 246][i] if i < 4 else i}" for i, t in ROWS]
    frame = read("Time,A", *rows, period="6h", bad_values=[246], timezone="Asia/Kolkata")
    assert frame["A"].tolist() == [4.5, 8.5] and list(frame.index.hour) == [6, 12]
    with pytest.raises(rto.DataError, match="period is a time"):
        read("Time,A", *rows, period="often")


def test_a_plain_script_is_told_of_a_loss(tmp_path):
    (path := tmp_path / "export.csv").write_bytes(TEXT + b"2024-04-14 06:00,1,2,3\n")
    code = "import sys, pyomo_rto as rto; rto.read_history(sys.argv[1])"
    said = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True).stderr
    assert said.startswith("<string>:1: DataWarning") and said.count("line 14 is dropped") == 1


def test_a_laboratorys_export():
    m = pyo.ConcreteModel()
    m.purity, m.other = pyo.Var(units=pyo.units.g), pyo.Var()
    process = rto.Process(m, measurements={"Purity": m.purity, "other": m.other})
    rows = [
        "Sample ID,Reported,Date Sampled,Analysis,Result,Units",
        "S-101,2024-04-13 09:10,2024-04-13 06:00,purity,0.097,kg",
        "S-101,2024-04-13 11:00,2024-04-13 06:00,colour,3,",
        "S-102,,2024-04-13 14:00,purity,0.098,kg",
    ]
    found = rto.read_laboratory(saved(*rows), process, delay="2h")
    assert list(found.index.hour) == [6, 14] and list(found["tag"]) == ["Purity"] * 2
    assert list(found["value"]) == pytest.approx([97, 98])
    assert [f"{t:%H:%M}" for t in found["reported"]] == ["09:10", "16:00"]
    rows = ["Sampled,A,Released,B", *(f"{t},1.5,{t + timedelta(hours=3)},2.5" for t in TIMES)]
    found = rto.read_laboratory(saved(*rows))
    assert len(found) == 24 and set(found["reported"] - found.index) == {timedelta(hours=3)}


def export(seed):
    """Return a random table, and the bytes of one way to export it."""
    rng = np.random.default_rng(seed)
    pick = lambda *options: options[rng.integers(len(options))]  # noqa: E731
    names = ["FI101", "TI 102", "Unit 3/PI103.PV", "ΔP", "Level"][: pick(1, 2, 3, 5)]
    times = pd.date_range("2024-04-13 06:00", periods=pick(4, 30, 120), freq=pick("7s", "1h"))
    levels = 10.0 ** rng.integers(-1, 4, len(names))
    table = pd.DataFrame(rng.normal(levels, 0.1 * levels, (len(times), len(names))), times, names)
    table = table.round(4)
    separator, decimal = pick(",.", ";,", ";.", "\t.", "\t,")
    stamp = pick("%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p")
    suffix, time = pick("", "", " bar"), pick("Time", "Timestamp", "t_stamp", "Quando")

    def number(x):
        return f"{x:.4f}".replace(".", decimal) + suffix

    layout = pick("wide", "long", "pairs")
    if layout == "long":
        columns = {
            time: lambda t, k, x: f"{t:{stamp}}",
            pick("Tag", "FQN", "Messstelle"): lambda t, k, x: k,
            pick("Value", "Ist"): lambda t, k, x: number(x),
        }
        extras = {
            "TagId": lambda t, k, x: str(names.index(k)),
            "Quality": lambda t, k, x: "192",
            "Site": lambda t, k, x: "North",
            "Exported": lambda t, k, x: f"{times[-1]:{stamp}}",
        }
        columns |= {name: make for name, make in extras.items() if pick(True, False)}
        header = [str(name) for name in rng.permutation(list(columns))]
        cells = [(t, k, x) for k in names for t, x in table[k].items()]
        cells = pick(cells, sorted(cells))
        rows = [[columns[name](*cell) for name in header] for cell in cells]
    else:
        each = layout == "pairs"
        header = [x for j, k in enumerate(names) for x in [time] * (each or not j) + [k]]
        rows = [
            [y for j, x in enumerate(row) for y in [f"{t:{stamp}}"] * (each or not j) + [number(x)]]
            for t, row in table.iterrows()
        ]
    top = pick([], [["Daily report"]], [["Version", "2"], ["Rows", "30"], ["Scale", "1", "1"], []])
    lines = [*top, header, *pick(rows, rows[::-1])]
    quote = pick("", '"')
    text = "".join(separator.join(quote + x + quote for x in line) + "\r\n" for line in lines)
    pack = pick(bytes, gzip.compress)
    return table, pack(text.encode(pick("utf-8", "utf-16")))


@settings(max_examples=120)
@given(st.integers(0, 10**6))
def test_any_layout_gives_the_same_numbers_or_an_error(seed):
    table, raw = export(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rto.DataWarning)
            found = rto.read_history(io.BytesIO(raw))
    except rto.DataError:
        return
    assert list(found.index) == list(table.index)
    if table.shape[1] > 1:
        same(found[list(table)], table)
    else:  # with one tag, nothing need tell a long file from a wide one
        assert any(np.allclose(found[name], table.iloc[:, 0]) for name in found)
