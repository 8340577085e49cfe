"""The config's keys for each transport of the emulator. A further driver is a class and a line in DRIVERS."""

from abc import ABC, abstractmethod

from nzpc_sim.emulator import Emulator


class Driver(ABC):
    """`n` counts the sensors, and the heaters, from 1."""

    def __init__(self, plant: Emulator) -> None:
        self.ports, self.options = plant.ports, plant.options

    @abstractmethod
    def device(self, index: int, has_sensors: bool) -> str: ...

    @abstractmethod
    def sensor(self, n: int, unit: int) -> str: ...

    @abstractmethod
    def actuator(self, n: int, unit: int) -> str: ...

    def relay(self, n: int, unit: int) -> str:
        return f"{self.actuator(n, unit)}\nlevels = [0, 100]"


class ModbusTcp(Driver):
    def device(self, index: int, has_sensors: bool) -> str:
        return f'driver = "modbus-tcp"\nhost = "127.0.0.1"\nport = {self.ports[index]}'

    def sensor(self, n: int, unit: int) -> str:
        return f'device_id = {unit}\naddress = {2 * n - 2}\ntype = "float32"'

    def actuator(self, n: int, unit: int) -> str:
        return self.sensor(n, unit)

    def relay(self, n: int, unit: int) -> str:
        return f'device_id = {unit}\naddress = {n - 1}\ntable = "coil"\nscale = 100'


class ModbusLine(ModbusTcp):
    def device(self, index: int, has_sensors: bool) -> str:
        keys = f'driver = "{self.options.transport}"\nport = "{self.ports[index]}"\nbaudrate = 115200'
        return keys + "\necho = true" * self.options.echo


class Lines(Driver):
    def device(self, index: int, has_sensors: bool) -> str:
        keys = f'driver = "serial"\nport = "{self.ports[index]}"\nbaudrate = 115200'
        answers = has_sensors or not self.options.mute
        return keys + "\nsync = { send = \"VER\", expect = 'TCLab Firmware.*' }" * answers

    def sensor(self, n: int, unit: int) -> str:
        return f'query = "T{n}"'

    def actuator(self, n: int, unit: int) -> str:
        command = f'command = "Q{n} {{value}}"'
        if self.options.mute:
            return command
        return f'read_back = "R{n}"\n' * self.options.socket + f"{command}\nreply = '{{number}}'"


class Mqtt(Driver):
    def device(self, index: int, has_sensors: bool) -> str:
        return f'driver = "mqtt"\nport = {self.ports[index]}\nmax_age = {3 * self.options.report_every}'

    def sensor(self, n: int, unit: int) -> str:
        return f'topic = "tele/plant/SENSOR"\nfield = "T{n}"'

    def actuator(self, n: int, unit: int) -> str:
        return f'topic = "cmnd/plant/Q{n}"\nreply_topic = "stat/plant/Q{n}"\nreply_field = "Q{n}"'


class OpcUa(Driver):
    def device(self, index: int, has_sensors: bool) -> str:
        return f'driver = "opcua"\nurl = "opc.tcp://127.0.0.1:{self.ports[index]}"'

    def sensor(self, n: int, unit: int) -> str:
        return f'node = "ns=2;s=T{n}"'

    def actuator(self, n: int, unit: int) -> str:
        return f'node = "ns=2;s=Q{n}"'


DRIVERS: dict[str, type[Driver]] = {
    "modbus-tcp": ModbusTcp,
    "modbus-rtu": ModbusLine,
    "modbus-ascii": ModbusLine,
    "tclab": Lines,
    "mqtt": Mqtt,
    "opcua": OpcUa,
}
