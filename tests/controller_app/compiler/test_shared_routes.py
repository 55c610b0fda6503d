"""Idle pairs of a large fabric share groups, and are forwarded by destination."""

import random
from dataclasses import replace
from ipaddress import ip_address
from itertools import combinations, permutations

import networkx as nx
import pytest

from controller_app.api.routes import RouteSet
from controller_app.api.snapshot import take_snapshot
from controller_app.compiler import destination_routes
from controller_app.controller import ControllerCore
from controller_app.model import messages as m
from controller_app.model.ethernet import ARP, IPV4
from controller_app.model.gateways import GATEWAY_MAC
from controller_app.model.ip_packets import NeighborMessage, NeighborOperation
from controller_app.model.pins import PinHop
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import DECREMENT_TTL, VLAN_PRESENT, GroupEntry, GroupType
from controller_app.model.settings import LinkName
from tests.controller_app.api.harness import SimulatedApi
from tests.controller_app.cluster.test_leadership import CLUSTERED
from tests.controller_app.link_health.test_monitor import LossyNetwork
from tests.controller_app.routing.test_router import GATEWAYS, RoutedNetwork
from tests.controller_app.simulator import SimulatedNetwork, build_frame, build_leaf_spine, make_mac

EDGES = range(1, 9)


@pytest.fixture
def always_share(monkeypatch):
    monkeypatch.setattr(destination_routes, "MAX_SMALL_FABRIC_EDGE_COUNT", 0)


def build_fat_tree():
    """Return the links of a fat tree of k = 4, whose edge switches are EDGES."""
    links = [(edge, 101 + (edge - 1) // 2 * 2 + plane) for edge in EDGES for plane in (0, 1)]
    return links + [(101 + n, 201 + n % 2 * 2 + core) for n in range(8) for core in (0, 1)]


def build_random_mesh(rng):
    """Return the links of a mesh in which edge switches carry transit traffic too."""
    ring = [*EDGES, 101, 102]
    rng.shuffle(ring)
    return [*nx.utils.pairwise(ring, cyclic=True), *rng.sample([*combinations(ring, 2)], 9)]


def get_select_groups(net, switch):
    groups = net.switches[switch].get_rules_of_type(GroupEntry)
    return [g for g in groups if g.type == GroupType.SELECT and g.buckets[0].actions]


def has_own_group(net, source, target):
    flow = net.switches[source].lookup_flow(PipelineTable.PAIR, {"metadata": target})
    return flow.actions[0].kind == "group"


def get_crossed_ports(net, source, target):
    """Return the fabric ports on which copies of a frame leave, by all live buckets."""
    net.tx_counts.clear()
    assert set(net.trace_frame(make_mac(source), make_mac(target))) == {make_mac(target)}
    return net.tx_counts.keys() & net.peers.keys()


def assert_delivery(net, pairs):
    """Count the copies, because one that is output to its ingress port has no outcome."""
    for source, target in pairs:
        switch = net.switches[source]
        group_id = switch.lookup_flow(PipelineTable.PAIR, {"metadata": target}).final_group
        copy_count = 1 if group_id is None else len(switch.get_live_buckets(group_id))
        assert net.trace_frame(make_mac(source), make_mac(target)) == {make_mac(target): copy_count}


def check_each_change(net, pair_count):
    """After each rule change, trace some pairs. They are drawn at random, as all take too long."""
    pairs = list(permutations(range(1, len(net.hosts) + 1), 2))
    rng = random.Random(0)
    net.after_change = lambda: assert_delivery(net, rng.sample(pairs, pair_count))


def test_only_active_pairs_of_a_large_fabric_have_groups(tmp_path):
    leaves = range(1, 34)
    net = SimulatedNetwork(build_leaf_spine(len(leaves), 2), leaves)
    api = SimulatedApi(tmp_path, "demands: [{src: 1, dst: 2, rate: 5}]", net)
    assert [len(get_select_groups(net, leaf)) for leaf in leaves] == [2] + [1] * 32
    assert_delivery(net, [(3, leaf) for leaf in leaves if leaf != 3])
    status = api.get_json("status")
    assert (status["pairs"], status["backup_coverage"], status["warnings"]) == (33 * 32, 1, [])
    (route,) = api.get_json("plan?src=3&dst=4")["routes"]
    assert [(k["nodes"], k["weight"]) for k in route["paths"]] == [
        ([3, 101, 4], 8),
        ([3, 102, 4], 8),
    ]


def test_pair_keeps_its_paths_when_it_becomes_active_and_idle(always_share):
    net = SimulatedNetwork(build_fat_tree(), EDGES, lag=0.3, hedge=False).start_network()
    groups = get_select_groups(net, 1)
    ports = get_crossed_ports(net, 1, 8)
    assert len(ports) == 8  # two disjoint paths, before the controller has seen any traffic
    net.after_change = lambda: assert_delivery(net, [(1, 8)])
    net.offered[1, 8] = 0.5
    assert net.run_until(lambda: has_own_group(net, 1, 8)) < 3
    assert get_crossed_ports(net, 1, 8) == ports
    assert sum(has_own_group(net, *pair) for pair in permutations(EDGES, 2)) == 1
    net.offered.clear()
    net.run_until(lambda: get_select_groups(net, 1) == groups)
    assert not has_own_group(net, 1, 8)


def test_shared_weights_follow_remote_capacities(always_share):
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], links={LinkName(101, 2): 2.0})
    net.start_network()
    weights = {tuple(b.weight for b in group.buckets) for group in get_select_groups(net, 1)}
    assert weights == {(3, 13), (8, 8)}


