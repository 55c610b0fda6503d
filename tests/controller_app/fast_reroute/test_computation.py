"""Backups on simulated switches, verified by tracing frames without the controller reacting."""

import random
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations, permutations

import networkx as nx
import pytest

import splitcore
from controller_app.api import snapshot
from controller_app.fast_reroute.failover import is_backup
from controller_app.fast_reroute.stage import SUSPENSION_BACKOFF
from controller_app.model.messages import OperatorNotice
from controller_app.model.rules import FlowEntry, GroupEntry
from controller_app.model.topology import SwitchPort
from tests.controller_app.simulator import (
    BROADCAST,
    FEATURES,
    SimulatedNetwork,
    build_leaf_spine,
    make_mac,
)


def build_ring(size):
    return [(n, n % size + 1) for n in range(1, size + 1)]


def build_fat_tree():
    """Return the links of a k = 4 fat tree. Edge switches are 1 to 8."""
    down = [(2 * pod + e, 10 + 2 * pod + a) for pod in range(4) for e in (1, 2) for a in (1, 2)]
    up = [(10 + 2 * pod + a, 20 + 2 * a + c) for pod in range(4) for a in (1, 2) for c in (1, 2)]
    return down + up


def build_random_topology(seed):
    """Return a random tree plus a few links, so that some links are bridges and some are
    parallel."""
    rng = random.Random(seed)
    links = [(rng.randrange(1, n), n) for n in range(2, 9)]
    return links + [tuple(rng.sample(range(1, 9), 2)) for _ in range(4)]


NETWORKS = {
    "leaf-spine": (build_leaf_spine(4, 3), [1, 2, 3, 4]),
    "two leaves": (build_leaf_spine(2, 2), [1, 2]),
    "fat tree": (build_fat_tree(), [1, 2, 4, 7]),
    "ring": (build_ring(6), [1, 2, 3, 4, 5, 6]),
    "tangle 0": (build_random_topology(0), [1, 3, 5, 6, 8]),
    "tangle 1": (build_random_topology(1), [2, 3, 4, 7, 8]),
}


def get_link_ports(net):
    return [port for port, peer in net.peers.items() if port < peer]


@contextmanager
def fail_links(net, ports):
    """Take the links at `ports` down without notifying the controller."""
    ends = {end for port in ports for end in (port, net.peers[port])} - net.failed_ports
    for working in False, True:
        for end in ends:
            net.switches[end.switch].up[end.number] = working
        net.failed_ports = net.failed_ports - ends if working else net.failed_ports | ends
        if not working:
            yield


def assert_connected_hosts_reachable(net):
    graph = nx.Graph(
        (a.switch, b.switch) for a, b in net.peers.items() if a not in net.failed_ports
    )
    graph.add_nodes_from(net.switches)
    for source, port in net.hosts.items():
        component = nx.node_connected_component(graph, port.switch)
        others = [
            host
            for host, host_port in net.hosts.items()
            if host_port.switch in component and host != source
        ]
        for target in others:
            assert set(net.trace_frame(source, target)) == {target}, (
                net.failed_ports,
                source,
                target,
            )
        flood = net.trace_frame(source, BROADCAST)
        del flood["cut"]
        assert flood == Counter(others), (net.failed_ports, source)


def assert_survives_any_link_failure(net):
    for link_port in get_link_ports(net):
        with fail_links(net, [link_port]):
            assert_connected_hosts_reachable(net)


def assert_no_loop_or_duplicate(net):
    for source, target in permutations(net.hosts, 2):
        assert set(net.trace_frame(source, target)) <= {target, "cut"}, net.failed_ports
    for source in net.hosts:
        flood = net.trace_frame(source, BROADCAST)
        del flood["cut"]
        assert flood <= Counter(net.hosts.keys() - {source}), net.failed_ports


def get_backup_rules(net, switch):
    return [rule for rule in net.switches[switch].rules.values() if is_backup(rule)]


def take_snapshot(net):
    return snapshot.take_snapshot(net.controller)


def check_network(links, hosts, p, seed, double_failure_count):
    rng = random.Random(seed)
    pairs = rng.sample(list(permutations(hosts, 2)), 2)
    demands = {pair: rng.uniform(5, 15) for pair in pairs}
    net = SimulatedNetwork(links, hosts, seed=seed, p=p, demands=demands).start_network()
    assert_survives_any_link_failure(net)
    link_pairs = list(combinations(get_link_ports(net), 2))
    for link_pair in rng.sample(link_pairs, min(double_failure_count, len(link_pairs))):
        with fail_links(net, link_pair):
            assert_no_loop_or_duplicate(net)
    return net


