"""A failed path's weight is redistributed identically whether or not the group's paths are
known."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from controller_app.compiler.group_repair import prune_buckets, prune_failed_paths
from controller_app.compiler.labels import LabelAllocator
from controller_app.compiler.pairs import PairForwardingEntry
from controller_app.model.rules import GroupEntry, GroupType, build_path_bucket
from controller_app.model.topology import Arc

PAIR = 1, 2


def sum_weights_by_port(group):
    return Counter(bucket.port for bucket in group.buckets for _ in range(bucket.weight))


def test_installed_and_compiled_groups_are_pruned_identically():
    rng = random.Random(0)
    for _ in range(100):
        arcs = [Arc(1, port, 2, port) for port in range(1, rng.randint(3, 7))]
        split = tuple(((arc,), rng.randint(1, 9)) for arc in arcs)
        branches = tuple(LabelAllocator(range(1, 9)).label_path(path) for path, _ in split)
        group = PairForwardingEntry(split, branches).build_group(7)
        failed_arc = rng.choice(arcs)
        failed = [bucket for bucket in group.buckets if bucket.port == failed_arc.src_port]
        pruned = prune_buckets(GroupEntry(7, group.buckets), failed, PAIR)
        assert pruned == prune_failed_paths(group, set(arcs) - {failed_arc})
        assert sum_weights_by_port(pruned).total() == sum_weights_by_port(group).total()
        assert failed_arc.src_port not in sum_weights_by_port(pruned)


def test_pruning_keeps_working_slot_indexes():
    ports = [1] * 9 + [2] * 5 + [3] * 2
    random.Random(0).shuffle(ports)
    group = GroupEntry(7, tuple(build_path_bucket(1, 20, port) for port in ports))
    repaired = prune_buckets(group, [build_path_bucket(1, 20, 1)], PAIR)
    assert sum_weights_by_port(repaired) == {2: 11, 3: 5}
    assert all(port in (1, new.port) for port, new in zip(ports, repaired.buckets, strict=True))


@pytest.mark.parametrize("other_weight", [0, 3])
def test_pruning_returns_none_if_no_weight_can_move(other_weight):
    failed, other = build_path_bucket(5, 20, 1), build_path_bucket(other_weight, 21, 2)
    group = GroupEntry(7, (failed, other))
    assert (prune_buckets(group, [failed], PAIR) is None) == (other_weight == 0)
    assert prune_buckets(group, [failed, other], PAIR) is None
    assert prune_buckets(replace(group, type=GroupType.FAST_FAILOVER), [failed], PAIR) is None
