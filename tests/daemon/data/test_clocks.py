"""Clocks that are ambiguous, in parts, late to start, or one to a channel."""

import re
from datetime import timedelta

import numpy as np
import pytest

from nzpc import DataError
from tests.daemon.data.logs import START, U, Y, assert_is_the_run, book, log, read, run


def two_parts(step, start=0, turn=10**6, name="Time"):
    def row(k, y, u, **_):
        return "{:02}:{:02},{},{}".format(*divmod((start + step * k) % turn, 60), y, u)

    return log(f"{name},T1,Q1", row)


@pytest.mark.parametrize(
    ("text", "period", "form"),
    [
        (two_parts(1), 1, "mm:ss"),
        (two_parts(10, start=3000), 10, "mm:ss"),
        (two_parts(2, start=3500, turn=3600), 2, "mm:ss"),
        (log("Date,Time,T1,Q1", lambda k, y, u, **_: f"4.3.2025,{k // 60}:{k % 60:02},{y},{u}"), 1, "mm:ss"),
        (two_parts(1), 60, "hh:mm"),
        (two_parts(5, start=1400, turn=1440), 300, "hh:mm"),
    ],
    ids=lambda value: str(value)[:6],
)
def test_the_period_says_what_two_parts_of_a_clock_are(tmp_path, text, period, form):
    recording = read(tmp_path, text, period)
    assert_is_the_run(recording)
    assert f'took "Time" for {form}' in recording.notes[0]


def test_a_stopwatch_may_be_faster_than_the_period(tmp_path):
    (episode,) = read(tmp_path, two_parts(1), 5).episodes
    np.testing.assert_allclose(episode.y.ravel(), Y[::5])


def test_a_stopwatch_may_gain_hours(tmp_path):
    text = log("Time,T1,Q1", lambda s, y, u, **_: f"{timedelta(seconds=3000 + s)},{y},{u}".removeprefix("0:"))
    assert_is_the_run(read(tmp_path, text))


def test_a_workbook_keeps_the_doubt_of_two_parts(tmp_path):
    rows = [[(START + timedelta(minutes=10 + k)).time(), Y[k], U[k]] for k in range(len(Y))]
    content = book([["Time", "T1", "Q1"], *rows], formats=["h:mm"])
    for period in (1, 60):
        assert_is_the_run(read(tmp_path, content, period))


@pytest.mark.parametrize(
    ("text", "period"), [(two_parts(1, start=845), 10), (two_parts(2), 1)], ids=["a", "b"]
)
def test_the_key_that_a_refusal_names_comes_before_a_longer_period(tmp_path, text, period):
    with pytest.raises(DataError) as refusal:
        read(tmp_path, text, period)
    unit, interval = re.search(
        r'with "(.+)", there is a row every (\d+) s. Otherwise', str(refusal.value)
    ).groups()
    assert_is_the_run(read(tmp_path, text, int(interval), time_unit=unit))


def test_a_stated_form_is_not_doubted(tmp_path):
    for text, keys in ((two_parts(1), {"time_unit": "hh:mm"}), (two_parts(1, name="Time (hh:mm)"), {})):
        with pytest.raises(DataError, match="a row every 60 s, but period is 1 s; set period"):
            read(tmp_path, text, 1, **keys)


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("Year;Month;Day;Hour;Minute;Second", "%Y;%-m;%-d;%-H;%-M;%-S"),
        ("Tag;Monat;Jahr;Stunde;Minute;Sekunde", "%d;%m;%y;%H;%M;%S,0"),
        ("YYYY;MM;DD;hh;mm;ss;ms", "%Y;%m;%d;%H;%M;%S;250"),
        ("Date;Hour;Min;Sec", "%d.%m.%Y;%H;%M;%S"),
        ("h;m;s", "%H;%M;%S"),
        ("RTC_sec;RTC_min;RTC_hour;RTC_day;RTC_month;RTC_year", "%S;%M;%H;%d;%m;%Y"),
        ("a;b;c;d;e;f", "%Y.0;%m.0;%d.0;%H.0;%M.0;%S.125"),
    ],
)
def test_a_stamp_in_parts_is_one_stamp(tmp_path, names, form):
    text = log(f"{names};T1;Q1", "{at:" + form + "};{y};{u}")
    assert_is_the_run(read(tmp_path, text))
    assert_is_the_run(read(tmp_path, text, time_column=2))


def test_a_stamp_in_parts_shows_a_pause_of_whole_days(tmp_path):
    def row(k, at, y, u, **_):
        return f"{at + timedelta(days=k // 70):%Y,%m,%d,%H,%M,%S},{y},{u}"

    assert len(read(tmp_path, log("Year,Month,Day,Hour,Minute,Second,T1,Q1", row)).episodes) == 2


