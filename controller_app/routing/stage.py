"""The compiler stage that routes between subnets. Only edge switches get its rules."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from ipaddress import IPv6Network
from typing import Any

import networkx as nx

from controller_app.compiler.edge import build_source_flow
from controller_app.compiler.packet_in_meters import PACKET_IN_RATE, attach_meter
from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.model import pipeline
from controller_app.model.aliases import TO_GATEWAY, VRF_IDS
from controller_app.model.ethernet import ARP
from controller_app.model.gateways import GATEWAY_LINK_LOCAL, GATEWAY_MAC
from controller_app.model.ip_packets import ETHERTYPES, NEIGHBOR_ADVERTISEMENT, ROUTER_SOLICITATION
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    CONTROLLER,
    DROP_DOUBLE_TAGGED,
    IN_PORT,
    POP,
    PUSH,
    FlowAction,
    FlowEntry,
    Rule,
    RuleKey,
    allocate_id,
    build_match,
)
from controller_app.model.topology import HostAddress, SwitchPort
from controller_app.model.warnings import Severity, make_warning
from controller_app.routing import neighbor_flows, route_flows
from controller_app.routing.neighbor_flows import build_icmpv6_fields, get_vlan_vid
from controller_app.routing.neighbors import NeighborTable
from controller_app.routing.route_flows import Adjacency, RoutingDomain

_TO_CONTROLLER = (FlowAction("output", CONTROLLER),)
_SLOW_PATH_DROP = pipeline.SLOW_PATH_DROP.build_flow(build_match(metadata=TO_GATEWAY))
GATEWAY_FRAME_FLOW = pipeline.GATEWAY_FRAME.build_flow(
    build_match(in_port=CONTROLLER, eth_src=GATEWAY_MAC), goto=PipelineTable.DESTINATION
)
_LINK_LOCAL_PREFIX = IPv6Network("fe80::/10")
# Seeds for the ids of each port's meters.
_SLOW_PATH_SEED = -2000
_NEIGHBOR_SEED = -3000
_ANNOUNCEMENT_SEED = -4000


class RoutingStage(CompilerStage):
    """Compiles the gateways, bindings and static routes in `neighbors`."""

    def __init__(self, neighbors: NeighborTable) -> None:
        self._neighbors = neighbors

    def compile_rules(self, context: SwitchContext) -> Iterator[Rule]:
        """Yield the routing rules of an edge switch that supports them."""
        if not (self._neighbors.table.gateways and context.ingress and context.roles.hosts):
            return
        if missing := context.features.missing_routing_features:
            context.add_warnings(
                make_warning(
                    "routing_unsupported",
                    Severity.CRITICAL,
                    "switch {subjects} lacks {features}, so it switches but does not route;"
                    " attach the hosts that need a gateway to another switch",
                    [context.switch],
                    features="; ".join(missing),
                )
            )
            return
        if context.features.ovs is None:
            context.add_warnings(
                make_warning(
                    "ttl_match_unsupported",
                    Severity.NOTICE,
                    "switch {subjects} lacks a match on the TTL, so it drops expired packets"
                    " without an ICMP error",
                    [context.switch],
                )
            )
        yield from _RoutingRuleBuilder(context, self._neighbors).build_rules()


def _build_untag_actions(rules: Mapping[RuleKey, Rule]) -> tuple[FlowAction, ...]:
    """Return the actions that pop a frame's tag. A second tag must not then choose its VLAN.

    Open vSwitch's cached flows ignore a second tag, so the frame is reparsed before the check.
    """
    reparse_flow = rules.get(pipeline.REPARSE.build_key(build_match(vlan_vid=0)))
    if not isinstance(reparse_flow, FlowEntry):
        return (POP,)
    return POP, *reparse_flow.actions, PUSH, DROP_DOUBLE_TAGGED, POP


def _build_slow_path_flow(kind: pipeline.FlowKind, **fields: Any) -> FlowEntry:
    """Return a flow entry that passes its packets to their port's metered packet-in entry."""
    return kind.build_flow(
        build_match(**fields),
        goto=PipelineTable.PAIR,
        metadata=TO_GATEWAY,
        install_after=(_SLOW_PATH_DROP.key,),
    )


