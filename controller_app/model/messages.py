"""The core's inputs (events) and outputs (commands), as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

from controller_app.model.ethernet import VLAN_ETHERTYPES
from controller_app.model.ip_packets import IcmpMessage, NeighborMessage, RouterAdvertisement
from controller_app.model.jobs import SolveJob, SolveResult
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry, Rule, RuleChange, RuleKey
from controller_app.model.settings import ControllerSettings
from controller_app.model.switch_config import BridgeConfig
from controller_app.model.topology import Arc, HostAddress, SwitchPort
from controller_app.model.warnings import StatusWarning


@dataclass(frozen=True)
class PortInfo:
    """A port as its switch describes it."""

    number: int
    name: str
    mac: str
    up: bool
    speed: float  # 0 if the switch does not report it
    live: bool = True  # OFPPS_LIVE, which some switches never set


@dataclass(frozen=True)
class SwitchFeatures:
    """A switch's identity, capabilities and resource limits."""

    name: str
    openflow: str
    ovs: tuple[int, ...] | None  # the release, where the switch is Open vSwitch
    max_groups: int  # maximum number of SELECT groups
    max_meter_id: int  # the highest meter id
    kernel: bool = False  # Open vSwitch's kernel datapath, whose hash includes UDP ports
    foreign_meters: frozenset[int] = frozenset()  # ids in our meter range that other apps use
    supports_weights: bool = True  # whether SELECT groups accept bucket weights
    # per-group bucket limit, learned from a rejected group mod
    max_group_buckets: int | None = None
    max_total_buckets: int | None = None  # maximum total bucket count that the switch can report
    packet_meters: bool = True  # whether a meter can count packets
    bit_meters: bool = True  # whether a meter can count kilobits
    meter_bursts: bool = True  # whether a meter accepts a burst size
    supports_failover: bool = True  # whether the switch supports the fast reroute rules
    max_flows: tuple[int, ...] = ()  # by pipeline table; 0 or absent if not advertised
    missing_routing_features: tuple[str, ...] = ()  # the matches and actions that it lacks


class ControllerRole(NamedTuple):
    """The OpenFlow role that a controller holds on a switch, or asks for."""

    kind: str  # master, slave or equal
    generation: int | None  # the newest that the switch has seen


@dataclass(frozen=True)
class SwitchRequest:
    """A command that requires a reply. The core assigns `number` when it is sent."""

    switch: int
    number: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class SwitchReply:
    """The reply to the request with this `number`. Number 0 marks an unsolicited reply, which is
    always accepted.
    """

    switch: int
    number: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class SwitchConnected:
    """A switch has a new connection, or needs a resync as if it had."""

    switch: int


@dataclass(frozen=True)
class InvalidReply(SwitchReply):
    """A reply that cannot be decoded or does not answer the request."""

    reason: str


@dataclass(frozen=True)
class FullStateReply(SwitchReply):
    """A switch's features, ports and rules. Batches and audits must quote `epoch`."""

    epoch: int
    features: SwitchFeatures
    ports: tuple[PortInfo, ...]
    rules: tuple[Rule, ...]
    role: ControllerRole | None = field(default=None, kw_only=True)  # asked for in a cluster only


@dataclass(frozen=True)
class RoleRejected:
    """The switch rejected a message because another controller is its master."""

    switch: int


@dataclass(frozen=True)
class ElectionUpdate:
    """The latest election state read from etcd."""

    leader: str | None = None
    generation: int | None = None  # set only if this controller is the leader
    links: frozenset[Arc] = frozenset()  # the links that another leader has discovered
    error: str = ""


@dataclass(frozen=True)
class SwitchDisconnected:
    """A switch's connection has ended, or the switch cannot be used."""

    switch: int


@dataclass(frozen=True)
class PortChanged:
    """A switch has reported a port's new state."""

    switch: int
    port: PortInfo
    removed: bool = False


@dataclass(frozen=True)
class ProbeReceived:
    """A frame in the form of a probe has come in. Its token is not yet verified."""

    switch: int
    port: int
    token: bytes


@dataclass(frozen=True)
class PacketIn:
    """A frame from an unlearned source, a control or gateway frame, or a copy of a flooded one."""

    switch: int
    port: int
    frame: bytes
    flooded: bool = False
    neighbor_message: NeighborMessage | None = None  # the frame's ARP or Neighbor Discovery message


