"""The password and the certificates that `[mqtt]` names."""

from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.errors import UsageError
from nzpc_drivers import SpecError
from nzpc_drivers.mqtt.broker import BrokerLogin


class AccessError(SpecError, UsageError):
    """A file that `[mqtt]` names is unusable."""


class Access(BrokerLogin[MqttTable]):
    def error(self, key: str, problem: str) -> AccessError:
        return AccessError(f"mqtt.{key}", problem)
