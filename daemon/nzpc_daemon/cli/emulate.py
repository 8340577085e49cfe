"""`nzpc emulate`: serve a simulated plant over a wire."""

import gc
import signal
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

PLANT, WIRE, FAULTS = "Plant", "Wire", "Faults"


def _option(text: str, panel: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, metavar=metavar)


def emulate(
    plant: Annotated[
        str, typer.Argument(help="cstr, tclab, quadruple-tank, ph, or your own as file.py:name.")
    ],
    transport: Annotated[
        str, _option("modbus-tcp, modbus-rtu, modbus-ascii, mqtt, opcua, or tclab for its lines.", WIRE)
    ] = ("modbus-tcp"),
    socket: Annotated[bool, _option("Serve RTU or lines on the TCP port.", WIRE, "--socket")] = False,
    devices: Annotated[int, _option("How many ports reach the plant.", WIRE)] = 1,
    units: Annotated[int, _option("How many Modbus ids answer on each port.", WIRE)] = 1,
    idle_close: Annotated[
        float | None, _option("Close a connection that is idle this long; with 0, after each reply.", WIRE)
    ] = None,
    one_client: Annotated[
        float | None, _option("Serve one client, and the next only this long after it left.", WIRE)
    ] = None,
    mute: Annotated[bool, _option("Give no reply to a line that sets an input.", WIRE, "--mute")] = False,
    host: Annotated[str, _option("Address to listen on. There is no login.", WIRE)] = "127.0.0.1",
    port: Annotated[int, _option("TCP port; 0 picks a free one.", WIRE)] = 5020,
    link: Annotated[Path | None, _option("Where the serial port appears, as a symbolic link.", WIRE)] = None,
    device_id: Annotated[int, _option("Modbus device id.", WIRE)] = 1,
    echo: Annotated[
        bool, _option("Repeat each request, as some RS-485 adapters do.", WIRE, "--echo")
    ] = False,
    watchdog: Annotated[
        float | None, _option("Zero the inputs after this many seconds with no write to register 1000.", WIRE)
    ] = None,
    broker: Annotated[
        str | None, _option("Join this MQTT broker. Default: serve one.", WIRE, metavar="HOST:PORT")
    ] = None,
    topic: Annotated[str, _option("The plant's name in its MQTT topics.", WIRE)] = "plant",
    report_every: Annotated[float, _option("Seconds between MQTT readings.", WIRE)] = 0.05,
    period: Annotated[
        float | None, _option("Plant seconds in one step. Default: the plant's.", PLANT)
    ] = None,
    speed: Annotated[float, _option("Run this many times faster than real time.", PLANT)] = 1.0,
    lockstep: Annotated[bool, _option("One step per write, not by the clock.", PLANT, "--lockstep")] = False,
    seed: Annotated[int, _option("Seed of the noise and the faults.", PLANT)] = 0,
    noise: Annotated[str, _option("uniform, extreme or none.", PLANT)] = "uniform",
    dead_time: Annotated[float, _option("Plant seconds before an input is felt.", PLANT)] = 0.0,
    parameter: Annotated[list[str] | None, _option("Set a parameter.", PLANT, metavar="NAME=VALUE")] = None,
    initial_state: Annotated[
        str | None, _option("Where the plant starts.", PLANT, metavar="X1,X2,...")
    ] = None,
    inputs: Annotated[int, _option("How many inputs your own function f(x, u) takes.", PLANT)] = 1,
    fault: Annotated[
        list[str] | None,
        _option(
            "A fault's chance per request: lost, late, short, garbled, exception, empty, nan, sentinel, "
            "frozen, unplug, restart, dead, half-open, idle-close or hang-up. May be repeated.",
            FAULTS,
            metavar="KIND=RATE",
        ),
    ] = None,
    fault_seconds: Annotated[float, _option("The length of the faults that last.", FAULTS)] = 1.0,
    late_value: Annotated[float | None, _option("Put this in late replies, to trace them.", FAULTS)] = None,
    log: Annotated[Path | None, _option("Append each write, read and fault as a JSON line.", FAULTS)] = None,
) -> None:
    """Serve a simulated plant over Modbus, a serial line, MQTT or OPC UA, and print its address."""
    from pydantic import ValidationError

    from nzpc_drivers import DeviceError, SpecError
    from nzpc_sim.emulator import Emulator

    stop_requests: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, frame: stop_requests.append(received))
    try:
        emulator = Emulator(
            plant,
            transport=transport,
            socket=socket,
            devices=devices,
            units=units,
            idle_close=idle_close,
            one_client=one_client,
            mute=mute,
            host=host,
            port=port,
            link=link,
            device_id=device_id,
            echo=echo,
            watchdog=watchdog,
            broker=broker,
            topic=topic,
            report_every=report_every,
            period=period,
            speed=speed,
            lockstep=lockstep,
            seed=seed,
            noise=noise,
            dead_time=dead_time,
            parameters=_pairs("parameters", parameter),
            initial_state=None if initial_state is None else initial_state.split(","),
            inputs=inputs,
            faults=_pairs("faults", fault),
            fault_seconds=fault_seconds,
            late_value=late_value,
            log=log,
        ).start()
    except ValidationError as error:
        first = error.errors()[0]
        _refuse(str(first["loc"][0]), f"{first['msg']}, not {first['input']}")
    except SpecError as error:
        _refuse(error.key, error.problem)

    gc.freeze()  # a collection that went through all the imports would hold up a reply for some 40 ms
    typer.echo("\n".join(emulator.addresses))
    rig = emulator.rig
    typer.echo(
        f"Serving {plant} over {transport}: outputs {', '.join(rig.output_names)}; "
        f"inputs {', '.join(rig.input_names)}. Ctrl-C stops it.",
        err=True,
    )
    while not stop_requests and not emulator.wait(0.1):
        pass
    emulator.stop()
    if isinstance(emulator.failure, DeviceError | SpecError):
        typer.echo(f"error: {emulator.failure}", err=True)
        raise typer.Exit(1)
    if emulator.failure:
        raise emulator.failure


def _pairs(key: str, items: list[str] | None) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            _refuse(key, f'"{item}" needs a value, as in {item}=0.01')
    return dict(item.split("=", 1) for item in items or ())


def _refuse(key: str, problem: str) -> NoReturn:
    name = key.partition(".")[0].replace("_", "-")
    flag = {"plant": "PLANT", "faults": "--fault", "parameters": "--parameter"}.get(name, f"--{name}")
    typer.echo(f"error: {flag}: {problem}", err=True)
    raise typer.Exit(2)
