"""Schedules probe trains, so that every working link is tested at a bounded cost."""

import heapq
import math
from collections.abc import Iterable, Mapping

from controller_app.link_health.degraded_links import ArcHealth, DegradedLinks
from controller_app.link_health.loss import MAX_TEST_UTILIZATION, LossDetector, LossState
from controller_app.link_health.mtu import NO_MTU_INDEX, MtuDetector, get_median_mtu_index
from controller_app.link_health.probe_trains import ProbeTrain, ProbeTrainTracker
from controller_app.link_health.rate_limits import NEGLIGIBLE_RATE
from controller_app.model.ethernet import ZERO_MAC
from controller_app.model.messages import ProbeReceived, SendProbe, StatsReply
from controller_app.model.topology import Arc, SwitchPort
from controller_app.telemetry.port_counters import PortCounterHistory
from controller_app.topology.capacities import DOWN_STATES, LinkStatus
from controller_app.topology.debounce import ChangeSeverity
from controller_app.topology.discovery import TopologyDiscovery

ROUND_INTERVAL = (
    0.5  # seconds; one train per switch and round stays below a port's packet-in rate limit
)
# Extra probes accompany discovery's while the total stays within this rate. With two extra probes,
# a link with 5% loss drops one within 15 s with 99% probability.
MAX_SINGLE_PROBE_RATE = 200
MAX_EXTRA_PROBES = 2
# These limits make the cost independent of the fabric's size and of the number of degraded links.
MAX_TRAINS_PER_ROUND = 4
MAX_MTU_TESTS_PER_ROUND = 12
# A round updates only the arcs that may be degraded. All arcs are scanned at most at this rate.
SCANNED_ARCS_PER_SECOND = 500
MAX_CONTROL_ARCS = 512  # among more arcs, a control arc must share a switch with a tested one
MTU_RAISE_INTERVAL = 5.0  # seconds between retries of a larger frame, round-robin over the links
MAX_PROBE_LAG = 0.15  # seconds of minimum probe latency: a few iterations of a busy event loop
PROBE_TIMEOUT = 1.0  # seconds, beyond the controller's own lag
COUNTER_TIMEOUT = 30.0  # seconds that a train waits for its link's counters
# Open vSwitch's userspace datapath drops frames at ingress when it is CPU-bound, even on a lightly
# loaded link. So such a link counts as fully utilized at this many frames per second.
USERSPACE_MAX_FRAME_RATE = 4000
# Seconds after a switch's last data probe for which it is expected to report them. It may lack the
# flow entry, or another app's firewall may drop them.
DATA_PROBE_TTL = 60.0
HARDWARE_COUNTER_LAG = 1.0  # seconds; Open vSwitch reads its port counters on request


def _is_healthy(health: ArcHealth, median_index: int) -> bool:
    """Return True if an arc is not suspect, degraded or rate-limited."""
    return health.loss.state is LossState.HEALTHY and not (
        health.loss.rate_limit.limit or health.mtu.is_undersized(median_index)
    )


