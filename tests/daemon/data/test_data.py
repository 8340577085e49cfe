import io
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nzpc import DataError
from nzpc_daemon.data import read_recording
from nzpc_daemon.data.text import MAX_BYTES, MAX_ROWS

Y = [-1.5, 20.25, 999.5, 1000.125, 1234.0, 7.75]
U = [0.0, 10.5, 20.0, 30.0, 40.0, 50.0]


def read(folder, content, sensor="y", period=1.0, **more):
    (folder / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(folder / "data.csv", [sensor], ["u"], period, **more)


def outputs(recording):
    return [episode.y.ravel().tolist() for episode in recording.episodes]


def table(header="time,y,u", row="{t},{y},{u}", time=str):
    return "\n".join([header, *(row.format(t=time(k), y=Y[k], u=U[k]) for k in range(len(Y)))]) + "\n"


def stamped(form, start=datetime(2024, 3, 1, 23, 59, 57), **layout):
    return table(time=lambda k: format(start + timedelta(seconds=k), form), **layout)


CLEAN = table()
GERMAN = str.maketrans(",.", ";,")
SAME = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": table("time,y (°C),u").encode("cp850"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "zeros after a power cut": CLEAN + "\0" * 500,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "    "),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "decimal commas": CLEAN.translate(GERMAN),
    "quoted decimal commas": table(row='{t};"{y}";"{u}"').translate(str.maketrans(".;", ",,")),
    "thousands": table(row='{t},"{y:,}",{u}'),
    "german thousands": table("time;y;u", "{t};{y:,};{u}").translate(str.maketrans(",.", ".,")),
    "header spelling": table(" Time (sec), Y [degC] ,U / %"),
    "wrapped header": table('time,"y\n(K)",u'),
    "numpy header": "# " + CLEAN,
    "titles": 'Log of y u over time\nRig: 3" pipe\n\nperiod,1\n' + CLEAN,
    "comments and blanks": CLEAN.replace("\n2,", '\n# a "remark, with, commas\n\n,,\n2,'),
    "footer": CLEAN + "Mean,1,2\n6 rows\n",
    "other columns": table("mode,time,y,u,note,", 'auto,{t},{y},{u},"a, b\nc",'),
    "guarded cells": table(row="{t},'{y},'{u}"),
    "units row": table("time,y,u\nms,K,1/min", time=lambda k: 1000 * k),
    "milliseconds": table("time_ms,y,u", time=lambda k: 1000 * k),
    "minutes": table("Time (min),y,u", time=lambda k: f"{k / 60:.4f}"),
    "jitter": table(time=lambda k: k + 0.2 * (k in (1, 4))),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.%fZ"),
    "day first": stamped("%d/%m/%Y %H:%M:%S"),
    "month first": stamped("%m/%d/%y %I:%M:%S %p"),
    "month name": stamped("%d-%b-%Y %H:%M:%S"),
    "time of day": stamped("%H:%M:%S"),
    "date column": stamped("%d.%m.%Y,%H:%M:%S", header="Date,Time,y,u"),
    "clocks go forward": table(
        time=lambda k: f"2024-03-31 01:59:5{7 + k}+01:00" if k < 3 else f"2024-03-31 03:00:0{k - 3}+02:00"
    ),
    "unix time": table("timestamp,y,u", time=lambda k: datetime(2024, 3, 1, tzinfo=UTC).timestamp() + k),
    "copied row": CLEAN.replace("2,999.5,20.0\n", "2,999.5,20.0\n" * 2),
    "newest first": "\n".join(["time,y,u", *CLEAN.splitlines()[:0:-1], ""]),
    "unfinished row": CLEAN + "6,12",
    "unfinished cell": table("time,u,y", "{t},{u},{y}") + "6,60,1",
}


@pytest.mark.parametrize("variant", SAME)
def test_an_ordinary_variant_reads_as_the_clean_file(tmp_path, variant):
    (episode,) = read(tmp_path, SAME[variant]).episodes
    assert episode.y.ravel().tolist() == Y
    assert episode.u.ravel().tolist() == U[:-1]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Température", "cp1252"), ("Уровень", "cp1251"), ("温度", "cp932")]
)
def test_the_column_name_settles_the_code_page(tmp_path, name, encoding):
    assert outputs(read(tmp_path, table(f"time,{name},u").encode(encoding), name)) == [Y]


def test_a_full_name_tells_two_units_apart(tmp_path):
    text = table("time,y (F),y (C),u", "{t},0,{y},{u}")
    assert outputs(read(tmp_path, text, "Y (c)")) == [Y]
    with pytest.raises(DataError, match=r'more than one column "y": "y \(F\)" \(column 2\) and "y \(C\)"'):
        read(tmp_path, text)


