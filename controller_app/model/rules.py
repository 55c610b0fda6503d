"""Flow entries, groups and meters as plain data, independent of the OpenFlow version.

Every rule declares its dependencies, which determine the installation order:

- `path_dependencies` are the labeled paths on other switches that it sends packets to;
- `local_dependencies` are the groups and meters on its own switch that it references;
- `install_after` and `install_after_removal` are other flow entries that must be present or absent.

It also declares its `urgency`, and whether it is `optional`: left out on a switch that is full.

Fields with `compare=False` are never sent to a switch. A rule read from a switch lacks them, and
still equals the rule that was written.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple

from controller_app.model.topology import Arc, Pair, Split

CONTROLLER = 0xFFFFFFFD  # OpenFlow's port number for it
IN_PORT = 0xFFFFFFF8  # and for the port that a packet came in on
VLAN_PRESENT = 0x1000  # the bit that OpenFlow adds to the VLAN id of a tagged frame
COUNTER_UNSUPPORTED = 2**64 - 1  # a counter that the switch does not keep
REPORTABLE_BUCKETS = 1024  # the most whose description, at 56 bytes each, fits in one 64 KB message


class Urgency(IntEnum):
    """The order in which a switch's pending changes are sent, lowest first."""

    GROUP_UPDATE = 0
    ROUTE = 1
    PORT_REMOVAL = 2
    HOST = 3
    REMOVAL = 4
    BACKGROUND = 5


class FlowAction(NamedTuple):
    """An action of a flow entry or a bucket."""

    kind: str  # a key of OPENFLOW_ACTIONS, or the name of an OXM field to set
    value: Any = 0


# The kinds of action that are written, each with its name in the OpenFlow specification.
OPENFLOW_ACTIONS = {
    "push": "PUSH_VLAN",
    "label": "SET_FIELD",
    "output": "OUTPUT",
    "pop": "POP_VLAN",
    "group": "GROUP",
    "decrement_ttl": "DEC_NW_TTL",
}
PUSH = FlowAction("push")
POP = FlowAction("pop")
DROP_DOUBLE_TAGGED = FlowAction("drop_double_tagged")  # on Open vSwitch only
DECREMENT_TTL = FlowAction("decrement_ttl")
OTHER = FlowAction("other")  # found on a switch, and never written
Match = tuple[tuple[str, Any], ...]  # OXM fields, sorted by name


def build_match(**fields: Any) -> Match:
    """Return a match on these OXM fields. A masked value is a pair of value and mask."""
    return tuple(sorted(fields.items()))


class RuleKey(NamedTuple):
    """The identity of a rule on its switch."""

    kind: str  # flow entry, group or meter
    number: int  # a flow entry's table, or the id of a group or meter
    priority: int = 0
    match: Match = ()


def make_group_key(number: int) -> RuleKey:
    """Return the key of the group with this id."""
    return RuleKey("group", number)


def make_meter_key(number: int) -> RuleKey:
    """Return the key of the meter with this id."""
    return RuleKey("meter", number)


def _get_group_ids(actions: Iterable[FlowAction]) -> list[int]:
    return [value for kind, value in actions if kind == "group"]


@dataclass(frozen=True)
class FlowEntry:
    """A flow entry. With no actions and no `goto`, it drops what it matches."""

    table: int
    priority: int
    match: Match = ()
    actions: tuple[FlowAction, ...] = ()
    goto: int | None = None
    metadata: int | None = None
    meter: int | None = None
    tag: int = 0  # the low bits of the cookie
    path_dependencies: tuple[LabelBranch, ...] = field(default=(), compare=False)
    split: Split = field(default=(), compare=False)  # of a pair that has no group
    # entries on the same switch that must be installed first
    install_after: tuple[RuleKey, ...] = field(default=(), compare=False)
    # entries on other switches, as (switch, key), that must be deleted first
    install_after_removal: tuple[tuple[int, RuleKey], ...] = field(default=(), compare=False)
    urgency: Urgency = field(default=Urgency.ROUTE, compare=False)
    optional: bool = field(default=False, compare=False)

    @cached_property
    def key(self) -> RuleKey:
        """What identifies the flow entry on a switch: its table, priority and match."""
        return RuleKey("flow", self.table, self.priority, self.match)

    @cached_property
    def local_dependencies(self) -> tuple[RuleKey, ...]:
        """The keys of its meter and groups. A switch rejects the flow entry if one is missing."""
        meters = [] if self.meter is None else [make_meter_key(self.meter)]
        return (*meters, *map(make_group_key, _get_group_ids(self.actions)))

    @property
    def group(self) -> int | None:
        """Return the id of the group to which it hands its packets, if it does."""
        return self.actions[0].value if self.actions and self.actions[0].kind == "group" else None

    @property
    def final_group(self) -> int | None:
        """The id of the group that outputs its packets, even if it labels them first."""
        return self.actions[-1].value if self.actions and self.actions[-1].kind == "group" else None


@dataclass(frozen=True, eq=False)
class LabelHop:
    """A label on a switch, with its flow entry and the branches that it leads to."""

    switch: int
    label: int
    branches: tuple[LabelBranch, ...]
    flow: FlowEntry
    # the switches that deliver packets with this label
    egress_switches: frozenset[int] = frozenset()

    @property
    def has_alternate(self) -> bool:
        """Whether this is a destination label with a second next hop, which is not a branch."""
        return len(self.flow.path_dependencies) > 1


class LabelBranch(NamedTuple):
    """A packet crosses `arc`, carrying the label of `hop` at the arc's far end."""

    arc: Arc
    hop: LabelHop


