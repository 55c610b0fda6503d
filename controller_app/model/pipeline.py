"""The pipeline declaration: each table's matches, actions and kinds of flow entry.

The compiler builds every flow entry from a `FlowKind`, and uses it to classify entries read from a
switch. The table features check compares a switch's capabilities with `STAGES`.
docs/architecture.md describes how to add a table or a kind of flow entry.

A flow entry's table and priority are part of its identity on a switch. Released values must not
change, or an upgraded controller would not recognize the installed flow entries. A kind may be
retired: `reconciler.upgrade` then replaces its entries without loss.

From SOURCE on, a frame's outer tag is its VLAN, except for a label. VLAN 0 has no tag.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from controller_app.model.rules import FlowAction, FlowEntry, Match, RuleKey, Urgency


class PipelineTable(IntEnum):
    """The tables, counted from the configured first one."""

    PORT = 0
    SOURCE = 1
    DESTINATION = 2
    PAIR = 3
    LABEL = 4
    DELIVER = 5
    OUTPUT = 6
    UNTAGGED_OUTPUT = 7
    SAMPLE = 8


class FlowKind(NamedTuple):
    """Flow entries with one purpose, which share a table and a priority."""

    table: PipelineTable
    priority: int
    urgency: Urgency = Urgency.ROUTE

    def build_flow(
        self, match: Match = (), actions: tuple[FlowAction, ...] = (), **flow_fields: Any
    ) -> FlowEntry:
        """Return a flow entry of this kind. `flow_fields` are further fields of `FlowEntry`."""
        return FlowEntry(
            self.table, self.priority, match, actions, urgency=self.urgency, **flow_fields
        )

    def build_key(self, match: Match) -> RuleKey:
        """Return the key of the flow entry of this kind that has this match."""
        return RuleKey("flow", self.table, self.priority, match)

    def matches_flow(self, flow: FlowEntry) -> bool:
        """Return whether a flow entry is of this kind."""
        return flow.table == self.table and flow.priority == self.priority


_declared_kinds: set[tuple[int, int]] = set()  # tables and priorities


def is_declared_kind(flow: FlowEntry) -> bool:
    """Return whether this release has a kind of flow entry at `flow`'s table and priority."""
    return (flow.table, flow.priority) in _declared_kinds


@dataclass(frozen=True)
class PipelineStage:
    """The switch capabilities that one table's flow entries require.

    The workarounds of `compiler.delivery` are not listed, because only Open vSwitch gets them.
    """

    table: PipelineTable
    matches: tuple[str, ...]  # OXM fields
    actions: tuple[str, ...]  # kinds of `FlowAction`
    goto: tuple[PipelineTable, ...] = ()
    set_fields: tuple[str, ...] = ()  # OXM fields, besides the label
    masks: tuple[str, ...] = ()  # those of `matches` that take a mask too
    optional_matches: tuple[str, ...] = ()  # needed only for hosts' VLANs and bonds
    backup_matches: tuple[str, ...] = ()  # needed only for backups
    failover: bool = False  # its flow entries use failover groups, where the switch has them
    writes_metadata: bool = False
    meters: bool = False  # used where the switch has them
    groups: bool = False  # likewise

    def declare_flow_kind(self, priority: int, urgency: Urgency = Urgency.ROUTE) -> FlowKind:
        """Declare a kind of flow entry in this table. The highest matching priority acts."""
        _declared_kinds.add((self.table, priority))
        return FlowKind(self.table, priority, urgency)


START_PATH = ("push", "label", "output")  # what a bucket does, or a pair's flow entry with no group
_FLOOD = (*START_PATH, "pop")  # down a labelled tree, and then unlabelled to the hosts here

# Port admission. A port's native VLAN gets its tag here, and a priority tag is removed.
PORT = PipelineStage(
    PipelineTable.PORT,
    matches=("in_port", "eth_type", "vlan_vid"),
    masks=("vlan_vid",),
    actions=("output", "push", "label", "pop"),
    goto=(PipelineTable.SOURCE, PipelineTable.LABEL),
    writes_metadata=True,
    meters=True,
)
METERED_PROBE = PORT.declare_flow_kind(300)  # on a port where a host could send them at any rate
CONTROL_FRAME = PORT.declare_flow_kind(
    200
)  # probes and LACP, which go to the controller and no further
LABELLED_FRAME = PORT.declare_flow_kind(100)  # on a fabric port
UNTAGGED_FRAME = PORT.declare_flow_kind(100)  # on a host port, which is never a fabric port too
TAGGED_FRAME = PORT.declare_flow_kind(90)  # whatever else a host port takes
BLOCKED_PORT = PORT.declare_flow_kind(80)
UNCLASSIFIED_FRAME = PORT.declare_flow_kind(1)  # on a port that has no role yet

