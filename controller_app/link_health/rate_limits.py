"""Estimates a rate limit that the controller cannot read, such as a remote or a carrier's shaper.

Such a link overflows its queue far below its port's speed, which looks like random loss. So loss at
the highest rate that a link has delivered is taken for a limit first. The plan then lowers the
link's load, and only loss that persists well below the limit is a fault.
"""

import math

NEGLIGIBLE_RATE = 0.25  # Mb/s; above the probes' own traffic, and below any plausible limit
# Loss at this fraction of an estimated limit, or more, is congestion. The margin covers late stats
# replies, which inflate a measured rate.
CONGESTED_FRACTION = 0.6
FULL_SPEED_FRACTION = 0.7  # a link that delivers this fraction of its port's speed has no limit
GROWTH_THRESHOLD = 1.1  # factor by which a delivered rate must exceed the limit to raise it
LIMIT_TTL = 600.0  # seconds, for a limit that probes can detect again without harm


class RateLimitEstimator:
    """The estimated limit of one direction. All rates are in Mb/s."""

    def __init__(self) -> None:
        self.limit: float | None = None
        self._unverified_capacity: float | None = None
        self._expires_at = -math.inf

    @property
    def is_capacity_verified(self) -> bool:
        """Whether the capacity is configured or read from a shaper, so no limit is estimated."""
        return self._unverified_capacity is None

    def set_capacity(self, capacity: float, is_verified: bool) -> None:
        """Set the capacity that the link is planned with."""
        self._unverified_capacity = None if is_verified else capacity
        if is_verified:
            self.clear_limit()

    def clear_limit(self) -> None:
        """Discard the estimate."""
        self.limit = None
        self._expires_at = -math.inf

    def _may_be_limited(self, delivered_rate: float) -> bool:
        capacity = self._unverified_capacity
        return capacity is not None and (
            self.limit is not None or delivered_rate < FULL_SPEED_FRACTION * capacity
        )

    def explain_probe_loss(self, delivered_rate: float, now: float) -> bool:
        """Return True, and set the limit, if one at `delivered_rate` explains lost probes."""
        min_rate = max(NEGLIGIBLE_RATE, CONGESTED_FRACTION * (self.limit or 0.0))
        if delivered_rate < min_rate or not self._may_be_limited(delivered_rate):
            return False
        self.limit = delivered_rate
        self._expires_at = max(self._expires_at, now + LIMIT_TTL)
        return True

    def explain_counter_loss(self, delivered_rate: float, loss_rate: float) -> bool:
        """Return True if a limit on the wire may explain `loss_rate`.

        Bursts can exceed one at any mean load, so only probes can refute it.
        The limit never expires, because the cause may instead be a fault that spares probes.
        """
        is_blackhole = delivered_rate < NEGLIGIBLE_RATE and loss_rate > 0.5
        if is_blackhole or not self._may_be_limited(delivered_rate):
            return False
        self.limit = self.limit or max(delivered_rate, NEGLIGIBLE_RATE)
        self._expires_at = math.inf
        return True

    def update_limit(self, delivered_rate: float, now: float) -> None:
        """Raise the limit to `delivered_rate` if that is clearly higher, or expire it."""
        if now >= self._expires_at:
            self.clear_limit()
        elif self.limit and delivered_rate > GROWTH_THRESHOLD * self.limit:
            self.limit = delivered_rate
