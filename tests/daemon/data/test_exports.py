"""Logs as other programs save them."""

import io
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nzpc import DataError
from nzpc_daemon.data import Channel, Layout, read_file
from nzpc_daemon.data.text import MAX_BYTES
from nzpc_daemon.data.units import conversion
from tests.daemon.data.logs import START, U, Y, assert_is_the_run, book, log, plain, read, run

EPOCH = 1_741_132_200
GERMAN = str.maketrans(",.", ";,")
ROWS = [
    (START + timedelta(seconds=10 * k), float(y), float(u)) for k, (y, u) in enumerate(zip(Y, U, strict=True))
]


def timed(name, time):
    return log(f"{name},T1,Q1", lambda y, u, **now: f'"{time(**now)}",{y},{u}')


def stamped(form, name="when"):
    return timed(name, lambda at, **_: format(at, form))


def summer_ends(form, zone="Europe/Berlin", change=datetime(2025, 10, 26, 1, tzinfo=UTC)):
    return timed(
        "time", lambda s, **_: format((change + timedelta(seconds=s - 300)).astimezone(ZoneInfo(zone)), form)
    )


def labview(columns, names, row, units="Deg C\t%"):
    return log(
        f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nX_Columns\t{columns}\nDate\t2025/03/04\n"
        "Time\t23:50:00.1\n***End_of_Header***\t\n\t\nChannels\t2\t\nSamples\t120\t120\t\n"
        f"Y_Unit_Label\t{units}\t\nX_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t10.0\t10.0\t\n"
        f"***End_of_Header***\t\t\t\n{names}\tComment",
        row,
    )


def influx(field, value, y=Y):
    return log(
        "#group,false,false,true,true,false,false,true,true\n#default,mean,,,,,,,\n"
        ",result,table,_start,_stop,_time,_value,_field,_measurement",
        ",,0,2025-03-04T00:00:00Z,2025-03-06T00:00:00Z,{at:%Y-%m-%dT%H:%M:%SZ}," + f"{value},{field},rig",
        y,
    )


def fahrenheit(header, row="{s},{y},{u}"):
    return log(header, row, y=Y * 1.8 + 32)


