"""Watches and commands rigs, knowing them only through MQTT: the dashboard, the terminal view and `ctl`."""
