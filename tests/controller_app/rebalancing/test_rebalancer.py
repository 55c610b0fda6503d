"""Large flows are kept apart, steady traffic converges, and small flows keep weighted buckets."""

import random
from dataclasses import replace

import pytest

from controller_app.api import documents, metrics, snapshot
from controller_app.api.routes import RouteSet
from controller_app.model.rules import GroupEntry
from controller_app.model.settings import LinkName
from controller_app.rebalancing import rebalancer
from tests.controller_app.rebalancing.traffic_simulator import LoadedNetwork, SimulatedFlow
from tests.controller_app.simulator import FEATURES, build_leaf_spine


def start_network(spine_count=4, **settings):
    return LoadedNetwork(build_leaf_spine(2, spine_count), [1, 2], **settings).start_network()


def get_hashes(net, spine, src=1, dst=2):
    """Return the hash values that take `spine`."""
    return [value for value, taken in enumerate(net.get_spines(src, dst)) if taken == spine]


def add_colliding_flows(net, count=2):
    net.flows = [SimulatedFlow(value) for value in get_hashes(net, 101)[:count]]


def get_weights(net):
    return [bucket.weight for bucket in net.get_group().buckets]


def get_warnings(net):
    state = snapshot.take_snapshot(net.controller)
    return "\n".join(documents.build_status(state, RouteSet.from_snapshot(state))["warnings"])


def count_changes(net, seconds):
    previous_count = len(net.changes)
    net.run_for(seconds)
    return len(net.changes) - previous_count


@pytest.mark.parametrize(
    ("flow_counts", "weights"),
    [((4,), "auto"), ((4,), "slots"), ((3, 1), "slots"), ((2, 2), "auto"), ((2, 1, 1), "auto")],
)
def test_tcp_flows_get_a_path_each_by_the_fewest_swaps(flow_counts, weights):
    net = start_network(weights=weights)
    net.flows = [
        SimulatedFlow(value)
        for index, count in enumerate(flow_counts)
        for value in get_hashes(net, 101 + index)[:count]
    ]
    net.run_for(3.5)
    assert net.delivered == 40
    assert count_changes(net, 3) == 0
    assert net.get_swap_count() == 4 - len(flow_counts)
    assert [len(get_hashes(net, spine)) for spine in range(101, 105)] == [64] * 4


def test_new_collision_is_resolved_within_half_a_second_and_stays_confirmed():
    net = start_network(measure=False)
    add_colliding_flows(net)
    net.run_until(lambda: net.delivered == 20)
    event_count = len(net.get_event_texts())

    def are_flows_apart():
        assert not net.controller.get_unconfirmed_switches()
        return net.delivered == 20

    for index in range(4, 12, 2):
        net.flows = [SimulatedFlow(value) for value in get_hashes(net, 102)[index : index + 2]]
        net.run_for(0.05)
        assert net.run_until(are_flows_apart) < 0.45
    net.run_for(0.1)
    assert net.get_swap_count() >= 5
    assert len(net.get_event_texts()) <= event_count + 1


@pytest.mark.parametrize(("p", "slot_count"), [(16, 64), (3, 256)])
def test_promotion_moves_no_flow_and_idle_pair_is_demoted(p, slot_count, monkeypatch):
    monkeypatch.setattr(rebalancer, "IDLE_TIMEOUT", 3.0)
    monkeypatch.setattr(rebalancer, "POLL_TIMEOUT", 2.0)
    net = start_network(3, p=p, measure=False)
    weights, spines = get_weights(net), net.get_spines()
    assert max(map(spines.count, spines)) == {16: 96, 3: 86}[p]  # 6:5:5, and thirds of 256
    add_colliding_flows(net, 1)
    net.run_for(6)
    assert (get_weights(net), net.get_spines()) == ([1] * slot_count, spines)
    assert list(net.poll_counts) == [1]
    net.flows = []
    net.run_for(6)
    assert get_weights(net) == weights
    net.poll_counts.clear()
    net.run_for(1)
    assert not net.poll_counts


