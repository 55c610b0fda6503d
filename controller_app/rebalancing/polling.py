"""Schedule the fast loop's counter reads, and limit its messages to each switch.

Open vSwitch updates bucket counters only when its revalidator threads run: every 500 ms, or after
a flow mod. So a polling round first triggers a revalidation, and reads the counters a moment later.
"""

from collections import defaultdict
from collections.abc import Collection, Container
from dataclasses import dataclass

from controller_app.model.messages import BucketStatsRequest, RefreshCounters

POLL_INTERVAL = 0.1  # seconds between two reads of a switch
MAX_POLL_INTERVAL = 4.0
REFRESH_DELAY = 0.015  # seconds from the refresh to the read
ROUND_INTERVAL = 0.05  # seconds between two rounds, at least
MAX_SWITCHES_PER_ROUND = 8  # limits the event loop's work, and so the delay of a repair
MAX_SWITCH_BUSY_SHARE = 0.2  # of its time that a switch may spend on the fast loop's messages
REPLY_TIMEOUT = 5.0  # seconds; a switch has at most one read outstanding for this long
RECOVERY_FACTOR = 0.9  # applied to a lengthened poll interval after each timely reply


@dataclass
class _SwitchSchedule:
    interval: float = POLL_INTERVAL
    polled_at: float = float("-inf")
    awaits_reply: bool = False

    @property
    def due_at(self) -> float:
        return self.polled_at + (REPLY_TIMEOUT if self.awaits_reply else self.interval)


class BucketPoller:
    """Polls switches in rounds, the longest waiting first, and backs off on slow ones."""

    def __init__(self) -> None:
        self._schedules: dict[int, _SwitchSchedule] = defaultdict(_SwitchSchedule)
        self._round: list[int] = []
        self._round_started_at = float("-inf")
        self._requested_at: float | None = float("-inf")  # None between the refresh and the read

    def get_due_requests(
        self, switches: Collection[int], ovs_switches: Container[int], now: float
    ) -> list[RefreshCounters | BucketStatsRequest]:
        """Return the next messages for `switches`. Only `ovs_switches` get a refresh."""
        if self._requested_at is None:
            if now < self._round_started_at + REFRESH_DELAY:
                return []
            self._requested_at = now
            return [BucketStatsRequest(switch) for switch in self._round]
        if now < self._round_started_at + ROUND_INTERVAL:
            return []
        due = sorted((self._schedules[switch].due_at, switch) for switch in switches)
        if not due or due[0][0] > now:
            return []
        # Switches that are nearly due join the round, so that their samples cover the same period.
        due = due[:MAX_SWITCHES_PER_ROUND]
        self._round = [switch for due_at, switch in due if due_at <= now + POLL_INTERVAL / 2]
        self._round_started_at = now
        self._requested_at = None
        for switch in self._round:
            self._schedules[switch].polled_at = now
            self._schedules[switch].awaits_reply = True
        return [RefreshCounters(switch) for switch in self._round if switch in ovs_switches]

    def awaits_replies(self, now: float) -> bool:
        """Return whether more replies of the current round are about to arrive."""
        return (
            self._requested_at is not None
            and now < self._requested_at + REFRESH_DELAY
            and any(self._schedules[switch].awaits_reply for switch in self._round)
        )

    def record_reply(self, switch: int) -> float:
        """Record a reply, and return the time at which its counters were sampled."""
        schedule = self._schedules[switch]
        schedule.awaits_reply = False
        schedule.interval = max(POLL_INTERVAL, RECOVERY_FACTOR * schedule.interval)
        return schedule.polled_at

    def record_service_time(self, switch: int, seconds: float) -> None:
        """Back off if `switch` took too many `seconds` for a read or a batch of group mods."""
        schedule = self._schedules[switch]
        min_interval = min(seconds / MAX_SWITCH_BUSY_SHARE, MAX_POLL_INTERVAL)
        schedule.interval = max(schedule.interval, min_interval)

    def back_off(self, switch: int) -> None:
        """Double the poll interval of a switch whose counters change more slowly than that."""
        schedule = self._schedules[switch]
        schedule.interval = min(2 * schedule.interval, MAX_POLL_INTERVAL)
