"""MQTT: the connection to a broker, the daemon's publisher, and its gate for commands."""