@dataclass(frozen=True)
class BatchReply(SwitchReply):
    """The switch has processed a batch. `errors` gives the reason for each rejected change."""

    epoch: int
    errors: Mapping[RuleKey, str] = field(default_factory=dict)
    seconds: float = 0.0  # processing time, excluding the connection's round-trip time


@dataclass(frozen=True)
class AuditReply(SwitchReply):
    """A switch's installed rules: ours, and other apps' flow entries up to our last table."""

    epoch: int
    rules: tuple[Rule, ...]
    foreign: tuple[FlowEntry, ...] = ()
    unreported_kinds: frozenset[str] = frozenset()  # rule kinds that the switch did not report
    packets: Mapping[RuleKey, int] = field(default_factory=dict)  # matched by each flow entry
    received: Mapping[int, int] = field(default_factory=dict)  # packets, by port
    octets: Mapping[RuleKey, int] = field(default_factory=dict, kw_only=True)
    received_octets: Mapping[int, int] = field(default_factory=dict, kw_only=True)
    seconds: float = 0.0
    ports: tuple[PortInfo, ...] | None = None  # None if not read, or possibly stale
    complete: bool = True  # each rule kind was either reported or is never reported by this switch


@dataclass(frozen=True)
class FlowRemoved:
    """A switch has reported that one of our flow entries is gone."""

    switch: int
    key: RuleKey


@dataclass(frozen=True)
class StatsReply(SwitchReply):
    """Byte counters: transmitted per port, matched per flow entry, and sent per group bucket.

    An unsupported counter has the value COUNTER_UNSUPPORTED. The packet counters can then
    substitute for it.
    """

    ports: Mapping[int, int] = field(default_factory=dict)
    flows: Mapping[RuleKey, int] = field(default_factory=dict)
    groups: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    port_packets: Mapping[int, int] = field(default_factory=dict)
    port_received: Mapping[int, int] = field(default_factory=dict, kw_only=True)  # packets
    port_received_octets: Mapping[int, int] = field(default_factory=dict, kw_only=True)
    # Frames dropped on transmit, and frames with errors. A counter that is zero is omitted.
    port_drops: Mapping[int, int] = field(default_factory=dict, kw_only=True)
    port_errors: Mapping[int, int] = field(default_factory=dict, kw_only=True)
    flow_packets: Mapping[RuleKey, int] = field(default_factory=dict)

    def get_octets_by_field(self, table: PipelineTable, field_name: str) -> dict[Any, int]:
        """Return the byte counters of the flow entries in `table`, keyed by the value of
        `field_name`.
        """
        return {
            fields[field_name]: octets
            for key, octets in self.flows.items()
            if key.number == table and field_name in (fields := dict(key.match))
        }


@dataclass(frozen=True)
class BucketStatsReply(SwitchReply):
    """The byte counter of each bucket, by group id, and the `seconds` that the switch took."""

    groups: Mapping[int, tuple[int, ...]]
    seconds: float = 0.0


@dataclass(frozen=True)
class ShaperRates:
    """The tc rates of this machine's switch ports, and the frames that their qdiscs dropped."""

    rates: Mapping[SwitchPort, float]
    drops: Mapping[SwitchPort, int] = field(default_factory=dict)


@dataclass(frozen=True)
class SwitchConfigsChanged:
    """The configuration of every bridge whose OVSDB is being read, by datapath id."""

    bridges: Mapping[int, BridgeConfig]
    is_loading: bool = False  # a server has connected, and its first reply is pending
    errors: tuple[str, ...] = ()  # why some servers cannot be reached


@dataclass(frozen=True)
class SolveFinished:
    """The result of a solver job, or the error that prevented one."""

    outcome: SolveResult | None
    error: str = ""


@dataclass(frozen=True)
class SettingsChanged:
    """New settings are active."""

    settings: ControllerSettings
    reason: str


@dataclass(frozen=True)
class ConnectionWarnings:
    """All current warnings about switch connections, such as an unsupported switch."""

    warnings: tuple[StatusWarning, ...]


@dataclass(frozen=True)
class OperatorNotice:
    """A message for the event log."""

    kind: str
    text: str