@pytest.mark.parametrize("p", [1, 16])
@pytest.mark.parametrize("name", NETWORKS)
def test_single_failures_are_survived_and_double_failures_never_loop(name, p):
    net = check_network(*NETWORKS[name], p, seed=p, double_failure_count=15)
    if not nx.has_bridges(nx.MultiGraph(NETWORKS[name][0])):
        assert (take_snapshot(net).backup_coverage, take_snapshot(net).warnings) == (1, ())


@pytest.mark.parametrize("name", ["abilene", "polska"])
def test_failures_are_survived_on_sndlib_backbones(name):
    problem = splitcore.load_problem(f"topohub:sndlib/{name}", default_capacity=10)
    nodes = sorted({end for link in problem.links for end in (link.src, link.dst)})
    number = {node: index for index, node in enumerate(nodes, 1)}
    links = [(number[link.src], number[link.dst]) for link in problem.links]
    check_network(links, list(number.values())[::2], 16, seed=0, double_failure_count=10)


@pytest.mark.parametrize("p", [1, 16])
@pytest.mark.parametrize("name", ["leaf-spine", "fat tree", "ring"])
def test_backup_avoids_next_switch(name, p):
    net = SimulatedNetwork(*NETWORKS[name], p=p).start_network()
    for switch in net.switches:
        with fail_links(net, [port for port in net.peers if port.switch == switch]):
            assert_connected_hosts_reachable(net)


def test_failed_link_traffic_is_spread_over_other_links():
    net = SimulatedNetwork(build_leaf_spine(4, 4), [1, 2, 3, 4]).start_network()
    net.tx_counts.clear()
    with fail_links(net, [net.get_port(101, 4)]):
        for source in 1, 2, 3:
            net.trace_frame(make_mac(source), make_mac(4))
    assert [net.tx_counts[net.get_port(spine, 4)] for spine in (102, 103, 104)] == [4, 4, 4]
    assert [net.tx_counts[net.get_port(101, leaf)] for leaf in (1, 2, 3)] == [1, 1, 1]


@pytest.mark.parametrize("name", ["leaf-spine", "ring", "tangle 0"])
def test_splitcore_failures_matches_switch_behavior(name):
    links, hosts = NETWORKS[name]
    demands = dict.fromkeys(permutations(hosts, 2), 0.25)
    net = SimulatedNetwork(links, hosts, p=1, demands=demands).start_network()
    ports = get_link_ports(net)
    routes = []
    for (src, dst), ((path, _),) in net.controller.compiler.get_splits().items():
        ids = [ports.index(min(SwitchPort(*arc[:2]), SwitchPort(*arc[2:]))) for arc in path]
        route_path = splitcore.Path((src, *(arc.dst for arc in path)), tuple(ids), 1)
        routes.append(splitcore.Route(src, dst, 0.25, (route_path,)))
    problem = splitcore.Problem(
        [splitcore.Link(port.switch, net.peers[port].switch, 10) for port in ports],
        [splitcore.Demand(route.src, route.dst, route.rate) for route in routes],
    )
    plan = splitcore.Plan(1, "balance", "best", 0, 0, tuple(routes))
    for failure in splitcore.failures(problem, plan):
        net.tx_counts.clear()
        with fail_links(net, [ports[failure.links[0]]]):
            for source, target in permutations(net.hosts, 2):
                net.trace_frame(source, target)
            max_tx_count = max(net.tx_counts[port] for port in net.peers.keys() - net.failed_ports)
        assert failure.unattended_peak == pytest.approx(max_tx_count * 0.25 / 10), failure.name
        assert failure.unattended_lost == 0


@pytest.mark.parametrize("p", [1, 16])
def test_rollout_causes_no_loop_and_repair_no_loss(p):
    net = SimulatedNetwork(build_leaf_spine(3, 3), [1, 2, 3], seed=p, lag=0.3, p=p).start_network()
    rng = random.Random(p)

    def check_invariants():
        assert_connected_hosts_reachable(net)
        with fail_links(net, rng.sample(get_link_ports(net), 2)):
            assert_no_loop_or_duplicate(net)

    net.after_change = check_invariants
    for port in net.get_port(101, 2), net.get_port(1, 103):
        net.set_link(port, False)
        net.run_until_converged()
        assert_survives_any_link_failure(net)
    net.run_for(4)  # Unused labels are freed.
    assert_survives_any_link_failure(net)


def test_repair_is_sent_before_backups():
    net = SimulatedNetwork(build_leaf_spine(3, 3), [1, 2, 3], p=1).start_network()
    net.changes.clear()
    net.set_link(net.get_port(101, 2), False)
    net.run_until_converged()
    new = [change.rule for _, change in net.changes if change.verb != "delete"]
    first_backup = next(index for index, rule in enumerate(new) if is_backup(rule))
    later = [rule for rule in new[first_backup:] if isinstance(rule, GroupEntry) and rule.split]
    assert first_backup and all(rule.local_dependencies for rule in later)