class GroupType(IntEnum):
    """Which buckets of a group act on a packet. The values are OpenFlow's."""

    ALL = 0  # each, on a copy
    SELECT = 1  # a live one, by the packet's hash and the weights
    INDIRECT = 2  # its only one
    FAST_FAILOVER = 3  # the first live one


class GroupBucket(NamedTuple):
    """A group bucket. It is live while its watched port or group is live."""

    actions: tuple[FlowAction, ...]
    weight: int = 0  # in SELECT groups only
    watch_port: int | None = None
    watch_group: int | None = None

    @property
    def label(self) -> int | None:
        """Return the label that it sets, if any."""
        return next((value for kind, value in self.actions if kind == "label"), None)

    @property
    def port(self) -> int | None:
        """Return the port on which it sends, if any."""
        return next(
            (value for kind, value in self.without_backup.actions if kind == "output"), None
        )

    @property
    def without_backup(self) -> GroupBucket:
        """This bucket with its failover group, if any, replaced by a direct output."""
        group_action = FlowAction("group", self.watch_group)
        if self.watch_port is None or self.actions[-1:] != (group_action,):
            return self
        actions = *self.actions[:-1], FlowAction("output", self.watch_port)
        return GroupBucket(actions, self.weight, self.watch_port)


@lru_cache(maxsize=65536)  # Equal buckets are then one object, which saves memory and comparing.
def build_path_bucket(weight: int, label: int, port: int) -> GroupBucket:
    """Return the bucket that starts a path: it pushes `label` and sends on `port`, while up."""
    actions = PUSH, FlowAction("label", label), FlowAction("output", port)
    return GroupBucket(actions, weight, watch_port=port)


@lru_cache(maxsize=4096)
def build_shared_bucket(weight: int, port: int) -> GroupBucket:
    """Return the bucket of a shared group, which sends a labelled packet on `port`, while up."""
    return GroupBucket((FlowAction("output", port),), weight, watch_port=port)


@dataclass(frozen=True)
class GroupEntry:
    """A group of any type. A group read from a switch has no buckets if they cannot be decoded.

    A pair's group also has its `split`, whose paths start with `path_dependencies`, in the same
    order.
    """

    id: int
    buckets: tuple[GroupBucket, ...] = ()
    path_dependencies: tuple[LabelBranch, ...] = field(default=(), compare=False)
    split: Split = field(default=(), compare=False)
    # the path index of each hash slot, if there is one bucket per slot
    slots: tuple[int, ...] = field(default=(), compare=False)
    type: GroupType = GroupType.SELECT
    # read from a switch in a form that the controller never writes, such as with another hash
    nonstandard: bool = False
    default_hash: bool = False  # it keeps the switch's own hash, which covers non-IP frames
    urgency: Urgency = field(default=Urgency.ROUTE, compare=False)
    optional: bool = field(default=False, compare=False)

    @property
    def key(self) -> RuleKey:
        """What identifies the group among a switch's rules, whatever its buckets."""
        return make_group_key(self.id)

    @cached_property
    def local_dependencies(self) -> tuple[RuleKey, ...]:
        """Return the groups that its buckets chain to or watch."""
        group_ids = {b.watch_group for b in self.buckets if b.watch_group is not None}
        if not self.split:  # A pair's bucket watches the group that it chains to.
            group_ids.update(*(_get_group_ids(bucket.actions) for bucket in self.buckets))
        return tuple(map(make_group_key, sorted(group_ids)))

    @property
    def is_shared(self) -> bool:
        """Whether its buckets only output, so that it serves any destination label."""
        return bool(self.buckets) and all(
            bucket.actions == (("output", bucket.watch_port),) for bucket in self.buckets
        )

    @property
    def pair(self) -> Pair:
        """Return the pair whose split this group makes."""
        path = self.split[0][0]
        return path[0].src, path[-1].dst

    def sum_by_path(self, by_bucket: Sequence[float]) -> list[float]:
        """Sum the per-bucket values in `by_bucket` for each path of the split."""
        if len(by_bucket) == len(self.split) and not self.slots:
            return list(by_bucket)
        by_actions: dict[tuple[FlowAction, ...], float] = defaultdict(float)
        for bucket, value in zip(self.buckets, by_bucket, strict=True):
            by_actions[bucket.without_backup.actions] += value
        path_buckets = (
            build_path_bucket(1, hop.label, arc.src_port) for arc, hop in self.path_dependencies
        )
        return [by_actions[start.actions] for start in path_buckets]


@dataclass(frozen=True)
class MeterEntry:
    """Drop what exceeds `rate`, in kb/s or packets a second. An unreadable meter has rate 0."""

    id: int
    rate: int = 0
    burst: int = 0
    packets: bool = False
    path_dependencies: ClassVar[tuple[LabelBranch, ...]] = ()
    local_dependencies: ClassVar[tuple[RuleKey, ...]] = ()
    urgency: ClassVar[Urgency] = Urgency.ROUTE
    optional: ClassVar[bool] = False

    @property
    def key(self) -> RuleKey:
        """What identifies the meter among a switch's rules, whatever its rate."""
        return make_meter_key(self.id)


Rule = FlowEntry | GroupEntry | MeterEntry


class RuleChange(NamedTuple):
    """One message of a batch."""

    verb: str  # add, modify or delete
    rule: Rule


def allocate_id(id_range: range, seed: int, used_ids: set[int]) -> int | None:
    """Allocate an id from `id_range` and add it to `used_ids`. The search starts at an offset set
    by `seed`.

    A restarted controller therefore usually allocates the same ids as before.
    """
    for offset in range(min(len(id_range), len(used_ids) + 1)):
        number = id_range[(seed + offset) % len(id_range)]
        if number not in used_ids:
            used_ids.add(number)
            return number
    return None
