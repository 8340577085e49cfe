"""The emulated TCLab, and its config, on each transport."""

from pathlib import Path

from nzpc_daemon.config.examples import examples
from nzpc_sim.emulator import Emulator

TRANSPORTS = ("modbus-tcp", "modbus-rtu", "tclab")
PERIOD = 0.05  # for 10 s of the plant's time
PLANT_PERIOD = 10.0


def emulator(transport: str, period: float = PERIOD, **options: object) -> Emulator:
    return Emulator("tclab", transport=transport, speed=PLANT_PERIOD / period, **options)


def write_config(
    folder: Path,
    plant: Emulator,
    period: float = PERIOD,
    *,
    top: str = "",
    device: str = "",
    sensor: str = "",
    actuator: str = "",
) -> Path:
    """The keywords are further lines for the top level, and for each table of that kind."""
    transport = plant.options.transport
    text = f'period = {period}\nstart = "auto"\nstate_dir = "state"\n{top}\n[devices.board]\n{device}\n'
    if transport == "modbus-tcp":
        text += f'driver = "modbus-tcp"\nhost = "127.0.0.1"\nport = {plant.port}\n'
    else:
        text += f'driver = "{"serial" if transport == "tclab" else transport}"\n'
        text += f'port = "{plant.port}"\nbaudrate = 115200\n'
    if transport == "tclab":
        text += "sync = { send = \"VER\", expect = 'TCLab Firmware.*' }\n"
    for n, setpoint in ((1, 45), (2, 38)):
        read = write = f'address = {2 * n - 2}\ntype = "float32"'
        if transport == "tclab":
            read, write = f'query = "T{n}"', f"command = \"Q{n} {{value}}\"\nreply = '{{number}}'"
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
