"""What outlives the process: the trip latch, an operator's targets, and what the controller has learned."""

from nzpc_daemon.persist.checkpoints import Checkpoints
from nzpc_daemon.persist.files import StateFiles
from nzpc_daemon.persist.writer import StateWriter

Keeper, Memory = StateWriter, Checkpoints  # as release 0.1.0 exported them

__all__ = ["Checkpoints", "Keeper", "Memory", "StateFiles", "StateWriter"]
