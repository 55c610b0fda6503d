"""The configured gateways and static routes, with longest-prefix lookup in each VRF."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    IPv6Network,
)
from typing import NamedTuple

type IpAddress = IPv4Address | IPv6Address
type IpNetwork = IPv4Network | IPv6Network

DEFAULT_VRF = "default"
GATEWAY_MAC = "02:53:43:00:00:01"  # locally administered; every gateway on every switch has it
GATEWAY_LINK_LOCAL = IPv6Address("fe80::53:43ff:fe00:1")  # the modified EUI-64 of GATEWAY_MAC
MAX_NEXT_HOPS = 8  # per route; the flow entries that share traffic grow with its square


class Gateway(NamedTuple):
    """An anycast gateway: its address and subnet, in a VLAN (0 for untagged) and a VRF."""

    address: IPv4Interface | IPv6Interface
    vlan: int = 0
    vrf: str = DEFAULT_VRF
    router_advertisements: bool = False

    def is_host_address(self, ip: IpAddress) -> bool:
        """Return whether a host of the subnet may have the address `ip`."""
        network = self.address.network
        return ip in network and ip != self.address.ip and not is_reserved_address(ip, network)


class StaticRoute(NamedTuple):
    """A prefix that is reached through the next hops in `via`."""

    prefix: IpNetwork
    via: tuple[IpAddress, ...]
    vrf: str = DEFAULT_VRF


class VrfAddress(NamedTuple):
    """An IP address in a VRF."""

    vrf: str
    ip: IpAddress

    def __str__(self) -> str:
        return str(self.ip) if self.vrf == DEFAULT_VRF else f"{self.ip} in VRF {self.vrf}"


def is_reserved_address(ip: IpAddress, network: IpNetwork) -> bool:
    """Return whether `ip` is the network or broadcast address. A /31 has neither (RFC 3021)."""
    if network.version == 6 or network.num_addresses <= 2:
        return False
    return ip in (network.network_address, network.broadcast_address)


class RoutingTable:
    """Indexes gateways and routes. No subnet overlaps another of its VRF, or contains a route."""

    def __init__(self, gateways: Iterable[Gateway], routes: Iterable[StaticRoute] = ()) -> None:
        self.gateways = tuple(gateways)
        self.routes = sorted(routes, key=lambda route: -route.prefix.prefixlen)
        self.vrf_by_vlan = {gateway.vlan: gateway.vrf for gateway in self.gateways}
        self.next_hops = list(
            dict.fromkeys(VrfAddress(route.vrf, ip) for route in self.routes for ip in route.via)
        )
        self._by_vlan: dict[int, list[Gateway]] = defaultdict(list)
        self._by_vrf: dict[str, list[Gateway]] = defaultdict(list)
        for gateway in self.gateways:
            self._by_vlan[gateway.vlan].append(gateway)
            self._by_vrf[gateway.vrf].append(gateway)

    def get_vlan_gateways(self, vlan: int, version: int) -> list[Gateway]:
        """Return the gateways of IP `version` in `vlan`."""
        return [g for g in self._by_vlan.get(vlan, ()) if g.address.version == version]

    def get_gateway_addresses(self, vlan: int, version: int) -> list[IpAddress]:
        """Return the addresses for which ARP or neighbor solicitation is answered in `vlan`."""
        addresses: list[IpAddress] = [g.address.ip for g in self.get_vlan_gateways(vlan, version)]
        return [*addresses, GATEWAY_LINK_LOCAL] if addresses and version == 6 else addresses

    def find_gateway(self, address: VrfAddress) -> Gateway | None:
        """Return the gateway whose subnet contains `address`."""
        gateways = self._by_vrf.get(address.vrf, ())
        return next((g for g in gateways if address.ip in g.address.network), None)

    def iter_matching_routes(self, address: VrfAddress) -> Iterator[StaticRoute]:
        """Yield the static routes that contain `address`, longest prefix first."""
        return (r for r in self.routes if r.vrf == address.vrf and address.ip in r.prefix)
