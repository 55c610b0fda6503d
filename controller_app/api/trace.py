"""Traces the installed paths between two hosts, and finds the likely bottleneck."""

from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address

from controller_app.api import ports
from controller_app.api.ports import JsonDocument
from controller_app.api.routes import InstalledRoute, RouteSet
from controller_app.api.snapshot import StateSnapshot
from controller_app.config import values
from controller_app.model.gateways import IpAddress, RoutingTable, VrfAddress
from controller_app.model.names import format_element, format_elements
from controller_app.model.topology import HostAddress
from controller_app.telemetry.port_losses import MIN_WARNING_RATE
from controller_app.topology.capacities import DOWN_STATES
from splitcore import InputError
from splitcore.text.messages import format_truncated_list, quote_value
from splitcore.text.units import format_rate

CONGESTION_THRESHOLD = 0.8  # utilization above which a hop is named as the bottleneck
type Address = IpAddress | str  # a `str` is a MAC address


class _UnreachableError(Exception):
    """The hosts cannot communicate. The message is the reason."""


def parse_host_address(value: object) -> Address:
    """Parse an IP address or a MAC address."""
    with suppress(ValueError):
        return ip_address(str(value).strip().strip("[]").partition("%")[0])
    try:
        return values.parse_mac_address(value)
    except InputError:
        raise InputError(f"{quote_value(value)} is not a host's IP or MAC address") from None


def find_hosts(snapshot: StateSnapshot, address: Address) -> list[HostAddress]:
    """Return the known hosts that have `address`. Each VLAN can have one."""
    return [
        host
        for host in snapshot.hosts
        if address == host.mac or address in snapshot.host_ips.get(host, ())
    ]


def _format_vlan(vlan: int) -> str:
    return f"VLAN {vlan}" if vlan else "the untagged VLAN"


def _format_unknown_host(address: Address) -> str:
    return (
        f"{address} is an unknown host: none with that address has sent a frame or answered a"
        " probe; check the address, and that its port is up and carries its VLAN"
    )


@dataclass
class _Resolver:
    """Finds the source host, and the hosts to which the fabric delivers its packets."""

    snapshot: StateSnapshot
    source: HostAddress | None = None
    targets: list[HostAddress] = field(default_factory=list)  # several if they are next hops
    notes: list[str] = field(default_factory=list)

    def resolve_hosts(self, src: Address, dst: Address, vlan: int | None) -> None:
        """Set `source` and `targets`. Raises _UnreachableError, leaving them as far as known."""
        sources = [host for host in find_hosts(self.snapshot, src) if vlan in (None, host.vlan)]
        candidates = find_hosts(self.snapshot, dst)
        shared_vlans = {host.vlan for host in candidates}
        sources = [host for host in sources if host.vlan in shared_vlans] or sources
        if len(sources) > 1:
            vlans = format_truncated_list(sorted(host.vlan for host in sources))
            raise InputError(f"src: {src} is in VLANs {vlans}; choose one with vlan")
        self.source = next(iter(sources), None)
        self.targets = candidates[:1]
        if self.source is None:
            raise _UnreachableError(_format_unknown_host(src))
        neighbors = [host for host in candidates if host.vlan == self.source.vlan]
        self.targets = neighbors or self.targets
        if not self._resolve_route(self.source, src, dst, bool(neighbors)) and not neighbors:
            if not candidates:
                raise _UnreachableError(_format_unknown_host(dst))
            raise _UnreachableError(
                f"the source is in {_format_vlan(self.source.vlan)} and the destination in"
                f" {_format_vlan(candidates[0].vlan)}, and no gateway routes between them"
            )

    def _resolve_route(
        self, source: HostAddress, src: Address, dst: Address, is_in_same_vlan: bool
    ) -> bool:
        """Set `targets` and return True if the source's gateway routes packets for `dst`."""
        snapshot = self.snapshot
        table = RoutingTable(snapshot.settings.gateways, snapshot.settings.routes)
        vrf = table.vrf_by_vlan.get(source.vlan)
        if isinstance(dst, str):
            bound = [a.ip for a, host in snapshot.bindings.items() if host in self.targets]
            if is_in_same_vlan or not bound:
                return False
            dst = bound[0]
        if (
            vrf is None
            or dst.is_link_local
            or not table.get_vlan_gateways(source.vlan, dst.version)
        ):
            return False
        address = VrfAddress(vrf, dst)
        if gateway := table.find_gateway(address):
            if dst == gateway.address.ip:
                raise InputError(f"dst: {dst} is a gateway, which the source's own switch answers")
            own_ips = snapshot.host_ips.get(source, ()) if isinstance(src, str) else [src]
            if gateway.vlan == source.vlan and any(ip in gateway.address.network for ip in own_ips):
                return False
            self.targets = [h for h in find_hosts(snapshot, dst) if h.vlan == gateway.vlan]
            if not self.targets:
                raise _UnreachableError(_format_unknown_host(dst))
            self.notes.append(f"routed into {gateway.address.network} by the source's switch")
            return True
        routes = list(table.iter_matching_routes(address))
        for route in routes:
            hops = (snapshot.bindings.get(VrfAddress(vrf, ip)) for ip in route.via)
            if next_hops := list(filter(None, hops)):
                self.targets = next_hops
                names = format_truncated_list([ports.format_host(snapshot, h) for h in next_hops])
                self.notes.append(f"routed by {route.prefix} via {names}; traced to the next hop")
                return True
        if is_in_same_vlan:
            return False
        raise _UnreachableError(
            f"the route {routes[0].prefix} has no live next hop"
            if routes
            else f"there is no route to {address} in `gateways` or `routes`"
        )


