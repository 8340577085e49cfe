"""The emulated TCLab, and its config, on each transport and in each layout of devices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from benchmarks.faults.drivers import DRIVERS
from nzpc_daemon.config.examples import examples
from nzpc_sim.emulator import Emulator

TRANSPORTS = "modbus-tcp", "modbus-rtu", "tclab"  # those on which the other benchmarks and tests run
PERIOD = 0.05  # for 10 s of the plant's time
PLANT_PERIOD = 10.0


class Place(NamedTuple):
    table: str = "board"  # under [devices]
    device: int = 0  # the emulator's, each with a link of its own
    unit: int = 1


CHANNELS = "T1", "T2", "Q1", "Q2"
TOGETHER = dict.fromkeys(CHANNELS, Place())


@dataclass(frozen=True)
class Layout:
    transport: str
    places: Mapping[str, Place] = field(default_factory=lambda: TOGETHER)
    wire: Mapping[str, object] = field(default_factory=dict)  # further options of the emulator
    relays: bool = False  # the heaters are on or off

    @property
    def options(self) -> dict[str, object]:
        """For the emulator."""
        devices, units = (max(getattr(p, key) for p in self.places.values()) for key in ("device", "unit"))
        return {"devices": devices + 1, "units": units, **self.wire}

    @property
    def confirms(self) -> bool:
        """Whether the heaters answer a write."""
        return not self.wire.get("mute")


def _placed(*places: tuple[str, int, int]) -> dict[str, Place]:
    return {name: Place(*place) for name, place in zip(CHANNELS, places, strict=True)}


_TWO_BOARDS = _placed(("a", 0, 1), ("b", 1, 1), ("a", 0, 1), ("b", 1, 1))
_HEATERS_APART = _placed(("a", 0, 1), ("a", 0, 1), ("b", 1, 1), ("b", 1, 1))
_FOUR_UNITS = _placed(("a", 0, 1), ("b", 0, 2), ("b", 0, 3), ("b", 0, 4))
_BOX = {"socket": True}
_ONE_CLIENT = _BOX | {"one_client": 0.03}
LAYOUTS = {transport: Layout(transport) for transport in DRIVERS} | {
    "gateway": Layout("modbus-tcp", _placed(("a", 0, 1), ("b", 1, 1), ("a", 0, 2), ("a", 0, 3))),
    "bus": Layout("modbus-rtu", _placed(("a", 0, 1), ("b", 0, 2), ("c", 0, 3), ("d", 0, 4))),
    "boards": Layout("tclab", _TWO_BOARDS),
    "rtu-box": Layout("modbus-rtu", _FOUR_UNITS, _BOX),
    "sockets": Layout("tclab", _TWO_BOARDS, _BOX),
    "ser2net": Layout("tclab", TOGETHER, _ONE_CLIENT),
    "rtu-ser2net": Layout("modbus-rtu", _FOUR_UNITS, _ONE_CLIENT),
    "mute": Layout("tclab", _HEATERS_APART, _ONE_CLIENT | {"mute": True}),
    "echo": Layout("modbus-rtu", _FOUR_UNITS, {"echo": True}),
    # The reply to a coil's write equals the request, so an echo can pass for it.
    "relays": Layout("modbus-rtu", _HEATERS_APART, relays=True),
    "relays-box": Layout("modbus-rtu", _HEATERS_APART, _ONE_CLIENT, relays=True),
}


def emulator(transport: str, period: float = PERIOD, **options: object) -> Emulator:
    return Emulator("tclab", transport=transport, speed=PLANT_PERIOD / period, **options)


def write_config(
    folder: Path,
    plant: Emulator,
    period: float = PERIOD,
    *,
    places: Mapping[str, Place] = TOGETHER,
    relays: bool = False,
    commissioned: bool = True,
    top: str = "",
    device: str = "",
    sensor: str = "",
    actuator: str = "",
) -> Path:
    """The last four keywords are further lines for the top level, and for each table of that kind."""
    driver = DRIVERS[plant.options.transport](plant)
    text = f"period = {period}\n" * commissioned + f'start = "auto"\nstate_dir = "state"\n{top}\n'
    for table, index in {place.table: place.device for place in places.values()}.items():
        asked = any(name.startswith("T") and place.table == table for name, place in places.items())
        text += f"[devices.{table}]\n{device}\n{driver.device(index, asked)}\n"
    for n, setpoint in ((1, 45), (2, 38)):
        read, write = places[f"T{n}"], places[f"Q{n}"]
        text += f'[sensors.T{n}]\ndevice = "{read.table}"\n{driver.sensor(n, read.unit)}\n'
        text += f"invalid = [-32768]\nmin = 15\nmax = 60\nsetpoint = {setpoint}\n{sensor}\n"
        keys = driver.relay(n, write.unit) if relays else driver.actuator(n, write.unit)
        text += f'[actuators.Q{n}]\ndevice = "{write.table}"\n{keys}\nmin = 0\nmax = 100\n{actuator}\n'
    path = folder / "rig.toml"
    path.write_text(text + '[controller]\nhorizon = 12\ndata = ["data.csv"]\n' * commissioned)
    return path


def write_data(folder: Path, period: float = PERIOD) -> None:
    """The simulated example's data, on the emulator's faster clock."""
    header, *rows = examples()["tclab-sim"].with_suffix(".csv").read_text().splitlines()
    rows = [f"{k * period:.6f},{row.partition(',')[2]}" for k, row in enumerate(rows)]
    (folder / "data.csv").write_text("\n".join([header, *rows, ""]))
