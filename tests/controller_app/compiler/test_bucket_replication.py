"""Bucket replication and bucket limits on switches without weight support."""

import itertools
import random
from collections import Counter
from dataclasses import replace

import pytest

from controller_app.api import documents, snapshot
from controller_app.api.routes import RouteSet
from controller_app.compiler import bucket_replication
from controller_app.model.rules import GroupEntry, GroupType
from controller_app.model.settings import LinkName
from controller_app.model.topology import Arc
from tests.controller_app.simulator import FEATURES, SimulatedNetwork, build_leaf_spine

CAPACITIES = 90, 50, 20


def start_weightless_network(leaves=2, group_size=None, **settings):
    links = {LinkName(1, 101 + k): capacity for k, capacity in enumerate(CAPACITIES)}
    links |= {LinkName(leaf, 101 + k): 1000 for leaf in range(2, leaves + 1) for k in range(3)}
    settings = {"links": links, "demands": {(1, 2): 80.0}, "detours": False, **settings}
    net = SimulatedNetwork(build_leaf_spine(leaves, 3), range(1, leaves + 1), **settings)
    net.switches[1].features = replace(
        FEATURES, supports_weights=False, max_group_buckets=group_size
    )

    def assert_unit_weights_within_limit():
        groups = get_select_groups(net)
        assert all(bucket.weight == 1 for group in groups for bucket in group.buckets)
        assert all(len(group.buckets) <= (group_size or 256) for group in groups)

    net.after_change = assert_unit_weights_within_limit
    return net.start_network()


def get_select_groups(net):
    return [
        group
        for group in net.switches[1].get_rules_of_type(GroupEntry)
        if group.type == GroupType.SELECT
    ]


def get_status(net):
    state = snapshot.take_snapshot(net.controller)
    return documents.build_status(state, RouteSet.from_snapshot(state))


def compute_optimal_peak(p):
    """Return the minimum peak utilization over all splits of the one demand."""
    splits = (s for s in itertools.product(range(p + 1), repeat=3) if sum(s) == p)
    return min(max(80 * n / p / c for n, c in zip(s, CAPACITIES, strict=True)) for s in splits)


@pytest.mark.parametrize("weights", ["alpha", "precise"])
def test_only_weightless_switch_replicates_buckets_across_failure(weights):
    net = start_weightless_network(weights=weights)
    assert net.get_weights(1, 2) == {101: 9, 102: 5, 103: 2}
    assert any(
        b.weight > 1
        for group in net.switches[2].get_rules_of_type(GroupEntry)
        for b in group.buckets
    )
    assert get_status(net)["warnings"] == []
    net.set_link(net.get_port(101, 2), False)
    net.run_until_converged()
    assert net.get_weights(1, 2).keys() == {102, 103}
    assert not net.find_broken_pairs()


def test_repeated_mode_divides_weights_by_gcd():
    net = SimulatedNetwork(build_leaf_spine(2, 4), [1, 2], weights="repeated").start_network()
    assert net.get_weights(1, 2) == dict.fromkeys(range(101, 105), 1)


@pytest.mark.parametrize(
    ("limits", "p", "parts"),
    [({"group_size": 8}, 16, 8), ({"max_buckets": 7}, 16, 4), ({"group_size": 8}, 13, 8)],
)
def test_bucket_limit_coarsens_plan_and_reports_cost(limits, p, parts):
    net = start_weightless_network(p=p, **limits)
    status = get_status(net)
    assert status["utilisation"] == pytest.approx(compute_optimal_peak(parts))
    assert status["bound"] <= compute_optimal_peak(p) + 1e-9
    (warning,) = (text for text in status["warnings"] if "buckets" in text)
    assert f"is for p = {parts}" in warning
    assert f"{compute_optimal_peak(parts):.4g} and not {compute_optimal_peak(p):.4g}" in warning
    before = get_select_groups(net)
    net.run_for(5)
    assert get_select_groups(net) == before


def test_idle_pairs_are_coarsened_before_planned_pairs():
    net = start_weightless_network(leaves=4, max_buckets=20)
    assert net.get_weights(1, 2) == {101: 9, 102: 5, 103: 2}
    assert sum(len(group.buckets) for group in get_select_groups(net)) <= 20
    assert not net.find_broken_pairs()


def test_slot_count_respects_group_bucket_limit():
    net = start_weightless_network(group_size=32, weights="slots")
    assert net.get_weights(1, 2) == {101: 18, 102: 10, 103: 4}


def test_fit_splits_meets_limits_and_keeps_fitting_splits():
    rng = random.Random(0)
    for _ in range(200):
        p = rng.randint(1, 40)
        splits = {}
        for target in range(rng.randint(1, 5)):
            paths = Counter((Arc(1, rng.randint(1, 5), target, 1),) for _ in range(p))
            splits[target] = tuple(paths.items())
        rates = {target: rng.random() for target in splits if rng.random() < 0.5}
        per_group_limit, total_limit = rng.randint(1, 40), rng.randint(len(splits), 100)
        fitted = bucket_replication.fit_splits(splits, rates, per_group_limit, total_limit)
        sizes = list(map(bucket_replication.count_buckets, fitted.values()))
        assert max(sizes) <= per_group_limit and sum(sizes) <= total_limit
        assert fitted == splits or p > per_group_limit or p * len(splits) > total_limit
