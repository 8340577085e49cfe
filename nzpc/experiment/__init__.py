"""Tries a rig out within its limits, until the controller's own model predicts it."""