def test_switches_survive_any_cut_without_the_controller(always_share):
    net = SimulatedNetwork(build_fat_tree(), EDGES).start_network()
    for port in [port for port, peer in net.peers.items() if port < peer]:
        net.set_link(port, False)
        assert not net.find_broken_pairs()
        net.set_link(port, True)


@pytest.mark.parametrize("link", [(1, 101), (101, 201)])
def test_repair_needs_no_backup_and_precedes_rerouting(always_share, link):
    net = SimulatedNetwork(build_fat_tree(), EDGES, backups=False).start_network()
    net.set_link(net.get_port(*link), False)
    assert net.find_broken_pairs()
    assert net.run_until(lambda: not net.find_broken_pairs()) < 0.2


@pytest.mark.parametrize("seed", range(2))
def test_no_transition_loses_or_loops_a_packet(always_share, seed):
    rng = random.Random(seed)
    links = build_random_mesh(rng) if seed % 2 else build_fat_tree()
    net = SimulatedNetwork(links, EDGES, seed=seed, lag=0.4).start_network()
    check_each_change(net, 2)
    graph = nx.MultiGraph(links)
    for action in rng.sample(["cut", "drain", "demand", "restart"] * 2, 8):
        if action == "cut":
            port = rng.choice(sorted(net.peers))
            for is_working in False, True:
                net.set_link(port, is_working)
                net.run_for(0.2)
                net.run_until_converged()
        elif action == "drain":
            drained = rng.choice([switch for switch in graph if switch not in EDGES])
            net.update_settings(drained_switches=frozenset({drained}))
            net.run_until_converged()
            for pair in permutations(EDGES, 2):
                assert drained not in {port.switch for port in get_crossed_ports(net, *pair)}
            net.update_settings(drained_switches=frozenset())
        elif action == "demand":
            pairs = rng.sample(list(permutations(EDGES, 2)), 3)
            net.update_settings(demands=dict.fromkeys(pairs, 4.0))
        else:
            net.restart_controller()
            for switch in rng.sample(sorted(net.switches), len(net.switches)):
                net.connect_switches(switch)
                net.run_for(0.05)
        net.run_until_converged()
        assert not net.find_broken_pairs()


