"""Recent port counters, from which link loads and frame loss are derived."""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

from controller_app.model.messages import StatsReply
from controller_app.model.topology import Arc
from controller_app.telemetry.counter_history import CounterHistory

# Window lengths, in samples, over which loss is computed. A low loss rate needs a long window.
WINDOWS = (6, 12, 20, 26, 60)
MIN_LOSS_RATE = 0.01  # below this, TCP performs better with the link than without it
MIN_LOST_FRAMES = 20  # so that frames in flight are not mistaken for loss
# A sample is timestamped on arrival, which may be this many seconds late on a busy controller.
TIMESTAMP_ERROR = 0.3
PEAK_RATE_SPAN = 3.0  # seconds over which a peak rate is averaged, to limit that error
MEGABITS_PER_BYTE = 8e-6


class SwitchPortCounters:
    """One switch's counters, by port number. Transmitted frames are counted after any queue."""

    def __init__(self) -> None:
        max_samples = WINDOWS[-1] + 4  # The receiver's samples must enclose the longest window.
        self.tx_bytes = CounterHistory[int](max_samples)
        self.tx_frames = CounterHistory[int](max_samples)
        self.rx_bytes = CounterHistory[int](max_samples)
        self.rx_frames = CounterHistory[int](max_samples)


class PortRates(NamedTuple):
    """A port's transmit rates, per second."""

    megabits: float
    frames: float


class PortCounterHistory:
    """Keeps each switch's most recent counter samples."""

    def __init__(self) -> None:
        self.switches: dict[int, SwitchPortCounters] = defaultdict(SwitchPortCounters)

    def record_sample(self, event: StatsReply, now: float) -> None:
        """Add the port counters of a stats reply."""
        counters = self.switches[event.switch]
        counters.tx_bytes.add_sample(event.ports, now)
        counters.tx_frames.add_sample(event.port_packets, now)
        counters.rx_bytes.add_sample(event.port_received_octets, now)
        counters.rx_frames.add_sample(event.port_received, now)

    def get_last_sample_time(self, switch: int) -> float:
        """Return when a switch's ports were last read."""
        times = self.switches[switch].tx_bytes.times
        return times[-1] if times else float("-inf")

    def get_rates(self, arc: Arc, timestamp: float | None = None) -> PortRates | None:
        """Return the rates between the samples around `timestamp`, or the last two, if known."""
        counters = self.switches[arc.src]
        last = len(counters.tx_bytes.times) - 1
        start = last - 1 if timestamp is None else counters.tx_bytes.find_index(timestamp)
        if not 0 <= start < last:
            return None
        byte_rate = counters.tx_bytes.get_rate(arc.src_port, start, start + 1)
        if byte_rate is None:
            return None
        frame_rate = counters.tx_frames.get_rate(arc.src_port, start, start + 1) or 0.0
        return PortRates(byte_rate * MEGABITS_PER_BYTE, frame_rate)

    def get_peak_delivered_rate(self, arc: Arc, since: float) -> float:
        """Return the highest Mb/s that `arc` delivered in any PEAK_RATE_SPAN from `since` on.

        The latest span always counts. If the receiver counts no bytes, the sender's rate is used.
        """
        history, port = self.switches[arc.dst].rx_bytes, arc.dst_port
        if port not in history.get_keys():
            history, port = self.switches[arc.src].tx_bytes, arc.src_port
        last = len(history.times) - 1
        first = min(history.find_index(since + PEAK_RATE_SPAN), last)
        rates = (
            history.get_rate(
                port, max(0, history.find_index(history.times[end] - PEAK_RATE_SPAN)), end
            )
            for end in range(max(first, 1), last + 1)
        )
        return max(filter(None, rates), default=0.0) * MEGABITS_PER_BYTE

    def compute_loss_rate(self, arc: Arc, since: float, lag: float) -> float | None:
        """Return a lower bound on the frame loss rate of `arc`, or None if no loss is proven.

        The two ends are never sampled at the same time. So frames sent in one interval are compared
        with those received in an enclosing one, widened by the counter `lag`. That can only
        underestimate the loss.
        """
        tx = self.switches[arc.src].tx_frames
        rx = self.switches[arc.dst].rx_frames
        if not rx.times:
            return None
        end = tx.find_index(rx.times[-1] - lag)
        for window in WINDOWS:
            start = end - window
            if start < 0 or tx.times[start] < since:
                return None
            sent = tx.get_increase(arc.src_port, start, end) or 0
            before = rx.find_index(tx.times[start] - lag)
            if sent < MIN_LOST_FRAMES or before < 0:
                continue
            after = min(bisect_left(rx.times, tx.times[end] + lag), len(rx.times) - 1)
            arrived = rx.get_increase(arc.dst_port, before, after)
            if arrived is None:
                return None
            min_loss_rate = max(MIN_LOSS_RATE, TIMESTAMP_ERROR / (tx.times[end] - tx.times[start]))
            if sent - arrived >= max(MIN_LOST_FRAMES, min_loss_rate * sent):
                return 1 - arrived / sent
        return None
