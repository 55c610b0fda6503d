"""Topology declarations, independent of any running network. Switches are datapath ids."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Interface, IPv6Interface, ip_interface

Pair = tuple[int, int]
# Interface names hold 15 bytes, and Mininet appends as much as "-eth99" to a node's name.
_MININET_NAME = re.compile(r"(?!lo$)[A-Za-z][A-Za-z0-9_]{0,8}")


@dataclass(frozen=True)
class LinkSpec:
    """A bidirectional link. `capacity` is in Mb/s; `reverse_capacity` is that from b to a, if
    different.

    `costs` and `names` hold the direction from a to b, and then the reverse. `names` are the ids in
    a problem file.
    """

    a: int
    b: int
    capacity: float | None = None
    reverse_capacity: float | None = None
    costs: tuple[float, float] = (1.0, 1.0)
    names: tuple[str, str] = field(default=("", ""), compare=False)


@dataclass(frozen=True)
class HostSpec:
    """A host. Its link has `capacity` towards the switch and `reverse_capacity` back, in Mb/s.

    None leaves the link unshaped, and gives `ip` and `mac` their defaults.
    """

    name: str
    capacity: float | None = None
    reverse_capacity: float | None = None
    ip: str | None = None
    mac: str | None = None


@dataclass(frozen=True)
class DirectedLink:
    """One direction of a link, which leaves `src` by `port`."""

    src: int
    port: int
    dst: int
    capacity: float | None
    cost: float
    name: str

    @property
    def id(self) -> str:
        """The controller's id for this link."""
        return f"{self.src}:{self.port}"


def build_directed_links(links: Sequence[LinkSpec]) -> list[DirectedLink]:
    """Return both directions of each link. Each switch's ports are numbered in link order,
    from 1."""
    ports: Counter[int] = Counter()
    arcs = []
    for link in links:
        ends = (link.a, link.b), (link.b, link.a)
        rates = link.capacity, link.reverse_capacity or link.capacity
        for (src, dst), rate, cost, name in zip(ends, rates, link.costs, link.names, strict=True):
            ports[src] += 1
            arcs.append(DirectedLink(src, ports[src], dst, rate, cost, name))
    return arcs


