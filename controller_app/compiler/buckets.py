"""The two encodings of a split as a SELECT group's buckets. `branches` start the split's paths."""

from collections.abc import Iterable, Sequence

from controller_app.compiler.labels import build_branch_bucket
from controller_app.model.rules import GroupBucket, LabelBranch, build_path_bucket


def encode_weighted(
    path_weights: Iterable[tuple[int, int]], branches: Sequence[LabelBranch]
) -> tuple[GroupBucket, ...]:
    """Return a bucket for each (path index, weight). The switch assigns the hash slots to them."""
    buckets = []
    for index, weight in path_weights:
        arc, hop = branches[index]
        buckets.append(build_path_bucket(weight, hop.label, arc.src_port))
    return tuple(buckets)


def encode_slots(layout: Iterable[int], branches: Sequence[LabelBranch]) -> tuple[GroupBucket, ...]:
    """Return a bucket of weight 1 for each hash slot. `layout` has each slot's path index."""
    unit_buckets = list(map(build_branch_bucket, branches))
    return tuple(map(unit_buckets.__getitem__, layout))
