"""Schedules link probes. A new port whose probes reach no switch becomes a host port."""

from controller_app.model.messages import SendProbe
from controller_app.model.topology import LOCAL, SwitchPort
from controller_app.topology.discovery import TopologyDiscovery
from controller_app.topology.liveness import RETRY_INTERVALS
from controller_app.topology.rounds import RoundScheduler
from controller_app.topology.states import INITIAL_PROBE_COUNT

MAX_PROBES_PER_TICK = 200  # of new ports, so that a switch with many does not make one tick long
MAX_BACKLOG_TICKS = 16  # overrides that limit, since each tick scans all waiting ports
MAX_RETRIES_PER_TICK = 50  # limited so that they delay no repair
MIN_SWITCHES_PER_TICK = 4
INITIAL_PROBE_INTERVAL = 0.15  # seconds between a new port's probes; short, as its host is waiting


class ProbeScheduler:
    """Probes all ports of a switch once per round, and new ports and late links in between."""

    def __init__(self, discovery: TopologyDiscovery) -> None:
        self._discovery = discovery
        self._rounds = RoundScheduler(MIN_SWITCHES_PER_TICK)

    def get_due_probes(self, now: float) -> list[SendProbe]:
        """Return the probes that are due. Call this on every tick."""
        ports = self._get_retry_ports(now) + self._get_round_ports(now) + self._get_new_ports(now)
        return [build_probe(self._discovery, port, now) for port in dict.fromkeys(ports)]

    def _get_round_ports(self, now: float) -> list[SwitchPort]:
        switches = self._discovery.switches
        interval = self._discovery.probe_timer.round_interval
        return [
            SwitchPort(switch, number)
            for switch in self._rounds.pop_due_switches(switches, interval, now)
            for number, port in switches[switch].ports.items()
            if port.info.up and number != LOCAL and not port.is_discovering
        ]

    def _get_retry_ports(self, now: float) -> list[SwitchPort]:
        """Return the source ports of late probes, those probed least recently first."""
        discovery = self._discovery
        cutoff = now - discovery.probe_timer.retry_interval
        # Probes that still arrive in each interval are only delayed, and retries would add delay.
        arrival_cutoff = now - (1 + RETRY_INTERVALS) * discovery.probe_timer.interval
        due = []
        for port in discovery.liveness.find_late_ports(RETRY_INTERVALS, now):
            if discovery.is_link_monitored(port):
                receiver = discovery.switches[port.switch].ports[port.number]
                source = receiver.peer if receiver.last_seen < arrival_cutoff else None
                if source and (state := discovery.get_port(source)) and state.probed_at <= cutoff:
                    due.append((state.probed_at, source))
        return [source for _, source in sorted(due)[:MAX_RETRIES_PER_TICK]]

    def _get_new_ports(self, now: float) -> list[SwitchPort]:
        """Return the discovering ports that are due, with priority for likely host ports."""
        discovery = self._discovery
        timer = discovery.probe_timer
        # While switches are still connecting, an unanswered port may lead to one not yet known.
        all_joined = (
            now - discovery.last_join_time
            >= INITIAL_PROBE_COUNT * INITIAL_PROBE_INTERVAL + timer.lag
        )
        # The last probe of a port may still be queued in the controller.
        min_delay = max(timer.retry_interval, 2 * timer.last_latency)
        due = []
        for switch in discovery.unsettled_switches:
            state = discovery.switches[switch]
            for number, port in state.ports.items() if state.responsive else ():
                if port.alive or (elapsed := now - port.probed_at) < min_delay:
                    continue
                if not port.is_discovering:
                    continue
                is_initial = port.probe_count < INITIAL_PROBE_COUNT
                silent = not is_initial and elapsed >= INITIAL_PROBE_INTERVAL
                if port.role == "new" and silent and all_joined:
                    discovery.mark_host_port(SwitchPort(switch, number))
                delay = INITIAL_PROBE_INTERVAL if is_initial else timer.round_interval
                delay = 0.0 if port.reply_due else delay
                if elapsed >= delay:
                    unanswered = (
                        port.role == "new" and port.probe_count and not port.probe_delivered
                    )
                    due.append((not unanswered, port.probed_at + delay, switch, number))
        limit = max(MAX_PROBES_PER_TICK, len(due) // MAX_BACKLOG_TICKS)
        return [SwitchPort(*entry[2:]) for entry in sorted(due)[:limit]]


def build_probe(discovery: TopologyDiscovery, port_id: SwitchPort, now: float) -> SendProbe:
    """Return a probe for `port_id`, and record it as sent at `now`."""
    port = discovery.record_probe_sent(port_id, now)
    return SendProbe(*port_id, port.info.mac, discovery.signer.sign_token(port_id, now))
