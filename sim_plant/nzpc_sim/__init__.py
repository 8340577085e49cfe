"""Simulated plants, the simulated device, and emulators that serve a plant over a wire."""
