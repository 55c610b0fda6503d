"""The neighbor table: which MAC address and VLAN each IP address of a subnet is bound to."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass

from controller_app.model.event_log import EventLog
from controller_app.model.gateways import IpAddress, RoutingTable, StaticRoute, VrfAddress
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import AttachmentPoint, HostAddress, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning

BINDINGS_PER_HOST = 4  # the limits are this multiple of `max_hosts` and `max_hosts_per_port`
PROBE_INTERVAL = 0.4  # seconds between calls of `get_due_probes`
MAX_MISSED_PROBES = 4  # a next hop is down after this many, so 1.6 to 2 s after it fails
MAX_REFRESH_PROBES = 128  # per call, because imported bindings all become due together


@dataclass
class _Binding:
    host: HostAddress
    port: SwitchPort | None  # whose limit it counts towards; None if it was imported
    confirmed_at: float
    probed_at: float = float("-inf")


class NeighborTable:
    """Learns, refreshes and expires IP bindings, and detects the next hops that are down."""

    def __init__(
        self,
        settings: ControllerSettings,
        attachments: Mapping[HostAddress, AttachmentPoint],
        event_log: EventLog,
    ) -> None:
        self.table = RoutingTable(settings.gateways, settings.routes)
        self._settings = settings
        self._attachments = attachments
        self._event_log = event_log
        self._bindings: dict[VrfAddress, _Binding] = {}
        self._count_by_port: Counter[SwitchPort | None] = Counter()
        self._missed_probes = dict.fromkeys(self.table.next_hops, 0)
        self._changed = False

    def apply_settings(self, settings: ControllerSettings) -> None:
        """Apply `settings`, and drop the bindings whose subnet is no longer in their VLAN."""
        old, self._settings = self._settings, settings
        if (old.gateways, old.routes) == (settings.gateways, settings.routes):
            return
        self.table = RoutingTable(settings.gateways, settings.routes)
        self._missed_probes = {hop: self._missed_probes.get(hop, 0) for hop in self.table.next_hops}
        for address, binding in list(self._bindings.items()):
            if self._get_vrf_address(address.ip, binding.host.vlan) != address:
                self._remove_binding(address)
        self._changed = True

    def pop_changed(self) -> bool:
        """Return whether a binding or the routing table has changed since the last call."""
        changed, self._changed = self._changed, False
        return changed

    def get_bindings(self) -> dict[VrfAddress, HostAddress]:
        """Return the bindings whose host has a known location."""
        return {
            address: binding.host
            for address, binding in self._bindings.items()
            if binding.host in self._attachments
        }

    def get_bound_host(self, address: VrfAddress) -> HostAddress | None:
        """Return the host that has `address`, even if its location is unknown."""
        binding = self._bindings.get(address)
        return binding.host if binding else None

    def find_host(self, address: VrfAddress) -> HostAddress | None:
        """Return the host that has `address`, if its location is known."""
        host = self.get_bound_host(address)
        return host if host in self._attachments else None

    def get_next_hops(self, route: StaticRoute) -> list[HostAddress | None]:
        """Return the host of each next hop of `route`, or None for one that is down."""
        return [self.find_host(VrfAddress(route.vrf, ip)) for ip in route.via]

    def _get_vrf_address(self, ip: IpAddress, vlan: int) -> VrfAddress | None:
        gateways = self.table.get_vlan_gateways(vlan, ip.version)
        return next((VrfAddress(g.vrf, ip) for g in gateways if g.is_host_address(ip)), None)

    def learn_binding(
        self, ip: IpAddress, host: HostAddress, port: SwitchPort | None, now: float
    ) -> VrfAddress | None:
        """Bind `ip` to `host`, if it is in a subnet of the host's VLAN and within the limits."""
        if (address := self._get_vrf_address(ip, host.vlan)) is None:
            return None
        old = self._bindings.get(address)
        if address in self._missed_probes:
            if self._missed_probes[address] > MAX_MISSED_PROBES:
                self._event_log.log_event("route", f"next hop {address} is up")
            self._missed_probes[address] = 0
        elif old is None and (self._is_table_full() or self._is_port_full(port)):
            return None
        if old:
            self._count_by_port[old.port] -= 1
        self._count_by_port[port] += 1
        self._bindings[address] = _Binding(host, port, now)
        self._changed |= old is None or old.host != host
        return address

    def _is_table_full(self) -> bool:
        return len(self._bindings) >= BINDINGS_PER_HOST * self._settings.max_hosts

    def _is_port_full(self, port: SwitchPort | None) -> bool:
        limit = BINDINGS_PER_HOST * self._settings.max_hosts_per_port
        return port is not None and self._count_by_port[port] >= limit

    def _remove_binding(self, address: VrfAddress) -> None:
        if binding := self._bindings.pop(address, None):
            self._count_by_port[binding.port] -= 1
            self._changed = True

    def get_due_probes(self, reachable_switches: Container[int], now: float) -> list[VrfAddress]:
        """Expire bindings, and return the addresses to probe.

        A host outside `reachable_switches` cannot be probed, so its binding is kept.
        """
        timeout = self._settings.host_timeout
        due: list[VrfAddress] = []
        for address, binding in list(self._bindings.items()):
            if now - binding.confirmed_at < timeout / 2:
                continue
            if self._is_behind_unreachable_switch(address, reachable_switches):
                binding.confirmed_at = now
            elif now - binding.confirmed_at >= timeout and address not in self._missed_probes:
                self._remove_binding(address)
            elif now - binding.probed_at >= timeout / 8 and len(due) < MAX_REFRESH_PROBES:
                binding.probed_at = now
                due += [address] if binding.host in self._attachments else []
        for address in self._missed_probes:
            if self._is_behind_unreachable_switch(address, reachable_switches):
                continue
            if self._missed_probes[address] == MAX_MISSED_PROBES:
                self._remove_binding(address)
                self._event_log.log_event("route", f"next hop {address} is down")
            self._missed_probes[address] += 1
            due.append(address)
        return due

    def _is_behind_unreachable_switch(self, address: VrfAddress, reachable: Container[int]) -> bool:
        host = self.find_host(address)
        return host is not None and self._attachments[host].unicast_port.switch not in reachable

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield warnings about next hops that are down, and about full tables."""
        down = {hop for hop, count in self._missed_probes.items() if count > MAX_MISSED_PROBES}
        if down:
            yield make_warning(
                "next_hop_down",
                Severity.DEGRADED,
                "next hop {subjects} does not answer ARP or neighbor solicitation, so it is unused",
                sorted(map(str, down)),
            )
        if withdrawn := [
            str(route.prefix)
            for route in self.table.routes
            if all(VrfAddress(route.vrf, ip) in down for ip in route.via)
        ]:
            yield make_warning(
                "route_withdrawn",
                Severity.CRITICAL,
                "the route to {subjects} has no live next hop, so it is withdrawn",
                withdrawn,
            )
        if full_ports := [p for p in self._count_by_port if p and self._is_port_full(p)]:
            yield make_warning(
                "port_binding_limit",
                Severity.CRITICAL,
                "port {subjects} has {limit} IP bindings, so its new addresses are not routed;"
                " raise max_hosts_per_port",
                full_ports,
                limit=BINDINGS_PER_HOST * self._settings.max_hosts_per_port,
            )
        if self._is_table_full():
            yield make_warning(
                "binding_limit",
                Severity.CRITICAL,
                "there are {limit} IP bindings, so new addresses are not routed; raise max_hosts",
                limit=BINDINGS_PER_HOST * self._settings.max_hosts,
            )
