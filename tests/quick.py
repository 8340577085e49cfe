"""With `pytest -p tests.quick`, a test is skipped as soon as it starts a process or turns out to be long.

No test needs a mark. The other cases of the same function are skipped with it, without being tried.
"""

import signal
import sys
import threading
import traceback

import pytest

_SECONDS = {signal.ITIMER_PROF: 0.2, signal.ITIMER_REAL: 1.0}  # of computing, and in all
_RETRY = 0.1  # seconds until an alarm comes again, if it came at a bad moment
_STARTS_A_PROCESS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.system"}
_FINALISERS = {"__del__", "gc_callback"}  # Python drops what these raise

_left_out = {}  # the reason, by test function
_running = None


class _NotQuick(pytest.skip.Exception, KeyboardInterrupt):
    """asyncio and Hypothesis let an interrupt through, and a shared fixture remembers a skip."""


def pytest_configure():
    for number in (signal.SIGPROF, signal.SIGALRM):
        signal.signal(number, lambda _, frame: _interrupt("is long", frame))
    sys.addaudithook(_audit)


def pytest_collection_modifyitems(config, items):
    commands = [item for item in items if "fork_server" in item.fixturenames]
    config.hook.pytest_deselected(items=commands)
    items[:] = [item for item in items if "fork_server" not in item.fixturenames]


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_setup(item):
    return (yield from _watched(item))


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_call(item):
    return (yield from _watched(item))


def _watched(item):
    global _running
    function = item.nodeid.partition("[")[0]
    if function not in _left_out:
        _running = function
        for timer, seconds in _SECONDS.items():
            signal.setitimer(timer, seconds, _RETRY)
        try:
            return (yield)
        except BaseException as error:  # what was interrupted may fail in any way
            if isinstance(error, _NotQuick):
                _left_out.setdefault(function, str(error))  # a shared fixture raises it again
            if function not in _left_out:
                raise
        finally:
            _running = None
            for timer in _SECONDS:
                signal.setitimer(timer, 0)
    pytest.skip(f"it {_left_out[function]}")


def _audit(event, _):
    if event in _STARTS_A_PROCESS and threading.current_thread() is threading.main_thread():
        _interrupt("starts a process", sys._getframe())


def _interrupt(reason, frame):
    """Once, so that the test can clean up. Not in an import, which would stay half done, nor a finaliser."""
    codes = [f.f_code for f, _ in traceback.walk_stack(frame)]
    busy = any("importlib._bootstrap" in c.co_filename or c.co_name in _FINALISERS for c in codes)
    if _running and _running not in _left_out and not busy:
        _left_out[_running] = reason
        raise _NotQuick(reason)
