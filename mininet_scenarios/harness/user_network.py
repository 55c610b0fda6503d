"""A user's problem, divided into the switches and the hosts that the lab emulates."""

import ipaddress
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from mininet_scenarios.network.topology import HostSpec, LinkSpec
from splitcore import InputError, Link, Problem
from splitcore.text.messages import format_truncated_list

type Node = Hashable

DEFAULT_TOPO_CAPACITY = 10.0  # Mb/s, of a link between switches that has no `bw`
_IGNORED_LINK_OPTIONS = "delay", "jitter", "loss", "max_queue_size"


@dataclass(frozen=True)
class UserNetwork:
    """`problem`, with the datapath id of each node that becomes a switch.

    `links` join the switches. `hosts` has the datapath id and the specification of each other node.
    With `keeps_rates`, the network is not scaled down to suit the emulator.
    """

    problem: Problem
    datapath_ids: Mapping[Node, int]
    links: list[LinkSpec]
    hosts: Mapping[Node, tuple[int, HostSpec]]
    notes: list[str]
    keeps_rates: bool = False

    def get_datapath_id(self, node: Node) -> int:
        """Return the datapath id of a switch, or of a host's switch."""
        return self.hosts[node][0] if node in self.hosts else self.datapath_ids[node]


def build_user_network(
    problem: Problem,
    host_nodes: Collection[Node] = (),
    datapath_ids: Mapping[Any, int] | None = None,
    topo: Any = None,
) -> UserNetwork:
    """Emulate each of `host_nodes` that has one link, to a switch, as a host.

    `datapath_ids` are kept. `topo` is the Mininet `Topo` that `problem` was read from, if any.
    """
    cables = _pair_links(problem)
    degrees = Counter(end for link, _ in cables for end in (link.src, link.dst))
    candidates = {node for node in host_nodes if degrees[node] == 1}
    host_links = {
        link.src: (link, reverse)
        for cable in cables
        for link, reverse in (cable, (_reverse_link(cable[1], cable[0]), cable[0]))
        if link.src in candidates and link.dst not in candidates
    }
    ends = [(k.src, k.dst) for k in problem.links] + [(d.src, d.dst) for d in problem.demands]
    switches = list(dict.fromkeys(n for pair in ends for n in pair if n not in host_links))
    dpid = _assign_datapath_ids(switches, datapath_ids or {})
    links = [
        LinkSpec(
            dpid[link.src],
            dpid[link.dst],
            link.capacity,
            reverse.capacity,
            (link.cost, reverse.cost),
            (str(link.id), str(reverse.id)),
        )
        for link, reverse in cables
        if link.src in dpid and link.dst in dpid
    ]
    hosts = {}
    for node in host_nodes:
        if node in host_links:
            link, reverse = host_links[node]
            host = HostSpec(str(node), link.capacity, reverse.capacity)
            hosts[node] = dpid[link.dst], _apply_topo_options(host, topo, str(link.dst))
    notes = []
    if multihomed := [node for node in host_nodes if node in dpid and degrees[node]]:
        notes.append(
            f"A host needs exactly one link, to a switch, so {format_truncated_list(multihomed)} "
            "became switches, which paths may cross."
        )
    if topo is not None:
        notes += _describe_topo_changes(topo, dpid, datapath_ids or {})
    return UserNetwork(problem, dpid, links, hosts, notes)


def _reverse_link(reverse: Link, forward: Link) -> Link:
    """Return `reverse`, oriented against `forward`. In an undirected problem they are one link."""
    return replace(reverse, src=forward.dst, dst=forward.src)


def _pair_links(problem: Problem) -> list[tuple[Link, Link]]:
    """Return the two directions of each working cable."""
    links = [k for k in problem.links if k.capacity > 0 and k.src != k.dst]
    if not problem.directed:
        return [(link, link) for link in links]
    unpaired: dict[tuple[Node, Node], list[Link]] = defaultdict(list)
    cables = []
    for link in links:
        if opposite := unpaired[link.dst, link.src]:
            cables.append((opposite.pop(0), link))
        else:
            unpaired[link.src, link.dst].append(link)
    for (src, dst), remaining in unpaired.items():
        if remaining:
            raise InputError(
                f"the link from {src} to {dst} has no reverse link, "
                "and emulated links are bidirectional; "
                "add the opposite link, or make the problem undirected"
            )
    return cables


def _assign_datapath_ids(switches: list[Node], given: Mapping[Any, int]) -> dict[Node, int]:
    """Keep the `given` ids, or else the numbers in names such as s7. Others get unused ids."""
    given = given or {
        node: int(match[1])
        for node in switches
        if (match := re.fullmatch(r"s([1-9][0-9]{0,17})", str(node)))
    }
    used_ids = set(given.values())
    unused_ids = (number for number in count(1) if number not in used_ids)
    return {node: given.get(node) or next(unused_ids) for node in switches}


def _apply_topo_options(host: HostSpec, topo: Any, switch: str) -> HostSpec:
    """Add the host's `ip` and `mac` from `topo`, and leave its link unshaped if it has no `bw`."""
    if topo is None:
        return host
    options = topo.nodeInfo(host.name)
    ip, mac = options.get("ip"), options.get("mac")
    if ip is not None:
        try:
            ipaddress.IPv4Interface(str(ip))
        except ValueError as error:
            raise InputError(f"host {host.name}: invalid ip {ip!r}: {error}") from None
    if mac is not None and not re.fullmatch(r"(?i)[\da-f][02468ace](:[\da-f]{2}){5}", str(mac)):
        raise InputError(f"host {host.name}: mac must be a unicast MAC address, got {mac!r}")
    if not topo.linkInfo(host.name, switch).get("bw"):
        host = HostSpec(host.name)
    return replace(host, ip=ip, mac=mac and mac.lower())


def _describe_topo_changes(
    topo: Any, datapath_ids: Mapping[Node, int], given: Mapping[Any, int]
) -> list[str]:
    notes = []
    if renumbered := [f"{node} {n}" for node, n in datapath_ids.items() if node not in given]:
        notes.append(
            "Switches without a unique datapath id were given one: "
            f"{format_truncated_list(renumbered)}."
        )
    links = list(topo.iterLinks(withInfo=True))
    if any(not o.get("bw") and {a, b} <= datapath_ids.keys() for a, b, o in links):
        notes.append(
            "Links between switches that have no bw got --default-capacity, which is "
            f"{DEFAULT_TOPO_CAPACITY:g} Mb/s unless given."
        )
    if ignored := [k for k in _IGNORED_LINK_OPTIONS if any(o.get(k) for *_, o in links)]:
        notes.append(
            f"The links' {', '.join(ignored)} options are not emulated. --delay sets one delay "
            "for all links between switches."
        )
    return notes
