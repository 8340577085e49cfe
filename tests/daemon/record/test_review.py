"""`nzpc export` and `nzpc report`."""

import base64
import csv
import io
import json
import re
from contextlib import suppress
from datetime import datetime

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from nzpc_daemon.data import read_recording
from nzpc_daemon.errors import UsageError
from nzpc_daemon.record.export import write_csv
from nzpc_daemon.record.recorder import Recorder
from nzpc_daemon.record.report.page import render
from nzpc_daemon.record.report.plots import ALARM, COLOURS
from nzpc_daemon.record.selection import select
from nzpc_drivers import DeviceError
from tests.daemon.record.support import Recorded, replayed, sql
from tests.support import ROOT


def exported(path, **choice):
    with select(str(path), **choice) as selection:
        write_csv(selection.reader, selection.of_one_rig(), text := io.StringIO())
    return text.getvalue()


def reported(path, **choice):
    with select(str(path), **choice) as selection:
        return render(selection, selection.of_one_rig())


def table(page, name):
    found = re.search(rf'<table id="{name}">(.*?)</table>', page, re.DOTALL)
    return [re.findall("<td>(.*?)</td>", row) for row in found[1].split("</tr>")[1:-1]] if found else []


def to_15_digits(values):
    return pytest.approx(np.array(values), rel=6e-15, abs=0)


def alarm_pixels(page):
    """In the first picture, left of its legend."""
    png = base64.b64decode(re.search(r'base64,([^"]+)"', page)[1])
    return (np.abs(imread(io.BytesIO(png))[:, :1250, :3] - to_rgb(ALARM)).max(axis=2) < 0.02).sum()


def test_an_export_is_what_out_wrote_and_recording_changes_no_simulation(nzpc, tmp_path):
    nzpc("simulate", "cstr", "--out", "plain.csv").finish()
    nzpc("simulate", "cstr", "--out", "recorded.csv", "--record", "run.sqlite").finish()
    nzpc("export", "run.sqlite", "--out", "exported.csv").finish()
    plain, recorded, export = ((tmp_path / f"{n}.csv").read_text() for n in ("plain", "recorded", "exported"))
    assert plain == recorded == re.sub("(,[^,]*){3}\n", "\n", export)
    assert export.partition("\n")[0].endswith("status,stamp (UTC),y1 setpoint,y2 setpoint")
    assert "would overwrite" in nzpc("export", "run.sqlite", "--out", "run.sqlite").finish(2).stderr
    assert re.search(r"1 .* 0 +149 +0 +adaptive", nzpc("export", "run.sqlite", "--list").finish().stdout)
    nzpc("report", "run.sqlite").finish()
    assert "Containment" in (tmp_path / "cstr-report.html").read_text()


def test_an_export_is_offline_data_split_at_faults_and_runs(tmp_path):
    first, second = Recorded(tmp_path), Recorded(tmp_path)
    first.fail("read", {30}, DeviceError("no reply"))
    first.run(60)
    second.run(40)
    (tmp_path / "out.csv").write_text(exported(first.path))
    episodes = read_recording(tmp_path / "out.csv", ["y1", "y2"], ["u1", "u2"], 0.015).episodes
    assert len(episodes) == 3
    before_the_fault = [tick.y for tick in first.ticks if tick.episode == first.ticks[29].episode]
    assert len(before_the_fault) >= 28 and episodes[0].y == to_15_digits(before_the_fault)
    last = [tick.u for tick in second.ticks if tick.episode == second.ticks[-1].episode]
    assert len(last) >= 38 and episodes[2].u == to_15_digits(last[:-1])
    assert (
        np.diff([float(row["time"]) for row in csv.DictReader(io.StringIO(exported(first.path)))]) > 0
    ).all()


def test_no_cell_starts_a_formula_and_the_columns_still_read_back(tmp_path):
    names = {"y1": "=1+1", "y2": "@SUM(A1)", "u1": "-x", "u2": "+x"}
    bench = Recorded(tmp_path, example="cstr-paper")
    bench.run(30)
    sql(
        bench.path,
        "UPDATE runs SET setup = replace(setup, ?, ?)",
        json.dumps([*names]),
        json.dumps([*names.values()]),
    )
    (tmp_path / "out.csv").write_text(text := exported(bench.path))
    header, *rows = csv.reader(io.StringIO(text))
    assert header[1:5] == [f"'{name}" for name in names.values()]
    signed = [cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))]
    assert signed and all(float(cell) < 0 for cell in signed)
    (episode,) = read_recording(tmp_path / "out.csv", ["=1+1", "@SUM(A1)"], ["-x", "+x"], 0.015).episodes
    assert episode.y == to_15_digits([tick.y for tick in bench.ticks])


