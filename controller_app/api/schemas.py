"""The API's documents, as pydantic models from which `openapi` generates their schemas.

`documents` builds the responses as dictionaries, and the tests validate those against these models.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field, RootModel

from splitcore.dataplane.hash_table import MAX_SLOTS
from splitcore.plan import Hedge, Protection

DemandKind = Literal["declared", "elastic", "measured", "idle", "unknown"]


def _optional(description: str | None = None) -> Any:
    """Declare a field that some responses omit, with no default value in its schema."""
    return Field(default_factory=lambda: None, description=description)


class Error(BaseModel):
    """The message names the invalid field."""

    error: str


class SplitPath(BaseModel):
    """A path to pin."""

    nodes: list[int | str]
    links: list[Any] = _optional("SWITCH:PORT for each hop, where links are parallel.")
    weight: int = Field(ge=0)


class SplitRoute(BaseModel):
    """One pair's paths."""

    src: int | str
    dst: int | str
    p: int | None = Field(None, ge=1, le=MAX_SLOTS)
    paths: list[SplitPath]
    state: Literal["exact", "repaired", "suspended"] = _optional("In responses only.")


class Splits(BaseModel):
    """Any plan file is valid. A switch is its label or its datapath id."""

    p: int = Field(ge=1, le=MAX_SLOTS)
    routes: list[SplitRoute]


class PinSummary(BaseModel):
    """Present while any pair is pinned. Each of a plan's routes has `pinned` and `pin_state`."""

    pairs: int
    exact: int = Field(description="The pins that are installed as given.")
    unpinned_value: float = Field(description="The value of the plan without pins.")


class Summary(BaseModel):
    """A plan without its routes."""

    format: Literal[1]
    p: int
    objective: str
    method: str
    value: float
    bound: float
    gap: float
    delay: float | None = Field(description="For balance, the sum over links of u/(1 − u).")
    guarantee: float | None
    bound_scope: Literal["all paths", "candidate paths"] = Field(description="What bound covers.")
    all_paths_bound: float | None
    mean_stretch: float | None = Field(description="Path cost over the least, weighted by traffic.")
    worst_stretch: float | None
    detour_above: float = Field(description="No detour is taken to bring a link below this.")
    hedge: Hedge | None = Field(description="Peak utilisations, while measured demands are bursty.")
    protection: Protection | None = Field(description="Peak utilisations, with `protect`.")
    pins: PinSummary | None
    utilisation: float = Field(description="Of the busiest link, with shares of α/p.")
    realised_utilisation: float = Field(description="The same, with the realised shares.")
    health: Literal["ok", "degraded", "critical"] = _optional("From the most severe warning.")
    role: Literal["single", "leader", "standby"] = _optional("A standby refuses changes with 503.")
    leader: str | None = _optional("The name of the controller that leads.")
    confirmed: bool = _optional("The plan is up to date and every switch holds it.")
    unconfirmed: list[int] = _optional()
    warnings: list[str]


class WorstFailure(BaseModel):
    """Of one link, or with `protect: nodes` one switch."""

    name: str
    switch: int | None
    links: list[str]
    peak: float = Field(description="After the repair, before a new plan.")
    lost: float = Field(description="The rate that then does not fit.")
    pairs_cut_off: int
    failures_that_cut_off: int = Field(description="Of all tried, those that disconnect a demand.")
    age: float = Field(description="While a newer result is pending, this one's age in seconds.")
    unattended_lost: float = Field(description="The rate lost if the controller is down.")


class PlannerStatus(BaseModel):
    """The user's planner."""

    name: str
    calls: int
    error: str | None = Field(description="Of the last call, with its file and line.")


class HealthCause(BaseModel):
    """A warning that affects health."""

    code: str
    severity: Literal["degraded", "critical"]
    text: str = Field(description="As in `warnings`.")
    since: float = Field(description="Unix time at which this controller first observed it.")
    switches: list[int] = Field(description="The switches that the text mentions.")


class Status(Summary):
    """The plan's summary, and counts."""

    health_causes: list[HealthCause] = Field(description="The most severe first.")
    measured_utilisation: float
    busiest_link: str | None = Field(description="The link that has `utilisation`.")
    busiest_measured_link: str | None = Field(description="That of `measured_utilisation`.")
    split_error: float | None
    planner: PlannerStatus | None = Field(description="Null unless one is configured.")
    backup_coverage: float | None = Field(
        description="The share of the planned traffic that has a backup on every hop. Null while"
        " rules are changing, on a standby, and with backups off."
    )
    switches: int
    links: int
    links_down: int
    link_states: dict[str, int] = Field(description="The directions of links in each state.")
    hosts: int
    pairs: int
    worst_failure: WorstFailure | None = Field(description="Null without demand.")
    worst_failure_pending: bool = Field(description="Routes or demands have changed; ask again.")


class LargeSlot(BaseModel):
    """A hash slot that holds large flows."""

    slot: int
    path: int
    load: float


class Path(BaseModel):
    """An installed path."""

    nodes: list[int]
    links: list[str]
    weight: int = Field(description="The path's entry of α.")
    share: float
    realised: float = _optional("The share that results from the switch's hash slots.")
    measured: float | None = _optional("Its share of recent bytes.")
    load: float | None = _optional("The rate that the pair sends into it.")
    slots: int | None = _optional("The number of slots that point at it.")


