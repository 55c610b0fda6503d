"""Repairs while a restarted controller still waits for a switch."""

import pytest

from controller_app.model.messages import OperatorNotice
from controller_app.model.rules import GroupEntry
from controller_app.rollout.takeover import TAKEOVER_TIMEOUT
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac

ABSENT_LEAF = 4  # a leaf that does not reconnect


def restart_without_leaf(links, before_reconnect=lambda net: None, **settings):
    net = SimulatedNetwork(links, [1, 2, 3, ABSENT_LEAF], **settings).start_network()
    net.restart_controller()
    before_reconnect(net)
    net.changes.clear()
    net.connect_switches(*(net.switches.keys() - {ABSENT_LEAF}))
    net.run_for(0.5)
    assert net.controller.takeover.preserves_rules
    return net


def get_broken_pairs(net):
    return [pair for pair in net.find_broken_pairs() if pair[0] != make_mac(ABSENT_LEAF)]


@pytest.mark.parametrize("weights", ["alpha", "precise", "slots"])
@pytest.mark.parametrize("leaf", [2, ABSENT_LEAF])
def test_remote_failure_is_repaired_immediately_without_other_changes(weights, leaf):
    net = restart_without_leaf(build_leaf_spine(4, 3), weights=weights)
    assert not net.changes
    before = {s: dict(switch.rules) for s, switch in net.switches.items()}
    original_weights = net.get_weights(1, 3)
    net.set_link(net.get_port(101, leaf), False)
    assert not get_broken_pairs(net)  # The backups that were found carry it meanwhile.
    others = {1, 2, 3} - {leaf}
    assert (
        net.run_until(lambda: all(101 not in net.get_weights(source, leaf) for source in others))
        <= 0.1
    )
    assert not get_broken_pairs(net)
    assert net.controller.takeover.preserves_rules and net.controller.get_unconfirmed_switches()
    assert net.get_weights(1, 3) == original_weights
    assert net.get_weights(1, leaf).keys() == {102, 103}
    for dpid, (_, rule) in net.changes:
        if isinstance(rule, GroupEntry) and weights == "slots":
            slots = zip(before[dpid][rule.key].buckets, rule.buckets, strict=True)
            assert all(
                old == new or old.port == net.get_port(dpid, 101).number for old, new in slots
            )


def test_failure_before_restart_is_repaired_once_traceable():
    net = restart_without_leaf(
        build_leaf_spine(4, 2), lambda net: net.set_link(net.get_port(102, 2), False)
    )
    assert not get_broken_pairs(net)


@pytest.mark.parametrize("max_buckets", [None, 1])
def test_pair_and_broadcast_are_rerouted_after_losing_only_path(max_buckets):
    links = [(1, 11), (11, 2), (1, 21), (21, 22), (22, 2), (3, 1), (ABSENT_LEAF, 1)]
    net = restart_without_leaf(links, max_buckets=max_buckets)
    net.set_link(net.get_port(11, 2), False)
    assert (
        net.run_until(lambda: net.trace_frame(make_mac(1), make_mac(2)) == {make_mac(2): 1}) <= 0.25
    )
    assert net.run_until(lambda: make_mac(2) in net.trace_frame(make_mac(3), BROADCAST)) <= 0.25
    assert net.controller.takeover.preserves_rules
    net.connect_switches(ABSENT_LEAF)
    net.run_until_converged()
    assert not net.find_broken_pairs()
    assert net.trace_frame(make_mac(3), BROADCAST) == {make_mac(n): 1 for n in (1, 2, ABSENT_LEAF)}


@pytest.mark.parametrize("absent_switches", [set(), {103}])
def test_takeover_waits_past_its_timeout_for_a_slow_first_solve(absent_switches):
    links = [*build_leaf_spine(2, 2), (3, 101), (1, 103)]
    demands = {(1, 2): 8.0, (3, 2): 4.0}
    net = SimulatedNetwork(links, [1, 2, 3], demands=demands, detours=False).start_network()
    assert net.get_weights(1, 2) == {101: 4, 102: 12}
    net.restart_controller()
    net.changes.clear()
    solve_job, jobs = net.solver, []
    net.solver = lambda job: jobs.append(job) or OperatorNotice("plan", "the solver is busy")
    net.connect_switches(*net.switches.keys() - absent_switches)
    net.run_for(1.5 * TAKEOVER_TIMEOUT)
    assert not net.changes
    net.solver = solve_job
    net.controller.handle_event(solve_job(jobs.pop()), net.now)
    net.run_until(lambda: not net.controller.takeover.preserves_rules)
    net.run_for(1)
    assert net.get_weights(1, 2) == {101: 4, 102: 12}
