"""The topology model used for routing. Switches are datapath ids and rates are in Mb/s."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

LOCAL = 0xFFFFFFFE  # the port that leads to a switch's own network stack


class SwitchPort(NamedTuple):
    """One port in the network: a switch's datapath id and an OpenFlow port number."""

    switch: int
    number: int

    def __str__(self) -> str:
        return f"{self.switch}:{self.name}"

    @property
    def name(self) -> str:
        """The port's number as text, or `local` for the switch's own port."""
        return "local" if self.number == LOCAL else str(self.number)


class HostAddress(NamedTuple):
    """A MAC address in a VLAN. Untagged frames are in VLAN 0."""

    mac: str
    vlan: int = 0

    def __str__(self) -> str:
        return f"{self.mac} in VLAN {self.vlan}" if self.vlan else self.mac


class AttachmentPoint(NamedTuple):
    """Where a host is attached. It receives unicast at `unicast_port` and floods at `ports[0]`. A
    bond has several `ports`.
    """

    unicast_port: SwitchPort
    ports: tuple[SwitchPort, ...]


class Arc(NamedTuple):
    """One direction of a link."""

    src: int
    src_port: int
    dst: int
    dst_port: int

    @property
    def id(self) -> str:
        """The arc's name in the API: the switch and port by which it leaves, as in `3:1`."""
        return f"{self.src}:{self.src_port}"

    @property
    def reverse(self) -> Arc:
        """The other direction of the same link."""
        return Arc(self.dst, self.dst_port, self.src, self.src_port)

    def __str__(self) -> str:
        return f"{self.id} - {self.dst}:{self.dst_port}"


Pair = tuple[int, int]
Path = tuple[Arc, ...]
Split = tuple[tuple[Path, int], ...]  # the paths in use, each with its entry of α


@dataclass(frozen=True)
class PortRoles:
    """A switch's port numbers by use. A port that is still being probed has no role."""

    hosts: tuple[int, ...] = ()
    fabric: tuple[int, ...] = ()
    idle: tuple[int, ...] = ()  # fabric ports whose link is down, where a host may yet appear
    blocked: tuple[int, ...] = ()  # host ports that would close a loop
    peers: Mapping[int, SwitchPort] = field(default_factory=dict)  # the far ends of working links


@dataclass(frozen=True)
class NetworkTopology:
    """The working arcs with their capacities. Avoided arcs serve only as a last resort."""

    roles: Mapping[int, PortRoles] = field(default_factory=dict)
    capacity: Mapping[Arc, float] = field(default_factory=dict)
    avoided: frozenset[Arc] = frozenset()
    faulty: frozenset[Arc] = frozenset()  # the avoided arcs that drop frames, which rank lowest

    @cached_property
    def preferred_arc_set(self) -> frozenset[Arc]:
        """The working arcs that are not avoided."""
        return frozenset(self.capacity.keys() - self.avoided)

    def get_preferred_arcs(self) -> dict[Arc, float]:
        """Return the arcs that the solver may use."""
        return {arc: capacity for arc, capacity in self.capacity.items() if arc not in self.avoided}