def test_an_elapsed_time_in_three_units_is_no_stamp(tmp_path):
    text = log("Hours,Minutes,Seconds,T1,Q1", lambda s, y, u, **_: f"{s / 3600},{s / 60},{s},{y},{u}")
    assert_is_the_run(read(tmp_path, text))


@pytest.mark.parametrize("late", [8, 120, 400])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,T1,Q1", "{t},{y},{u}"),
        ("Zeit,T1,Q1", "{m:02}:{r:02},{y},{u}"),
        ("time,tag,value", "{t},T1,{y}\n{t},Q1,{u}"),
    ],
)
def test_rows_before_the_clock_starts_are_left_out(tmp_path, header, row, late):
    def write(k, **cells):
        t = 10 * max(k - late, 0)
        return row.format(t=t, m=t // 60, r=t % 60, **cells)

    y, u = run(late + 60)
    recording = read(tmp_path, log(header, write, y, u))
    assert_is_the_run(recording, y[late:], u[late:])
    assert any("where the clock stands still" in note for note in recording.notes)


def test_a_clock_may_be_set_late(tmp_path):
    text = log("time,T1,Q1", lambda k, y, u, **_: f"{(1_741_132_200_000 + 10_000 * k) * (k >= 70)},{y},{u}")
    assert_is_the_run(read(tmp_path, text), Y[70:], U[70:])


def test_columns_that_are_only_named_like_parts_leave_the_time_alone(tmp_path):
    assert_is_the_run(read(tmp_path, log("Zeit,H,m,T1,Q1", "{s},20,5,{y},{u}")))


def own_times(header, stamp, late=5, row="{a},{y},{b},{u}"):
    """The heater's column starts `late` rows into the run, but at the top of the file."""

    def write(k, y, **_):
        b, u = (stamp(10 * (k + late)), U[k + late]) if k + late < len(U) else ("", "")
        return row.format(a=stamp(10 * k), y=y, b=b, u=u)

    return log(header, write)


def at(form):
    return lambda s: format(START + timedelta(seconds=s), form)


OWN_TIMES = {
    "stamps": own_times("T1 Time,T1,Q1 Time,Q1", at("%d.%m.%Y %H:%M:%S")),
    "one name": own_times("Time,T1,Time,Q1", str),
    "numbered": own_times("Time,T1,Time.1,Q1", at("%H:%M:%S")),
    "milliseconds": own_times("t1 time (ms),T1,q1 time (ms),Q1", lambda s: 5000 + 1000 * s),
    "unix time": own_times("ts,T1,ts,Q1", lambda s: 1000 * (1_741_132_200 + s)),
    "dates apart": own_times("Date,Time,T1,Date,Time,Q1", at("%Y-%m-%d,%H:%M:%S")).replace(",,\n", ",,,\n"),
    "times to the right": own_times("T1,when,Q1,then", at(""), row="{y},{a},{u},{b}"),
    "times together": own_times("time_Q1,time_T1,T1,Q1", str, row="{b},{a},{y},{u}"),
}


@pytest.mark.parametrize("export", OWN_TIMES)
def test_each_channel_keeps_its_own_time(tmp_path, export):
    assert_is_the_run(read(tmp_path, OWN_TIMES[export]), Y[5:], U[5:])


def test_an_actuator_with_its_own_time_may_be_logged_on_change(tmp_path):
    moves = [f"{10 * k},{U[k]}" for k in np.flatnonzero(np.diff(U, prepend=0))] + [","] * len(U)
    assert_is_the_run(read(tmp_path, log("time,Q1,time,T1", lambda k, s, y, **_: f"{moves[k]},{s},{y}")))


@pytest.mark.parametrize(("names", "offset"), [("a,T1,b", 0.3), ("UTC,T1,local", 3600), ("time,T1,sent", 30)])
def test_two_stamps_of_one_scan_are_one_time(tmp_path, names, offset):
    text = log(f"{names},Q1", lambda at, y, u, **_: f"{at},{y},{at + timedelta(seconds=offset)},{u}")
    assert_is_the_run(read(tmp_path, text))


def test_a_key_makes_one_time_count_for_all_and_says_so(tmp_path):
    recording = read(tmp_path, OWN_TIMES["stamps"], time_column="T1 Time")
    np.testing.assert_allclose(recording.episodes[0].u[:100, 0], U[5:105])
    assert "each seems to have a time of its own" in recording.notes[0]
