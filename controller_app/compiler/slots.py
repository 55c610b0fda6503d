"""Groups with one bucket of weight 1 for each hash slot, so that slots can move one by one.

A layout lists the path that each slot points at, as an index into the pair's split.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain

from controller_app.compiler import bucket_replication
from controller_app.compiler.buckets import encode_slots
from controller_app.compiler.group_table_limits import BucketBudget
from controller_app.compiler.weights import compute_hash_map, compute_slot_quotas
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import (
    REPORTABLE_BUCKETS,
    GroupBucket,
    GroupEntry,
    LabelBranch,
    Rule,
    RuleKey,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Pair, Split
from splitcore.dataplane.hash_table import MAX_SLOTS, MIN_SLOTS, get_table_size, next_power_of_two

SlotLayout = tuple[int, ...]

REMOVED_PATH = -1  # in a layout, a slot whose path is no longer in the split
# total bucket budget for the default slot count, on a switch that can report that many
DEFAULT_BUCKET_BUDGET = 4096
PROMOTED_SLOT_COUNT = 64  # more would rarely separate two more flows, and each is a datapath flow
HYSTERESIS_FACTOR = 2.0  # a pair needs this multiple of another's rate to take over its slots


class SlotHints:
    """The slots that a pair's next split should avoid moving, and those that it should move
    first."""

    def __init__(self) -> None:
        self._get_large_slots: Callable[[Pair], tuple[int, ...]] = lambda _: ()
        self._displaced: dict[Pair, tuple[int, ...]] = {}  # the latest moved first

    def set_large_slot_source(self, get_large_slots: Callable[[Pair], tuple[int, ...]]) -> None:
        """Set the callback that returns the slots of a pair that have large flows."""
        self._get_large_slots = get_large_slots

    def record_displaced_slots(self, pair: Pair, moved: Iterable[int]) -> None:
        """Record the slots that a route change has just `moved`."""
        earlier = self._displaced.get(pair, ())
        self._displaced[pair] = tuple(dict.fromkeys([*moved, *earlier]))

    def get_hints(self, pair: Pair) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return a pair's large slots and its displaced ones."""
        return self._get_large_slots(pair), self._displaced.get(pair, ())


