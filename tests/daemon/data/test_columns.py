"""Columns that no name finds, and files that hold more than one rig."""

from dataclasses import replace

import numpy as np
import pytest

from nzpc import DataError
from nzpc_daemon.data import Channel, Layout, read_file
from tests.daemon.data.logs import U, Y, assert_is_the_run, book, log, plain, read, run

BY_POSITION = Layout([Channel("T1", "°C", position=2)], [Channel("Q1", "%", position=3)], time_column=1)
COMMAS = str.maketrans(".", ",")


def by_position(folder, content, layout=BY_POSITION):
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_file(folder / "log", layout, 10.0)


POSITIONED = {
    **{
        f"no header, {gap!r}": log("", gap.join(["{s}", "{y}", "{u}"]))
        for gap in (",", ", ", "\t", "|", "   ")
    },
    **{
        f"decimal commas, {gap!r}": log("", gap.join(["{s}", "{y}", "{u}"])).translate(COMMAS)
        for gap in ";\t "
    },
    "stamps": log("", "{at},{y},{u}"),
    "a title alone": log("Run 4, by day\nperiod,10\n", "{s},{y},{u},auto"),
    "a comment": log("# 1,2,3", "{s},{y},{u}"),
    "one name twice": log("time,T,Duty,T", "{s},{y},{u},21.5"),
    "no names where they count": log("time,,", "{s},{y},{u}"),
    "the names of other channels": log("time,Q1,T1", "{s},{y},{u}"),
    "a unit in the header": log("Run 4,,\nt (ms),T (°F),P", "{k}0000,{y},{u}", Y * 1.8 + 32),
    "a row of units": log("time,T,P\ns,°F,%", "{s},{y},{u},", Y * 1.8 + 32),
    "a workbook": book([["Notes"]], [[10 * k, y, u] for k, (y, u) in enumerate(zip(Y, U, strict=True))]),
    "a file of our own": log("time,Q1,x,T1,episode,mode,status", "{s},{u},0,{y},0,excite,excite"),
}


@pytest.mark.parametrize("export", POSITIONED)
def test_columns_are_taken_by_position(tmp_path, export):
    assert_is_the_run(by_position(tmp_path, POSITIONED[export]))


def test_names_and_positions_mix(tmp_path):
    layout = replace(BY_POSITION, actuators=[Channel("Q1")], time_column=None)
    assert_is_the_run(by_position(tmp_path, log("Run 4\ntime,T,T,Q1", "{s},{y},0,{u}"), layout))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_column": 2}, "no column 2 beside the channels"),
        ({"actuators": [Channel("Q1", position=2)]}, "and another channel"),
        ({"actuators": [Channel("Q1", position=9)]}, 'has 3 columns, but "Q1" is to be column 9'),
        ({"actuators": [Channel("Q1")]}, "give every channel's `column` as a position"),
    ],
)
def test_a_wrong_position_is_named(tmp_path, keys, message):
    with pytest.raises(DataError, match=message):
        by_position(tmp_path, log("", "{s},{y},{u}"), replace(BY_POSITION, **keys))


def test_the_data_table_does_not_apply_to_a_file_of_our_own(tmp_path):
    text = log("time,T1,Q1,episode,mode,status", "{s},{y},{u},0,excite,excite")
    assert_is_the_run(read(tmp_path, text, time_column="Zeit", time_unit="ms", actuators_late=True))


@pytest.mark.parametrize(
    "text",
    [
        log("time,T1", "{s},{y}"),
        log("time,T1,Q1", "{s},{y},"),
        log("time,tag,value", "{s},T1,{y}"),
        log("", "{at:%H:%M:%S}.120 -> T1:{y}"),
    ],
)
def test_a_channel_that_was_never_logged_names_the_command_that_records_it(tmp_path, text):
    with pytest.raises(DataError, match=r'"Q1".*`nzpc commission`, which records new data'):
        read(tmp_path, text)


