"""Request tracking. Each request to a switch has a timeout and exactly one outcome: a reply or a
failure.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from controller_app.model import messages as m
from controller_app.model.backoff import BackoffPolicy

# Seconds. A slow switch needs several to list a full table. The timeout doubles each time that it
# closes a connection, so that an even slower switch is not disconnected repeatedly.
INITIAL_TIMEOUT = 15.0
TIMEOUT_BACKOFF = BackoffPolicy(INITIAL_TIMEOUT, maximum=120.0)
# With this many stats requests pending, a switch gets at most one more per THROTTLED_STATS_INTERVAL
# seconds.
MAX_PENDING_STATS_REQUESTS = 8
THROTTLED_STATS_INTERVAL = 1.0


class RequestFailure(NamedTuple):
    """A request that ended without a valid reply."""

    request: m.SwitchRequest
    reason: str
    persistent: bool  # no request of this type has succeeded for a full timeout


@dataclass
class _PendingRequest:
    request: m.SwitchRequest
    sent_at: float


@dataclass
class _SwitchChannel:
    """The requests to one switch."""

    pending: dict[int, _PendingRequest] = field(default_factory=dict)  # by number, oldest first
    failing_since: dict[type, float] = field(default_factory=dict)  # by request type
    timeout: float = INITIAL_TIMEOUT

    def fail_request(self, number: int, reason: str, now: float) -> RequestFailure:
        failed = self.pending.pop(number)
        since = self.failing_since.setdefault(type(failed.request), failed.sent_at)
        persistent = now - since > self.timeout
        if persistent:
            self.failing_since.clear()
            self.timeout = TIMEOUT_BACKOFF.get_next_delay(self.timeout)
        return RequestFailure(failed.request, reason, persistent)


class RequestTracker:
    """Tracks pending requests. A reply to a request that has already ended is ignored."""

    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._channels: dict[int, _SwitchChannel] = defaultdict(_SwitchChannel)

    def register_request[R: m.SwitchRequest](self, request: R, now: float) -> R | None:
        """Return `request` with its sequence number assigned, or None if it is throttled."""
        pending = self._channels[request.switch].pending
        if isinstance(request, m.StatsRequest):
            stats_send_times = [
                entry.sent_at
                for entry in pending.values()
                if isinstance(entry.request, m.StatsRequest)
            ]
            if (
                len(stats_send_times) >= MAX_PENDING_STATS_REQUESTS
                and now - stats_send_times[-1] < THROTTLED_STATS_INTERVAL
            ):
                return None
        request = replace(request, number=next(self._numbers))
        pending[request.number] = _PendingRequest(request, now)
        return request

    def match_reply(self, reply: m.SwitchReply, now: float) -> tuple[bool, list[RequestFailure]]:
        """Return whether `reply` completes a pending request, and the failures that it implies.

        A switch replies in order, so the replies to all older pending requests were lost.
        """
        channel = self._channels[reply.switch]
        if reply.number not in channel.pending:
            return False, []
        older = [number for number in channel.pending if number < reply.number]
        failures = [channel.fail_request(number, "its reply was lost", now) for number in older]
        if isinstance(reply, m.InvalidReply):
            return False, [*failures, channel.fail_request(reply.number, reply.reason, now)]
        completed = channel.pending.pop(reply.number).request
        channel.failing_since.pop(type(completed), None)
        return True, failures

    def cancel_requests(self, switch: int) -> None:
        """Drop the requests of a closed connection. The next one starts with a full state
        request."""
        self._channels[switch] = _SwitchChannel(timeout=self._channels[switch].timeout)

    def expire_requests(self, now: float) -> list[RequestFailure]:
        """Fail the requests that have timed out, and return the failures."""
        failures = []
        for channel in self._channels.values():
            for number, entry in list(channel.pending.items()) if channel.pending else ():
                if now - entry.sent_at > channel.timeout:
                    reason = f"no reply came in {channel.timeout:g} s"
                    failures.append(channel.fail_request(number, reason, now))
        return failures

    def extend_deadlines(self, seconds: float) -> None:
        """Extend all deadlines by `seconds`, the time for which the controller was paused."""
        for channel in self._channels.values():
            for entry in channel.pending.values():
                entry.sent_at += seconds
            for request_type in channel.failing_since:
                channel.failing_since[request_type] += seconds