def test_restart_changes_no_rule(always_share):
    net = SimulatedNetwork(build_fat_tree(), EDGES).start_network()
    net.run_for(7)
    net.restart_controller()
    net.changes.clear()
    net.connect_switches()
    net.run_until_converged()
    net.run_for(4)
    assert not net.changes


def test_takeover_repairs_shared_routes_and_changes_no_others(always_share):
    net = SimulatedNetwork(build_leaf_spine(4, 3), [1, 2, 3, 4], backups=False).start_network()
    net.restart_controller()
    net.connect_switches(*(net.switches.keys() - {4}))
    net.run_for(0.5)
    ports = get_crossed_ports(net, 1, 3)
    net.set_link(net.get_port(101, 2), False)
    assert "cut" in net.trace_frame(make_mac(1), make_mac(2))
    net.run_for(0.2)
    assert net.controller.takeover.preserves_rules
    assert_delivery(net, permutations([1, 2, 3], 2))
    assert get_crossed_ports(net, 1, 3) == ports


@pytest.mark.parametrize(("sender", "restarts"), [(1, False), (1, True), (100, True)])
def test_new_link_that_reverses_a_hop_loses_no_packet(always_share, sender, restarts):
    """Switch 101 gets `sender` as its next hop to switch 2, while `sender` still sends to it."""
    links = [(101, sender), (102, sender), (101, 3), (102, 3), (101, 103), (102, 103), (103, 2)]
    if sender != 1:
        links += [(1, sender), (1, sender)]
    net = SimulatedNetwork(links, [1, 2, 3], backups=False).start_network()
    net.after_change = lambda: assert_delivery(net, [(1, 2), (3, 2)])
    if restarts:
        net.restart_controller()
    net.add_link(sender, 2)
    delayed_key = net.switches[1].lookup_flow(PipelineTable.PAIR, {"metadata": 2}).key
    net.switches[1].should_reject = lambda change: change.rule.key == delayed_key
    if restarts:
        net.connect_switches()
    net.run_until(lambda: sender in {port.switch for port in get_crossed_ports(net, 3, 2)})
    net.switches[1].should_reject = lambda change: False
    net.run_until_converged()


def test_silent_cuts_are_repaired(always_share):
    net = SimulatedNetwork(build_fat_tree(), EDGES).start_network()
    for cut_count, link in enumerate([(201, 107), (1, 101)], 1):
        net.set_link(net.get_port(*link), False, silently=True)
        assert net.find_broken_pairs()
        arc_count = len(net.peers) - 2 * cut_count
        net.run_until(lambda n=arc_count: len(net.controller.term.intent.topology.capacity) == n)
        net.run_for(0.2)
        assert not net.find_broken_pairs()


def test_repair_of_a_hop_with_a_backup_precedes_the_next_plan(always_share):
    """Switch 101 keeps its label for switch 2, but its next hop changes from 103 to 104."""
    links = [(1, 101), (1, 102), (101, 103), (102, 103), (101, 104), (102, 104)]
    links += [(103, 2), (104, 2)]
    net = SimulatedNetwork(links, [1, 2], drained_switches=frozenset({104})).start_network()
    net.controller.term.installer._can_compute_backups = lambda *_: False
    net.set_link(net.get_port(103, 2), False, silently=True)
    assert net.find_broken_pairs()
    net.run_until(lambda: not net.find_broken_pairs(), 5)


def test_backups_stay_until_a_stalled_switch_is_repaired(always_share):
    net = SimulatedNetwork(build_leaf_spine(3, 3), [1, 2, 3]).start_network()
    net.after_change = lambda: assert_delivery(net, [(1, 2), (3, 2)])
    net.switches[3].connected = False  # The controller gets no event.
    net.set_link(net.get_port(101, 2), False)
    net.run_for(3)
    net.switches[3].connected = True
    net.run_until_converged()
    assert 101 not in {port.switch for port in get_crossed_ports(net, 3, 2)}


