"""Demands, link loads and bucket shares, estimated from switch counters."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from controller_app.model import aliases
from controller_app.model.messages import StatsReply
from controller_app.model.pipeline import ENCAPSULATED_PAIR
from controller_app.model.rules import GroupEntry, Rule, RuleKey, make_group_key
from controller_app.model.topology import Pair, SwitchPort
from controller_app.telemetry.counter_history import CounterHistory
from controller_app.telemetry.flooding import FloodEstimator
from controller_app.telemetry.port_counters import MEGABITS_PER_BYTE, PortCounterHistory
from controller_app.telemetry.port_losses import PortLossMonitor

RATE_WINDOW = 3.5  # seconds. Open vSwitch updates flow counters only twice a second.
MAX_RATE_SAMPLES = 8  # covers RATE_WINDOW at the shortest polling interval
RATE_TIME_CONSTANT = 1.5  # seconds
SHARE_TIME_CONSTANT = 10.0  # seconds
MIN_SHARE_OCTETS = 20_000  # with fewer bytes, a few packets would decide the shares
RateAttribute = Literal["value", "latest"]  # of a RateEstimator


class RateEstimator:
    """The rates of byte counters in Mb/s: averaged over RATE_WINDOW, then smoothed exponentially.

    A counter has no rate until it has two samples. After a reset, it keeps its last rate.
    """

    def __init__(self) -> None:
        self.value: dict[int, float] = {}
        self.latest: dict[int, float] = {}  # between the last two samples

    def update_rates(self, history: CounterHistory[int]) -> None:
        """Update the rates after a sample was added to `history`."""
        if self.value.keys() != history.get_keys():
            self.value = {key: self.value[key] for key in history.get_keys() if key in self.value}
            self.latest = {key: self.latest[key] for key in self.value}
        now = history.times[-1]
        window_start = history.find_index(now - RATE_WINDOW)
        changed = history.get_changed_keys()
        for key in history.get_keys():
            if key not in changed and self.value.get(key) == 0:
                continue  # fast path for an idle counter
            if (latest := history.get_rate(key)) is None:
                continue
            start = max(window_start, history.find_first_valid_index(key))
            rate = (history.get_rate(key, start) or 0.0) * MEGABITS_PER_BYTE
            decay = math.exp((history.times[-2] - now) / RATE_TIME_CONSTANT)
            self.value[key] = rate + decay * (self.value.get(key, rate) - rate)
            self.latest[key] = latest * MEGABITS_PER_BYTE


class BucketInterval(NamedTuple):
    """Each bucket's Mb/s between two readings."""

    since: float
    until: float
    rates: tuple[float, ...]


@dataclass(frozen=True)
class BucketCounts:
    """The bytes that each bucket of `group` sent lately, and its counters at `time`."""

    group: GroupEntry
    time: float
    counters: tuple[int, ...]
    recent: tuple[float, ...]
    intervals: tuple[BucketInterval, ...] = ()  # the last two

    def apply_sample(
        self, group: GroupEntry, counters: tuple[int, ...], now: float
    ) -> BucketCounts:
        """Return the counts after a new sample, with older bytes decayed exponentially."""
        if counters == self.counters and now > self.time and not any(self.recent):  # still idle
            interval = BucketInterval(self.time, now, self.recent)
            return BucketCounts(group, now, counters, self.recent, (*self.intervals[-1:], interval))
        decay = math.exp((self.time - now) / SHARE_TIME_CONSTANT)
        sent = [count - last for count, last in zip(counters, self.counters, strict=True)]
        if min(sent, default=0) < 0 or now <= self.time:  # reset at an unknown moment
            return BucketCounts(group, now, counters, self.recent)
        recent = tuple([decay * old + n for old, n in zip(self.recent, sent, strict=True)])
        scale = MEGABITS_PER_BYTE / (now - self.time)
        interval = BucketInterval(self.time, now, tuple([n * scale for n in sent]))
        return BucketCounts(group, now, counters, recent, (*self.intervals[-1:], interval))

    def get_rates(self) -> tuple[float, ...] | None:
        """Return each bucket's Mb/s, once the group has been unchanged for two intervals."""
        if len(self.intervals) < 2:
            return None
        earlier, later = self.intervals
        if earlier.rates == later.rates:
            return later.rates
        weight = (later.until - later.since) / (later.until - earlier.since)
        return tuple(
            [a + weight * (b - a) for a, b in zip(earlier.rates, later.rates, strict=True)]
        )

    def get_shares(self) -> tuple[float, ...] | None:
        """Return each bucket's share of recent bytes, or None below MIN_SHARE_OCTETS."""
        total = sum(self.recent)
        return tuple(n / total for n in self.recent) if total >= MIN_SHARE_OCTETS else None