def _build_endpoint(snapshot: StateSnapshot, host: HostAddress | None) -> JsonDocument | None:
    if host is None:
        return None
    attachment = snapshot.hosts[host]
    location = snapshot.names.substitute_names(format_elements(attachment.ports))
    return {
        "name": f"{ports.format_host(snapshot, host)} at {location}",
        "mac": host.mac,
        "vlan": host.vlan or None,
        "ips": [str(ip) for ip in snapshot.host_ips.get(host, ())],
        "switch": attachment.unicast_port.switch,
        "port": attachment.unicast_port.number,
    }


def _build_paths(
    snapshot: StateSnapshot, route: InstalledRoute, weight: float
) -> list[JsonDocument]:
    """Describe the paths of `route`, which carries the fraction `weight` of the traffic."""
    measured = route.get_measured_shares(snapshot)
    return [
        {
            "nodes": [route.pair[0], *(arc.dst for arc in path)],
            "share": weight * route.realized_shares[index],
            "measured": measured and weight * measured[index],
            "hops": [ports.build_link_hop(snapshot, arc) for arc in path],
        }
        for index, (path, _) in enumerate(route.split)
    ]


def _format_load(hop: JsonDocument) -> str:
    if hop["utilisation"] is None:
        return "an unknown load"
    return f"{hop['utilisation']:.0%} of {format_rate(hop['capacity'])}"


def _find_bottleneck(
    snapshot: StateSnapshot, hops: list[JsonDocument], routes: list[InstalledRoute]
) -> tuple[str | None, str]:
    """Return the name of the likely bottleneck, if there is one, and a sentence about it."""
    findings = [
        (hop["name"], f"is {hop['state']}")
        for hop in hops
        if hop["state"] in ("lossy", "narrow", *DOWN_STATES)
    ]
    for key, verb in ("drops", "drops"), ("errors", "has errors in"):
        worst = max(hops, key=lambda hop: hop[key] or 0)
        if (worst[key] or 0) >= MIN_WARNING_RATE:
            findings.append(
                (worst["name"], f"{verb} {worst[key]:,.0f} frames/s at {_format_load(worst)}")
            )
    findings += [
        (
            snapshot.names.substitute_names(f"the meter of {format_element(route.pair)}"),
            f"limits the pair to {format_rate(route.limit)} (enforce_rates)",
        )
        for route in routes
        if route.limit and snapshot.demands.get(route.pair, 0) >= CONGESTION_THRESHOLD * route.limit
    ]
    busiest = max(hops, key=lambda hop: hop["utilisation"] or 0)
    if (busiest["utilisation"] or 0) >= CONGESTION_THRESHOLD:
        findings.append((busiest["name"], f"is at {_format_load(busiest)}"))
    if findings:
        name, evidence = findings[0]
        return name, f"likely bottleneck: {name}, which {evidence}"
    if unmeasured := [hop["name"] for hop in hops if hop["utilisation"] is None]:
        return None, f"no bottleneck was found, but the utilisation of {unmeasured[0]} is unknown"
    narrowest = min(hops, key=lambda hop: hop["capacity"] - hop["load"])
    return None, (
        f"no hop is congested; the least spare capacity is on {narrowest['name']},"
        f" at {_format_load(narrowest)}"
    )


def _trace_paths(
    snapshot: StateSnapshot, routing: RouteSet, source: HostAddress, targets: list[HostAddress]
) -> JsonDocument:
    ingress = snapshot.hosts[source].unicast_port
    egresses = [snapshot.hosts[target].unicast_port for target in targets]
    pairs = [(ingress.switch, port.switch) for port in egresses if port.switch != ingress.switch]
    routes = {route.pair: route for route in routing.routes if route.pair in pairs and route.split}
    paths = []
    for pair in dict.fromkeys(pairs):
        if pair not in routes:
            raise _UnreachableError(f"no path is installed for {format_element(pair)}")
        paths += _build_paths(snapshot, routes[pair], pairs.count(pair) / len(egresses))
    first_hop = ports.build_host_hop(snapshot, ingress, is_ingress=True)
    last_hops = [ports.build_host_hop(snapshot, port, is_ingress=False) for port in egresses]
    for hop in first_hop, *last_hops:
        if hop["state"] != "up":
            raise _UnreachableError(f"{hop['name']} is {hop['state']}")
    hops = [*last_hops, first_hop, *(hop for path in paths for hop in path["hops"])]
    bottleneck, verdict = _find_bottleneck(snapshot, hops, list(routes.values()))
    return {
        "reachable": True,
        "first_hop": first_hop,
        "paths": paths,
        "last_hops": last_hops,
        "bottleneck": bottleneck,
        "verdict": verdict,
    }


def build_trace(
    snapshot: StateSnapshot, routing: RouteSet, src: Address, dst: Address, vlan: int | None
) -> JsonDocument:
    """Trace the packets from `src`, which is in `vlan` unless that is None, to `dst`."""
    resolver = _Resolver(snapshot)
    result: JsonDocument = {"reachable": False, "first_hop": None, "paths": [], "last_hops": []}
    try:
        resolver.resolve_hosts(src, dst, vlan)
        assert resolver.source
        if resolver.targets == [resolver.source] and not resolver.notes:
            raise InputError(f"src and dst are the same host, {resolver.source}")
        result = _trace_paths(snapshot, routing, resolver.source, resolver.targets)
    except _UnreachableError as error:
        reason = snapshot.names.substitute_names(str(error))
        result |= {"bottleneck": None, "verdict": f"unreachable: {reason}"}
    return {
        "src": _build_endpoint(snapshot, resolver.source),
        "dst": _build_endpoint(snapshot, next(iter(resolver.targets), None)),
        "notes": resolver.notes,
    } | result
