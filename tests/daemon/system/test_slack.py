import threading
import time

import pytest

from nzpc_daemon.system import realtime
from nzpc_daemon.system.realtime import Slack


def test_long_work_stands_still_during_a_tick_and_is_given_up_at_the_end(monkeypatch):
    monkeypatch.setattr(realtime, "_LONGEST_WAIT", 60)
    slack, steps, working = Slack(), [], threading.Event()

    def work():
        while True:
            working.set()
            steps.append(time.sleep(0.001))

    slack.begin(time.monotonic())  # a tick is due, and does not end
    future = slack.submit(work)
    assert not working.wait(0.2) and not steps
    slack.begin()
    assert working.wait(30)
    slack.end()
    with pytest.raises(SystemExit):
        future.result(30)