SAME = {
    # The time, by its content.
    "pandas index": stamped("%Y-%m-%d %H:%M:%S", name=""),
    "pandas timedelta": timed("", lambda s, **_: f"0 days {timedelta(seconds=s)}"),
    "python timedelta": timed("t", lambda s, **_: timedelta(seconds=86_000 + s)),
    "row numbers first": log(",Zeitstempel,T1,Q1", "{k},{at},{y},{u}"),
    "a column T that is no time": log("T,Uhrzeit,T1,Q1", "{y},{at:%H:%M:%S},{y},{u}"),
    "datum and zeit": log(
        "Datum;Zeit;T1;Q1", lambda at, y, u, **_: f"{at:%d.%m.%Y;%H:%M:%S};" + f"{y},{u}".translate(GERMAN)
    ),
    "a clock without colons": log("DATE,TIME,T1,Q1", "{at:%Y%m%d,%H%M%S},{y},{u}"),
    "signs apart from their digits": log("time,T1,Q1", "{s},+  {y},+ {u}"),
    "a remark after the unit": fahrenheit('time,"T1, °F (LGR S/N: 1042)","Q1, %"'),
    "elapsed": timed("Elapsed (s)", lambda s, **_: s),
    "temps": timed("Temps [min]", lambda s, **_: f"{s / 60:.4f}"),
    "millis": timed("millis", lambda s, **_: int(1234 + 1000 * s)),
    "micros()": timed("micros()", lambda s, **_: int(1e6 * s)),
    "uptime_ms": timed("uptime_ms", lambda s, **_: int(1000 * s)),
    "timeMs": timed("timeMs", lambda s, **_: int(1000 * s)),
    "any name that keeps the period": timed("x", lambda s, **_: s),
    "epoch ms": timed("Time", lambda s, **_: int(1000 * (EPOCH + s))),
    "epoch us": timed("stamp", lambda s, **_: int(10**6 * (EPOCH + s))),
    "epoch ns": timed("time", lambda s, **_: 10**9 * int(EPOCH + s)),
    "spreadsheet days": timed("when", lambda s, **_: f"{45720.99 + s / 86400:.6f}"),
    "datenum": timed("t", lambda s, **_: f"{739680.99 + s / 86400:.8f}"),
    "matlab duration": timed("Time", lambda s, **_: f"{s:g} sec"),
    "minutes and seconds": timed("Time", lambda s, **_: f"{(s + 3000) % 3600 // 60:02.0f}:{s % 60:04.1f}"),
    "two forms of the time": log(
        "Stamp,Elapsed ms,Runtime (s),T1,Q1", lambda at, s, y, u, **_: f"{at},{1000 * s},{s},{y},{u}"
    ),
    **{
        form: stamped(form)
        for form in (
            *(
                "%a %b %d %H:%M:%S %Y",
                "%a %b %d %H:%M:%S CET %Y",
                "%a, %d %b %Y %H:%M:%S GMT",
                "%b %d %H:%M:%S",
            ),
            *("%Y%m%dT%H%M%S", "%Y%m%d_%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d_%H-%M-%S", "%d.%m.%Y %H.%M.%S"),
            *(
                "%d/%b/%Y:%H:%M:%S +0100",
                "%Y-%m-%d %H:%M:%S,123",
                "%m/%d/%Y %H:%M:%S:123",
                "%d-%b-%y %H:%M:%S",
            ),
            *(
                "%B %d, %Y %I:%M:%S %p EST",
                "%d. Mär %Y %H:%M:%S",
                "%Y年%m月%d日 %H:%M:%S",
                "[%Y-%m-%d %H:%M:%S]",
            ),
            *(
                "%Y-%m-%d %H:%M:%S Europe/Berlin",
                "%Y-%m-%dT%H:%M:%S+01:00[Europe/Berlin]",
                "%Y-%m-%d-%H:%M:%S",
            ),
            *("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", "%b %d, %Y @ %H:%M:%S.000"),
            *("%Y-%m-%d %H:%M:%S +0000 UTC", "%m/%d/%Y, %I:%M:%S\u202f%p", "%Y%m%d %H:%M:%S"),
        )
    },
    "CEST to CET": summer_ends("%Y-%m-%d %H:%M:%S %Z"),
    "BST to GMT": summer_ends("%d/%m/%Y %H:%M:%S %Z", "Europe/London"),
    "EDT to EST": summer_ends(
        "%m/%d/%y %I:%M:%S %p %Z", "America/New_York", datetime(2025, 11, 2, 6, tzinfo=UTC)
    ),
    # Programs.
    "labview": labview("One", "X_Value\tT1\tQ1", "{s:f}\t{y:f}\t{u:f}"),
    "labview, decimal commas": labview("One", "X_Value\tT1\tQ1", "{s:f}\t{y:f}\t{u:f}").replace(".", ","),
    "labview, no x column": labview("No", "X_Value\tT1\tQ1", "\t{y:f}\t{u:f}"),
    "labview, an x column each": labview(
        "Multi", "X_Value\tT1\tX_Value\tQ1", "{s}\t{y}\t{s}\t{u}", "Deg C\t\t%"
    ),
    "labview in kelvins": labview(
        "One", "X_Value\tT1\tQ1", lambda s, y, u, **_: f"{s}\t{y + 273.15}\t{u}", "Kelvins\t%"
    ),
    "benchlink": log(
        "Name:,Data 1\nChannel,Name,Function\n101,T1,Temp (Type K)\n102,Q1,DC Voltage\n"
        "Scan,Time,101 <T1> (C),Alarm 101,102 <Q1>,Alarm 102",
        "{k},{at:%m/%d/%Y %H:%M:%S}:047,{y:+.6E},0,{u},0",
    ).encode("utf-16"),
    "campbell": log(
        '"TOA5","rig"\n"TIMESTAMP","RECORD","T1","Q1"\n"TS","RN","Deg F","%"\n"","","Smp","Smp"',
        '"{at}",{k},{y},{u}',
        Y * 1.8 + 32,
    ),
    "grafana": log('"Time","T1","Q1"', "{at},{y} °C,{u}%"),
    "units after decimal commas": log("Zeit;T1;Q1", "{s} s,{y} °C,{u} %")
    .translate(GERMAN)
    .replace("Zeit;;", "Zeit;"),
    "arduino monitor": log("23:49:58.120 -> T1,Q1", "{at:%H:%M:%S}.120 -> {y},{u}"),
    "arduino monitor with millis": log(
        "23:49:58.120 -> Ready\n23:49:58.150 -> millis\tT1\tQ1",
        lambda at, s, y, u, **_: f"{at:%H:%M:%S}.120 -> {1000 * s:.0f}\t{y}\t{u}",
    ),
    "arduino plotter": log("", "{at:%H:%M:%S}.120 -> T1:{y},Q1:{u}"),
    "labelled values": log("booting", lambda s, y, u, **_: f"millis={1000 * s:.0f} T1 = {y} C  Q1 = {u} %"),
    "json lines": log("", '{{"timestamp": "{at}", "T1": {y}, "Q1": {u}}}'),
    "a second header in another order": "\n".join(
        [*plain().splitlines()[:60], "time,Q1,T1", *log("", "{s},{u},{y}").splitlines()[59:], ""]
    ),
    # A row for each value.
    "long": log("timestamp,tag,value", "{at},T1,{y}\n{at},Q1,{u}\n{at},door,open"),
    "long, other names": log("Zeit;Messstelle;Ist", "{s};T1;{y}\n{s};Q1;{u}"),
    "long, newest first": log("time,name,value", "{s},T1,{y}\n{s},Q1,{u}", Y[::-1], U[::-1], -10),
    "long, each with its own stamp": log(
        "time,tag,value", lambda s, y, u, k, **_: f"{s + k % 3 / 50},T1,{y}\n{s + 0.3},Q1,{u}"
    ),
    "long, with units": fahrenheit(
        "Tag,Time,Value,Units,Quality", "T1,{at},{y},degF,Good\nQ1,{at},{u},%,Good"
    ),
    "influxdb": "\n".join(
        [influx("other", "1"), influx("more", "2"), influx("Q1", "{u}"), influx("T1", "{y}")]
    ),
    "wincc": log(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
        lambda at, s, y, u, **_: "\n".join(
            f'"{n}";"{at:%d/%m/%Y %H:%M:%S}";{v};1;{45720993055 + s * 11.574:.1f}'
            for n, v in (("T1", y), ("Q1", u))
        ),
    ).replace(".", ","),
    "home assistant": log("entity_id,state,last_changed", "T1,{y},{at:%Y-%m-%dT%H:%M:%S}.000Z")
    + log("", "Q1,{u},{at:%Y-%m-%dT%H:%M:%S}.000Z"),
    "an outer join": log("Time,T1,Q1", "{at}.010,{y},\n{at}.050,,{u}"),
    # Workbooks.
    "xlsx": book([["Notes on T1 and Q1"]], [["Run 4"], [], ["Time", "T1", "Q1"], *ROWS]),
    "xlsx with percentages": book(
        [["Time", "T1", "Q1"], *((t.time(), y, u / 100) for t, y, u in ROWS)],
        formats=("h:mm:ss", "0.0", "0.0%"),
    ),
    "xlsx with a date column": book(
        [["Date", "Time", "T1", "Q1"], *((t.date(), t.time(), y, u) for t, y, u in ROWS)]
    ),
    "xlsx with durations": book([["Time", "T1", "Q1"], *((t - START, y, u) for t, y, u in ROWS)]),
    "xlsx of unsplit lines": book([[line] for line in plain().splitlines()]),
    # Units.
    **{
        name: fahrenheit(f"time,{name},Q1 (0-100)")
        for name in ("T1 (°F)", "T1 [degF]", "T1_degF", "T1 °F", "T1_F", "T1 (Â°F)")
    },
    "a row of units": fahrenheit("time,T1,Q1\ns,°F,%"),
    "a row of units above": fahrenheit("Unit,°F,%\ntime,T1,Q1"),
    "units in cells": fahrenheit("time,T1,Q1", "{s},{y} °F,{u}%"),
    "kelvin": log("time,T1 / K,Q1", "{s},{y},{u}", Y + 273.15),
    "the column in the config's unit": log("time,T1 (°F),T1 (℃),Q1", "{s},0,{y},{u}"),
    "a remark in place of a unit": log("time,T1 (block),Q1 (left heater)", "{s},{y},{u}"),
}