@lru_cache(maxsize=16384)
def _build_vrf_flow(source_flow: FlowEntry, vlan: int, vrf_id: int) -> FlowEntry:
    """Return `source_flow` narrowed to frames for the gateway, and writing their VRF."""
    fields = dict(source_flow.match) | {"eth_dst": GATEWAY_MAC, "vlan_vid": get_vlan_vid(vlan)}
    priority = pipeline.ROUTED_SOURCE.priority
    return replace(source_flow, priority=priority, match=build_match(**fields), metadata=vrf_id)


@lru_cache(maxsize=16384)
def _build_hairpin_flow(host: HostAddress, port: int, untag: tuple[FlowAction, ...]) -> FlowEntry:
    """Return the flow entry that sends the gateway's frames back out of their ingress port."""
    fields = build_match(
        in_port=port, eth_src=GATEWAY_MAC, eth_dst=host.mac, vlan_vid=get_vlan_vid(host.vlan)
    )
    return pipeline.HAIRPIN.build_flow(fields, (*untag, FlowAction("output", IN_PORT)))


class _RoutingRuleBuilder:
    """Single-use builder of one switch's routing rules."""

    def __init__(self, context: SwitchContext, neighbors: NeighborTable) -> None:
        self._context = context
        self._neighbors = neighbors
        self._table = neighbors.table
        self._is_ovs = context.features.ovs is not None
        self._untag_actions = _build_untag_actions(context.rules)
        self._get_instructions = cache(context.pairs.get_goto_instructions)
        used_ids: set[int] = set()
        self._vrf_ids = {
            vrf: allocate_id(VRF_IDS, zlib.crc32(vrf.encode()), used_ids) or 0
            for vrf in sorted(set(self._table.vrf_by_vlan.values()))
        }
        host_ports = {SwitchPort(context.switch, number) for number in context.roles.hosts}
        # The hosts on this switch in a VLAN that has a gateway, with their ports here.
        self._local_ports = {
            host: [port for port in attachment.ports if port in host_ports]
            for host, attachment in context.hosts.items()
            if not host_ports.isdisjoint(attachment.ports) and host.vlan in self._table.vrf_by_vlan
        }
        # A switch holds the routes of a VRF only while one of its hosts is in that VRF.
        self._domains: dict[str, set[RoutingDomain]] = defaultdict(set)
        for vlan in {host.vlan for host in self._local_ports}:
            vrf = self._table.vrf_by_vlan[vlan]
            untag_actions = self._untag_actions if vlan else ()
            self._domains[vrf].add(RoutingDomain(self._vrf_ids[vrf], untag_actions))
        # The neighbor solicitation reflectors of each port, which share its meter.
        self._reflectors: dict[int, list[FlowEntry]] = defaultdict(list)

    def build_rules(self) -> Iterator[Rule]:
        """Yield all rules."""
        yield from self._build_slow_path_flows()
        yield from self._build_local_host_flows()
        yield from self._build_binding_flows()
        for route in self._table.routes:
            next_hops = tuple(
                self._get_adjacency(host) if host and self._is_reachable(host) else None
                for host in self._neighbors.get_next_hops(route)
            )
            for domain in self._domains[route.vrf]:
                yield from route_flows.build_static_route(
                    domain, route.prefix, next_hops, self._is_ovs
                )
        for port in self._context.roles.hosts:
            yield from self._build_packet_in_rules(port)

    def _build_slow_path_flows(self) -> Iterator[FlowEntry]:
        yield _SLOW_PATH_DROP
        yield GATEWAY_FRAME_FLOW
        yield _build_slow_path_flow(pipeline.NO_ROUTE, eth_dst=GATEWAY_MAC)
        for version in {gateway.address.version for gateway in self._table.gateways}:
            fields = {"eth_dst": GATEWAY_MAC, "eth_type": ETHERTYPES[version]}
            if self._is_ovs:
                yield _build_slow_path_flow(pipeline.TTL_EXPIRED, nw_ttl=1, **fields)
            if version == 6:
                fields |= route_flows.build_prefix_field(_LINK_LOCAL_PREFIX)
                yield _build_slow_path_flow(pipeline.CONNECTED_ROUTE, **fields)
        for gateway in self._table.gateways:
            version = gateway.address.version
            yield _build_slow_path_flow(
                pipeline.CONNECTED_ROUTE,
                metadata=self._vrf_ids[gateway.vrf],
                eth_dst=GATEWAY_MAC,
                eth_type=ETHERTYPES[version],
                **route_flows.build_prefix_field(gateway.address.network),
            )
            link_local = [GATEWAY_LINK_LOCAL] if version == 6 else []
            for address in gateway.address.ip, *link_local:
                fields = neighbor_flows.build_request_fields(gateway.vlan, address)
                yield _build_slow_path_flow(pipeline.NEIGHBOR_REQUEST, **fields)

    def _build_local_host_flows(self) -> Iterator[FlowEntry]:
        settings = self._context.intent.settings
        for host, ports in self._local_ports.items():
            vrf_id = self._vrf_ids[self._table.vrf_by_vlan[host.vlan]]
            for port in ports:
                source_flow = self._context.rules[build_source_flow(host, port.number).key]
                yield _build_vrf_flow(source_flow, host.vlan, vrf_id)
                is_native = settings.get_port_vlans(port).removes_tag(host.vlan)
                yield _build_hairpin_flow(
                    host, port.number, self._untag_actions if is_native else ()
                )

    @cached_property
    def _reachable_switches(self) -> set[int]:
        switch = self._context.switch
        return {switch, *nx.descendants(self._context.intent.graph, switch)}

    def _is_reachable(self, host: HostAddress) -> bool:
        """Return whether a path leads to `host`. It answers the controller's probes without one."""
        return self._context.hosts[host].unicast_port.switch in self._reachable_switches

    def _get_adjacency(self, host: HostAddress) -> Adjacency:
        switch = self._context.hosts[host].unicast_port.switch
        if switch == self._context.switch:
            return Adjacency(host, PipelineTable.DELIVER)
        return Adjacency(host, **self._get_instructions(switch))

    def _build_binding_flows(self) -> Iterator[FlowEntry]:
        for address, host in self._neighbors.get_bindings().items():
            for domain in self._domains[address.vrf]:
                yield route_flows.build_host_route(domain, address.ip, self._get_adjacency(host))
            if host not in self._local_ports or not (gateway := self._table.find_gateway(address)):
                continue
            if address.ip.version == 4:
                yield neighbor_flows.build_arp_responder(host, address.ip, gateway.address.ip)
                continue
            for _, port in self._local_ports[host]:
                self._reflectors[port] += (
                    neighbor_flows.build_solicitation_reflector(host, port, address.ip, target)
                    for target in (gateway.address.ip, GATEWAY_LINK_LOCAL)
                )

    def _build_packet_in_rules(self, port: int) -> Iterator[Rule]:
        """Yield the port's packet-in entries. Neighbor replies have a meter of their own, so that
        a scan through a next hop cannot make it seem down.
        """
        meters, features = self._context.pairs.meters, self._context.features

        def build_flow(kind: pipeline.FlowKind, **fields: Any) -> FlowEntry:
            return kind.build_flow(build_match(in_port=port, **fields), _TO_CONTROLLER)

        def attach_port_meter(seed: int, *flows: FlowEntry) -> list[Rule]:
            return list(attach_meter(meters, features, seed - port, PACKET_IN_RATE, *flows))

        advertisement = build_icmpv6_fields(NEIGHBOR_ADVERTISEMENT)
        yield from attach_port_meter(
            _SLOW_PATH_SEED, build_flow(pipeline.SLOW_PATH, metadata=TO_GATEWAY)
        )
        yield from attach_port_meter(
            _NEIGHBOR_SEED,
            build_flow(pipeline.NEIGHBOR_REPLY, eth_dst=GATEWAY_MAC, eth_type=ARP),
            build_flow(pipeline.NEIGHBOR_REPLY, eth_dst=GATEWAY_MAC, **advertisement),
            *self._reflectors[port],
        )
        yield from attach_port_meter(
            _ANNOUNCEMENT_SEED,
            build_flow(pipeline.ANNOUNCEMENT, eth_type=ARP),
            build_flow(pipeline.ANNOUNCEMENT, **advertisement),
            build_flow(pipeline.ANNOUNCEMENT, **build_icmpv6_fields(ROUTER_SOLICITATION)),
        )
