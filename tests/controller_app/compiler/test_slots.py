"""A change reassigns the fewest slots, and a restart reassigns none."""

import random
from collections import Counter
from functools import partial

import pytest

from controller_app.api import snapshot
from controller_app.compiler import slots, weights
from controller_app.model.rules import GroupEntry
from controller_app.model.settings import SETTING_PARSERS, LinkName
from splitcore import InputError
from tests.controller_app.rebalancing.traffic_simulator import LoadedNetwork, SimulatedFlow
from tests.controller_app.simulator import FEATURES, build_leaf_spine

SlotNetwork = partial(LoadedNetwork, weights="slots")


def make_ratio_settings(*alpha):
    links = {LinkName(1, 101 + k): a / 2 for k, a in enumerate(alpha)}
    return {"p": sum(alpha), "links": links, "demands": {(1, 2): 1}}


def compute_moved_share(before, after):
    return sum(a != b for a, b in zip(before, after, strict=True)) / len(before)


def test_reassignment_is_minimal_and_within_one_slot_of_alpha():
    rng = random.Random(1)
    for _ in range(300):
        count, paths = rng.choice([16, 64, 256]), rng.randint(1, 5)
        alpha = [rng.randint(1, 3) for _ in range(paths)]
        before = [rng.randrange(-1, paths) for _ in range(count)]
        after = slots.reassign_slots(before, alpha, rng.sample(range(count), 3))
        slot_counts = Counter(after)
        shares = [count * a / sum(alpha) for a in alpha]
        assert [slot_counts[k] for k in range(paths)] == pytest.approx(shares, abs=0.999)
        assert compute_moved_share(before, after) * count == pytest.approx(
            (slot_counts - Counter(before)).total()
        )
        assert slots.reassign_slots(after, alpha) == after


@pytest.mark.parametrize("count", [None, 16])
def test_weight_change_and_link_failure_move_minimal_share(count):
    net = SlotNetwork(
        build_leaf_spine(2, 4), [1, 2], slots=count, **make_ratio_settings(4, 4, 5, 3)
    ).start_network()
    assert {bucket.weight for bucket in net.get_group().buckets} == {1}
    assert Counter(before := net.get_spines()) == {101: 64, 102: 64, 103: 80, 104: 48}
    net.update_settings(**make_ratio_settings(4, 4, 4, 4))
    net.run_until_converged()
    assert compute_moved_share(before, before := net.get_spines()) == 1 / 16
    net.set_link(net.get_port(102, 2), False)
    net.run_until_converged()
    assert compute_moved_share(before, net.get_spines()) == 1 / 4
    assert not net.find_broken_pairs()


@pytest.mark.parametrize("spines", [4, 11, 20])
def test_idle_pair_keeps_slots_across_failures_and_restart(spines):
    net = SlotNetwork(build_leaf_spine(2, spines), [1, 2]).start_network()
    for spine in 103, 104:
        before = net.get_spines()
        net.set_link(net.get_port(spine, 2), False)
        net.run_until_converged()
        assert compute_moved_share(before, net.get_spines()) == before.count(spine) / 256
    net.set_link(net.get_port(103, 2), True)
    net.run_for(3)
    before = net.get_spines()
    net.restart_controller()
    net.connect_switches()
    net.run_until(lambda: net.controller.takeover.preserves_rules)
    net.run_until(lambda: not net.controller.takeover.preserves_rules)
    net.run_until_converged()
    assert net.get_spines() == before


def test_recovered_path_regains_its_slots():
    net = SlotNetwork(build_leaf_spine(2, 4), [1, 2], demands={(1, 2): 20}).start_network()
    before = net.get_spines()
    for working, share in (False, 1 / 4), (True, 0):
        net.set_link(net.get_port(103, 2), working)
        net.run_for(3)
        assert compute_moved_share(before, net.get_spines()) == share


def test_changing_mode_or_slot_count_moves_no_flow():
    net = SlotNetwork(
        build_leaf_spine(2, 3), [1, 2], weights="alpha", **make_ratio_settings(9, 5, 2)
    ).start_network()
    expected_spines = [101 + k for k in weights.compute_hash_map((9, 5, 2), 256)]
    for count in 64, 256, 16:
        net.update_settings(weights="slots", slots=count)
        net.run_until_converged()
        assert (len(net.get_group().buckets), net.get_spines()) == (count, expected_spines)
    assert not net.controller.rebalancer.reporter.totals.total()


