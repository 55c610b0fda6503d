"""Changes reach the switches in an order that never loops or drops a packet."""

import random
from dataclasses import replace
from itertools import islice

import networkx as nx
import pytest

from controller_app.compiler import labels
from controller_app.compiler.local_routes import normalize_weights
from controller_app.fast_reroute.failover import is_backup
from controller_app.model import messages as m
from controller_app.model.jobs import SolveResult
from controller_app.model.names import format_element
from controller_app.model.pipeline import DATA_PROBE, PipelineTable
from controller_app.model.rules import VLAN_PRESENT, FlowEntry, GroupEntry, MeterEntry
from controller_app.model.settings import LinkName
from tests.controller_app.simulator import (
    BROADCAST,
    FEATURES,
    SimulatedNetwork,
    build_leaf_spine,
    make_mac,
)


def make_random_solver(rng):
    """A solver that picks any loop-free paths, so that successive plans cross each other."""

    def solve_randomly(job):
        graph = nx.MultiDiGraph([(arc.src, arc.dst, arc, {}) for arc in job.capacity])
        splits = {}
        for pair in job.demands:
            if all(end in graph for end in pair):
                edge_paths = list(islice(nx.all_simple_edge_paths(graph, *pair), 12))
                paths = [tuple(edge[2] for edge in path) for path in edge_paths]
                if chosen := rng.sample(paths, min(len(paths), rng.randint(1, 3))):
                    splits[pair] = normalize_weights(((path, rng.random()) for path in chosen), 16)
        return m.SolveFinished(SolveResult(splits, dict.fromkeys(splits, 1.0)))

    return solve_randomly


def get_connected_pairs(net):
    graph = nx.Graph(
        (a.switch, b.switch) for a, b in net.peers.items() if a not in net.failed_ports
    )
    graph.add_nodes_from(net.switches)
    return {
        (a, b)
        for a, src_port in net.hosts.items()
        for b, dst_port in net.hosts.items()
        if a != b and nx.has_path(graph, src_port.switch, dst_port.switch)
    }


@pytest.mark.parametrize("seed", range(3))
def test_random_failures_and_plans_never_loop_or_blackhole(seed):
    rng = random.Random(seed)
    graph = nx.connected_watts_strogatz_graph(7, 4, 0.5, seed=seed)
    links = [(a + 1, b + 1) for a, b in graph.edges]
    edges = rng.sample(range(1, 8), 3)
    net = SimulatedNetwork(links + links[:1], edges, seed, lag=0.3)
    net.solver = make_random_solver(rng)
    net.bonds[make_mac(1)] = [net.add_port(edges[seed % 2])]
    for switch in net.switches.values():
        switch.vlan_limit = rng.choice([1, 2])
    net.start_network()
    # The hosts' VLAN has the id of a label in use.
    vlan = rng.choice(net.switches[edges[0]].get_rules_of_type(GroupEntry)).buckets[-1].label
    for source in net.hosts:
        net.send_host_frame(source, vlan=vlan)
    # A bond frame that overtook these would be learned first, and not count as a move.
    net.run_until_converged()
    # Three rounds are the minimum for a bond, and the loop check can delay the first move.
    for port in 5 * [*net.bonds[make_mac(1)], net.hosts[make_mac(1)]]:
        for vlan_id in 0, vlan:
            net.send_host_frame(make_mac(1), port, target=make_mac(3), vlan=vlan_id, kind=0x88B5)
        net.run_until_converged()
    assert {address.vlan for address in net.controller.term.observer.hosts.bonds} == {0, vlan}
    pairs = [(a, b) for a in net.hosts for b in net.hosts if a != b]
    ever_partitioned, steps = set(), []

    def check_invariants():
        steps.append(None)
        tag = (0, VLAN_PRESENT, VLAN_PRESENT | vlan)[len(steps) % 3]
        for a, b in pairs:
            allowed = {"no path"} if (a, b) in ever_partitioned else set()
            outcomes = set(net.trace_frame(a, b, tag=tag))
            assert outcomes <= {b} | allowed | ({"cut"} if net.failed_ports else set())
        for a in net.hosts:
            port = rng.choice([net.hosts[a], *net.bonds.get(a, ())])
            outcomes = net.trace_frame(a, BROADCAST, port, tag)
            assert not {"loop", "miss", "controller", a} & set(outcomes)
            assert all(outcomes[b] <= 1 for b in net.hosts)

    net.after_change = check_invariants
    for iteration in range(14):
        port, sample = rng.choice(list(net.peers)), rng.random()
        if sample < 0.35:
            net.set_link(port, False, silently=rng.random() < 0.3)
        elif sample < 0.55 and net.failed_ports:
            net.set_link(rng.choice(sorted(net.failed_ports)), True)
        elif sample < 0.65:
            net.disconnect_switch(port.switch)
            net.run_for(rng.random())
            net.connect_switches(port.switch)
        else:
            net.update_settings(
                demands={(a, b): iteration + 1.0 for a in edges for b in edges if a != b}
            )
        ever_partitioned |= set(pairs) - get_connected_pairs(net)
        net.run_for(rng.choice([0.03, 0.1, 0.5, 4]))
    net.run_for(4)
    net.run_until_converged()
    assert set(pairs) - set(net.find_broken_pairs()) == get_connected_pairs(net)
    assert len(steps) > 20