# Source MAC lookup. A tagged frame also matches the untagged kinds.
SOURCE = PipelineStage(
    PipelineTable.SOURCE,
    matches=("in_port", "eth_src", "metadata"),
    optional_matches=("vlan_vid",),
    masks=("vlan_vid",),
    actions=("output",),
    goto=(PipelineTable.DESTINATION,),
    meters=True,
)
TAG_UNDER_PRIORITY_TAG = SOURCE.declare_flow_kind(50)  # dropped, or it would choose the VLAN
# The tagged kinds rank higher, so that a tagged frame never falls to the other two.
KNOWN_TAGGED_SOURCE = SOURCE.declare_flow_kind(30, Urgency.HOST)
UNKNOWN_TAGGED_SOURCE = SOURCE.declare_flow_kind(25)
KNOWN_SOURCE = SOURCE.declare_flow_kind(20, Urgency.HOST)
UNKNOWN_SOURCE = SOURCE.declare_flow_kind(10)

# Destination MAC lookup, which gives the egress switch. Tagged kinds have higher priority here too.
DESTINATION = PipelineStage(
    PipelineTable.DESTINATION,
    matches=("eth_dst", "metadata"),
    masks=("eth_dst",),
    optional_matches=("vlan_vid",),
    actions=_FLOOD,
    goto=(PipelineTable.PAIR, PipelineTable.DELIVER),
    writes_metadata=True,
    failover=True,
)
LINK_LOCAL = DESTINATION.declare_flow_kind(20)  # multicast that no bridge may forward
MULTICAST = DESTINATION.declare_flow_kind(15)
KNOWN_TAGGED_DESTINATION = DESTINATION.declare_flow_kind(14, Urgency.HOST)
UNKNOWN_TAGGED_DESTINATION = DESTINATION.declare_flow_kind(12)
KNOWN_DESTINATION = DESTINATION.declare_flow_kind(10, Urgency.HOST)
UNKNOWN_DESTINATION = DESTINATION.declare_flow_kind(0)

# Path selection for the egress switch, whose alias is in the metadata.
PAIR = PipelineStage(
    PipelineTable.PAIR,
    matches=("metadata",),
    actions=_FLOOD,
    goto=(PipelineTable.DELIVER,),
    meters=True,
    groups=True,
    failover=True,
)
ENCAPSULATED_PAIR = PAIR.declare_flow_kind(11)  # a copy of a route, for one encapsulation
PAIR_ROUTE = PAIR.declare_flow_kind(10)
UNROUTED_PAIR = PAIR.declare_flow_kind(0)  # flooded until its route is installed

# Label switching.
LABEL = PipelineStage(
    PipelineTable.LABEL,
    matches=("vlan_vid",),
    backup_matches=("metadata", "in_port"),
    actions=("label", "output", "pop"),
    goto=(PipelineTable.DELIVER,),
    failover=True,
)
HOP_FROM_PORT = LABEL.declare_flow_kind(
    30
)  # with backups, of which one leaves by the port that it came in on
HOP_IN_LANE = LABEL.declare_flow_kind(
    20
)  # with the backups of its lane, which PORT has written in the metadata
LABEL_HOP = LABEL.declare_flow_kind(10)
DATA_PROBE = LABEL.declare_flow_kind(5)  # link health's IPv4 probes, which go to the controller
DATA_PROBE_LABEL = 4095  # reserved by 802.1Q, so no path has it

# The entry to local delivery, where Open vSwitch reparses a frame whose label was popped.
DELIVER = PipelineStage(PipelineTable.DELIVER, matches=(), actions=(), goto=(PipelineTable.OUTPUT,))
REPARSE = DELIVER.declare_flow_kind(30)
NO_REPARSE = DELIVER.declare_flow_kind(20)

# Output to the host ports that send a frame as it is. The tag is then popped for the others.
OUTPUT = PipelineStage(
    PipelineTable.OUTPUT,
    matches=("eth_dst", "vlan_vid"),
    masks=("vlan_vid",),
    optional_matches=("eth_src",),
    actions=("output", "pop"),
    goto=(PipelineTable.UNTAGGED_OUTPUT, PipelineTable.SAMPLE),
    writes_metadata=True,
)
UNKNOWN_VLAN = OUTPUT.declare_flow_kind(50)  # dropped, as the switch has not parsed its tag
TO_ADDRESS = OUTPUT.declare_flow_kind(40, Urgency.HOST)
FLOOD_FROM_BOND = OUTPUT.declare_flow_kind(30, Urgency.HOST)
FLOOD_IN_VLAN = OUTPUT.declare_flow_kind(20)
FLOOD_IN_OTHER_VLANS = OUTPUT.declare_flow_kind(10)  # those that no port lists

