"""Spreads periodic work on each switch over the ticks."""

import math
from collections.abc import Mapping

from controller_app.topology.states import SwitchState

# A round can be completed at this tick rate, which is two thirds of the normal one. Slower ticks
# lengthen the round instead of doing more work, so an overloaded controller never falls behind.
MIN_TICKS_PER_SECOND = 13


class RoundScheduler:
    """Visits each responsive switch once per interval, the longest waiting first."""

    def __init__(self, min_switches_per_tick: int) -> None:
        self._min_switches_per_tick = min_switches_per_tick
        self._visited_at: dict[int, float] = {}  # oldest first

    def pop_due_switches(
        self, switches: Mapping[int, SwitchState], interval: float, now: float
    ) -> list[int]:
        """Return the switches to visit in this tick. Each is due again in `interval` seconds."""
        if self._visited_at.keys() != switches.keys():
            times = {switch: self._visited_at.get(switch, -math.inf) for switch in switches}
            self._visited_at = dict(sorted(times.items(), key=lambda entry: entry[1]))
        limit = max(self._min_switches_per_tick, len(switches) / (interval * MIN_TICKS_PER_SECOND))
        due: list[int] = []
        for switch, visited_at in self._visited_at.items():
            if len(due) >= limit or now - visited_at < interval:
                break
            if switches[switch].responsive:
                due.append(switch)
        for switch in due:
            del self._visited_at[switch]
            self._visited_at[switch] = now
        return due