def test_new_plan_sends_only_changed_groups():
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], demands={(1, 2): 5.0}).start_network()
    net.changes.clear()
    net.update_settings(links={LinkName(1, 101): 30.0, LinkName(2, 101): 30.0})
    net.run_until_converged()
    assert net.get_weights(1, 2) == {101: 12, 102: 4}
    paths = [(switch, c) for switch, c in net.changes if not is_backup(c.rule)]
    groups = [(switch, c.verb) for switch, c in paths if isinstance(c.rule, GroupEntry)]
    assert sorted(groups) == [(1, "modify"), (2, "modify")]
    assert not [c for _, c in net.changes if c.rule.key[:2] == ("flow", PipelineTable.SOURCE)]


def test_unused_labels_are_removed():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.update_settings(drained_switches=frozenset({101}))
    net.run_until_converged()
    assert (
        len(
            [
                f
                for f in net.switches[101].get_rules_of_type(FlowEntry)
                if f.table == PipelineTable.LABEL and not DATA_PROBE.matches_flow(f)
            ]
        )
        > 1
    )
    net.run_for(labels.LABEL_GRACE_PERIOD + 1.5)
    assert [
        f
        for f in net.switches[101].get_rules_of_type(FlowEntry)
        if f.table == PipelineTable.LABEL and not DATA_PROBE.matches_flow(f)
    ] == [labels.build_last_hop_flow(range(1, 4095))]


def is_label_write(change):
    return change.verb != "delete" and change.rule.key[:2] == ("flow", PipelineTable.LABEL)


def test_table_full_keeps_working_rules_and_retries_with_backoff():
    net = SimulatedNetwork(
        build_leaf_spine(2, 2), [1, 2], drained_switches=frozenset({102})
    ).start_network()
    net.run_for(labels.LABEL_GRACE_PERIOD + 1.5)
    net.switches[102].should_reject = is_label_write
    net.changes.clear()
    net.update_settings(drained_switches=frozenset())
    net.run_for(20)
    assert net.get_weights(1, 2) == {101: 16}
    assert not net.find_broken_pairs()
    assert any("102 refused" in text and "TABLE_FULL" in text for text in net.get_event_texts())
    first = next(change for switch, change in net.changes if switch == 102)
    assert 4 <= net.changes.count((102, first)) <= 7
    net.switches[102].should_reject = lambda change: False
    net.run_until_converged()
    assert net.get_weights(1, 2) == {101: 8, 102: 8}


def test_failure_is_repaired_while_new_plan_is_rejected():
    net = SimulatedNetwork(
        build_leaf_spine(2, 3), [1, 2], drained_switches=frozenset({103})
    ).start_network()
    net.run_for(labels.LABEL_GRACE_PERIOD + 1.5)
    net.switches[103].should_reject = is_label_write
    net.update_settings(drained_switches=frozenset())
    net.run_for(1)
    net.set_link(net.get_port(101, 2), False)
    net.run_for(0.3)
    assert net.get_weights(1, 2) == {102: 16}


@pytest.mark.parametrize("kind", [GroupEntry, MeterEntry])
def test_forwarding_survives_rejected_groups_or_meters(kind):
    net = SimulatedNetwork(
        build_leaf_spine(2, 2), [1, 2], enforce_rates=True, demands={(1, 2): 5.0}
    )
    net.switches[1].should_reject = lambda change: isinstance(change.rule, kind)
    net.connect_switches()
    net.run_for(2)
    for source in net.hosts:
        net.send_host_frame(source)
    net.run_for(1)
    assert not net.find_broken_pairs()
    assert net.controller.get_unconfirmed_switches() == [1]


def test_busiest_pair_gets_only_group():
    net = SimulatedNetwork(
        build_leaf_spine(4, 2), [1, 2, 3, 4], demands={(1, 3): 15.0, (1, 2): 1.0}
    )
    net.switches[1].features = replace(FEATURES, max_groups=1)
    net.after_change = lambda: assert_at_most_one_group(net.switches[1])
    net.start_network()
    for busiest in 3, 2, 4, 3:
        net.update_settings(demands={(1, 2): 1.0} | {(1, busiest): 15.0})
        net.run_until_converged()
        assert net.get_weights(1, busiest).keys() == {101, 102}
        assert not net.find_broken_pairs()


def assert_at_most_one_group(switch):
    assert len(switch.get_rules_of_type(GroupEntry)) <= 1


@pytest.mark.parametrize("budget", [1, 3, 7, 9])
def test_bucket_budget_is_respected_on_every_switch(budget):
    net = SimulatedNetwork(
        build_leaf_spine(4, 4), [1, 2, 3, 4], max_buckets=budget, weights="precise", p=10
    )
    net.start_network()
    for switch in net.switches.values():
        assert sum(len(group.buckets) for group in switch.get_rules_of_type(GroupEntry)) <= budget
    assert not net.find_broken_pairs()


def test_label_exhaustion_raises_warning():
    net = SimulatedNetwork(build_leaf_spine(4, 1), [1, 2, 3, 4], labels=range(1, 5)).start_network()
    warnings = [
        w.format_text() for group in net.controller.compiler.warnings.values() for w in group
    ]
    assert any(f"{format_element(101)} has used all 3 labels" in text for text in warnings)
    assert all("loop" not in net.trace_frame(make_mac(1), target) for target in net.hosts)


def test_externally_deleted_flow_is_reinstalled():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    switch = net.switches[1]
    flow = switch.lookup_flow(PipelineTable.PAIR, {"metadata": 2})
    del switch.rules[flow.key]
    switch.outbox.append(m.FlowRemoved(1, flow.key))
    net.run_until_converged()
    assert switch.rules[flow.key] == flow
    assert "switch 1 lost or ignored rules, so they are resent" in net.get_event_texts()
