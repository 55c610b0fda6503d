"""Repairs a pair's SELECT group after path failures, or replaces it after a switch rejects it."""

from collections import Counter
from collections.abc import Collection, Container
from dataclasses import replace

from controller_app.compiler import bucket_replication, weights
from controller_app.compiler.local_routes import normalize_weights, redistribute_failed_weight
from controller_app.compiler.pairs import PairForwardingEntry, build_direct_flow
from controller_app.compiler.slots import compute_layout
from controller_app.model.rules import FlowEntry, GroupBucket, GroupEntry, GroupType
from controller_app.model.topology import Arc, Pair
from splitcore.dataplane.apportionment import get_tie_offset


def prune_failed_paths(group: GroupEntry, working: Container[Arc]) -> GroupEntry | None:
    """Move the weight of `group`'s failed paths to the others. Return None if all or none have
    failed.
    """
    alive = [all(arc in working for arc in path) for path, _ in group.split]
    if all(alive) or not any(alive):
        return None
    first_branches = {
        path: branch for (path, _), branch in zip(group.split, group.path_dependencies, strict=True)
    }
    split = redistribute_failed_weight(group.split, alive)
    # The switch may support only weight 1, and may have no capacity for more buckets.
    repeated = not group.slots and all(bucket.weight == 1 for bucket in group.buckets)
    if repeated:
        split = bucket_replication.coarsen_split(split, len(group.buckets))
    branches = tuple(first_branches[path] for path, _ in split)
    slots = group.slots and compute_layout(split, branches, len(group.slots), group)
    return PairForwardingEntry(split, branches, slots=slots, replicated=repeated).build_group(
        group.id
    )


def prune_buckets(
    group: GroupEntry, failed_buckets: Collection[GroupBucket], pair: Pair
) -> GroupEntry | None:
    """Move the weight of `failed_buckets` to the other buckets of a group whose paths are unknown.

    Return None if no bucket would remain.
    """
    copies = Counter(group.buckets)
    if group.type != GroupType.SELECT or all(bucket in failed_buckets for bucket in copies):
        return None
    sizes = tuple(bucket.weight * n for bucket, n in copies.items())
    alive = tuple(bucket not in failed_buckets for bucket in copies)
    moved = weights.redistribute_weights(sizes, alive, get_tie_offset(*pair))
    shares = dict(zip(copies, moved, strict=True))
    if not any(moved):  # The other buckets' weights were externally set to 0.
        return None
    if any(bucket.weight != 1 for bucket in copies):
        buckets = [bucket._replace(weight=weight) for bucket, weight in shares.items() if weight]
    else:  # replicated buckets or hash slots; the working ones must keep their indexes
        replacements = (Counter(shares) - copies).elements()
        buckets = [
            next(replacements) if bucket in failed_buckets else bucket for bucket in group.buckets
        ]
    return replace(
        group, buckets=tuple(buckets), path_dependencies=(), split=(), slots=(), nonstandard=False
    )


def build_heaviest_path_flow(flow: FlowEntry, group: GroupEntry) -> FlowEntry:
    """Return `flow` with `group` replaced by a direct output on the group's heaviest path."""
    heaviest = max(range(len(group.split)), key=lambda k: group.split[k][1])
    split = normalize_weights([group.split[heaviest]], sum(weight for _, weight in group.split))
    return build_direct_flow(flow, split, group.path_dependencies[heaviest])
