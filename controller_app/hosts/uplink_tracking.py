"""Fails bonds over from a switch that link failures have cut off from the rest of the fabric.

The fabric stops delivering through such a switch. But a host sees only its own link, and would keep
sending into it. So a port is disabled if all its addresses have a bond member on another switch.
A flow entry marks each disabled port, so that a later controller enables it again.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import networkx as nx

from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.hosts.host_table import HostTable
from controller_app.model import pipeline
from controller_app.model.event_log import EventLog
from controller_app.model.messages import SetPortState
from controller_app.model.names import format_element
from controller_app.model.rules import FlowEntry, RuleKey, build_match
from controller_app.model.topology import LOCAL, NetworkTopology, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.topology.discovery import TopologyDiscovery

CHECK_INTERVAL = 0.5  # seconds between checks while the topology is unchanged
ENABLE_DELAY = 2.0  # seconds for which a switch must be reconnected, so that it has its routes
_DISABLED_TAG = 5  # the cookie tag of a marker; `compiler.edge` has the other tags of its table


@dataclass
class _DisabledPort:
    isolated_at: float  # when its switch was last seen to be isolated
    is_sent: bool = False  # the port mod that disables it


def find_isolated_switches(topology: NetworkTopology) -> frozenset[int]:
    """Return the switches of each component that has a failed link and is not the largest."""
    roles = topology.roles
    if not any(switch_roles.idle for switch_roles in roles.values()):
        return frozenset()
    graph = nx.Graph((arc.src, arc.dst) for arc in topology.capacity)
    graph.add_nodes_from(roles)
    components = list(nx.connected_components(graph))
    largest_size = max(map(len, components))
    return frozenset().union(
        *(c for c in components if len(c) < largest_size and any(roles[s].idle for s in c))
    )


def _build_marker_flow(number: int) -> FlowEntry:
    return pipeline.BLOCKED_PORT.build_flow(build_match(in_port=number), tag=_DISABLED_TAG)


class UplinkTracker(CompilerStage):
    """Reports isolated switches to `hosts`, and disables and enables their bonds' ports."""

    def __init__(self, discovery: TopologyDiscovery, hosts: HostTable, event_log: EventLog) -> None:
        self._discovery = discovery
        self._hosts = hosts
        self._event_log = event_log
        self._topology = NetworkTopology()
        self._isolated: frozenset[int] = frozenset()
        self._disabled: dict[SwitchPort, _DisabledPort] = {}
        self._changed_switches: set[int] = set()
        self._next_check = float("-inf")

    def compile_rules(self, context: SwitchContext) -> Iterable[FlowEntry]:
        """Return a marker for each disabled port of the switch."""
        return [_build_marker_flow(n) for switch, n in self._disabled if switch == context.switch]

    def restore_from_flows(self, switch: int, flows: Iterable[FlowEntry], now: float) -> None:
        """Import the disabled ports of `switch`. A port mod may have been lost, so it is resent."""
        for flow in flows:
            if pipeline.BLOCKED_PORT.matches_flow(flow) and flow.tag == _DISABLED_TAG:
                port = SwitchPort(switch, dict(flow.match).get("in_port", 0))
                self._disabled[port] = _DisabledPort(now)

    def pop_changed_switches(self) -> set[int]:
        """Return the switches whose markers have changed since the last call."""
        changed, self._changed_switches = self._changed_switches, set()
        return changed

    def get_due_commands(
        self, topology: NetworkTopology, is_installed: Callable[[int, RuleKey], bool], now: float
    ) -> list[SetPortState]:
        """Return the port mods that are due. A port is disabled once its marker `is_installed`."""
        if not (self._hosts.bonds or self._disabled or self._isolated):
            return []
        if topology is not self._topology or now >= self._next_check:
            self._next_check = now + CHECK_INTERVAL
            if topology is not self._topology:
                self._topology = topology
                self._isolated = find_isolated_switches(topology)
                self._hosts.set_isolated_switches(self._isolated, now)
            for port in self._find_redundant_ports() - self._disabled.keys():
                self._disabled[port] = _DisabledPort(now)
                self._changed_switches.add(port.switch)
                self._event_log.log_event("warning", _make_disabled_warning([port]).format_text())
        return list(self._iter_port_mods(is_installed, now))

    def _find_redundant_ports(self) -> set[SwitchPort]:
        """Return the ports of isolated switches whose addresses can all use another switch."""
        can_fail_over: dict[SwitchPort, bool] = defaultdict(lambda: True)
        for _, ports in self._hosts.attachments.values() if self._isolated else ():
            has_alternative = any(port.switch not in self._isolated for port in ports)
            for port in ports:
                if port.switch in self._isolated and port.number != LOCAL:
                    can_fail_over[port] &= has_alternative
        return {port for port, is_redundant in can_fail_over.items() if is_redundant}

    def _iter_port_mods(
        self, is_installed: Callable[[int, RuleKey], bool], now: float
    ) -> Iterator[SetPortState]:
        for port, disabled in list(self._disabled.items()):
            state = self._discovery.get_port(port)
            if state is None:
                del self._disabled[port]
                self._changed_switches.add(port.switch)
            elif not self._discovery.switches[port.switch].responsive:
                disabled.isolated_at = now
            elif port.switch in self._isolated:
                disabled.isolated_at = now
                marker_key = _build_marker_flow(port.number).key
                if not disabled.is_sent and is_installed(port.switch, marker_key):
                    disabled.is_sent = True
                    yield SetPortState(*port, state.info.mac, is_up=False)
            elif now - disabled.isolated_at >= ENABLE_DELAY:
                del self._disabled[port]
                self._changed_switches.add(port.switch)
                self._event_log.log_event("host", f"port {format_element(port)} is enabled again")
                yield SetPortState(*port, state.info.mac, is_up=True)

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield a warning that names the disabled ports."""
        if self._disabled:
            yield _make_disabled_warning(sorted(self._disabled))


def _make_disabled_warning(ports: Iterable[SwitchPort]) -> StatusWarning:
    return make_warning(
        "bond_port_disabled",
        Severity.DEGRADED,
        "port {subjects} is disabled until its switch is linked to the fabric again, so that its"
        " bond fails over",
        ports,
    )