SwitchEvent = (
    PortChanged
    | ProbeReceived
    | PacketIn
    | FlowRemoved
    | BatchReply
    | AuditReply
    | StatsReply
    | BucketStatsReply
)
_ConnectionEvent = (
    SwitchConnected | FullStateReply | InvalidReply | RoleRejected | SwitchDisconnected
)
_OtherEvent = (
    ElectionUpdate
    | ShaperRates
    | SolveFinished
    | SettingsChanged
    | SwitchConfigsChanged
    | OperatorNotice
    | ConnectionWarnings
)
Event = SwitchEvent | _ConnectionEvent | _OtherEvent


@dataclass(frozen=True)
class BatchRequest(SwitchRequest):
    """Send `changes` and a barrier; the reply is `BatchReply`."""

    epoch: int
    changes: tuple[RuleChange, ...]


@dataclass(frozen=True)
class FullStateRequest(SwitchRequest):
    """Read the switch's features, ports and rules; the reply is `FullStateReply`."""

    role_request: ControllerRole | None = None  # role to request before reading


@dataclass(frozen=True)
class AuditRequest(SwitchRequest):
    """Read the installed rules without starting a new epoch; the reply is `AuditReply`."""

    epoch: int


@dataclass(frozen=True)
class StatsRequest(SwitchRequest):
    """Read the flow counters of `tables`, and optionally the port and group counters."""

    tables: tuple[PipelineTable, ...] = ()
    include_ports_and_groups: bool = False


@dataclass(frozen=True)
class BucketStatsRequest(SwitchRequest):
    """Read the bucket counters of all groups; the reply is `BucketStatsReply`."""


@dataclass(frozen=True)
class RefreshCounters:
    """Make Open vSwitch copy its datapath's counters to the OpenFlow counters now."""

    switch: int


@dataclass(frozen=True)
class ForceReconnect:
    """Close the connection to a switch, which then reconnects automatically."""

    switch: int


@dataclass(frozen=True)
class SendProbe:
    """Send a link probe out of a port, from that port's address. Port CONTROLLER loops it back."""

    switch: int
    port: int
    mac: str
    token: bytes
    payload: int = 0  # Unless 0, the frame carries this many bytes, under `label`.
    label: int = 0
    is_data: bool = False  # an IPv4 frame under DATA_PROBE_LABEL, instead of LLDP


@dataclass(frozen=True)
class PacketOut:
    """Send `frame` unmodified out of `port`."""

    switch: int
    port: int
    frame: bytes


@dataclass(frozen=True)
class ReinjectPacket:
    """Run a frame through the pipeline as if it had just come in on `port`."""

    switch: int
    port: int
    frame: bytes


@dataclass(frozen=True)
class SendNeighborRequest:
    """Run an ARP probe or neighbor solicitation through the pipeline, as if `source` had sent it
    on `port`.
    """

    switch: int
    port: int
    source: HostAddress
    target_ip: IPv4Address | IPv6Address
    tpid: int = VLAN_ETHERTYPES[0]  # of the tag, if `source` is in a VLAN


type GatewayContent = NeighborMessage | RouterAdvertisement | IcmpMessage


@dataclass(frozen=True)
class SendGatewayMessage:
    """Send `content` from the gateway out of `port`, or through the pipeline if that is CONTROLLER.

    `destination` has the frame's tag. With no MAC address, the frame is broadcast or multicast.
    """

    switch: int
    port: int
    destination: HostAddress
    content: GatewayContent


@dataclass(frozen=True)
class SetPortState:
    """Enable or disable `port`, whose hardware address is `mac`."""

    switch: int
    port: int
    mac: str
    is_up: bool


@dataclass(frozen=True)
class ReadShapers:
    """Read the tc rates of those `ports` that are on this machine; the reply is `ShaperRates`."""

    ports: Mapping[SwitchPort, PortInfo]


SwitchCommand = (
    BatchRequest
    | FullStateRequest
    | AuditRequest
    | StatsRequest
    | BucketStatsRequest
    | RefreshCounters
    | ForceReconnect
    | SendProbe
    | PacketOut
    | ReinjectPacket
    | SendNeighborRequest
    | SendGatewayMessage
    | SetPortState
)
Command = SwitchCommand | ReadShapers | SolveJob