@pytest.mark.parametrize(
    "settings", [{"weights": "alpha"}, {"method": "ecmp"}, {"method": "wcmp"}, {"max_buckets": 15}]
)
def test_groups_stay_static(settings):
    net = start_network(measure=False, **settings)
    add_colliding_flows(net)
    assert count_changes(net, 4) == 0
    assert not net.poll_counts


def test_switch_with_unknown_hash_is_not_promoted():
    net = LoadedNetwork(build_leaf_spine(2, 4), [1, 2], measure=False)
    net.switches[1].features = replace(FEATURES, ovs=None)
    add_colliding_flows(net.start_network())
    assert count_changes(net, 4) == 0


def test_promotion_respects_max_buckets():
    net = start_network(measure=False, max_buckets=40)
    add_colliding_flows(net)
    net.run_until(lambda: net.delivered == 20)
    assert len(get_weights(net)) == 32
    assert sum(len(group.buckets) for group in net.switches[1].get_rules_of_type(GroupEntry)) <= 40


def test_rejected_promotion_keeps_weights_and_is_not_retried():
    net = start_network(measure=False)
    net.switches[1].should_reject = lambda change: len(getattr(change.rule, "buckets", ())) > 4
    add_colliding_flows(net)
    assert count_changes(net, 6) == 1
    assert get_weights(net) == [4] * 4
    assert not net.controller.get_unconfirmed_switches()


def test_restart_keeps_promoted_layout():
    net = start_network(measure=False)
    add_colliding_flows(net, 3)
    net.run_for(4)
    spines = net.get_spines()
    net.restart_controller()
    net.connect_switches()
    net.run_for(8)
    assert not net.controller.takeover.preserves_rules
    assert (net.get_spines(), net.delivered) == (spines, 30)


def test_link_failure_during_swaps_moves_only_its_slots():
    net = start_network(measure=False)
    add_colliding_flows(net, 3)
    net.run_until(net.get_swap_count)
    spines = net.get_spines()
    net.set_link(net.get_port(101, 2), False)
    assert net.run_until(lambda: 101 not in net.get_spines()) < 0.1
    assert all(old in (101, new) for old, new in zip(spines, net.get_spines(), strict=True))
    net.run_for(2)
    assert net.delivered == 30
    assert not net.find_broken_pairs()


@pytest.mark.parametrize(
    ("attributes", "min_count", "max_count"),
    [({}, 30, 51), ({"reply_seconds": 0.2}, 3, 6), ({"honors_refresh": False}, 8, 29)],
    ids=["fast switch", "slow switch", "slow counters"],
)
def test_poll_rate_backs_off(attributes, min_count, max_count):
    net = start_network(measure=False)
    vars(net).update(attributes)
    add_colliding_flows(net)
    net.run_until(lambda: net.delivered == 20)
    net.poll_counts.clear()
    net.run_for(5)
    assert min_count <= net.poll_counts[1] <= max_count
    assert net.get_swap_count() == 1


def test_narrow_path_takes_one_of_three_flows():
    net = start_network(2, links={LinkName(1, 102): 5}, measure=False)
    add_colliding_flows(net, 3)
    net.run_for(4)
    assert sorted(net.get_spines()[flow.hash] for flow in net.flows) == [101, 101, 102]


def test_flows_of_different_pairs_are_separated():
    net = LoadedNetwork(build_leaf_spine(3, 2), [1, 2, 3], measure=False).start_network()
    net.flows = [SimulatedFlow(get_hashes(net, 101, src, 3)[0], src, 3) for src in (1, 2)]
    net.run_for(4)
    assert (net.delivered, net.get_swap_count()) == (20, 1)


