"""Schedules the polling of counters and tc rates."""

from collections import Counter
from collections.abc import Container

from controller_app.model.messages import ReadShapers, StatsRequest
from controller_app.model.pipeline import PipelineTable
from controller_app.topology.discovery import TopologyDiscovery
from controller_app.topology.liveness import OVERDUE_INTERVALS
from controller_app.topology.rounds import RoundScheduler

MIN_POLL_INTERVAL = 1.0  # seconds
MAX_PAIRS_PER_SECOND = 500  # a large fabric is read less often
MAX_POLL_INTERVAL = 10.0  # seconds; overrides that rate, so that no counter is older
MIN_SWITCHES_PER_TICK = 4  # few, so that the switches' replies do not all come at once
HOST_ROUNDS = 10  # hosts' counters are read on every tenth round
SHAPER_INTERVAL = 3.0  # seconds; tc is polled, as a switch does not report a change of its rate


class StatsPoller:
    """Schedules the readings of counters and tc rates, spreading them over the ticks."""

    def __init__(self) -> None:
        self.interval = MIN_POLL_INTERVAL
        self._rounds = RoundScheduler(MIN_SWITCHES_PER_TICK)
        self._poll_counts: Counter[int] = Counter()
        self._first_polls: dict[int, float] = {}  # of the switches that were polled only once
        self._last_keepalives: dict[int, float] = {}  # time of the last liveness request
        self._shapers_at = float("-inf")
        self._shapers_stale = self._shaper_read_running = self._refresh_running = False

    @property
    def shapers_unknown(self) -> bool:
        """Whether ports have changed since their tc rates were read."""
        return self._shapers_stale or self._refresh_running

    def invalidate_shaper_rates(self) -> None:
        """Schedule a new read of the tc rates, since a changed port may have a new rate."""
        self._shapers_stale = True

    def finish_shaper_read(self) -> None:
        """Note that the reading of tc rates has ended, so that another may start."""
        self._shaper_read_running = self._refresh_running = False

    def get_due_requests(
        self, discovery: TopologyDiscovery, edge_count: int, watched: Container[int], now: float
    ) -> list[StatsRequest | ReadShapers]:
        """Return the due requests. Host counters of `watched` switches are read every round."""
        pair_interval = min(edge_count * edge_count / MAX_PAIRS_PER_SECOND, MAX_POLL_INTERVAL)
        self.interval = max(MIN_POLL_INTERVAL, pair_interval)
        requests: list[StatsRequest | ReadShapers] = [
            *self._get_polls(discovery, watched, now),
            *self._get_keepalives(discovery, now),
        ]
        if not self._shaper_read_running and (
            self._shapers_stale or now - self._shapers_at > SHAPER_INTERVAL
        ):
            self._shaper_read_running = True
            self._refresh_running = self._shapers_stale
            self._shapers_stale = False
            self._shapers_at = now
            ports = {
                port_id: port.info
                for port_id, port in discovery.iter_ports()
                if port.role in ("fabric", "host")
            }
            requests.append(ReadShapers(ports))
        return requests

    def _get_polls(
        self, discovery: TopologyDiscovery, watched: Container[int], now: float
    ) -> list[StatsRequest]:
        due = self._rounds.pop_due_switches(discovery.switches, self.interval, now)
        # The second poll is early, since a rate needs two samples.
        early = [s for s, time in self._first_polls.items() if now - time >= MIN_POLL_INTERVAL]
        due += early if self.interval > 2 * MIN_POLL_INTERVAL else []
        requests = []
        for switch in dict.fromkeys(due):
            self._poll_counts[switch] += 1
            self._first_polls.pop(switch, None)
            if self._poll_counts[switch] == 1:
                self._first_polls[switch] = now
            reads_hosts = switch in watched or not self._poll_counts[switch] % HOST_ROUNDS
            hosts = (PipelineTable.SOURCE, PipelineTable.DELIVER) if reads_hosts else ()
            if switch in discovery.switches and discovery.switches[switch].responsive:
                tables = PipelineTable.PAIR, *hosts
                requests.append(StatsRequest(switch, tables, include_ports_and_groups=True))
        return requests

    def _get_keepalives(self, discovery: TopologyDiscovery, now: float) -> list[StatsRequest]:
        """Return a request for each switch that is idle, or is an end of a link with late probes.

        For the receiving end, it reads the counters that show whether other frames arrive.
        """
        timer = discovery.probe_timer
        overdue = [
            port
            for port in discovery.liveness.find_late_ports(OVERDUE_INTERVALS, now)
            if discovery.is_link_monitored(port)
        ]
        receivers = {port.switch for port in overdue}
        peers = (discovery.switches[switch].ports[number].peer for switch, number in overdue)
        senders = {peer.switch for peer in peers if peer}
        cutoff = now - timer.round_interval
        idle = {switch for switch, state in discovery.switches.items() if state.last_seen <= cutoff}
        requests = []
        for switch in sorted(receivers | senders | idle):
            is_due = now - self._last_keepalives.get(switch, float("-inf")) >= timer.interval
            if is_due and discovery.switches[switch].connected:
                self._last_keepalives[switch] = now
                discovery.liveness.expect_reply(switch, now)
                tables = (PipelineTable.PORT,) if switch in receivers else ()
                requests.append(StatsRequest(switch, tables))
        return requests
