"""Finds a rig's time scale, chooses its period, and records the data that the controller learns from."""