@pytest.mark.parametrize(
    "flows",
    [
        [(101, None)],
        [(101, 14)],
        [(101, 3), (101, 3)],
        [(101, None), (101, None), (102, None), (103, None), (104, None)],
        [(101, 5), (101, 5), (102, 6), (103, 6), (104, 6)],
    ],
    ids=["one tcp", "one too large", "not congested", "no free path", "would not fit"],
)
def test_no_swap_without_gain(flows):
    net = start_network(weights="slots", slots=64, measure=False)
    net.flows = [
        SimulatedFlow(get_hashes(net, spine)[index], rate=rate)
        for index, (spine, rate) in enumerate(flows)
    ]
    assert count_changes(net, 4) == 0


@pytest.mark.parametrize("weights", ["auto", "slots"])
def test_many_small_flows_change_no_group(weights):
    net, rng = start_network(2, weights=weights, measure=False), random.Random(1)
    net.flows = [SimulatedFlow(rng.getrandbits(8), rate=0.01) for _ in range(1900)]
    assert count_changes(net, 4) == 0


@pytest.mark.parametrize("seed", range(2))
def test_steady_traffic_converges_and_delivers_no_less(seed):
    rng, leaves = random.Random(seed), [1, 2, 3]
    net = LoadedNetwork(build_leaf_spine(3, 4), leaves, seed, lag=0.3, measure=False)
    net.start_network().flows = [
        SimulatedFlow(rng.getrandbits(8), *rng.sample(leaves, 2), rng.choice([None, 3, 6]))
        for _ in range(rng.randint(4, 12))
    ]
    net.run_for(0.1)
    initially_delivered = net.delivered
    net.run_for(8)
    net.lag = 0  # A late stats reply distorts a rate, and can cause a single swap at any time.
    net.run_for(2)
    swap_count = net.get_swap_count()
    net.run_for(5)
    assert net.get_swap_count() == swap_count
    assert net.delivered >= initially_delivered - 1e-9


def test_new_split_keeps_slots_of_large_flows():
    net = start_network(weights="slots", measure=False)
    net.flows = [SimulatedFlow(value, rate=2) for value in range(4)]
    net.run_until(lambda: net.controller.rebalancer.traffic_map.get_large_slots((1, 2)))
    spines = net.get_spines()
    for p in 5, 7, 6:  # sooner than the changed group can be read again
        net.update_settings(demands={(1, 2): 1}, method="nearest", p=p)
        net.run_for(1.5)
        assert net.get_spines() != spines
        assert net.get_spines()[:4] == spines[:4]


def test_api_reports_slots_loads_and_swaps():
    net = start_network(measure=False)
    add_colliding_flows(net)
    net.run_for(7)
    state = snapshot.take_snapshot(net.controller)
    routes = RouteSet.from_snapshot(state)
    route = documents.build_route(state, routes.routes[0])
    assert [route["paths"][k]["nodes"][1] for k in route["slots"]] == net.get_spines()[:64]
    assert [(path["weight"], path["slots"]) for path in route["paths"]] == [(4, 16)] * 4
    assert [path["load"] for path in route["paths"]] == pytest.approx([10, 10, 0, 0], rel=0.25)
    assert sorted(k["slot"] for k in route["large_slots"]) == [flow.hash for flow in net.flows]
    assert "1 large flow(s) of 1 -> 2 moved off congested links" in net.get_event_texts()
    exposition = metrics.render_metrics(state, routes, 0, None)
    assert b'slots_moved_total{reason="balance"} 2.0' in exposition


def test_api_reports_loads_while_swaps_reset_the_counters():
    net = start_network(measure=False)
    for _ in range(10):
        add_colliding_flows(net)
        net.run_for(0.5)
    state = snapshot.take_snapshot(net.controller)
    route = documents.build_route(state, RouteSet.from_snapshot(state).routes[0])
    assert 10 < sum(path["load"] for path in route["paths"]) < 22
    assert sum(path["measured"] for path in route["paths"]) == pytest.approx(1)
    assert len(route["large_slots"]) == 2


