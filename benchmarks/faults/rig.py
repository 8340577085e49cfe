"""The emulated TCLab, and its config, on each transport and in each layout of devices."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nzpc_daemon.config.examples import examples
from nzpc_sim.emulator import Emulator

TRANSPORTS = ("modbus-tcp", "modbus-rtu", "tclab")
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
    socket: bool = False

    @property
    def options(self) -> dict[str, object]:
        """For the emulator."""
        devices, units = (max(getattr(p, key) for p in self.places.values()) for key in ("device", "unit"))
        return {"devices": devices + 1, "units": units, "socket": self.socket}


def _placed(*places: tuple[str, int, int]) -> dict[str, Place]:
    return {name: Place(*place) for name, place in zip(CHANNELS, places, strict=True)}


_TWO_BOARDS = _placed(("a", 0, 1), ("b", 1, 1), ("a", 0, 1), ("b", 1, 1))
LAYOUTS = {transport: Layout(transport) for transport in TRANSPORTS} | {
    "gateway": Layout("modbus-tcp", _placed(("a", 0, 1), ("b", 1, 1), ("a", 0, 2), ("a", 0, 3))),
    "bus": Layout("modbus-rtu", _placed(("a", 0, 1), ("b", 0, 2), ("c", 0, 3), ("d", 0, 4))),
    "boards": Layout("tclab", _TWO_BOARDS),
    "rtu-box": Layout("modbus-rtu", _placed(("a", 0, 1), ("b", 0, 2), ("b", 0, 3), ("b", 0, 4)), socket=True),
    "sockets": Layout("tclab", _TWO_BOARDS, socket=True),
}


def emulator(transport: str, period: float = PERIOD, **options: object) -> Emulator:
    return Emulator("tclab", transport=transport, speed=PLANT_PERIOD / period, **options)


def write_config(
    folder: Path,
    plant: Emulator,
    period: float = PERIOD,
    *,
    places: Mapping[str, Place] = TOGETHER,
    top: str = "",
    device: str = "",
    sensor: str = "",
    actuator: str = "",
) -> Path:
    """The other keywords are further lines for the top level, and for each table of that kind."""
    transport = plant.options.transport
    text = f'period = {period}\nstart = "auto"\nstate_dir = "state"\n{top}\n'
    for table, index in {place.table: place.device for place in places.values()}.items():
        text += f"[devices.{table}]\n{device}\n"
        if transport == "modbus-tcp":
            text += f'driver = "modbus-tcp"\nhost = "127.0.0.1"\nport = {plant.ports[index]}\n'
        else:
            text += f'driver = "{"serial" if transport == "tclab" else transport}"\n'
            text += f'port = "{plant.ports[index]}"\nbaudrate = 115200\n'
        if transport == "tclab":
            text += "sync = { send = \"VER\", expect = 'TCLab Firmware.*' }\n"

    def channel(name: str, n: int) -> str:
        keys = f'device = "{places[name].table}"\n'
        if transport != "tclab":
            return keys + f'device_id = {places[name].unit}\naddress = {2 * n - 2}\ntype = "float32"'
        if name.startswith("T"):
            return keys + f'query = "{name}"'
        keys += f'read_back = "R{n}"\n' if plant.options.socket else ""
        return keys + f"command = \"{name} {{value}}\"\nreply = '{{number}}'"

    for n, setpoint in ((1, 45), (2, 38)):
        read, write = channel(f"T{n}", n), channel(f"Q{n}", n)
        text += f"[sensors.T{n}]\n{read}\ninvalid = [-32768]\n"
        text += f"min = 15\nmax = 60\nsetpoint = {setpoint}\n{sensor}\n"
        text += f"[actuators.Q{n}]\n{write}\nmin = 0\nmax = 100\n{actuator}\n"
    path = folder / "rig.toml"
    path.write_text(text + '[controller]\nhorizon = 12\ndata = ["data.csv"]\n')
    return path


def write_data(folder: Path, period: float = PERIOD) -> None:
    """The simulated example's data, on the emulator's faster clock."""
    header, *rows = examples()["tclab-sim"].with_suffix(".csv").read_text().splitlines()
    rows = [f"{k * period:.6f},{row.partition(',')[2]}" for k, row in enumerate(rows)]
    (folder / "data.csv").write_text("\n".join([header, *rows, ""]))