FROM_R = {
    "write.table": ('"time" "T1" "Q1"', '"{n}" {s} {y} {u}'),
    "a subset of rows": ('"time" "T1" "Q1"', '"1{n:03}" {s} {y} {u}'),
    "words": ('"time" "T1" "Q1"', '"run{n}" {s} {y} {u}'),
    "without quotes": ("time\tT1\tQ1", "{n}\t{s}\t{y}\t{u}"),
    "commas": ('"T1","Q1","time"', '"{n}",{y},{u},"{at}"'),
    "bare stamps": ('"time" "T1" "Q1"', '"{n}" {at} {y} {u}'),
    "bare stamps and no row names": ("time T1 Q1", "{at} {y} {u}"),
}


@pytest.mark.parametrize("export", FROM_R)
def test_row_names_have_no_name_in_the_header(tmp_path, export):
    header, row = FROM_R[export]
    assert_is_the_run(read(tmp_path, log(header, lambda k, **cells: row.format(n=k + 1, **cells))))


@pytest.mark.parametrize("row", ["{n},{y},{u},7", '"{n}","{y}","{u}","7"', "{n},40,5,{u}"])
def test_a_cell_too_many_is_not_always_a_row_name(tmp_path, row):
    with pytest.raises(DataError, match="more cells than the header"):
        read(tmp_path, log("time,T1,Q1", lambda k, **cells: row.format(n=k + 1, **cells)), period=1)


def rigs(header, row, labels, stagger, lost=0.0):
    rng, runs = np.random.default_rng(0), [run(seed=seed) for seed in range(len(labels))]
    rows = (
        row.format(rig=label, s=10 * k + stagger * n, y=y[k], u=u[k])
        for k in range(len(Y))
        for n, (label, (y, u)) in enumerate(zip(labels, runs, strict=True))
        if rng.random() >= lost
    )
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(("labels", "stagger", "lost"), [("AB", 5, 0), ("12", 0, 0), ("ABC", 1.3, 0.05)])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lab,unit no,time,T1,Q1", "west,{rig},{s},{y},{u}"),
        ("time,unit no,tag,value", "{s},{rig},T1,{y}\n{s},{rig},Q1,{u}"),
    ],
)
def test_the_column_that_tells_rigs_apart_is_named(tmp_path, header, row, labels, stagger, lost):
    with pytest.raises(DataError, match='its column "unit no" tells apart'):
        read(tmp_path, rigs(header, row, labels, stagger, lost))


@pytest.mark.parametrize(
    "label", [lambda k, **_: k % 2, lambda k, **_: k // 8 % 2, lambda y, **_: y > 40, lambda u, **_: u > 50]
)
def test_other_labels_are_not_taken_for_rigs(tmp_path, label):
    assert_is_the_run(
        read(tmp_path, log("time,x,T1,Q1", lambda **c: f"{c['s']},{label(**c)},{c['y']},{c['u']}"))
    )


def computed(formula, *sources):
    sensors = [Channel("T", formula=formula, sources=sources), *(s for s in sources if not s.optional)]
    return Layout(sensors, [Channel("Q1")])


@pytest.mark.parametrize("header", ["time,a,b,Q1,x", "time,a,b,Q1,T"])
def test_a_formula_is_computed_whatever_its_own_column_holds(tmp_path, header):
    layout = computed(lambda v: v["a"] - v["b"], Channel("a"), Channel("b"))
    (episode,) = by_position(tmp_path, log(header, "{s},{y},15,{u},0"), layout).episodes
    np.testing.assert_allclose(episode.y, np.c_[Y - 15, Y, 0 * Y + 15])


SPARES = computed(
    lambda v: np.where(np.isnan(v["a"]), v["b"], v["a"]),
    Channel("a", optional=True),
    Channel("b", optional=True),
)


@pytest.mark.parametrize(
    "text",
    [
        log("time,T,a,Q1", "{s},{y},0,{u}"),
        log("time,b,Q1", "{s},{y},{u}"),
        log("time,a,b,Q1", lambda k, s, y, u, **_: f"{s},{y if k < 50 else ''},{y},{u}"),
        log("time,tag,value", "{s},b,{y}\n{s},Q1,{u}"),
    ],
    ids=["its own column", "one source", "a source that dies", "a row for each value"],
)
def test_a_formula_of_spares_takes_what_the_file_has(tmp_path, text):
    assert_is_the_run(by_position(tmp_path, text, SPARES))


def test_a_formula_needs_a_column_of_some_kind(tmp_path):
    with pytest.raises(DataError, match='has no column "T"'):
        by_position(tmp_path, plain(), SPARES)