def allocate_slot_counts(
    splits: Mapping[int, Split],
    rates: Mapping[int, float],
    installed_groups: Mapping[int, GroupEntry],
    settings: ControllerSettings,
    features: SwitchFeatures,
    budget: BucketBudget,
) -> dict[int, int]:
    """Return the slot count, by target, of each group that fits within `budget`.

    Multipath pairs come first, by descending rate. The remaining groups keep the buckets that α
    needs.
    """
    default_budget = REPORTABLE_BUCKETS if features.ovs is None else DEFAULT_BUCKET_BUDGET
    buckets_per_group = min(default_budget, budget.total or default_budget) // max(1, len(splits))
    default_count = settings.slots or min(
        MAX_SLOTS, max(MIN_SLOTS, next_power_of_two(buckets_per_group + 1) // 2)
    )

    def get_priority(target: int) -> tuple[bool, float, bool]:
        has_slots = (
            target in installed_groups and len(installed_groups[target].buckets) >= MIN_SLOTS
        )
        rate = rates.get(target, 0.0) * (HYSTERESIS_FACTOR if has_slots else 1)
        return len(splits[target]) == 1, -rate, not has_slots

    slot_counts = {}
    for target in sorted(sorted(splits), key=get_priority):
        p = sum(weight for _, weight in splits[target])
        slot_count = min(max(default_count, next_power_of_two(p)), budget.per_group or MAX_SLOTS)
        if features.ovs is None:  # assumed to support any count; a multiple of p is exact
            slot_count -= slot_count % p
        old_count = bucket_replication.get_min_bucket_count(splits[target], features, settings)
        if slot_count >= p and budget.try_resize_group(old_count, slot_count):
            slot_counts[target] = slot_count
    return slot_counts


def can_promote(features: SwitchFeatures, settings: ControllerSettings) -> bool:
    """Return whether a switch's weighted groups may be promoted to a bucket for each slot.

    That must move no flow, and only Open vSwitch's hash table is known. The baselines stay static.
    """
    return (
        settings.weights == "auto"
        and settings.method not in ("ecmp", "wcmp")
        and features.ovs is not None
        and features.supports_weights
    )


def compute_promoted_layout(
    group: GroupEntry,
    installed: Mapping[RuleKey, Rule],
    features: SwitchFeatures,
    settings: ControllerSettings,
) -> SlotLayout:
    """Return slots that send each flow as the weighted `group` does, or () if they do not fit."""
    groups = [rule for rule in installed.values() if isinstance(rule, GroupEntry)]
    used_count = sum(len(other.buckets) for other in groups)
    budget = BucketBudget(group.pair[0], features, settings, used_count)
    spare_slots = DEFAULT_BUCKET_BUDGET - sum(len(other.slots) for other in groups)
    table_size = get_table_size(tuple(bucket.weight for bucket in group.buckets), features.ovs)
    slot_count = max(table_size, settings.slots or PROMOTED_SLOT_COUNT)
    while slot_count >= table_size:
        if slot_count <= spare_slots and budget.try_resize_group(len(group.buckets), slot_count):
            branches = group.path_dependencies
            return compute_layout(group.split, branches, slot_count, group, ovs=features.ovs)
        slot_count //= 2
    return ()


def keep_promoted_slots(
    splits: Mapping[int, Split], installed_groups: Mapping[int, GroupEntry], budget: BucketBudget
) -> dict[int, int]:
    """Return the slot count, by target, of each promoted group that still fits within `budget`."""
    slot_counts = {}
    for target, group in installed_groups.items():
        if target not in splits or not _has_slot_buckets(group):
            continue
        alpha = [weight for _, weight in splits[target]]
        slot_count = len(group.buckets)
        if any(slot_count * weight % sum(alpha) for weight in alpha):
            slot_count = MAX_SLOTS  # as close to α as precise weights
        if budget.try_resize_group(len(alpha), slot_count):
            slot_counts[target] = slot_count
    return slot_counts


def _has_slot_buckets(group: GroupEntry) -> bool:
    """Return whether `group`, which may have been read from a switch, has a bucket per slot."""
    if group.split:
        return bool(group.slots)
    buckets = group.buckets
    return (
        len(buckets) == next_power_of_two(max(len(buckets), MIN_SLOTS))
        and all(bucket.weight == 1 for bucket in buckets)
        and len(set(buckets)) < len(buckets)
    )


@lru_cache(maxsize=64)
def _get_bit_reversed_order(slot_count: int) -> list[int]:
    """Order the slots by their lowest bits, so that a layout repeats and can be halved freely."""
    return sorted(range(slot_count), key=lambda slot: f"{slot:08b}"[::-1])


def reassign_slots(
    before: Sequence[int],
    alpha: Sequence[int],
    large_flow_slots: Collection[int] = (),
    displaced: Sequence[int] = (),
) -> SlotLayout:
    """Match `alpha` by reassigning the fewest slots, and among those the fewest `large_flow_slots`.

    The `displaced` slots move first, so that a repair, the following plan and the path's recovery
    all affect the same flows.
    """
    current_counts = Counter(before)
    layout = list(before)
    desired_counts = compute_slot_quotas(alpha, len(layout), current_counts)
    excess = {
        k: n - (0 if k == REMOVED_PATH else desired_counts[k]) for k, n in current_counts.items()
    }
    receiving_paths = [
        k for k, n in enumerate(desired_counts) for _ in range(n - current_counts[k])
    ]
    preferred_slots = (
        slot
        for slot in chain(displaced, _get_bit_reversed_order(len(layout)))
        if slot not in large_flow_slots
    )
    for slot in chain(preferred_slots, large_flow_slots):
        if not receiving_paths:
            break
        if slot < len(layout) and excess[before[slot]] > 0 and layout[slot] == before[slot]:
            excess[before[slot]] -= 1
            layout[slot] = receiving_paths.pop()
    return tuple(layout)


def _expand_to_slots(
    group: GroupEntry, slot_count: int, ovs: tuple[int, ...] | None
) -> Sequence[GroupBucket]:
    """Expand a weighted `group` to `slot_count` buckets that send each flow on the same path."""
    if len(group.slots) == slot_count:
        return (
            [bucket.without_backup for bucket in group.buckets]
            if group.local_dependencies
            else group.buckets
        )
    unit_buckets = [bucket.without_backup._replace(weight=1) for bucket in group.buckets]
    return [
        unit_buckets[k]
        for k in compute_hash_map(tuple(b.weight or 1 for b in group.buckets), slot_count, ovs)
    ]


def compute_layout(
    split: Split,
    branches: Sequence[LabelBranch],
    slot_count: int,
    installed_group: GroupEntry | None,
    large_flow_slots: Collection[int] = (),
    displaced: Sequence[int] = (),
    ovs: tuple[int, ...] | None = None,
) -> SlotLayout:
    """Lay out `slot_count` slots for `split`, moving the fewest flows from `installed_group`.

    That group may have weights or another slot count: in each case a flow's slot is the low bits of
    its hash.
    """
    alpha = tuple(weight for _, weight in split)
    if installed_group and installed_group.buckets:
        index = {bucket: k for k, bucket in enumerate(encode_slots(range(len(branches)), branches))}
        before = [
            index.get(bucket, REMOVED_PATH)
            for bucket in _expand_to_slots(installed_group, slot_count, ovs)
        ]
    else:
        before = list(compute_hash_map(alpha, slot_count, ovs))
    return reassign_slots(before, alpha, large_flow_slots, displaced)


def find_moved_slots(old: GroupEntry, new: GroupEntry, ovs: tuple[int, ...] | None) -> list[int]:
    """Return the slots of `new` whose flows took another path in `old`."""
    before = _expand_to_slots(old, len(new.slots), ovs)
    after = _expand_to_slots(new, len(new.slots), ovs)
    return [s for s in _get_bit_reversed_order(len(after)) if before[s] != after[s]]