def test_lasting_skew_warns_under_static_weights_only():
    net = start_network(weights="alpha")
    net.flows = [SimulatedFlow(get_hashes(net, 101)[0], rate=5)]
    net.run_for(8)
    assert "large flows" not in get_warnings(net)
    net.run_for(6)
    assert "kept 1 -> 2 far from α" in get_warnings(net)
    assert "IP fragments" in get_warnings(net)
    net.update_settings(weights="auto")
    net.run_for(4)
    assert "large flows" not in get_warnings(net)


def start_unequal_network(ovs=FEATURES.ovs, **settings):
    """Return a network whose pair 1 -> 2 has the weights 12:4."""
    links = {LinkName(1, 101): 30, LinkName(101, 2): 30}
    net = LoadedNetwork(build_leaf_spine(2, 2), [1, 2], links=links, measure=False, **settings)
    net.switches[1].features = replace(FEATURES, ovs=ovs)
    assert get_weights(net.start_network()) == [12, 4]
    return net


def build_small_flows(rate=0.02):
    return [SimulatedFlow(value, rate=rate) for value in range(256)]


def assert_weights_stay(net):
    net.changes.clear()
    net.run_for(5)
    assert not [change for _, change in net.changes if change.rule.key == net.get_group().key]


def test_equal_shares_under_fixed_unequal_weights_warn():
    net = start_unequal_network(weights="alpha")
    net.ignores_weights, net.flows = True, build_small_flows()
    net.run_until(lambda: "ignores weights" in get_warnings(net), 15)
    assert get_weights(net) == [12, 4]


@pytest.mark.parametrize(("ovs", "rate"), [(FEATURES.ovs, 0.07), (None, 0.02)])
def test_switch_that_ignores_weights_gets_repeated_buckets_across_restarts(ovs, rate):
    net = start_unequal_network(ovs)
    net.ignores_weights, net.flows = True, build_small_flows(rate)
    net.run_until(lambda: get_weights(net) == [1, 1, 1, 1], 40)
    net.run_until_converged()
    assert net.get_spines().count(101) == 192
    assert [bucket.weight for bucket in net.get_group(2, 1).buckets] == [12, 4]
    assert get_warnings(net) == ""
    net.flows = []
    net.restart_controller()
    net.connect_switches()
    assert count_changes(net, 3) == 0
    net.switches[1].rules.clear()
    net.reconnect_switch(1)
    net.run_until_converged()
    assert get_weights(net) == [1, 1, 1, 1]


@pytest.mark.parametrize(("ovs", "flow_count"), [(FEATURES.ovs, 1), (None, 30)])
def test_sound_switch_with_equal_shares_keeps_weights_and_paths(ovs, flow_count):
    net = start_unequal_network(ovs)
    spines = net.get_spines()
    net.flows = [
        SimulatedFlow(value, rate=2 / flow_count)
        for spine in (101, 102)
        for value in get_hashes(net, spine)[:flow_count]
    ]
    net.run_until(lambda: len(get_weights(net)) == 16)
    assert ovs is None or net.get_spines() == spines
    net.run_until(lambda: get_weights(net) == [12, 4], 5)
    assert_weights_stay(net)


def test_traffic_change_during_one_trial_does_not_disable_weights():
    net = start_unequal_network()
    net.flows = [SimulatedFlow(get_hashes(net, spine)[0], rate=2) for spine in (101, 102)]
    net.run_until(lambda: len(get_weights(net)) == 16)
    net.flows = build_small_flows()
    net.run_until(lambda: get_weights(net) == [12, 4], 5)
    assert_weights_stay(net)


@pytest.mark.parametrize(
    "flows",
    [[SimulatedFlow(value, rate=0.1) for value in range(256)], [SimulatedFlow(0, rate=0.5)]],
    ids=["many small flows", "one light flow"],
)
def test_no_skew_warning(flows):
    net = start_network(weights="alpha")
    net.flows = flows
    net.run_for(15)
    assert "large flows" not in get_warnings(net)