@pytest.mark.parametrize("fault", ["lossy", "narrow"])
def test_idle_pairs_avoid_a_degraded_link(always_share, fault):
    net = LossyNetwork(spines=3, demands={(2, 1): 1.0})
    assert net.degraded_port in get_crossed_ports(net, 1, 2)
    net.after_change = lambda: assert_delivery(net, [(1, 2), (2, 1)])
    if fault == "lossy":
        net.wire_loss[net.degraded_port] = 0.3
    else:
        net.max_payload[net.degraded_port] = 1400
    net.run_until(net.get_degraded_ports, 60)
    net.run_until_converged()
    assert net.get_degraded_ports() == {net.degraded_port: fault}
    assert {port.switch for port in get_crossed_ports(net, 1, 2)} == {1, 102, 103}
    assert not has_own_group(net, 1, 2)


class RewritingNetwork(RoutedNetwork):
    """Applies the actions of a route, so that a routed packet can be traced."""

    def _apply_actions(self, switch, actions, packet, tags, hops):
        rewrites = [a for a in actions if a.kind in ("eth_src", "eth_dst") or a == DECREMENT_TTL]
        packet.update(rewrites)
        if rewrites:
            packet["own_tags"] = (VLAN_PRESENT | 20,)
        others = [action for action in actions if action not in rewrites]
        return super()._apply_actions(switch, others, packet, tags, hops)


def test_routed_packets_use_shared_groups(always_share):
    net = RewritingNetwork(gateways=(GATEWAYS[0], GATEWAYS[1]._replace(vlan=20))).start_network()
    net.send_host_frame(make_mac(2), vlan=20)
    ip = ip_address("10.2.0.2")
    message = NeighborMessage(NeighborOperation.REPLY, make_mac(2), ip, ip)
    frame = build_frame(make_mac(2), GATEWAY_MAC, vlan=20, kind=ARP)
    net.run_until_converged()
    net.controller.handle_event(m.PacketIn(*net.hosts[make_mac(2)], frame, False, message), net.now)
    net.run_until_converged()
    packet = {"eth_src": make_mac(1), "eth_dst": GATEWAY_MAC, "kind": IPV4, "ipv4_dst": str(ip)}
    outcomes = net._process_ingress(net.hosts[make_mac(1)], packet | {"tags": ()}, 0)
    assert list(outcomes) == [make_mac(2)] * 2
    assert not has_own_group(net, 1, 2)


def test_standby_reports_shared_routes_and_takes_over_without_changes(always_share):
    def get_splits():
        routes = RouteSet.from_snapshot(take_snapshot(net.controller)).routes
        return {route.pair: sorted(route.split) for route in routes}

    net = SimulatedNetwork(build_fat_tree(), EDGES, demands={(1, 8): 5.0}).start_network()
    net.run_for(7)
    expected_splits = get_splits()
    links = frozenset(net.controller.links)
    net.restart_controller()
    net.controller = ControllerCore(replace(net.controller.settings, cluster=CLUSTERED.cluster))
    net.controller.handle_event(m.ElectionUpdate("other", links=links), net.now)
    net.changes.clear()
    net.connect_switches()
    net.run_until(lambda: net.run_for(1) or get_splits() == expected_splits, 10)
    assert net.controller.leadership.role == "standby"
    assert len(expected_splits) == 8 * 7
    net.controller.handle_event(m.ElectionUpdate("me", 7), net.now)
    net.run_for(0.2)
    net.run_until(lambda: not net.controller.takeover.preserves_rules)
    net.run_until_converged()
    assert not net.changes


def test_pins_and_vlans_are_respected(always_share):
    pin = (((PinHop(1, None, 102), PinHop(102, None, 2)), 16),)
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], pins={(1, 2): pin}).start_network()
    assert net.get_weights(1, 2) == {102: 16}
    for host in 1, 3:
        net.send_host_frame(make_mac(host), vlan=10)
    net.run_until_converged()
    assert not has_own_group(net, 1, 3)
    # The simulator asserts that each copy leaves with the host's own tag.
    assert net.trace_frame(make_mac(1), make_mac(3), tag=VLAN_PRESENT | 10) == {make_mac(3): 2}