@pytest.mark.parametrize("export", SAME)
def test_an_export_reads_as_the_run(tmp_path, export):
    assert_is_the_run(read(tmp_path, SAME[export]))


def unpacks_large():
    with zipfile.ZipFile(content := io.BytesIO(SAME["xlsx"]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(MAX_BYTES))
    return content.getvalue()


REFUSED = {
    'column "Q1 (0-1)" is in "0-1", but the config has "%"': log("time,T1,Q1 (0-1)", "{s},{y},{u}"),
    'is in "0-255"': log("time,T1,Q1 [0-255]", "{s},{y},{u}"),
    'is in "W"': log("time,T1,Q1", "{s},{y},{u} W"),
    'is in "mV"': log("time,T1,Q1\ns,mV,%", "{s},{y},{u}"),
    'is in "raw"': log("time,T1_raw,Q1", "{s},{y},{u}"),
    'is in "Volts"': labview("One", "X_Value\tT1\tQ1", "{s}\t{y}\t{u}", "Volts\t%"),
    "thermocouple's type": log("time,T1 (K),Q1", "{s},{y},{u}"),
    'with "h", there is a row every 10 s': timed("time", lambda s, **_: s / 3600),
    "line 122 is a header with other columns or units": plain() + fahrenheit("time,T1 (F),Q1"),
    'with "ms", there is a row every 10 s': timed("time", lambda s, **_: 1000 * s),
    "name it with `time_column`": timed("sample", lambda k, **_: k),
    "more than one time column, and they differ": log(
        "T1 time,T1,Q1 time,Q1", lambda s, y, u, **_: f"{s},{y},{3 * s},{u}"
    ),
    "has no tag \"Q1\"; it holds 'T1', 'heater'": log("time,tag,value", "{s},T1,{y}\n{s},heater,{u}"),
    'several values of "T1" for one time': influx("T1", "{y}")
    + influx("T1", "{y}", Y + 5)
    + influx("Q1", "{u}") * 2,
    "has no time on its lines": log("", "T1:{y},Q1:{u}"),
    "'Bad' is not a number, like too many": log(
        "time,T1,Q1", lambda k, s, y, u, **_: f"{s},{y if k % 2 else 'Bad'},{u}"
    ),
    "over the limit of 50 MB when unpacked": unpacks_large,
    "is a workbook that cannot be read": SAME["xlsx"][:2000],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_a_guess_is_refused(tmp_path, message):
    content = REFUSED[message]
    with pytest.raises(DataError) as refusal:
        read(tmp_path, content() if callable(content) else content)
    assert message in str(refusal.value)


def test_keys_name_the_time_and_its_unit(tmp_path):
    text = log("time,n,T1,Q1", lambda k, s, y, u, **_: f"{k},{s / 60},{y},{u}")
    assert_is_the_run(read(tmp_path, text, time_column="n", time_unit="min"))
    assert_is_the_run(read(tmp_path, SAME["millis"], time_unit="min"))  # this file says it itself


def test_a_file_of_our_own_is_in_the_configs_units_whatever_its_columns_are_called(tmp_path):
    (tmp_path / "own.csv").write_text(
        log("time,T (°F),Q1,episode,mode,status", "{s},{y},{u},0,excite,excite")
    )
    assert_is_the_run(read_file(tmp_path / "own.csv", Layout([Channel("T (°F)", "°C")], [Channel("Q1")]), 10))


@pytest.mark.parametrize("column", ["oven_degF", "Oven, °F (serial 12)", "Oven (°F)"])
def test_a_unit_counts_in_a_column_that_is_named_in_full(tmp_path, column):
    (tmp_path / "log").write_text(fahrenheit(f'time,"{column}",Q1'))
    assert_is_the_run(read_file(tmp_path / "log", Layout([Channel(column, "°C")], [Channel("Q1")]), 10))


def test_cells_in_several_units_need_a_unit_to_convert_to(tmp_path):
    text = log("time,T1,Q1", lambda s, y, u, **_: f"{s},{y / 40} V,{u}" if y > 40 else f"{s},{25 * y} mV,{u}")
    assert_is_the_run(read(tmp_path, text, unit="V"), Y / 40)
    with pytest.raises(DataError, match="mixes units"):
        read(tmp_path, text, unit="")


def test_a_long_file_keeps_apart_the_two_hours_that_have_the_same_stamps(tmp_path):
    text = log(
        "time,tag,value", lambda k, s, y, u, **_: f"{s - 95 * (k >= 60)},T1,{y}\n{s - 95 * (k >= 60)},Q1,{u}"
    )
    assert [e.y.ravel().tolist() for e in read(tmp_path, text).episodes] == [Y[:60].tolist(), Y[60:].tolist()]


@pytest.mark.parametrize(
    ("written", "wanted", "value", "converted"),
    [
        ("°F", "°C", 212, 100),
        ("deg C", "K", 0, 273.15),
        ("mbar", "kPa", 1000, 100),
        ("psi", "bar", 14.5038, 1),
        ("L/min", "mL/s", 6, 100),
        ("mW", "W", 1000, 1),
        ("MW", "kW", 1, 1000),
        ("0-10 V", "V", 3, 3),
        ("%", "% open", 3, 3),
        ("RPM", "1/min", 3, 3),
    ],
)
def test_units_convert(written, wanted, value, converted):
    factor, offset = conversion(written, wanted)
    assert value * factor + offset == pytest.approx(converted, rel=1e-5)


@pytest.mark.parametrize(
    ("written", "wanted"), [("psig", "bar"), ("V", "%"), ("g/s", "mL/s"), ("mV", "NTU"), ("%", "V")]
)
def test_other_units_do_not(written, wanted):
    with pytest.raises(DataError):
        conversion(written, wanted)


def test_only_a_workbook_loads_its_library():
    code = "import sys, nzpc_daemon.assemble; sys.exit('openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


TIMES = {
    "time": lambda at, s: f"{s:.1f}",
    "Elapsed (ms)": lambda at, s: f"{1000 * s:.0f}",
    "stamp": lambda at, s: f"{1000 * (EPOCH + s):.0f}",
    "Zeit": lambda at, s: f"{at:%H:%M:%S}",
    "": lambda at, s: at.isoformat(),
    "Date/Time": lambda at, s: f"{at:%m/%d/%Y %I:%M:%S %p}",
    "logged": lambda at, s: f"{at:%d-%b-%Y %H:%M:%S} UTC",
}
UNITS = {"°C": (1, 0), "°F": (1.8, 32), "K": (1, 273.15)}


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    start=st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)),
    interval=st.sampled_from([1, 5, 60]),
    time=st.sampled_from(list(TIMES)),
    unit=st.sampled_from(list(UNITS)),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "xlsx"]),
    traits=st.sets(
        st.sampled_from(["long", "on change", "units in cells", "title", "newest first", "crlf", "quoted"])
    ),
    order=st.permutations(range(3)),
)
def test_a_random_log_in_a_random_dialect_reads_back(
    tmp_path_factory, seed, start, interval, time, unit, marks, encoding, traits, order
):
    y, u = run(60, seed)
    (factor, offset), (delimiter, point), in_cells = UNITS[unit], marks, "units in cells" in traits
    name = "T1" if in_cells else f"T1 ({unit})"
    header, rows = [time, "tag", "value"] if "long" in traits else [time, name, "Q1"], []
    for k in range(len(y)):
        when = TIMES[time](start.replace(microsecond=0) + timedelta(seconds=k * interval), k * interval)
        reading = f"{y[k] * factor + offset:.4f}".replace(".", point) + f" {unit}" * in_cells
        setting = "" if "on change" in traits and k and u[k] == u[k - 1] else str(u[k]).replace(".", point)
        rows += (
            [[when, name, reading], [when, "Q1", setting]] if "long" in traits else [[when, reading, setting]]
        )
    rows = [[row[i] for i in order] for row in (header, *rows[:: -1 if "newest first" in traits else 1])]
    rows = [["Heater test"], []] * ("title" in traits) + rows
    if encoding == "xlsx":
        content = book(rows)
    else:
        lines = (delimiter.join(f'"{c}"' if "quoted" in traits else c for c in row) for row in rows)
        content = "".join(line + ("\r\n" if "crlf" in traits else "\n") for line in lines).encode(encoding)
    assert_is_the_run(read(tmp_path_factory.getbasetemp(), content, interval), y, u)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.sampled_from([text for text in SAME.values() if isinstance(text, str)]),
    st.lists(st.tuples(st.integers(0, 900), st.integers(0, 90), st.text("\n\t,;\"'.:-e 019#°T", max_size=4))),
    st.integers(0, 3000),
)
def test_a_damaged_export_gives_finite_episodes_or_a_message(tmp_path_factory, text, edits, length):
    for place, removed, inserted in edits[:3]:
        text = text[:place] + inserted + text[place + removed :]
    try:
        episodes = read(tmp_path_factory.getbasetemp(), text[:length]).episodes
    except DataError:
        return
    assert all(len(e) and np.isfinite(e.y).all() and np.isfinite(e.u).all() for e in episodes)
