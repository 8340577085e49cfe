"""Offline data from CSV files, workbooks, and the logs of other programs."""

from nzpc_daemon.data.files import load_files, real_cause
from nzpc_daemon.data.layout import Channel, Layout
from nzpc_daemon.data.recording import Recording, read_episodes, read_file, read_recording

# What `--out` writes beside the channels, so no channel may take these names.
RESERVED_COLUMNS = ("time", "episode", "mode", "status")

__all__ = [
    "RESERVED_COLUMNS",
    "Channel",
    "Layout",
    "Recording",
    "load_files",
    "read_episodes",
    "read_file",
    "read_recording",
    "real_cause",
]
