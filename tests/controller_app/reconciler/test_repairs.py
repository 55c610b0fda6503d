"""A repair has priority, and its cost is proportional to the affected pairs."""

import pytest

from controller_app.compiler import rule_compiler
from controller_app.model.rules import GroupEntry
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac

LEAVES = list(range(1, 13))


def fail_link_and_step(net, port):
    """Fail the link at `port`, and run one step of the controller and then of the switches."""
    net.changes.clear()
    net.set_link(port, False)
    net.run_for(0.03)


@pytest.mark.parametrize("weights", ["alpha", "slots"])
def test_one_step_repairs_all_pairs_without_rerouting(weights, monkeypatch):
    net = SimulatedNetwork(
        build_leaf_spine(len(LEAVES), 6), LEAVES, weights=weights
    ).start_network()
    routed, routes_from = [], rule_compiler.ShortestPathRouter
    monkeypatch.setattr(
        rule_compiler, "ShortestPathRouter", lambda *a: routed.append(a[0]) or routes_from(*a)
    )
    fail_link_and_step(net, net.get_port(101, 2))
    assert not net.find_broken_pairs()
    pairs = {rule.pair for _, (_, rule) in net.changes if isinstance(rule, GroupEntry)}
    assert pairs == {pair for leaf in LEAVES if leaf != 2 for pair in ((leaf, 2), (2, leaf))}
    assert len(routed) <= 2  # in the step after, for the broadcasts
    net.run_for(0.08)
    assert all(
        make_mac(2) in net.trace_frame(make_mac(leaf), BROADCAST) for leaf in LEAVES if leaf != 2
    )


def test_repair_preempts_rollout_in_progress():
    net = SimulatedNetwork(build_leaf_spine(len(LEAVES), 4), LEAVES).start_network()
    net.update_settings(drained_switches=frozenset({104}))
    net.run_for(0.01)
    fail_link_and_step(net, net.get_port(101, 2))
    assert not net.find_broken_pairs()
    assert 104 in net.get_weights(12, 3)
    net.run_until_converged()
    assert net.get_weights(12, 2).keys() == {102, 103}
    assert net.get_weights(12, 3).keys() == {101, 102, 103}


def test_unresponsive_switch_does_not_block_other_work():
    net = SimulatedNetwork(build_leaf_spine(3, 3), [1, 2, 3]).start_network()
    net.switches[3].connected = False
    fail_link_and_step(net, net.get_port(101, 2))
    net.update_settings(drained_switches=frozenset({102}))
    assert net.run_until(lambda: net.get_weights(1, 2) == {103: 16}) < 0.5
