"""The flow entries that route a packet at its ingress switch.

They match the VRF's id in the metadata, rewrite the Ethernet header, and then continue as a
switched frame does: to the pair's flow entry, or to local delivery.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from ipaddress import ip_address
from itertools import product
from typing import Any, NamedTuple

from controller_app.model import pipeline
from controller_app.model.gateways import GATEWAY_MAC, IpAddress, IpNetwork
from controller_app.model.ip_packets import ETHERTYPES, TCP, UDP
from controller_app.model.rules import (
    DECREMENT_TTL,
    PUSH,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    build_match,
)
from controller_app.model.topology import HostAddress

_CACHE_SIZE = 65536  # each new binding recompiles every edge switch
# Linux gives connect() even source ports, so the lowest bit of a port is skipped.
_PORT_SHIFT = 1


class RoutingDomain(NamedTuple):
    """The frames of one VRF that are tagged, or those that are not."""

    vrf_id: int
    untag_actions: tuple[FlowAction, ...]  # empty for untagged frames

    def build_fields(self, version: int) -> dict[str, Any]:
        """Return the match fields of the domain's packets of IP `version`."""
        return {
            "metadata": self.vrf_id,
            "eth_dst": GATEWAY_MAC,
            "eth_type": ETHERTYPES[version],
            "vlan_vid": (VLAN_PRESENT, VLAN_PRESENT) if self.untag_actions else 0,
        }


class Adjacency(NamedTuple):
    """A host, and the instructions that lead to its switch."""

    host: HostAddress
    goto: int
    metadata: int | None = None


def build_address_field(name: str, value: IpAddress, mask: int) -> dict[str, Any]:
    """Return the match on `value` under `mask` as a switch reports it. `name` is src or dst."""
    field = f"ipv{value.version}_{name}"
    if mask == 2**value.max_prefixlen - 1:
        return {field: str(value)}
    return {field: (str(value), str(type(value)(mask)))} if mask else {}


def build_prefix_field(prefix: IpNetwork) -> dict[str, Any]:
    """Return the match on the destination `prefix`."""
    return build_address_field("dst", prefix.network_address, int(prefix.netmask))


def _build_route_flow(
    kind: pipeline.FlowKind, fields: dict[str, Any], domain: RoutingDomain, adjacency: Adjacency
) -> FlowEntry:
    host = adjacency.host
    retag_actions = domain.untag_actions
    if host.vlan:
        set_vlan = FlowAction("label", host.vlan)
        retag_actions = (set_vlan,) if domain.untag_actions else (PUSH, set_vlan)
    addresses = FlowAction("eth_src", GATEWAY_MAC), FlowAction("eth_dst", host.mac)
    return kind.build_flow(
        build_match(**fields),
        (DECREMENT_TTL, *addresses, *retag_actions),
        goto=adjacency.goto,
        metadata=adjacency.metadata,
    )


@lru_cache(maxsize=_CACHE_SIZE)
def build_host_route(domain: RoutingDomain, ip: IpAddress, adjacency: Adjacency) -> FlowEntry:
    """Return the flow entry of a binding."""
    fields = domain.build_fields(ip.version) | {f"ipv{ip.version}_dst": str(ip)}
    return _build_route_flow(pipeline.HOST_ROUTE, fields, domain, adjacency)


def decode_host_route(flow: FlowEntry) -> tuple[IpAddress, HostAddress] | None:
    """Return the binding of a flow entry that `build_host_route` made, or else None."""
    if not pipeline.HOST_ROUTE.matches_flow(flow):
        return None
    fields, values = dict(flow.match), dict(flow.actions)
    address = fields.get("ipv4_dst") or fields.get("ipv6_dst")
    if not isinstance(address, str) or "eth_dst" not in values:
        return None
    return ip_address(address), HostAddress(values["eth_dst"], values.get("label", 0))


@lru_cache(maxsize=_CACHE_SIZE)
def build_static_route(
    domain: RoutingDomain, prefix: IpNetwork, next_hops: tuple[Adjacency | None, ...], ovs: bool
) -> tuple[FlowEntry, ...]:
    """Return a route's flow entries. None in `next_hops` is one that is down, and gets no traffic.

    A group cannot choose the next hop, because a packet never returns from a group to the pair's
    flow entry. So each combination of a few low header bits has a flow entry. A failure moves only
    the combinations of the failed next hop.
    """
    if not (live := list(filter(None, next_hops))):
        return ()
    common = domain.build_fields(prefix.version)
    plain_kind = pipeline.STATIC_ROUTES[prefix.prefixlen][0]
    flows = [_build_route_flow(plain_kind, common | build_prefix_field(prefix), domain, live[0])]
    hop_count = len(next_hops)
    for level, values, fields in _iter_hash_fields(prefix, hop_count, ovs) if hop_count > 1 else ():
        adjacency = next_hops[_sum_digits(values, hop_count)] or live[sum(values) // 2 % len(live)]
        kind = pipeline.STATIC_ROUTES[prefix.prefixlen][level]
        flows.append(_build_route_flow(kind, common | fields, domain, adjacency))
    return tuple(flows)


def _iter_hash_fields(
    prefix: IpNetwork, hop_count: int, ovs: bool
) -> Iterator[tuple[int, tuple[int, int], dict[str, Any]]]:
    """Yield each priority level, source and destination value, and match on those values.

    The values are bits of the addresses, or of TCP and UDP ports, which only Open vSwitch can mask.
    """
    mask = 0b11 if hop_count <= 4 else 0b111
    network, netmask = prefix.network_address, int(prefix.netmask)
    for values in product(range(mask + 1), range(mask + 1)):
        source, destination = values
        if destination & netmask == int(network) & mask:
            fields = build_address_field("src", type(network)(source), mask)
            fields |= build_address_field(
                "dst", type(network)(int(network) | destination), netmask | mask
            )
            yield 1, values, fields
        for name, protocol in (("tcp", TCP), ("udp", UDP)) if ovs else ():
            ports = {
                f"{name}_{end}": (value << _PORT_SHIFT, mask << _PORT_SHIFT)
                for end, value in zip(("src", "dst"), values, strict=True)
            }
            yield 2, values, build_prefix_field(prefix) | {"ip_proto": protocol} | ports


def _sum_digits(values: Sequence[int], base: int) -> int:
    """Return the sum of the two digits of all `values`, modulo `base`. Each bit affects it."""
    return sum(sum(divmod(value, base)) for value in values) % base
