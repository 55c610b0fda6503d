"""Discovery's state for each switch and port. No other module modifies it."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from controller_app.model.messages import PortInfo, SwitchFeatures
from controller_app.model.topology import LOCAL, SwitchPort

INITIAL_PROBE_COUNT = 3  # unanswered probes after which a new port is a host port


class LinkFault(Enum):
    """Why a port that keeps receiving probes is not part of a working link."""

    ONE_WAY = "one way"  # its own probes do not reach the other
    NOT_LIVE = "not live"  # its switch reports it as not live, and so does not use it


class LivenessEvidence(NamedTuple):
    """The latest observation of whether frames arrive at a port, and its time."""

    description: str
    time: float


@dataclass
class PortState:
    """A port, and the direction of its link that arrives at it."""

    info: PortInfo
    role: str = "new"  # new, host or fabric; or unused, for a local port
    up_since: float = float("-inf")
    blocked: bool = False  # a host port that would form a loop
    reports_liveness: bool = False  # its switch sets OFPPS_LIVE on it; not all switches do

    # Its link
    peer: SwitchPort | None = None
    alive: bool = False  # the link works both ways
    expected: bool = False  # the rules found on the switch imply a working link here
    accept_labels_until: float | None = None  # grace period while the link is not alive
    failures: list[float] = field(default_factory=list)  # the times of recent ones
    damped_until: float | None = None
    fault: LinkFault | None = None
    evidence: LivenessEvidence | None = None

    # Received probes
    last_probe_origin: SwitchPort | None = None  # source port of the last one
    last_seen: float = float("-inf")  # when it arrived
    last_probe_timestamp: float = float("-inf")  # when it was sent
    receiving_since: float | None = None  # set while probes arrive without forming a link
    received_bytes: int | None = None  # labelled bytes, read while probes are missing

    # Sent probes
    probed_at: float = float("-inf")
    probe_count: int = 0
    probe_delivered: bool = False  # a probe from this port has arrived since the last one was sent
    reply_due: bool = False  # a probe arrived, and its sender has received none from this port

    @property
    def is_discovering(self) -> bool:
        """Whether it is probed ahead of its switch's round, to find what it is connected to."""
        needs_probe = self.reply_due or self.role == "new" or self.probe_count < INITIAL_PROBE_COUNT
        return needs_probe and self.info.up and not self.alive and self.info.number != LOCAL

    @property
    def has_timers(self) -> bool:
        """Whether its damping, its grace period or its diagnosis is in progress."""
        timers = self.damped_until, self.accept_labels_until, self.receiving_since
        return timers != (None, None, None)

    @property
    def is_live(self) -> bool:
        """Whether the switch would forward on this port, according to BFD or its own check."""
        return self.info.live or not self.reports_liveness


@dataclass
class SwitchState:
    """A switch that has been read back, and its ports by number."""

    features: SwitchFeatures
    last_seen: float
    ports: dict[int, PortState] = field(default_factory=dict)
    connected: bool = True
    responsive: bool = True  # it is connected, and has sent a message recently
    last_probe_time: float = float("-inf")  # of the last valid probe that it reported
    probe_flow_bytes: int | None = None  # read while it reports no probes
    loses_probes: bool = False  # its probe flow entry counts probes that it does not report
    isolated_since: float | None = None  # disconnected, with no link to a connected switch