def test_no_pair_of_samples_spans_a_break(tmp_path):
    rows = [
        *("0,1,10,a", "1,2,20,a"),
        *("2,3,30,b", "3,4,40,b"),  # another episode
        *("5,5,50,b", "6,6,,b"),  # after a gap in time
        *("7,7,70,b", "8,8,80,b"),  # after an unknown input
        "9,#N/A,90,b",
        *("10,9,100,b", "11,10,110,b"),  # after a missing reading
        *("0,11,120,b", "1,12,130,b"),  # after the logger restarted
        "2,9.9e37,140,b",
    ]
    recording = read(tmp_path, "\n".join(["Time, Y ,u,episode", *rows]))
    assert outputs(recording) == [[1, 2], [3, 4], [5, 6], [7, 8], [9, 10], [11, 12]]
    assert [e.u.item() for e in recording.episodes] == [10, 30, 50, 70, 100, 120]
    assert recording.notes[1] == "split at a gap or jump in time, before 2 lines (the first is 6)"


def test_disturbances_are_read_with_the_sensors(tmp_path):
    recording = read(tmp_path, "time,u,d,y\n0,1,2,3\n1,4,5,6\n2,7,8,9\n3,1,,1\n", disturbances=["d"])
    assert outputs(recording) == [[3, 6, 9]]
    assert recording.episodes[0].d.tolist() == [[2], [5]]


@pytest.mark.parametrize(("period", "y", "u"), [(2, [0, 20, 40], [0.5, 2.5]), (2.5, [0, 25, 50], [0.8, 3.2])])
def test_faster_data_is_resampled_and_says_so(tmp_path, period, y, u):
    recording = read(tmp_path, "time,y,u\n" + "".join(f"{k},{10 * k},{k}\n" for k in range(6)), period=period)
    assert outputs(recording) == [y]
    np.testing.assert_allclose(recording.episodes[0].u.ravel(), u)
    assert f"resampled from a row every 1 s to the period of {period} s" in recording.notes[0]


def archive():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        file.writestr("content.xml", "<document/>")
    return content.getvalue()


REFUSED = {
    "is empty": "",
    "no rows of numbers": "time,y,u\n",
    "has no header": "0,1,2\n1,1,2\n",
    "no column \"y\"; its header holds 'time', 'level', 'u'": table("time,level,u"),
    'no column "time"': table("index,y,u"),
    'more than one column "y"': "time,y,y,u\n",
    'column "y" holds no numbers': table(row="{t},,{u}"),
    "line 3, column \"y\": 'hot' is not a number": "time,y,u\n0,1,2\n1,hot,2\n",
    "line 2 has more cells": "time,y,u\n0,1,5,2\n",
    "'1,234' could be a fraction or thousands": "time;y;u\n0;1,234;2\n1;1,235;2\n",
    "line 2 opens a quote": 'time,y,u,note\n0,1,2,"oops\n' + "1,1,2\n" * 30,
    "a row every 2 s, but period is 1 s": table(time=lambda k: 2 * k),
    "a row every 0.9 s, but period is 1 s": table(time=lambda k: 0.9 * k),
    "no unbroken stretch of one period": table(time=lambda k: k / 60),
    '"ticks" is not a unit of time': table("time (ticks),y,u"),
    "is not a time": table(time=lambda k: f"2024-13-41 10:00:0{k}"),
    "its time repeats": table(time=lambda k: k // 2),
    "its time goes backwards": table(time=lambda k: k ^ 1),
    "is a zip archive": archive(),
    "is a binary file": bytes(range(256)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_unusable_data_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, REFUSED[message])


def test_too_much_data_is_refused_before_it_is_parsed(tmp_path):
    with pytest.raises(DataError, match="limit of 500,000 rows"):
        read(tmp_path, "x\n" * (MAX_ROWS + 1000))
    with (tmp_path / "data.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 50 MB"):
        read_recording(tmp_path / "data.csv", ["y"], ["u"], 1.0)


@settings(max_examples=300, deadline=None)
@given(
    st.sampled_from([text for text in SAME.values() if isinstance(text, str)]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 30), st.text("\n,;\"'.:-e 019#", max_size=4))),
)
def test_a_damaged_file_gives_finite_episodes_or_a_message(tmp_path_factory, text, edits):
    for place, removed, inserted in edits[:3]:
        text = text[:place] + inserted + text[place + removed :]
    try:
        episodes = read(tmp_path_factory.getbasetemp(), text).episodes
    except DataError:
        return
    assert episodes
    assert all(len(e) and np.isfinite(e.y).all() and np.isfinite(e.u).all() for e in episodes)