class Route(BaseModel):
    """One pair's installed paths."""

    src: int
    dst: int
    rate: float
    demand: DemandKind = _optional()
    group: int | None = _optional("The SELECT group on src.")
    limit: float | None = _optional("The rate of the pair's meter.")
    slots: list[int] | None = _optional("The path of each hash slot, as an index into paths.")
    large_slots: list[LargeSlot] = _optional()
    paths: list[Path]


class Plan(Summary):
    """A plan file."""

    routes: list[Route]


class Stored(BaseModel):
    """The change is stored, and `confirmed` is false until the switches hold it."""

    changed: str


class Changed(RootModel[Stored | Plan]):
    """A preview is a plan with `utilisation_now` and `changes`, the pairs whose split differs."""


class Switch(BaseModel):
    """A switch that has connected."""

    id: int
    name: str
    label: str = Field(description="The name where it is unambiguous, and else the id.")
    connected: bool
    state: Literal[
        "connecting", "as found", "changing", "in step", "in doubt", "being read", "lost"
    ]
    openflow: str
    host_ports: list[int]
    blocked_ports: list[int]
    edge: bool = Field(description="It has a host port, even if that is down.")
    drained: bool


class Losses(BaseModel):
    """Recent frames per second. Like every measurement, they are null once they are stale."""

    drops: float | None = Field(description="Dropped on transmit.")
    errors: float | None


class Link(Losses):
    """One direction of a link."""

    id: str = Field(description="SWITCH:PORT, where it starts.")
    src: int
    src_port: int
    dst: int
    dst_port: int
    state: Literal["up", "drained", "damped", "unwatched", "lossy", "narrow", "down", "one-way"]
    evidence: str = Field(description="What last showed whether this direction works.")
    evidence_age: float | None = Field(description="Seconds since then.")
    capacity: float
    capacity_source: Literal[
        "configured", "tc", "QoS", "measured", "port speed", "default", "history"
    ]
    planned: float
    realised: float
    measured: float | None


class Port(BaseModel):
    """A switch's port."""

    switch: int
    port: int = Field(description="4294967294 is the switch's local port.")


class Host(Port):
    """A host, and the port to which it is attached."""

    mac: str
    vlan: int | None
    ips: list[str]
    bond: list[Port] = _optional()


class Topology(BaseModel):
    """The network."""

    switches: list[Switch]
    links: list[Link]
    hosts: list[Host]


class Demand(BaseModel):
    """One pair's demand."""

    src: int
    dst: int
    kind: DemandKind
    rate: float | None = Field(description="The demand that is planned for.")
    measured: float | None
    planned: float | None


class Demands(BaseModel):
    """All pairs' demands."""

    demands: list[Demand]


class Event(BaseModel):
    """An entry of the event log."""

    id: int
    time: float = Field(description="Unix time.")
    kind: str
    text: str
    switches: list[int] = Field(description="The switches that the text mentions.")


class Events(BaseModel):
    """The event log."""

    events: list[Event]
    truncated: bool = Field(description="The period has more events than one response holds.")


class HostPort(Port, Losses):
    """A host port."""

    name: str
    state: Literal["up", "down", "blocked"]
    capacity: float | None
    sent: float | None = Field(description="Towards its hosts.")
    received: float | None
    hosts: list[str]


class HostPorts(BaseModel):
    """The host ports."""

    ports: list[HostPort]


class TableUsage(BaseModel):
    """The controller's entries in a flow table, or its groups, buckets or meters."""

    name: str
    used: int
    limit: int | None


class SwitchTables(BaseModel):
    """One switch's tables."""

    id: int
    tables: list[TableUsage]


class Tables(BaseModel):
    """The switches' tables."""

    switches: list[SwitchTables]


class Endpoint(Port):
    """One end of a trace."""

    name: str
    mac: str
    vlan: int | None
    ips: list[str]


class Hop(Losses):
    """One direction of a link or of a host port, with all its traffic."""

    name: str
    link: str | None = Field(description="The link's id; null for a host port.")
    state: str
    capacity: float | None
    load: float | None
    utilisation: float | None


class TracePath(BaseModel):
    """A path between the hosts' switches."""

    nodes: list[int]
    share: float = Field(description="The share of flows that take it.")
    measured: float | None = Field(description="Its share of the pair's recent bytes.")
    hops: list[Hop]


class Trace(BaseModel):
    """The paths from one host to another."""

    src: Endpoint | None
    dst: Endpoint | None = Field(description="For a static route, its first live next hop.")
    notes: list[str] = Field(description="How the packets are routed, if they are.")
    reachable: bool
    first_hop: Hop | None
    paths: list[TracePath] = Field(description="Empty if the hosts share a switch.")
    last_hops: list[Hop] = Field(description="One, or one for each live next hop.")
    bottleneck: str | None = Field(description="The name of a hop or a meter.")
    verdict: str = Field(description="The evidence for it, or why the hosts cannot communicate.")


class SwitchPair(BaseModel):
    """An ordered pair of edge switches."""

    src: int
    dst: int


class DemandStep(BaseModel):
    """The mean demands from `time`, which is Unix time."""

    time: int
    rates: list[float] = Field(description="One for each of `pairs`.")


class DemandSeries(BaseModel):
    """Past demands."""

    pairs: list[SwitchPair]
    steps: list[DemandStep]


class LoadPoint(BaseModel):
    """The load during `duration` seconds from Unix time `time`."""

    time: int
    duration: int
    mean: float | None
    peak: float | None
    capacity: float | None = Field(description="Null for a pair.")


class LoadCurve(BaseModel):
    """The past load of a link or a pair."""

    since: float
    until: float
    points: list[LoadPoint]