@pytest.mark.parametrize("declared", [{}, {"demands": {(1, 2): 30}}], ids=["measured", "declared"])
def test_restart_and_reconnect_keep_slot_layout(declared):
    net = SlotNetwork(build_leaf_spine(2, 4), [1, 2], **declared).start_network()
    net.flows = [SimulatedFlow(h) for h in (1, 5, 9)]
    net.set_link(net.get_port(101, 2), False)
    net.run_for(10)
    assert net.get_swap_count()
    before = len(net.changes)
    net.disconnect_switch(1)
    net.connect_switches(1)
    net.run_for(3)
    net.restart_controller()
    net.connect_switches()
    net.run_for(15)
    assert not net.controller.takeover.preserves_rules
    assert [c for s, c in net.changes[before:] if s == 1 and isinstance(c.rule, GroupEntry)] == []


@pytest.mark.parametrize("mode", ["alpha", "slots"])
def test_restart_keeps_split_retained_by_min_gain(mode):
    net = SlotNetwork(
        [*build_leaf_spine(2, 2), (3, 101)], [1, 2, 3], weights=mode, min_gain=0.2
    ).start_network()
    for rate in 4, 3:
        net.flows = [SimulatedFlow(h, rate=8 / 16) for h in range(16)] + [
            SimulatedFlow(0, 3, 2, rate)
        ]
        net.run_for(10)
    before = net.get_weights(1, 2)
    assert before[101] < before[102]
    net.restart_controller()
    net.connect_switches()
    net.run_for(15)
    assert net.get_weights(1, 2) == before


@pytest.mark.parametrize(("ovs", "count"), [((3, 1, 0), 256), (None, 250)])
def test_slot_count_suits_switch_for_any_p(ovs, count):
    net = SlotNetwork(build_leaf_spine(2, 3), [1, 2], **make_ratio_settings(1, 6, 3))
    net.switches[1].features = type(FEATURES)(**{**vars(FEATURES), "ovs": ovs})
    slot_counts = net.start_network().get_weights(1, 2)
    assert sum(slot_counts.values()) == count
    assert [slot_counts[k] / count for k in sorted(slot_counts)] == pytest.approx(
        [0.1, 0.6, 0.3], abs=1 / 256
    )


def test_lightest_pairs_fall_back_to_weights_within_budget():
    demands = {(1, 2): 1, (1, 3): 5, (1, 4): 3}
    net = SlotNetwork(
        build_leaf_spine(4, 2), [1, 2, 3, 4], max_buckets=40, demands=demands
    ).start_network()
    assert [len(net.get_group(1, dst).buckets) for dst in (2, 3, 4)] == [2, 16, 16]
    assert any(
        "1 lightest pairs use weights" in k for k in snapshot.take_snapshot(net.controller).warnings
    )
    assert not net.find_broken_pairs()


def test_interim_repair_keeps_other_slots():
    net = SlotNetwork(
        [*build_leaf_spine(2, 2), (1, 11), (11, 12), (12, 2), *build_leaf_spine(2, 3)[2::3]], [1, 2]
    )
    before = net.start_network().get_spines()
    net.switches[11].should_reject = lambda change: True
    net.set_link(net.get_port(101, 2), False)
    net.update_settings(detours=True, demands={(1, 2): 25})
    net.run_for(3)
    assert net.controller.get_unconfirmed_switches()
    assert compute_moved_share(before, net.get_spines()) == before.count(101) / 256


def test_slots_without_slots_mode_warns():
    net = SlotNetwork(build_leaf_spine(2, 2), [1, 2], weights="alpha", slots=64).start_network()
    assert (
        "`slots` has no effect without `weights: auto` or `slots`"
        in snapshot.take_snapshot(net.controller).warnings
    )


def test_unsupported_slot_count_is_rejected():
    with pytest.raises(InputError, match="not one of 16, 32, 64, 128, 256"):
        SETTING_PARSERS["slots"](100)