class TrafficEstimator:
    """The running estimates for every switch's pairs, ports and buckets."""

    def __init__(self) -> None:
        self.port_counters = PortCounterHistory()
        self.losses = PortLossMonitor()
        self.flooding = FloodEstimator()
        self._pair_counters: dict[int, CounterHistory[int]] = defaultdict(
            lambda: CounterHistory(MAX_RATE_SAMPLES)
        )
        self._pairs: dict[int, RateEstimator] = defaultdict(RateEstimator)
        self._ports: dict[int, RateEstimator] = defaultdict(RateEstimator)
        self._encapsulated: dict[int, CounterHistory[RuleKey]] = defaultdict(
            lambda: CounterHistory(3)
        )
        self.buckets: dict[int, dict[int, BucketCounts]] = defaultdict(dict)
        self._demands: dict[RateAttribute, dict[Pair, float]] = {}  # cached until the next reply

    def handle_stats_reply(
        self, event: StatsReply, installed: Mapping[RuleKey, Rule], now: float
    ) -> None:
        """Update a switch's estimates from a stats reply. A changed group's counts are reset."""
        switch = event.switch
        self._demands.clear()
        self.port_counters.record_sample(event, now)
        self.losses.record_port_counters(event, now)
        self._ports[switch].update_rates(self.port_counters.switches[switch].tx_bytes)
        self._pair_counters[switch].add_sample(aliases.sum_pair_octets(event.flows, installed), now)
        self._pairs[switch].update_rates(self._pair_counters[switch])
        encapsulated = {
            key: octets
            for key, octets in event.flows.items()
            if (key.number, key.priority) == ENCAPSULATED_PAIR[:2]
        }
        self._encapsulated[switch].add_sample(encapsulated, now)
        before = self.buckets[event.switch]
        after = {}
        for number, counters_now in event.groups.items():
            group = installed.get(make_group_key(number))
            last = before.get(number)
            if not isinstance(group, GroupEntry) or len(group.buckets) != len(counters_now):
                continue
            if last and (last.group is group or last.group == group):
                after[number] = last.apply_sample(group, counters_now, now)
            else:
                after[number] = BucketCounts(group, now, counters_now, (0.0,) * len(counters_now))
        self.buckets[event.switch] = after

    def remove_switch(self, switch: int) -> None:
        """Drop all of a switch's estimates."""
        self._demands.clear()
        self.flooding.remove_switch(switch)
        self.losses.remove_switch(switch)
        for table in (
            self.port_counters.switches,
            self._pair_counters,
            self._encapsulated,
            self._pairs,
            self._ports,
            self.buckets,
        ):
            table.pop(switch, None)

    def has_rates(self, switch: int) -> bool:
        """Return True if the counters of `switch` have been sampled twice."""
        return switch in self._ports and bool(self._ports[switch].value)

    def get_demands(self, estimate: RateAttribute = "value") -> dict[Pair, float]:
        """Return what each pair offers at its ingress, before any meter or queue."""
        if estimate not in self._demands:
            known = aliases.index_by_fingerprint(self._ports)
            self._demands[estimate] = {
                (source, known[fingerprint]): rate
                for source, estimator in self._pairs.items()
                for fingerprint, rate in getattr(estimator, estimate).items()
                if fingerprint in known
            }
        return dict(self._demands[estimate])

    def get_encapsulated_rates(self, switch: int) -> dict[RuleKey, float]:
        """Return the Mb/s of each flow entry of `switch` that matches an encapsulation."""
        return {
            key: rate * MEGABITS_PER_BYTE
            for key, rate in self._encapsulated[switch].get_mean_rates().items()
        }

    def get_port_loads(self) -> dict[SwitchPort, float]:
        """Return the estimated load of each port, in Mb/s."""
        return {
            SwitchPort(switch, number): rate
            for switch, estimator in self._ports.items()
            for number, rate in estimator.value.items()
        }

    def get_received_rate(self, port: SwitchPort) -> float | None:
        """Return the Mb/s that `port` received during the last RATE_WINDOW, if it is known."""
        history = self.port_counters.switches[port.switch].rx_bytes
        if not history.times:
            return None
        start = max(0, history.find_index(history.times[-1] - RATE_WINDOW))
        rate = history.get_rate(port.number, start)
        return rate and rate * MEGABITS_PER_BYTE

    def get_latest_load(self, port: SwitchPort) -> float:
        """Return the rate of `port` between its last two samples, in Mb/s."""
        rates = self._ports.get(port.switch)
        return rates.latest.get(port.number, 0.0) if rates else 0.0
