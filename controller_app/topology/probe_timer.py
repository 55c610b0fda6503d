"""The adaptive probe interval and link timeout.

An overloaded controller receives its probes late. Retransmitting them would increase the overload,
so the interval adapts to the minimum probe latency.
"""

MISSED_PROBES = 4.5  # probe intervals without a probe after which a link has failed
MAX_PROBE_RATE = 300  # probes per second in total; a large fabric is probed less often
MAX_ROUND_INTERVAL = 7.0  # seconds; overrides that rate, so that a silent cut is found within 10 s
# seconds before a late probe is resent, since congestion drops probes too
MIN_RETRY_INTERVAL = 0.04
# The lag rises in bounded steps, to ignore a single pause. It decays slowly, or links would time
# out.
LAG_UPDATE_INTERVAL = 0.5  # seconds between updates of the lag
MAX_LAG_STEP = 0.25  # seconds by which an update may exceed twice the last lag
LAG_DECAY = 0.75  # factor per probe interval


class ProbeTimer:
    """The probe `interval`, and the `lag` with which probes are received, in seconds.

    Timeouts are multiples of `interval`. Each port is probed once per `round_interval`, which is
    longer on a large fabric.
    """

    def __init__(self, interval: float) -> None:
        self.interval = self.round_interval = interval
        self.lag = 0.0
        self.last_latency = 0.0  # latency of the latest probe; 0 once probes stop arriving
        self._min_latency: float | None = None
        self._next_update = float("-inf")

    @property
    def timeout(self) -> float:
        """The seconds for which a probe that is sent every `interval` may be missing."""
        return MISSED_PROBES * self.interval

    @property
    def retry_interval(self) -> float:
        """The seconds to wait before resending a probe that has not arrived."""
        return max(MIN_RETRY_INTERVAL, self.lag)

    def record_latency(self, latency: float) -> None:
        """Record a probe's `latency`, in seconds. The minimum between two updates sets the lag."""
        self.last_latency = latency
        self._min_latency = (
            latency if self._min_latency is None else min(self._min_latency, latency)
        )

    def update_interval(self, configured_interval: float, port_count: int, now: float) -> None:
        """Update the lag if due, and increase the interval if the lag or `port_count` requires."""
        if now >= self._next_update:
            if self._min_latency is None:
                self.last_latency = 0.0
            min_lag = LAG_DECAY ** (LAG_UPDATE_INTERVAL / self.interval) * self.lag
            max_lag = 2 * self.lag + MAX_LAG_STEP
            self.lag = max(min_lag, min(self._min_latency or 0.0, max_lag))
            self._min_latency = None
            self._next_update = now + LAG_UPDATE_INTERVAL
        self.interval = max(configured_interval, 2 * self.lag)
        self.round_interval = max(
            self.interval, min(port_count / MAX_PROBE_RATE, MAX_ROUND_INTERVAL)
        )