class LinkHealthMonitor:
    """Call `get_due_probes` on every tick.

    `degraded_links` holds the result, and `pop_change_severity` reports when it changes.
    """

    def __init__(self, discovery: TopologyDiscovery, degraded_links: DegradedLinks) -> None:
        self.degraded_links = degraded_links
        self._discovery = discovery
        self._links: Mapping[Arc, LinkStatus] = {}
        self._health: dict[Arc, ArcHealth] = {}
        # working arcs with responsive ends, by source port
        self._monitored: dict[SwitchPort, Arc] = {}
        self._monitored_since: dict[Arc, float] = {}
        self._port_counters = PortCounterHistory()
        self._train_tracker = ProbeTrainTracker()
        self._change_severity = ChangeSeverity.NONE
        self._extra_probed_arcs: set[Arc] = set()  # in this round
        self._now = 0.0
        self._round_at = self._mtu_raise_at = self._next_scan = float("-inf")
        self._watched: set[Arc] = set()  # the arcs that each round updates
        self._median_mtu_index = NO_MTU_INDEX
        self._mtu_queue: list[MtuDetector] = []  # due for a test as of the last scan
        self._mtu_raise_count = 0  # round-robin position for those retries
        self._max_mtu_index = NO_MTU_INDEX

    def attach_port_counters(self, port_counters: PortCounterHistory) -> None:
        """Read `port_counters`, which telemetry fills. Call this before `update_links`."""
        self._port_counters = port_counters

    def pop_change_severity(self) -> ChangeSeverity:
        """Return whether `degraded_links` has changed since the last call, and reset that state."""
        severity = self._change_severity
        self._change_severity = ChangeSeverity.NONE
        return severity

    def update_links(self, links: Mapping[Arc, LinkStatus]) -> None:
        """Set the current links, and start or stop monitoring each one."""
        self._links = links
        known = self._health
        self._health = {
            arc: known.get(arc)
            or ArcHealth(LossDetector(arc, self._port_counters), MtuDetector(arc))
            for arc in links
        }
        self._monitored = {}
        self._watched &= links.keys()
        self._next_scan = float("-inf")
        for arc, link in links.items():
            self._health[arc].loss.rate_limit.set_capacity(link.capacity, link.is_capacity_verified)
            ends_responsive = all(
                self._discovery.switches[end].responsive for end in (arc.src, arc.dst)
            )
            if ends_responsive and link.state not in DOWN_STATES:
                self._monitored[SwitchPort(arc.src, arc.src_port)] = arc
            else:
                port = self._discovery.get_port(SwitchPort(arc.src, arc.src_port))
                self._health[arc].loss.suspend_detection(not (port and port.info.up))
        since = self._monitored_since
        self._monitored_since = {arc: since.get(arc, self._now) for arc in self._monitored.values()}

    def handle_probe(self, event: ProbeReceived) -> None:
        """Record a received probe, from this monitor or from discovery."""
        self._train_tracker.handle_probe(event, self._now)

    def handle_stats_reply(self, event: StatsReply, now: float) -> None:
        """Compare a switch's port counters, once recorded, with those of its neighbors."""
        for number in event.ports:
            arc = self._monitored.get(SwitchPort(event.switch, number))
            if arc and self._has_ports(arc):
                ends = (self._discovery.switches[end] for end in (arc.src, arc.dst))
                lag = HARDWARE_COUNTER_LAG * any(end.features.ovs is None for end in ends)
                health = self._health[arc]
                health.loss.check_counters(lag, now)
                if not _is_healthy(health, self._median_mtu_index):
                    self._watch_arc(arc)

    def _watch_arc(self, arc: Arc) -> None:
        if arc not in self._watched and arc in self._health:
            self._watched.add(arc)
            self._health[arc].loss.update_state(self._round_at)

    def get_due_probes(self, discovery_probes: Iterable[SendProbe], now: float) -> list[SendProbe]:
        """Return the probes to send in addition to `discovery_probes`, which are tracked too."""
        self._now = now
        trains = []
        # Extra probes would add to the backlog of an overloaded controller.
        has_low_lag = self._discovery.probe_timer.lag < MAX_PROBE_LAG
        if now - self._round_at >= ROUND_INTERVAL:
            self._extra_probed_arcs.clear()
            cutoff = now - PROBE_TIMEOUT - 4 * self._discovery.probe_timer.lag
            for train, utilization in self._train_tracker.pop_finished_trains(
                cutoff, self._get_utilization
            ):
                if not train.is_complete:
                    self._watch_arc(train.arc)
                train.evaluate(train, utilization)
            self._round_at = now
            if now >= self._next_scan:
                self._scan_arcs(now)
            arcs = self._watched | (self.degraded_links.by_arc.keys() & self._health.keys())
            watched = {arc: self._health[arc] for arc in sorted(arcs)}
            for health in watched.values():
                health.loss.update_state(now)
            if self.degraded_links.update_degradations(
                watched, self._links, self._median_mtu_index, now
            ):
                self._change_severity = ChangeSeverity.CHANGED
            if has_low_lag:
                trains += self._schedule_loss_trains(now)
                trains += self._schedule_mtu_tests(now)
        for probe in discovery_probes:
            if arc := self._monitored.get(SwitchPort(probe.switch, probe.port)):
                self._train_tracker.track_train(
                    self._health[arc].loss.build_single_probes(1), [probe.token], now
                )
                trains += self._build_extra_probes(arc) if has_low_lag else []
        label = self._discovery.settings.labels.start
        return [
            p
            for train in trains
            for p in self._train_tracker.start_train(train, self._get_source_mac, label, now)
        ]

    def _has_ports(self, arc: Arc) -> bool:
        """Return True if both ports of `arc` exist. `update_links` may lag behind discovery."""
        ports = SwitchPort(arc.src, arc.src_port), SwitchPort(arc.dst, arc.dst_port)
        return all(map(self._discovery.get_port, ports))

    def _get_source_mac(self, arc: Arc) -> str:
        port = self._discovery.get_port(SwitchPort(arc.src, arc.src_port))
        return port.info.mac if port else ZERO_MAC

    def _get_utilization(self, arc: Arc, timestamp: float | None = None) -> float | None:
        """Return the utilization of `arc` around `timestamp`, or the latest if that is None.

        Return 1, which explains any loss, if it is unknown, and None if counters are still pending.
        """
        if not (arc in self._monitored_since and self._has_ports(arc)):
            return 1.0
        if timestamp is not None and timestamp < self._monitored_since[arc]:
            return 1.0
        rates = self._port_counters.get_rates(arc, timestamp)
        if rates is None:
            if (
                timestamp is not None
                and self._port_counters.get_last_sample_time(arc.src) <= timestamp
            ):
                return None if self._now - timestamp < COUNTER_TIMEOUT else 1.0
            return 1.0
        utilization = rates.megabits / self._links[arc].capacity
        if self._is_userspace_switch(arc.dst):
            utilization = max(utilization, rates.frames / USERSPACE_MAX_FRAME_RATE)
        return min(utilization, 1.0)

    def _is_userspace_switch(self, switch: int) -> bool:
        view = self._discovery.switches.get(switch)
        return view is not None and view.features.ovs is not None and not view.features.kernel

    def _reports_data_probes(self, switch: int) -> bool:
        reported_at = self._train_tracker.data_probe_times.get(switch, float("-inf"))
        return self._now - reported_at < DATA_PROBE_TTL

    def _has_shared_congestion(self, utilization: Mapping[Arc, float]) -> bool:
        """Return True if a full queue may cause drops on other links.

        All ports of Open vSwitch's userspace datapath send through one socket buffer.
        """
        return any(
            value >= MAX_TEST_UTILIZATION
            or (
                not self._links[arc].is_capacity_verified
                and value * self._links[arc].capacity >= NEGLIGIBLE_RATE
            )
            for arc, value in utilization.items()
            if self._is_userspace_switch(arc.src)
        )

    def _build_extra_probes(self, arc: Arc) -> list[ProbeTrain]:
        discovery_rate = len(self._monitored) / self._discovery.probe_timer.round_interval
        count = min(MAX_EXTRA_PROBES, int(MAX_SINGLE_PROBE_RATE / discovery_rate) - 1)
        if count < 1 or arc in self._extra_probed_arcs:
            return []
        self._extra_probed_arcs.add(arc)
        return [self._health[arc].loss.build_single_probes(count)]

    def _schedule_loss_trains(self, now: float) -> list[ProbeTrain]:
        due = {arc for arc in self._watched if self._health[arc].loss.is_train_due(now)}
        if not due:
            return []
        arcs = list(self._monitored.values())
        if len(arcs) > MAX_CONTROL_ARCS:
            ends = {end for arc in due for end in (arc.src, arc.dst)}
            arcs = [arc for arc in arcs if arc.src in ends or arc.dst in ends]
        candidates = [arc for arc in arcs if arc in due]
        utilization = {arc: self._get_utilization(arc) or 0.0 for arc in arcs}
        low_load_arcs = [arc for arc in arcs if utilization[arc] < MAX_TEST_UTILIZATION]
        candidates = [arc for arc in candidates if utilization[arc] < MAX_TEST_UTILIZATION]
        # A switch is in one train at a time, as some have a low packet-in and packet-out rate.
        busy_switches = self._train_tracker.get_backlogged_switches()
        trains: list[ProbeTrain] = []
        has_shared_congestion = self._has_shared_congestion(utilization)
        for arc in sorted(candidates, key=lambda arc: self._health[arc].loss.get_train_priority()):
            if arc.src in busy_switches or arc.dst in busy_switches:
                continue
            free = [
                other
                for other in low_load_arcs
                if other.src not in busy_switches and other.dst not in busy_switches
            ]
            control_arc = self._choose_control_arc(arc, free, utilization)
            if control_arc or len(self._monitored) <= 2:  # A fabric of one link has no other.
                use_data = self._reports_data_probes(arc.dst)
                loss = self._health[arc].loss
                trains.append(loss.build_train(control_arc, use_data, has_shared_congestion, now))
                busy_switches.update(
                    end for used in (arc, control_arc) if used for end in (used.src, used.dst)
                )
            if len(trains) == MAX_TRAINS_PER_ROUND:
                break
        return trains

    def _choose_control_arc(
        self, arc: Arc, free: Iterable[Arc], utilization: Mapping[Arc, float]
    ) -> Arc | None:
        """Choose a control link, preferably a healthy, lightly loaded one that shares a switch."""

        def get_sort_key(other: Arc) -> tuple[bool, bool, bool, float, Arc]:
            is_unhealthy = self._health[other].loss.state is not LossState.HEALTHY
            return (
                is_unhealthy,
                other.dst != arc.dst,
                other.src != arc.src,
                utilization[other],
                other,
            )

        return min((a for a in free if a not in (arc, arc.reverse)), key=get_sort_key, default=None)

    def _scan_arcs(self, now: float) -> None:
        """Find the median MTU, the arcs to watch, and the MTU tests up to the next scan."""
        round_count = math.ceil(len(self._health) / SCANNED_ARCS_PER_SECOND / ROUND_INTERVAL)
        self._next_scan = now + (round_count - 1) * ROUND_INTERVAL
        detectors = [self._health[arc].mtu for arc in self._monitored.values()]
        median_index = self._median_mtu_index = get_median_mtu_index(detectors)
        self._watched = {
            arc for arc, health in self._health.items() if not _is_healthy(health, median_index)
        }
        if detectors and now - self._mtu_raise_at >= MTU_RAISE_INTERVAL:
            self._mtu_raise_at = now
            self._mtu_raise_count += 1
            detectors[self._mtu_raise_count % len(detectors)].retry_next_size(median_index)
        max_index = max((detector.mtu_index for detector in detectors), default=NO_MTU_INDEX)
        if max_index > self._max_mtu_index:  # One MTU was raised, so others may have been too.
            for detector in detectors:
                detector.retry_next_size(median_index)
        self._max_mtu_index = max_index
        due = [
            detector for detector in detectors if detector.get_overdue_time(median_index, now) >= 0
        ]
        self._mtu_queue = heapq.nlargest(
            MAX_MTU_TESTS_PER_ROUND * round_count,
            due,
            key=lambda detector: detector.get_overdue_time(median_index, now),
        )

    def _schedule_mtu_tests(self, now: float) -> list[ProbeTrain]:
        due = self._mtu_queue[:MAX_MTU_TESTS_PER_ROUND]
        del self._mtu_queue[:MAX_MTU_TESTS_PER_ROUND]
        trains = [detector.build_train(self._median_mtu_index, now) for detector in due]
        data_probes = [
            self._health[arc].loss.build_single_data_probe(self._reports_data_probes(arc.dst))
            for arc in (train.arc for train in trains)
            if (view := self._discovery.switches.get(arc.dst)) and view.features.ovs is not None
        ]
        return trains + data_probes
