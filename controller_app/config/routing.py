"""The configuration keys `gateways` and `routes`."""

from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface
from itertools import pairwise

from controller_app.model.gateways import (
    MAX_NEXT_HOPS,
    Gateway,
    IpAddress,
    IpNetwork,
    RoutingTable,
    StaticRoute,
    VrfAddress,
    is_reserved_address,
)
from controller_app.model.settings import InvalidKeyError
from splitcore import InputError
from splitcore.text.messages import quote_value

MAX_ENTRIES = 1024  # in each of the two lists


def _parse_interface(text: str, example: str) -> IPv4Interface | IPv6Interface:
    try:
        if "/" in text and "%" not in text:
            return ip_interface(text.strip())
    except ValueError:
        pass
    raise InputError(f"{quote_value(text)} is not an address with a prefix length, as in {example}")


def parse_gateway_address(value: object) -> IPv4Interface | IPv6Interface:
    """Parse a gateway's address and the prefix length of its subnet."""
    address = _parse_interface(str(value), "10.1.0.1/24 or fd00:1::1/64")
    ip, network = address.ip, address.network
    if ip.is_multicast or ip.is_loopback or ip.is_unspecified or ip.is_link_local:
        raise InputError(f"{ip} is not a routable unicast address")
    if not 0 < network.prefixlen < network.max_prefixlen:
        raise InputError(f"the prefix length of {address} must be 1 to {network.max_prefixlen - 1}")
    if is_reserved_address(ip, network):
        raise InputError(
            f"{ip} is the network or broadcast address of {network}; give the gateway's own"
            f" address, such as {network[1]}/{network.prefixlen}"
        )
    return address


def parse_prefix(value: object) -> IpNetwork:
    """Parse a route's prefix, which must have no host bits."""
    address = _parse_interface(str(value), "0.0.0.0/0 or 2001:db8::/32")
    if address.ip != address.network.network_address:
        raise InputError(f"{address} has host bits set; write {address.network}")
    return address.network


def parse_next_hop(value: object) -> IpAddress:
    """Parse a next hop's address."""
    text = str(value)
    try:
        if "%" not in text:
            return ip_address(text.strip())
    except ValueError:
        pass
    raise InputError(f"{quote_value(text)} is not an IP address, as in 10.9.0.2")


def validate_routing(gateways: tuple[Gateway, ...], routes: tuple[StaticRoute, ...]) -> None:
    """Raise InvalidKeyError if a list is too long, or its entries conflict."""
    for key, count in ("gateways", len(gateways)), ("routes", len(routes)):
        if count > MAX_ENTRIES:
            raise InvalidKeyError(f"{key}: at most {MAX_ENTRIES} entries, got {count}", key)
    _validate_gateways(gateways)
    _validate_routes(routes, gateways)


def _validate_gateways(gateways: tuple[Gateway, ...]) -> None:
    """Raise InvalidKeyError, with the index of the later entry, if two gateways conflict."""
    vrf_by_vlan: dict[int, str] = {}
    for index, (address, vlan, vrf, advertised) in enumerate(gateways):
        if advertised and address.version == 4:
            message = f"gateways: router_advertisements needs an IPv6 address, got {address}"
            raise InvalidKeyError(message, "gateways", index)
        if vrf_by_vlan.setdefault(vlan, vrf) != vrf:
            message = (
                f"gateways: {f'VLAN {vlan}' if vlan else 'the untagged VLAN'} is already in VRF"
                f" {vrf_by_vlan[vlan]}; give each VRF its own `vlan`"
            )
            raise InvalidKeyError(message, "gateways", index)
    subnets = sorted(
        (g.vrf, g.address.version, g.address.network, n) for n, g in enumerate(gateways)
    )
    for (vrf, _, first, index), (other_vrf, _, second, other_index) in pairwise(subnets):
        if vrf == other_vrf and second.network_address in first:
            message = f"gateways: the subnets {first} and {second} overlap in VRF {vrf}"
            raise InvalidKeyError(message, "gateways", max(index, other_index))


def _validate_routes(routes: tuple[StaticRoute, ...], gateways: tuple[Gateway, ...]) -> None:
    """Raise InvalidKeyError, with the entry's index, if a route is repeated or unusable."""
    table = RoutingTable(gateways)
    seen: set[tuple[str, IpNetwork]] = set()
    for index, route in enumerate(routes):
        if (route.vrf, route.prefix) in seen:
            error = "is listed twice; give all its next hops in one `via`"
        else:
            error = _find_route_error(route, table)
        if error:
            raise InvalidKeyError(f"routes: {route.prefix} {error}", "routes", index)
        seen.add((route.vrf, route.prefix))


def _find_route_error(route: StaticRoute, table: RoutingTable) -> str:
    prefix, via, vrf = route
    if not 1 <= len(via) <= MAX_NEXT_HOPS:
        return f"needs 1 to {MAX_NEXT_HOPS} next hops in `via`, got {len(via)}"
    connected = table.find_gateway(VrfAddress(vrf, prefix.network_address))
    if connected and connected.address.network.prefixlen <= prefix.prefixlen:
        return f"is inside the gateway's subnet {connected.address.network}"
    for ip in via:
        if ip.version != prefix.version:
            return f"needs IPv{prefix.version} next hops, got {ip}"
        gateway = table.find_gateway(VrfAddress(vrf, ip))
        if not (gateway and gateway.is_host_address(ip)):
            return (
                f"has the next hop {ip}, which is not a host in a subnet of `gateways` in VRF {vrf}"
            )
    return ""
