"""Offline data from CSV files."""

from nzpc_daemon.data.episodes import Recording, read_episodes, read_recording

# What `--out` writes beside the channels, so no channel may take these names.
RESERVED_COLUMNS = ("time", "episode", "mode", "status")

__all__ = ["RESERVED_COLUMNS", "Recording", "read_episodes", "read_recording"]
