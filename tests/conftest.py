from pathlib import Path

import pytest

import benchmarks  # noqa: F401 - limits BLAS to one thread; more make a loaded machine crawl
from nzpc_daemon.mqtt.embedded_broker import embedded_broker
from tests import fit_cache, support, warm_start  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the slow cases in tests/thorough.txt")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("thorough"):
        slow = set(Path(__file__).with_name("thorough.txt").read_text(encoding="utf-8").splitlines())
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in slow])
        items[:] = [item for item in items if item.nodeid not in slow]
    # The tutorial waits for over a minute, which costs nothing unless it comes last.
    items.sort(key=lambda item: "tutorial" not in item.name)


@pytest.fixture
def free_port():
    return support.free_port()


@pytest.fixture
def broker():
    """The port of a real MQTT broker on loopback."""
    with embedded_broker() as port:
        yield port


@pytest.fixture
def subscribe():
    """`subscribe(port)` gives a `Subscriber`."""
    subscribers = []

    def connect(port):
        subscribers.append(support.Subscriber(port))
        return subscribers[-1]

    yield connect
    for subscriber in subscribers:
        subscriber.close()


@pytest.fixture(scope="session")
def fork_server():
    """Started before any test changes the environment."""
    warm_start.start_server()


@pytest.fixture
def nzpc(fork_server, tmp_path, tmp_path_factory, monkeypatch):
    """`nzpc(*arguments)` starts the command in tmp_path. What still runs at the end of the test is killed."""
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    output, started = tmp_path_factory.mktemp("output"), []

    def start(*arguments, **options):
        started.append(support.Nzpc(arguments, output / str(len(started)), cwd=tmp_path, **options))
        return started[-1]

    yield start
    for command in started:
        command.process.kill()
        command.process.wait()
