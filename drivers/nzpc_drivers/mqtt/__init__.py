"""Devices behind an MQTT broker, and the way to a broker, which the daemon takes too."""