def test_runs_and_times_can_be_chosen(tmp_path, capsys):
    Recorded(tmp_path).run(7)
    bench = Recorded(tmp_path, example="tclab-sim")
    bench.run(30)
    since, until = (datetime.fromtimestamp(bench.ticks[k].slot.stamp - 1).isoformat() for k in (10, 20))
    rows = list(csv.DictReader(io.StringIO(exported(bench.path, since=since, until=until))))
    assert [float(row["T1"]) for row in rows] == to_15_digits([tick.y[0] for tick in bench.ticks[10:20]])
    assert exported(bench.path, runs=["1"]).count("\n") == 8
    assert exported(bench.path, since="1h") == exported(bench.path, runs=["last"])
    assert "left out run 1" in capsys.readouterr().err
    for choice, message in (
        ({"runs": ["3"]}, "runs 1 to 2"),
        ({"since": "yesterday"}, "--since"),
        ({"until": "2001-01-01"}, "nothing in that time"),
    ):
        with pytest.raises(UsageError, match=message):
            exported(bench.path, **choice)


@pytest.mark.parametrize("spike", [False, True])
def test_one_tick_in_many_shows_in_the_plot_and_the_table_and_so_does_a_gap(tmp_path, spike):
    bench = Recorded(tmp_path)
    bench.run(100)
    calm = bench.ticks[-1]
    recorder = Recorder(path := tmp_path / "long.sqlite", bench.config, None)
    for number in (*range(20_000), *range(20_500, 30_000)):
        y = (0.2501, 0.0) if spike and number == 12_345 else calm.y
        recorder.put(calm._replace(number=number, y=y))
    recorder.close()
    page = reported(path)
    assert [row[2:7] for row in table(page, "violations")] == [
        ["12,345", "1", "y1", "0.2501", "0.25"]
    ] * spike
    assert (alarm_pixels(page) > 20) == spike
    assert [row[1:3] for row in table(page, "gaps")] == [["20,000", "500"]]


def test_a_report_is_self_contained_and_shows_markup_as_text(tmp_path):
    markup = "<script>alert(1)</script> $\\frac$"
    bench = Recorded(tmp_path, ('"mol/L"', f"'{markup}'"))
    bench.fail("read", {5}, DeviceError(markup))
    bench.command(10, mode="tripped")
    bench.run(20)
    page = reported(bench.path)
    assert "<script" not in page and " href" not in page
    assert set(re.findall(r'src="(.{10})', page)) == {"data:image"}
    assert [row[3] for row in table(page, "events")] == [event.kind for event in bench.events]
    assert any("&lt;script&gt;" in row[4] for row in table(page, "events"))


def test_the_set_points_are_exported_and_the_error_and_its_reason_reported(tmp_path):
    bench = Recorded(tmp_path, example="tclab-sim")
    bench.command(5, setpoint={"T1": 16, "T2": None})
    bench.command(120, mode="standby")
    bench.run(130)
    rows = list(csv.DictReader(io.StringIO(exported(bench.path))))
    assert [(row["T1 setpoint"], row["T2 setpoint"]) for row in rows[4:6]] == [("45.0", "38.0"), ("16.0", "")]
    errors = np.array([tick.y[0] - tick.targets.setpoint[0] for tick in bench.ticks[:120]])
    expected = [np.abs(errors).mean(), np.sqrt(np.mean(errors**2)), np.abs(errors).max(), errors[-1], 120]
    first, second = table(reported(bench.path), "tracking")
    assert [float(cell.split()[0]) for cell in first[1:]] == pytest.approx(expected, rel=5e-3)
    assert second[-1] == "5"
    late = datetime.fromtimestamp(bench.ticks[118].slot.stamp).isoformat()
    ((sensor, _, until, why),) = table(reported(bench.path, since=late), "limited-by")
    assert (sensor, why) == ("T1", "Q1 is at its min of 0 %") and until != "the end"


def test_a_set_point_column_is_not_mistaken_for_an_actuator_of_that_name(tmp_path):
    bench = Recorded(tmp_path, example="cstr-paper")
    bench.run(30)
    sql(bench.path, "UPDATE runs SET setup = replace(setup, ?, ?)", '"u1"', '"y1_setpoint"')
    (tmp_path / "out.csv").write_text(exported(bench.path))
    (episode,) = read_recording(tmp_path / "out.csv", ["y1", "y2"], ["y1_setpoint", "u2"], 0.015).episodes
    assert episode.u == to_15_digits([tick.u for tick in bench.ticks[:-1]])


def test_the_report_has_the_colours_of_the_dashboard():
    light = (ROOT / "daemon/nzpc_daemon/monitor/static/style.css").read_text().partition("@media")[0]
    assert COLOURS.items() <= dict(re.findall(r"--(\w+): (#\w+)", light)).items()


@pytest.mark.parametrize("ticks", [0, 1])
def test_the_shortest_runs_have_a_report(tmp_path, ticks):
    bench = Recorded(tmp_path, ('start = "auto"', 'start = "standby"'))
    bench.run(ticks)
    assert table(reported(bench.path), "runs")[0][4] == str(ticks)


def test_damage_anywhere_gives_a_result_or_a_message(tmp_path):
    bench, noise, readable = Recorded(tmp_path, example="cstr-paper"), np.random.default_rng(0), 0
    bench.run(10)
    whole = bench.path.read_bytes()
    for place in range(0, len(whole), 900):
        bench.path.write_bytes(whole[:place] + noise.bytes(40) + whole[place + 40 :])
        with suppress(UsageError):
            assert exported(bench.path).count("\n") in (1, 2, 10, 11)
            assert replayed(bench.path).differences == 0
            readable += 1
    assert 0 < readable < len(whole) / 900
