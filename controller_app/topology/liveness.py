"""Timeouts of links and switches, counted from the probe or request that went unanswered.

So neither a large fabric nor an overloaded controller, which both send less often, causes one.
"""

from collections.abc import Iterable

from controller_app.model.topology import SwitchPort
from controller_app.topology.probe_timer import MISSED_PROBES, ProbeTimer

# Waiting times, in probe intervals.
RETRY_INTERVALS = 0.5  # for a probe, before it is resent
OVERDUE_INTERVALS = 1.25  # for a probe, before the counters at its destination are read
LINK_TIMEOUT_INTERVALS = MISSED_PROBES - 1  # for a probe, before its link has failed
SILENT_INTERVALS = 1.0  # for a reply, before the timeouts of the switch's links are suspended
SWITCH_TIMEOUT_INTERVALS = 2.15  # for a reply, before the switch is unresponsive
# After a late reply, a switch's timeout is SLOW_REPLY_FACTOR times that delay for SLOW_REPLY_TTL
# seconds, so that a slow switch does not flap.
SLOW_REPLY_FACTOR = 1.5
SLOW_REPLY_TTL = 60.0
MAX_SWITCH_TIMEOUT = 8.0  # seconds; limits that timeout, and the duration of a shared stall


class LivenessTracker:
    """Tracks the ports that await a probe, and the switches from which a reply is awaited."""

    def __init__(self, timer: ProbeTimer) -> None:
        self._timer = timer
        self._awaited_probes: dict[SwitchPort, float] = {}  # start of the wait, by destination
        self._awaited_replies: dict[int, float] = {}  # start of the wait, by switch
        self._slow_replies: dict[int, tuple[float, float]] = {}  # timeout and its expiry time
        self._stalled_since: float | None = None

    def expect_probe(self, port: SwitchPort, now: float) -> None:
        """Start waiting for a probe at `port`, unless an earlier one is still awaited."""
        self._awaited_probes.setdefault(port, now)

    def cancel_probe(self, port: SwitchPort) -> None:
        """Stop waiting for a probe at `port`."""
        self._awaited_probes.pop(port, None)

    def defer_probe(self, port: SwitchPort, now: float) -> None:
        """Restart the wait at `port` in one interval, after other evidence that its link works."""
        if port in self._awaited_probes:
            self._awaited_probes[port] = now + self._timer.interval

    def find_late_ports(self, interval_count: float, now: float) -> list[SwitchPort]:
        """Return the ports that have awaited a probe for over `interval_count` intervals."""
        cutoff = now - interval_count * self._timer.interval
        return [port for port, since in self._awaited_probes.items() if since < cutoff]

    def is_probe_overdue(self, port: SwitchPort, now: float) -> bool:
        """Return True if `port` has awaited a probe for over OVERDUE_INTERVALS."""
        return now - self._awaited_probes.get(port, now) > OVERDUE_INTERVALS * self._timer.interval

    def expect_reply(self, switch: int, now: float) -> None:
        """Start waiting for a message from `switch`, unless one is already awaited."""
        self._awaited_replies.setdefault(switch, now)

    def cancel_reply(self, switch: int) -> None:
        """Stop waiting for a message from `switch`, whose connection has closed."""
        self._awaited_replies.pop(switch, None)

    def record_message(self, switch: int, now: float) -> float:
        """Record a message from `switch`. Return the seconds for which it was silent, or 0."""
        delay = now - self._awaited_replies.pop(switch, now)
        if delay <= SILENT_INTERVALS * self._timer.interval:
            return 0.0
        timeout = max(SLOW_REPLY_FACTOR * delay, self._get_slow_reply_timeout(switch, now))
        self._slow_replies[switch] = min(timeout, MAX_SWITCH_TIMEOUT), now + SLOW_REPLY_TTL
        return delay

    def _get_slow_reply_timeout(self, switch: int, now: float) -> float:
        timeout, expires_at = self._slow_replies.get(switch, (0.0, now))
        return timeout if now < expires_at else 0.0

    def find_silent_switches(self, now: float) -> set[int]:
        """Return the switches whose reply has been awaited for over SILENT_INTERVALS."""
        cutoff = now - SILENT_INTERVALS * self._timer.interval
        return {switch for switch, since in self._awaited_replies.items() if since < cutoff}

    def find_unresponsive_switches(self, now: float) -> list[int]:
        """Return the switches whose reply has timed out."""
        return [
            switch
            for switch, since in self._awaited_replies.items()
            if now - since > SWITCH_TIMEOUT_INTERVALS * self._timer.interval
            and now - since > self._get_slow_reply_timeout(switch, now)
        ]

    def extend_probe_timeouts(
        self, ports: Iterable[SwitchPort], seconds: float, now: float
    ) -> None:
        """Deduct up to `seconds` from the time that `ports` have awaited a probe."""
        for port in self._awaited_probes.keys() & ports:
            self._awaited_probes[port] = min(self._awaited_probes[port] + seconds, now)

    def compensate_pause(self, seconds: float) -> None:
        """Extend every wait by `seconds`, during which no message could have arrived."""
        self._awaited_probes = {p: since + seconds for p, since in self._awaited_probes.items()}
        self._awaited_replies = {s: since + seconds for s, since in self._awaited_replies.items()}

    def check_shared_stall(self, silent_count: int, active_count: int, now: float) -> bool:
        """Return True for up to MAX_SWITCH_TIMEOUT while silent switches outnumber active ones.

        The cause is then their host or the control network. Timing them out would reroute nothing,
        and would restart every rollout.
        """
        if silent_count <= active_count:
            self._stalled_since = None
            return False
        if self._stalled_since is None:
            self._stalled_since = now
        return now - self._stalled_since < MAX_SWITCH_TIMEOUT