@dataclass(frozen=True)
class TopologySpec:
    """Links, and the switch of each host: `hosts[0]` is that of h1. `names` are for reports.

    `delay` is the one-way delay, in seconds, of every link between switches that has a capacity.
    `host_specs` is empty, or parallel to `hosts` for a user's own hosts.
    """

    links: Sequence[LinkSpec]
    hosts: Sequence[int]
    names: Mapping[int, str] = field(default_factory=dict)
    delay: float = 0.0
    bfd: int | None = None  # BFD interval in milliseconds, or None to disable BFD
    host_specs: Sequence[HostSpec] = ()

    @cached_property
    def keeps_names(self) -> bool:
        """Whether Mininet's nodes have the user's names, which must all suit an interface."""
        names = [*map(self.get_switch_name, self.switches), *(h.name for h in self.host_specs)]
        is_valid = len(set(names)) == len(names) and all(map(_MININET_NAME.fullmatch, names))
        return bool(self.host_specs) and is_valid

    routed: bool = False  # the hosts of each switch have their own subnets

    @property
    def switches(self) -> list[int]:
        """The datapath ids of all switches that have a link or a host, in order."""
        return sorted({end for c in self.links for end in (c.a, c.b)} | set(self.hosts))

    def get_switch_name(self, switch: int) -> str:
        """Return a switch's name for reports, which by default is like `s3`."""
        return self.names.get(switch, f"s{switch}")

    def get_host_address(self, host: int, ipv6: bool = False) -> IPv4Interface | IPv6Interface:
        """Return the address of a host, which is numbered from 1."""
        if not self.routed:
            return ip_interface(f"fd00::{host}/64" if ipv6 else f"10.0.0.{host}/8")
        rack = sorted(set(self.hosts)).index(self.hosts[host - 1]) + 1
        return ip_interface(f"fd00:{rack}::{host}/64" if ipv6 else f"10.{rack}.0.{host}/24")

    def get_gateway(self, host: int, ipv6: bool = False) -> IPv4Interface | IPv6Interface:
        """Return the gateway of a host in a `routed` topology."""
        network = self.get_host_address(host, ipv6).network
        return ip_interface(f"{network[0xFFFE if ipv6 else 254]}/{network.prefixlen}")

    def list_gateways(self) -> list[IPv4Interface | IPv6Interface]:
        """Return the gateway of each subnet of a `routed` topology."""
        hosts = range(1, len(self.hosts) + 1)
        return [*dict.fromkeys(self.get_gateway(n, ipv6) for n in hosts for ipv6 in (False, True))]

    def get_switch_pair(self, src_host: int, dst_host: int) -> Pair:
        """Return the switches of two hosts, which are numbered from 1."""
        return self.hosts[src_host - 1], self.hosts[dst_host - 1]

    def get_host_numbers(self, switch: int) -> list[int]:
        """Return the numbers of a switch's hosts."""
        return [number for number, dpid in enumerate(self.hosts, 1) if dpid == switch]

    def get_host_spec(self, host: int) -> HostSpec:
        """Return the specification of the host with this number."""
        return self.host_specs[host - 1] if self.host_specs else HostSpec(f"h{host}")

    def get_endpoint_name(self, host: int) -> str:
        """Return a host's name in reports. The only, generated host of a switch has its name."""
        switch = self.hosts[host - 1]
        if self.host_specs or self.hosts.count(switch) > 1:
            return self.get_host_spec(host).name
        return self.get_switch_name(switch)

    def get_mininet_host_name(self, host: int) -> str:
        """Return the name of Mininet's node for the host with this number."""
        return self.get_host_spec(host).name if self.keeps_names else f"h{host}"

    def get_host_name(self, switch: int) -> str:
        """Return the Mininet name of a switch's first host."""
        return self.get_mininet_host_name(self.hosts.index(switch) + 1)

    def compute_host_peak(self, rates: Mapping[Pair, float]) -> float:
        """Return the highest utilization of a shaped host link under the host pairs' `rates`."""
        sent: dict[int, float] = defaultdict(float)
        received: dict[int, float] = defaultdict(float)
        for (src, dst), rate in rates.items():
            if capacity := self.get_host_spec(src).capacity:
                sent[src] += rate / capacity
            if capacity := self.get_host_spec(dst).reverse_capacity:
                received[dst] += rate / capacity
        return max([*sent.values(), *received.values()], default=0.0)


def build_leaf_spine(
    leaves: int,
    spines: int,
    capacity: float | Callable[[int, int], float] | None = None,
    hosts_per_leaf: int = 1,
) -> TopologySpec:
    """Join leaves 1, 2, … to spines 101, 102, … (1001, … beyond 100 leaves).

    `capacity` may be a function of the leaf's and the spine's number, both from 1.
    """
    base = 10 ** max(2, len(str(leaves - 1)))
    leaf_numbers = range(1, leaves + 1)
    spine_numbers = range(1, spines + 1)
    return TopologySpec(
        links=[
            LinkSpec(leaf, base + spine, capacity(leaf, spine) if callable(capacity) else capacity)
            for leaf in leaf_numbers
            for spine in spine_numbers
        ],
        hosts=[leaf for leaf in leaf_numbers for _ in range(hosts_per_leaf)],
        names={n: f"leaf{n}" for n in leaf_numbers}
        | {base + n: f"spine{n}" for n in spine_numbers},
    )


def build_fat_tree(k: int, capacity: float | None = None) -> TopologySpec:
    """Build k pods, with one host on each edge switch.

    Edge switches are numbered from 1, aggregation switches from 101 and cores from 201.
    """
    half = k // 2
    base = 10 ** max(2, len(str(k * half)))
    links = []
    names: dict[int, str] = {}
    for pod in range(k):
        for i in range(half):
            number = pod * half + i + 1
            names |= {number: f"edge{number}", base + number: f"agg{number}"}
            for j in range(half):
                core = i * half + j + 1
                names[2 * base + core] = f"core{core}"
                links.append(LinkSpec(pod * half + j + 1, base + number, capacity))
                links.append(LinkSpec(base + number, 2 * base + core, capacity))
    return TopologySpec(links, range(1, k * half + 1), names)
