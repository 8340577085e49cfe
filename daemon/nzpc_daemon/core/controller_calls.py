"""Every call that changes the controller. Each argument is a field of `Tick`, so a record can repeat them."""

from math import isnan

from nzpc import Controller, Result
from nzpc_daemon.core.modes import AUTO, DRIVING, Mode
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import Slot, Snapshot, Values


class ControllerCalls:
    """For each tick: `prepare`, `decide`, `discard` if the tick was `discarded`, and `conclude`.

    The controller sees nothing of standby, whose inputs are unknown, nor of a trip, whose sensors may lie.
    """

    def __init__(self, controller: Controller) -> None:
        self.controller = controller

    def prepare(self, slot: Slot, restored: Snapshot | None, afresh: bool, found: Values = ()) -> None:
        if restored is not None:
            self.controller.restore(restored)
        if afresh:
            self.controller.resume()
            if found and not isnan(sum(found)):
                self.controller.applied(found)
        elif not slot.regular:
            self.controller.interrupt(slot.skipped)

    def decide(
        self, mode: Mode, y: Values, d: Values, targets: CurrentTargets, time_limit: float | None
    ) -> Result | None:
        if mode is AUTO:
            return self.controller.step(y, d, targets=targets.preview, time_limit=time_limit)
        if mode in DRIVING:
            self.controller.observe(y, d)
        return None

    @property
    def ignored(self) -> tuple[int, ...]:
        """As `Controller.ignored`, but empty if the last readings were all believed."""
        return counts if any(counts := self.controller.ignored) else ()

    def discard(self) -> Result:
        return self.controller.discard()

    def conclude(self, mode: Mode, u: Values, overran: bool) -> None:
        if mode in DRIVING:
            self.controller.applied(None if isnan(sum(u)) else u)
            if overran:  # the input will not act for one whole period, so nothing is learned from it
                self.controller.interrupt()
