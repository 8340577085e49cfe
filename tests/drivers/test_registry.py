import pytest

from nzpc_drivers import registry
from tests.drivers.support import build, opened, synchronous

DRIVER = """
from nzpc_drivers import Device, Options

class DialOptions(Options):
    reading: float

class Dial(Device):
    device_options = DialOptions
    connected = True

    async def open(self): pass
    async def close(self): pass
    async def write(self, values): return dict(values)
    async def read(self): return {s.name: self.spec.options.reading for s in self.spec.sensors}
"""


@pytest.fixture
def third_party(tmp_path, monkeypatch):
    (tmp_path / "acme_dial.py").write_text(DRIVER)
    (info := tmp_path / "acme_dial-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-dial\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[nzpc.drivers]\ndial = acme_dial:Dial\nbroken = acme_gone:Dial\n"
        "odd = acme_dial:DialOptions\nsim = acme_dial:Dial\n"
    )
    monkeypatch.syspath_prepend(tmp_path)


def test_built_in_drivers_are_entry_points():
    assert {"modbus-rtu", "modbus-tcp", "serial", "sim"} <= set(registry.names())


@synchronous
async def test_a_third_party_driver_is_found_and_works(third_party):
    assert "dial" in registry.names()
    async with opened(build("dial", {"reading": 4.5}, {"level": {}})) as device:
        assert await device.read() == {"level": 4.5}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("modbus_tcp", 'Did you mean "modbus-tcp"'),
        ("broken", "cannot be imported"),
        ("odd", "not a subclass"),
        ("sim", "uninstall one"),
    ],
)
def test_an_unusable_name_is_explained(third_party, name, message):
    with pytest.raises(registry.DriverError, match=message):
        registry.load(name)