# Output to the host ports whose native VLAN is in the metadata.
UNTAGGED_OUTPUT = PipelineStage(
    PipelineTable.UNTAGGED_OUTPUT,
    matches=(),
    optional_matches=("eth_dst", "eth_src", "metadata", "vlan_vid"),
    actions=START_PATH,
    goto=(PipelineTable.SAMPLE,),
)
INNER_TAG = UNTAGGED_OUTPUT.declare_flow_kind(50)  # dropped, or the host would take it as the VLAN
UNTAGGED_KINDS = {
    kind: UNTAGGED_OUTPUT.declare_flow_kind(kind.priority, kind.urgency)
    for kind in (TO_ADDRESS, FLOOD_FROM_BOND, FLOOD_IN_VLAN)
}

# The controller's copy of a flooded frame. It comes last, because a meter drops the whole packet.
SAMPLE = PipelineStage(
    PipelineTable.SAMPLE,
    matches=("in_port", "eth_dst", "eth_type"),
    masks=("eth_dst",),
    actions=("output",),
    meters=True,
)
UNICAST_SAMPLE = SAMPLE.declare_flow_kind(10)
ARP_SAMPLE = SAMPLE.declare_flow_kind(5)  # a broadcast, which shows its sender's IP address

STAGES = {
    stage.table: stage
    for stage in (PORT, SOURCE, DESTINATION, PAIR, LABEL, DELIVER, OUTPUT, UNTAGGED_OUTPUT, SAMPLE)
}

# Routing between subnets, whose flow entries outrank those of switching. A switch that does not
# meet these requirements still switches.
_ARP_FIELDS = ("arp_op", "arp_spa", "arp_tpa")
_ICMPV6_FIELDS = ("eth_type", "ip_proto", "icmpv6_type")
_IP_FIELDS = ("ipv4_src", "ipv4_dst", "ipv6_src", "ipv6_dst")
ROUTING_REQUIREMENTS = (
    PipelineStage(PipelineTable.PORT, ("eth_src",), (), goto=(PipelineTable.DESTINATION,)),
    PipelineStage(PipelineTable.SOURCE, ("eth_dst", "vlan_vid"), (), writes_metadata=True),
    PipelineStage(
        PipelineTable.DESTINATION,
        matches=(
            *("in_port", "eth_src", "vlan_vid", "icmpv6_code", "ipv6_nd_target"),
            *_ARP_FIELDS,
            *_ICMPV6_FIELDS,
            *_IP_FIELDS,
        ),
        actions=("decrement_ttl",),
        set_fields=(
            *("eth_src", "eth_dst", "arp_sha", "arp_tha", *_ARP_FIELDS),
            *("ipv6_src", "ipv6_dst", "ipv6_nd_target", "ipv6_nd_sll"),
        ),
    ),
    PipelineStage(PipelineTable.PAIR, ("in_port",), ()),
    PipelineStage(
        PipelineTable.DELIVER, ("in_port", "eth_src", "eth_dst", "vlan_vid"), ("output", "pop")
    ),
    PipelineStage(PipelineTable.SAMPLE, ("in_port", *_ICMPV6_FIELDS), ()),
)
GATEWAY_FRAME = PORT.declare_flow_kind(110)  # flooded by the controller
ROUTED_SOURCE = SOURCE.declare_flow_kind(40, Urgency.HOST)  # writes the VRF's id
NEIGHBOR_RESPONDER = DESTINATION.declare_flow_kind(1050, Urgency.HOST)
NEIGHBOR_REQUEST = DESTINATION.declare_flow_kind(1040)
NEIGHBOR_REPLY = DESTINATION.declare_flow_kind(1030)
TTL_EXPIRED = DESTINATION.declare_flow_kind(1020)
HOST_ROUTE = DESTINATION.declare_flow_kind(1010, Urgency.HOST)
CONNECTED_ROUTE = DESTINATION.declare_flow_kind(1000)  # an address with no binding
NO_ROUTE = DESTINATION.declare_flow_kind(100)
SLOW_PATH = PAIR.declare_flow_kind(21)  # a port's metered packet-ins
SLOW_PATH_DROP = PAIR.declare_flow_kind(20)
HAIRPIN = DELIVER.declare_flow_kind(100, Urgency.HOST)
# the controller's copy of a flooded ARP or Neighbor Discovery message
ANNOUNCEMENT = SAMPLE.declare_flow_kind(100)
# By prefix length and level: a route's plain entry, and those that hash addresses or ports.
STATIC_ROUTES = [
    [DESTINATION.declare_flow_kind(200 + 3 * length + level) for level in range(3)]
    for length in range(129)
]
