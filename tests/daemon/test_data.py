import pytest

from nzpc import DataError
from nzpc_daemon.data import read_episodes


def read(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return read_episodes(tmp_path / "data.csv", ["y"], ["u"], period=1.0)


def test_no_pair_of_samples_spans_a_break(tmp_path):
    rows = [
        *("0,1,10,a", "1,2,20,a"),
        *("2,3,30,b", "3,4,40,b"),  # another episode
        *("5,5,50,b", "6,6,,b"),  # after a gap in time
        *("7,7,70,b", "8,8,80,b"),  # after an unknown input
        "9,,90,b",
        *("10,9,100,b", "11,10,110,b"),  # after a missing reading
    ]
    episodes = read(tmp_path, "\n".join(["Time, Y ,u,episode", *rows]))
    assert [e.y.ravel().tolist() for e in episodes] == [[1, 2], [3, 4], [5, 6], [7, 8], [9, 10]]
    assert [e.u.item() for e in episodes] == [10, 30, 50, 70, 100]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'no column "time"'),
        ("time,y,u\n", "no two rows"),
        ("time,y,y,u\n", 'more than one column "y"'),
        ("time,y,u\n0,1,2\n1,hot,2\n", "line 3, column \"y\": 'hot' is not a number"),
        ("time,y,u\n0,1,5,2\n", "line 2 has more cells"),
        ("time,y,u\n0,1,2\n2,1,2\n", "a row every 2 s, but period is 1 s"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, text)
