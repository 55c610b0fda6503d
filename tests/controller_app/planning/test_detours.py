"""Generated paths on model switches: when they are used, their limits and their stability."""

from collections import Counter
from itertools import combinations

import pytest

from controller_app.model.rules import GroupEntry
from tests.controller_app.simulator import SimulatedNetwork

RING = [(n, n % 6 + 1) for n in range(1, 7)]
MESH = list(combinations(range(1, 10), 2))


def get_path_lengths(net, source, target):
    return sorted(len(path) for path, _ in net.controller.compiler.get_splits()[source, target])


def get_groups(net):
    return {switch.id: switch.get_rules_of_type(GroupEntry) for switch in net.switches.values()}


def assert_all_pairs_connected(net):
    assert not net.find_broken_pairs()


def compute_installed_peak(net, rates):
    loads = Counter()
    for pair, rate in rates.items():
        for path, weight in net.controller.compiler.get_splits()[pair]:
            loads.update(dict.fromkeys(path, rate * weight / 16))
    return max(loads.values()) / 10


@pytest.mark.parametrize(
    ("rate", "settings", "lengths"),
    [
        (2.0, {}, [1]),
        (2.0, {"detour_above": 0.0}, [1, 5]),
        (12.0, {}, [1, 5]),
        (12.0, {"max_stretch": 4.0}, [1]),
    ],
)
def test_detour_is_used_only_if_needed_and_allowed(rate, settings, lengths):
    net = SimulatedNetwork(RING, [1, 2], demands={(1, 2): rate}, **settings).start_network()
    assert get_path_lengths(net, 1, 2) == lengths
    outcome = net.controller.planner.last_completed.outcome
    assert outcome.worst_stretch == lengths[-1]
    assert outcome.all_paths_bound <= rate / 20 + 1e-9


@pytest.mark.parametrize("later", [{(1, 2): 1.0}, {(1, 2): 0.03, (2, 1): 2.5}, {}], ids=str)
def test_detour_is_removed_when_traffic_drops(later):
    net = SimulatedNetwork(RING, [1, 2]).start_network()
    net.offered = {(1, 2): 12.0}
    net.run_until(lambda: get_path_lengths(net, 1, 2) == [1, 5], 10)
    net.run_for(5)
    net.offered = later
    net.run_until(lambda: get_path_lengths(net, 1, 2) == [1], 20)


def test_light_pair_leaves_detour_after_link_recovery():
    net = SimulatedNetwork(RING, [1, 2], demands={(1, 2): 1.0}).start_network()
    for working, lengths in (False, [5]), (True, [1]):
        net.set_link(net.get_port(1, 2), working)
        net.run_until(lambda lengths=lengths: get_path_lengths(net, 1, 2) == lengths, 5)
        net.run_until_converged()


@pytest.mark.parametrize("level", [3.1, 3.6, 7.0])
def test_noisy_load_near_threshold_does_not_flap(level):
    net = SimulatedNetwork(RING, [1, 2]).start_network()
    for second in range(30):
        net.offered = {(1, 2): level * net.rng.uniform(0.92, 1.08)}
        net.run_for(1)
        if second == 14:
            before = get_groups(net)
    assert get_groups(net) == before


@pytest.mark.parametrize("declared", [True, False])
def test_generated_paths_install_without_loss_and_survive_restart(declared):
    rates = {(1, 2): 50.0, (3, 2): 10.0}
    net = SimulatedNetwork(MESH, [1, 2, 3], lag=0.2).start_network()
    net.after_change = lambda: assert_all_pairs_connected(net)
    net.offered = rates
    net.update_settings(demands=rates if declared else {})
    net.run_for(12)
    assert len(get_path_lengths(net, 1, 2)) > 4
    assert compute_installed_peak(net, rates) < 0.95
    before = get_groups(net)
    net.changes.clear()
    net.restart_controller()
    net.connect_switches()
    net.run_for(15)
    assert not net.controller.takeover.preserves_rules
    assert get_groups(net) == before
    assert not [change for _, change in net.changes if isinstance(change.rule, GroupEntry)]


def test_new_plan_warm_starts_from_installed_paths():
    rates = {(1, 2): 50.0, (3, 4): 30.0, (5, 6): 25.0}
    net = SimulatedNetwork(MESH, [1, 2, 3, 4, 5, 6], demands=rates).start_network()
    before = get_groups(net)
    assert len(get_path_lengths(net, 1, 2)) > 4
    net.update_settings(demands=rates | {(3, 4): 28.0, (5, 6): 24.0})
    net.run_until_converged()
    assert net.controller.planner.last_completed.outcome.rates[3, 4] == 28
    assert get_groups(net) == before


def test_tighter_max_stretch_applies_after_restart():
    net = SimulatedNetwork(RING, [1, 2]).start_network()
    net.offered = {(1, 2): 12.0}
    net.run_for(10)
    net.update_settings(max_stretch=2.0)
    net.restart_controller()
    net.connect_switches()
    net.run_for(15)
    assert get_path_lengths(net, 1, 2) == [1]


def test_plan_respects_max_buckets_and_warns():
    rates = {(1, 2): 40.0, (1, 3): 20.0}
    net = SimulatedNetwork(MESH, [1, 2, 3], demands=rates, max_buckets=5).start_network()
    assert sum(len(group.buckets) for group in get_groups(net)[1]) == 5
    outcome = net.controller.planner.last_completed.outcome
    assert outcome.value == pytest.approx(compute_installed_peak(net, rates))
    assert outcome.value <= 1.5 + 1e-9  # three paths at 6:5:5, and two for the lighter pair
    assert outcome.all_paths_bound == pytest.approx(0.75, rel=0.1)
    assert "paths_limited" in [warning.code for warning in outcome.warnings]


def test_label_shortage_keeps_all_pairs_connected_across_plans():
    grid = [(n, n + step) for n in range(1, 17) for step in (1, 4) if n + step <= 16]
    grid = [(a, b) for a, b in grid if b - a == 4 or a % 4]
    edges = [1, 4, 6, 11, 13, 16]
    net = SimulatedNetwork(grid, edges, labels=range(1, 27)).start_network()
    net.after_change = lambda: assert_all_pairs_connected(net)
    for _ in range(3):
        pairs = net.rng.sample([(a, b) for a in edges for b in edges if a != b], 20)
        rates = {pair: net.rng.uniform(1, 6) for pair in pairs}
        net.update_settings(demands=rates)
        net.run_for(6)
        assert len(net.controller.compiler.get_splits()) == 30
        value = net.controller.planner.last_completed.outcome.value
        assert compute_installed_peak(net, rates) == pytest.approx(value)
    net.changes.clear()
    net.run_for(8)
    assert not net.changes
    assert "widen `labels`" in str(net.controller.compiler.warnings)
