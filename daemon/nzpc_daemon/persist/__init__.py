"""What outlives the process: the trip latch, an operator's targets, and what the controller has learned."""

from nzpc_daemon.persist.files import StateFiles
from nzpc_daemon.persist.keeper import Keeper
from nzpc_daemon.persist.memory import Memory

__all__ = ["Keeper", "Memory", "StateFiles"]