@pytest.mark.parametrize("settings", [{"p": 1}, {"weights": "slots"}])
def test_restart_keeps_backups_and_audit_restores_them(settings):
    net = SimulatedNetwork(build_ring(5), [1, 2, 3, 4], **settings).start_network()
    net.run_for(4)
    net.changes.clear()
    net.restart_controller()
    net.connect_switches()
    net.run_until_converged()
    net.run_for(4)
    assert net.changes == []
    for rule in get_backup_rules(net, 2):
        if isinstance(rule, FlowEntry):
            del net.switches[2].rules[rule.key]
    net.run_until(lambda: net.changes)
    net.run_until_converged()
    assert_survives_any_link_failure(net)


def test_drained_leaf_keeps_backups_and_drained_spine_carries_none():
    net = SimulatedNetwork(build_leaf_spine(3, 3), [1, 2, 3], p=1).start_network()
    net.update_settings(drained_switches=frozenset({1, 101}))
    net.run_until_converged()
    net.tx_counts.clear()
    assert_survives_any_link_failure(net)
    assert not any(port.switch == 101 for port in net.tx_counts)


def test_toggling_backups_is_lossless():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2], p=1).start_network()
    net.after_change = lambda: assert_connected_hosts_reachable(net)
    net.update_settings(backups=False)
    net.run_for(5)
    plain = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2], p=1, backups=False).start_network()
    plain.run_for(5)
    assert all(net.switches[s].rules == plain.switches[s].rules for s in net.switches)
    assert take_snapshot(net).backup_coverage is None and not get_backup_rules(net, 1)
    net.update_settings(backups=True)
    net.run_until_converged()
    assert_survives_any_link_failure(net)


def test_protected_share_excludes_switch_without_failover():
    net = SimulatedNetwork(build_leaf_spine(2, 4), [1, 2], demands={(1, 2): 20})
    net.switches[101].features = replace(FEATURES, supports_failover=False)
    net.start_network()
    assert not get_backup_rules(net, 101)
    assert take_snapshot(net).backup_coverage == 1 - net.get_weights(1, 2)[101] / 16 == 0.75
    assert any("lacks the groups" in text for text in take_snapshot(net).warnings)


@pytest.mark.parametrize("limit", [{"groups": range(50, 53)}, {"labels": range(1, 25)}])
def test_primary_paths_have_priority_for_groups_and_labels(limit):
    net = SimulatedNetwork(build_leaf_spine(4, 2), [1, 2, 3], **limit).start_network()
    net.hosts[make_mac(4)] = net.add_port(4)
    net.run_for(8)
    net.send_host_frame(make_mac(4))
    net.run_until_converged()
    assert all(net.get_weights(*pair) == {101: 8, 102: 8} for pair in permutations(range(1, 5), 2))
    assert take_snapshot(net).backup_coverage < 1
    assert any("backup" in text for text in take_snapshot(net).warnings)


def test_backups_are_suspended_on_full_switch_then_restored():
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2]).start_network()
    spine = net.switches[101]
    table_capacity = len(spine.rules)
    spine.should_reject = lambda change: change.verb == "add" and len(spine.rules) >= table_capacity
    net.hosts[make_mac(3)] = net.add_port(3)
    net.run_for(8)
    net.send_host_frame(make_mac(3))
    net.run_until_converged()
    assert net.get_weights(1, 3) == {101: 8, 102: 8}
    assert not get_backup_rules(net, 101) and take_snapshot(net).backup_coverage < 1
    spine.should_reject = lambda change: False
    net.run_for(SUSPENSION_BACKOFF.initial)
    net.run_until_converged()
    assert_survives_any_link_failure(net)


def test_backups_are_deferred_while_plan_is_pending():
    net = SimulatedNetwork(build_leaf_spine(3, 3), [1, 2, 3], demands={(1, 2): 5.0})
    solver, jobs = net.solver, []
    net.solver = lambda job: jobs.append(job) or OperatorNotice("plan", "the solver is at work")

    def get_all_backup_rules():
        return [rule for s in net.switches.values() for rule in s.rules.values() if is_backup(rule)]

    net.connect_switches()
    net.run_for(3)
    assert net.get_weights(1, 2)
    assert not get_all_backup_rules()
    net.solver = solver
    net.controller.handle_event(solver(*jobs), net.now)
    net.run_until_converged()
    assert get_all_backup_rules()
