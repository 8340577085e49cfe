"""The nzpc service: config, control loop, telemetry and command line."""
