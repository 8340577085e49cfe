import pytest

from nzpc_daemon.assemble import build_controller, build_devices
from nzpc_daemon.config import load_config
from nzpc_daemon.config.examples import examples
from nzpc_daemon.errors import UsageError
from tests.support import edited_example

REQUIRED = [
    ("setpoint = 0.0", "setpiont = 0.0", 'sensors.y1.setpiont: unknown key; did you mean "setpoint"?'),
    ("min = -3.0", "min = 3.0", "sensors.y1.min: must be below max"),
    ("Q = [[5.0, 0.0], [0.0, 5.0]]", "Q = [[5.0, 0.0]]", "controller.Q: must have shape 2 × 2"),
    ("max = 5.0", "max = nan", "actuators.u1.max: must be a finite number"),
    ('"cstr-paper.csv"', '"absent.csv"', "controller.data: "),
]
ASSUMPTIONS = [
    ("eta = ", "etta = ", 'controller.assumptions.etta: unknown key; did you mean "eta"?'),
    ("[[2e-4], [0.02]]", "[[2e-4, 0.02]]", "controller.assumptions.process_noise: generators must have"),
    ("[0.08, 0.71]", "[0.08]", "controller.assumptions.epsilon: must have shape 2"),
    ("[-0.01, 1.0]]", "[-0.01, inf]]", "controller.assumptions.H[1][1]: must be a finite number"),
]
OTHERS = [
    ("address = 0", "adress = 0", 'sensors.y1.adress: unknown key; did you mean "address"?'),
    ("address = 0", "", "sensors.y1.address: is missing"),
    ("port = 5020", "prot = 5020", 'devices.reactor.prot: unknown key; did you mean "port"?'),
    ('"modbus-tcp"', '"modbus_tcp"', "devices.reactor.driver: there is no driver 'modbus_tcp'; did you mean"),
    ('device = "reactor"', 'device = "reactr"', "sensors.y1.device: there is no [devices.reactr]"),
    ("[controller]", "[controler]", 'controler: unknown key; did you mean "controller"?'),
    ("safe = 0.0 ", "safe = 9.0 ", "actuators.u1.safe: must be between min and max"),
    ("max = 5.0", "max = true", "actuators.u1.max: must be a valid number"),
    ("horizon = 3", "horizon = 0", "controller.horizon: must be 1 to"),
    ("period = 0.015", "period = 0", "period: must be greater"),
    ("period = 0.015", "period = 0.01", "0.015 s"),
    ("[controller]", "[excite]\ncentre = { u3 = 0 }\n[controller]", "excite.centre.u3: there is no such"),
    ("period = 0.015", "period =\N{NO-BREAK SPACE}0.015", "there is a no-break space there"),
    ("period = 0.015", "period = 0,015", "is not valid TOML"),
    ('name = "cstr-modbus"', 'name = "a/#"', "name: must be 1 to 64 letters"),
    ('unit = "K"', 'column = "Y1"', 'sensors.y2: the CSV column "y1" is taken'),
    ('unit = "K"', 'column = "T"', 'has no column "T"'),
    ("horizon = 3", 'horizon = 3\nmethod = "paper"', "controller.method: "),
]


@pytest.mark.parametrize(("old", "new", "message"), REQUIRED)
def test_a_bad_config_exits_2_and_names_the_key(nzpc, tmp_path, old, new, message):
    command = nzpc("simulate", edited_example(tmp_path, "cstr-paper", (old, new))).finish(2)
    assert message in command.stderr
    assert "Traceback" not in command.stderr
    assert command.stdout == ""


@pytest.mark.parametrize(("old", "new", "message"), OTHERS + ASSUMPTIONS)
def test_each_mistake_is_explained(tmp_path, old, new, message):
    example = "cstr-paper" if (old, new, message) in ASSUMPTIONS else "cstr-modbus"
    with pytest.raises(UsageError) as raised:
        config = load_config(edited_example(tmp_path, example, (old, new)))
        build_controller(config, build_devices(config))
    assert message in str(raised.value)


@pytest.mark.parametrize("example", examples())
def test_every_example_describes_its_devices(example):
    assert build_devices(load_config(example))


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_another_system_loads(tmp_path, encoding, newline):
    path = edited_example(tmp_path, "cstr-paper", ('"K"', '"°C"'))
    path.write_text(path.read_text(), encoding=encoding, newline=newline)
    assert load_config(path).channels["y2"].unit == "°C"


def test_devices_may_be_left_out_when_none_is_opened(tmp_path):
    path = tmp_path / "my rig.toml"
    path.write_text("period = 1\n[sensors.t]\nmax = 60\n[actuators.q]\nmin = 0\nmax = 100\n")
    config = load_config(path, devices=False)
    assert (config.name, config.start, config.settings.outputs[0].max) == ("my_rig", "standby", 60)
    with pytest.raises(UsageError, match="devices: is missing"):
        load_config(path)


def test_an_unknown_example_gets_a_suggestion():
    with pytest.raises(UsageError, match='did you mean "cstr-paper"'):
        load_config("cstr-papr")
