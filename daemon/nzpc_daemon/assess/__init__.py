"""Says whether offline data is good enough to control with."""

from nzpc_daemon.assess.evidence import Evidence, gather
from nzpc_daemon.assess.findings import Finding, judge, passed

__all__ = ["Evidence", "Finding", "gather", "judge", "passed"]
