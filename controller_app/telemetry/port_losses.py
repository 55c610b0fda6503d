"""Rates of dropped and damaged frames at each port, from port and qdisc counters."""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterator, Mapping
from typing import NamedTuple

from controller_app.model.messages import StatsReply
from controller_app.model.topology import SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.telemetry.counter_history import CounterHistory

WINDOW_SECONDS = 6.0
MAX_SAMPLES = 8  # covers the window at the shortest polling interval
MIN_LOSSY_INTERVALS = 3  # of those in the window, so that one burst raises no warning
MIN_WARNING_RATE = 1.0  # frames per second


class LossRates(NamedTuple):
    """Frames per second that a port dropped on transmit, and with errors in either direction."""

    drops: float = 0.0
    errors: float = 0.0


class _LossCounters[Key: Hashable]:
    """Recent samples of loss counters. A sample omits the counters that are zero."""

    def __init__(self) -> None:
        self.rates: dict[Key, float] = {}  # only the nonzero ones
        self.persistent: set[Key] = set()
        self._history: CounterHistory[Key] = CounterHistory(MAX_SAMPLES)

    def add_sample(self, counters: Mapping[Key, int], now: float) -> None:
        """Add a sample, and update `rates` and `persistent`."""
        history = self._history
        history.add_sample(counters, now)
        self.rates, self.persistent = {}, set()
        window_start = history.find_index(now - WINDOW_SECONDS)
        for key in history.get_keys():
            # Rarely read counters need a longer window, to have enough intervals.
            start = min(window_start, len(history.times) - 1 - MIN_LOSSY_INTERVALS)
            start = max(start, history.find_first_valid_index(key))
            if rate := history.get_rate(key, start):
                self.rates[key] = rate
                intervals = range(start, len(history.times) - 1)
                lossy_count = sum(bool(history.get_increase(key, n, n + 1)) for n in intervals)
                if lossy_count >= MIN_LOSSY_INTERVALS and rate >= MIN_WARNING_RATE:
                    self.persistent.add(key)


class PortLossMonitor:
    """Tracks the losses that switches report, and those of qdiscs on this machine.

    Open vSwitch's port counters do not include the frames that a shaper's queue drops.
    """

    def __init__(self) -> None:
        self._drops: dict[int, _LossCounters[int]] = defaultdict(_LossCounters)
        self._errors: dict[int, _LossCounters[int]] = defaultdict(_LossCounters)
        self._qdisc_drops = _LossCounters[SwitchPort]()

    def record_port_counters(self, event: StatsReply, now: float) -> None:
        """Add the drop and error counters of a full stats reply."""
        self._drops[event.switch].add_sample(event.port_drops, now)
        self._errors[event.switch].add_sample(event.port_errors, now)

    def record_qdisc_drops(self, counters: Mapping[SwitchPort, int], now: float) -> None:
        """Add a sample of the qdiscs' drop counters."""
        self._qdisc_drops.add_sample(counters, now)

    def remove_switch(self, switch: int) -> None:
        """Drop the counters of `switch`."""
        self._drops.pop(switch, None)
        self._errors.pop(switch, None)

    def get_loss_rates(self, switches: Container[int]) -> dict[SwitchPort, LossRates]:
        """Return the rates of those ports of `switches` that have had losses recently."""
        drops, errors = (
            {
                SwitchPort(s, n): rate
                for s, group in table.items()
                for n, rate in group.rates.items()
            }
            for table in (self._drops, self._errors)
        )
        # The kernel datapath may count a qdisc's drop at the port as well.
        for port, rate in self._qdisc_drops.rates.items():
            drops[port] = max(rate, drops.get(port, 0.0))
        return {
            port: LossRates(drops.get(port, 0.0), errors.get(port, 0.0))
            for port in drops.keys() | errors.keys()
            if port.switch in switches
        }

    def get_warnings(self, switches: Container[int]) -> Iterator[StatusWarning]:
        """Yield warnings about the ports of `switches` that keep losing frames."""
        dropping, damaging = (
            {SwitchPort(s, n) for s, group in table.items() for n in group.persistent}
            for table in (self._drops, self._errors)
        )
        dropping |= self._qdisc_drops.persistent
        if ports := sorted(port for port in dropping if port.switch in switches):
            yield make_warning(
                "port_congested",
                Severity.DEGRADED,
                "port {subjects} keeps dropping frames, as more arrive than it can send; check its"
                " speed and any shaper on it",
                ports,
            )
        if ports := sorted(port for port in damaging if port.switch in switches):
            yield make_warning(
                "port_errors",
                Severity.DEGRADED,
                "port {subjects} keeps counting frame errors; check its cable and its MTU",
                ports,
            )
