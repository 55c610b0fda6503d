"""The core on simulated switches: failures, restarts, demands and hosts."""

import pytest

from controller_app.hosts import access
from controller_app.model import messages as m
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry, GroupEntry, MeterEntry
from controller_app.model.settings import LinkName
from controller_app.model.topology import SwitchPort
from controller_app.topology import discovery
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac

THREE_HOPS = [(1, 11), (11, 12), (12, 2), (1, 21), (21, 22), (22, 2)]
RING = [(n, n % 5 + 1) for n in range(1, 6)]


def get_group_changes(net):
    return [change for _, change in net.changes if isinstance(change.rule, GroupEntry)]


def get_link_states(net):
    return {(arc.src, arc.dst): link.state for arc, link in net.controller.links.items()}


@pytest.mark.parametrize(
    ("links", "host_switches"),
    [
        ([], [1, 1]),
        ([(1, 2), (1, 2), (1, 1)], [1, 2, 2]),
        (RING, [1, 2, 3, 4, 5]),
        (THREE_HOPS, [1, 2]),
        ([(0, 2**64 - 1), (2**64 - 1, 10**6), (10**6, 0)], [0, 10**6, 2**64 - 1]),
    ],
)
def test_unicast_is_delivered_and_broadcast_reaches_each_host_once(links, host_switches):
    net = SimulatedNetwork(links, host_switches).start_network()
    assert not net.find_broken_pairs()
    for source in net.hosts:
        assert net.trace_frame(source, BROADCAST) == dict.fromkeys(net.hosts.keys() - {source}, 1)


def test_frame_that_triggers_mac_learning_is_delivered():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    assert net.received == {make_mac(1): 1, make_mac(2): 1}


def test_idle_pair_is_weighted_by_capacity():
    links = {LinkName(1, 101): 30.0, LinkName(101, 2): 50.0}
    assert SimulatedNetwork(
        build_leaf_spine(2, 2), [1, 2], links=links
    ).start_network().get_weights(1, 2) == {101: 12, 102: 4}


def test_detours_can_be_disabled():
    net = SimulatedNetwork([(1, 2), (1, 3), (3, 2)], [1, 2], demands={(1, 2): 15.0}).start_network()
    assert net.get_weights(1, 2) == {2: 8, 3: 8}
    net.update_settings(detours=False)
    net.run_until_converged()
    assert net.get_weights(1, 2) == {2: 16}


def test_link_failure_is_repaired_without_solver():
    net = SimulatedNetwork(build_leaf_spine(2, 3), [1, 2], demands={(1, 2): 15.0}).start_network()
    net.solver = lambda job: m.SolveFinished(None, "broken")
    net.set_link(net.get_port(101, 2), False)
    assert net.run_until(lambda: not net.find_broken_pairs()) < 0.1
    assert sum(net.get_weights(1, 2).values()) == 16


def test_ecmp_weights_surviving_paths_equally():
    net = SimulatedNetwork(
        build_leaf_spine(2, 4), [1, 2], demands={(1, 2): 15.0}, method="ecmp"
    ).start_network()
    net.solver = lambda job: m.SolveFinished(None, "broken")
    net.set_link(net.get_port(101, 2), False)
    net.run_for(1)
    assert net.get_weights(1, 2) == {102: 1, 103: 1, 104: 1}


def test_silent_link_failure_and_recovery_are_detected():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2], demands={(1, 2): 15.0}).start_network()
    net.set_link(net.get_port(101, 2), False, silently=True)
    assert net.run_until(lambda: not net.find_broken_pairs()) < 2.5
    net.set_link(net.get_port(101, 2), True)
    net.run_until(lambda: net.get_weights(1, 2) == {101: 8, 102: 8}, 2)


def test_link_with_traffic_stays_up_despite_probe_loss():
    net = SimulatedNetwork([(1, 2)], [1, 2]).start_network()
    net.deliver_probe = lambda port, token: None
    for iteration in range(40):
        net.run_for(0.25)
        for dpid in net.switches:
            net.switches[dpid].octets[None] = iteration
    assert set(get_link_states(net).values()) == {"up"}
    net.run_until(lambda: set(get_link_states(net).values()) == {"down"}, 4)


def test_controller_pause_causes_no_link_timeout():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.changes.clear()
    net.now += 20
    net.run_for(3)
    assert not net.changes


def test_flapping_link_is_damped_unless_only_path():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    for _ in range(4):
        net.set_link(net.get_port(1, 101), False)
        net.run_for(0.3)
        net.set_link(net.get_port(1, 101), True)
        net.run_for(0.5)
    assert get_link_states(net)[1, 101] == "damped"
    assert net.get_weights(1, 2) == {102: 16}
    net.set_link(net.get_port(1, 102), False)
    net.run_until(lambda: not net.find_broken_pairs(), 0.5)
    net.set_link(net.get_port(1, 102), True)
    net.run_until(lambda: net.get_weights(1, 2) == {101: 8, 102: 8})


def test_partition_recovers_through_new_link():
    net = SimulatedNetwork([(1, 2)], [1, 2]).start_network()
    net.set_link(net.get_port(1, 2), False)
    net.run_until_converged()
    assert net.trace_frame(make_mac(1), make_mac(2)) == {"no path": 1}
    net.add_link(1, 2)
    net.run_until_converged()
    assert not net.find_broken_pairs()


def test_disconnected_switch_loses_transit_but_hosts_stay_reachable(monkeypatch):
    monkeypatch.setattr(discovery, "DISCONNECTED_SWITCH_TIMEOUT", 50.0)
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.after_change = lambda: assert_full_connectivity(net)
    net.disconnect_switch(101)
    net.run_for(1)
    assert net.get_weights(1, 2) == {102: 16}
    net.disconnect_switch(2)
    net.run_for(discovery.DISCONNECTED_SWITCH_TIMEOUT - 5)
    assert_full_connectivity(net)
    net.after_change = lambda: None
    net.run_for(10)
    assert net.controller.discovery.switches.keys() == {1, 102}


def test_lost_rules_are_reinstalled_on_reconnect():
    net = SimulatedNetwork(THREE_HOPS, [1, 2]).start_network()
    for dpid in 11, 2:
        net.disconnect_switch(dpid)
        net.switches[dpid].rules.clear()
        net.connect_switches(dpid)
    net.run_until_converged()
    assert_full_connectivity(net)


def assert_full_connectivity(net):
    assert not net.find_broken_pairs()
    assert all(
        len(net.trace_frame(source, BROADCAST)) == len(net.hosts) - 1 for source in net.hosts
    )


@pytest.mark.parametrize("seed", range(2))
def test_restart_with_staggered_reconnects_keeps_rules(seed):
    net = SimulatedNetwork([*THREE_HOPS, (3, 11)], [1, 2, 3], seed, detours=False).start_network()
    net.offered = {(1, 2): 8.0, (3, 2): 4.0}
    net.run_for(12)
    net.lag = 0.2  # Only now, as late counters can make a split nearby look as good.
    weights, rules = net.get_weights(1, 2), {s.id: dict(s.rules) for s in net.switches.values()}
    assert weights == {11: 4, 21: 12}
    net.after_change = lambda: assert_full_connectivity(net)
    net.restart_controller()
    for dpid in net.rng.sample(sorted(net.switches), len(net.switches)):
        net.connect_switches(dpid)
        net.run_for(1)
        assert net.get_weights(1, 2) == weights
    net.run_for(12)
    assert {s.id: s.rules for s in net.switches.values()} == rules


def test_restart_after_topology_change_removes_stale_rules():
    net = SimulatedNetwork(
        build_leaf_spine(3, 2), [1, 2, 3], enforce_rates=True, demands={(1, 2): 5.0}
    ).start_network()
    net.update_settings(demands={}, drained_switches=frozenset({101}))
    net.restart_controller()
    net.set_link(net.get_port(3, 102), False)
    net.set_link(net.get_port(3, 101), False)
    net.connect_switches(1, 2, 101, 102)
    net.run_for(10)
    assert len(net.switches[1].get_rules_of_type(GroupEntry)) == 1
    assert all(meter.packets for meter in net.switches[1].get_rules_of_type(MeterEntry))
    assert not [
        f
        for f in net.switches[101].get_rules_of_type(FlowEntry)
        if f.table == PipelineTable.LABEL and f.tag
    ]
    assert net.trace_frame(make_mac(1), make_mac(2)) == {make_mac(2): 1}


def start_asymmetric_network():
    """Leaf 3 reaches leaf 2 only through spine 101, so leaf 1 should prefer spine 102."""
    return SimulatedNetwork(
        [*build_leaf_spine(2, 2), (3, 101)], [1, 2, 3], detours=False
    ).start_network()


def test_weights_track_measured_demand_and_ignore_noise():
    net = start_asymmetric_network()
    net.offered = {(1, 2): 8.0, (3, 2): 4.0}
    net.run_until(lambda: net.get_weights(1, 2) == {101: 4, 102: 12}, 10)
    net.run_for(5)
    net.changes.clear()
    for _ in range(30):
        net.offered = {(1, 2): net.rng.uniform(7, 9), (3, 2): net.rng.uniform(3.5, 4.5)}
        net.run_for(1)
    assert not get_group_changes(net)
    net.offered = {(1, 2): 8.0}
    net.run_until(lambda: net.get_weights(1, 2) == {101: 8, 102: 8}, 20)


def test_counter_reset_changes_no_group():
    net = start_asymmetric_network()
    net.offered = {(1, 2): 8.0, (3, 2): 4.0}
    net.run_for(15)
    net.changes.clear()
    net.switches[3].octets.clear()
    net.run_for(10)
    assert not get_group_changes(net)
    assert net.controller.traffic.get_demands()[3, 2] == pytest.approx(4, rel=0.05)


def test_declared_measured_and_elastic_demands_are_metered():
    demands = {(1, 2): None, (2, 1): 3.0, (2, 3): 0.0}
    net = SimulatedNetwork(
        [(1, 2), (2, 3)], [1, 2, 3], demands=demands, enforce_rates=True
    ).start_network()
    net.offered = {(3, 2): 4.0}
    net.run_for(15)

    def get_meter_rate(source, target):
        meter = net.switches[source].lookup_flow(PipelineTable.PAIR, {"metadata": target}).meter
        return meter and net.switches[source].rules[MeterEntry(meter).key].rate

    assert [
        get_meter_rate(1, 2),
        get_meter_rate(2, 1),
        get_meter_rate(2, 3),
        get_meter_rate(1, 3),
    ] == [10_000, 3000, 100, None]
    assert get_meter_rate(3, 2) == pytest.approx(5000, rel=0.06)


def test_solver_failure_is_retried_with_backoff():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    original_solver, calls = net.solver, []
    net.solver = lambda job: calls.append(job) or m.SolveFinished(None, "it died")
    net.update_settings(demands={(1, 2): 5.0})
    net.run_for(20)
    assert 4 <= len(calls) <= 7
    assert not net.find_broken_pairs()
    net.solver = original_solver
    net.run_until_converged()
    assert not net.controller.planner.error


def test_host_move_is_learned():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.hosts[make_mac(2)] = net.add_port(1)
    net.run_until_converged()
    net.send_host_frame(make_mac(2))
    net.run_until_converged()
    assert not net.find_broken_pairs()


def test_fabric_port_can_become_host_port():
    net = SimulatedNetwork([(1, 2), (1, 2)], [1, 2]).start_network()
    port = net.get_port(1, 2)
    net.set_link(port, False, silently=True)
    del net.peers[net.peers.pop(port)]
    net.failed_ports.clear()
    net.hosts[make_mac(3)] = port
    for _ in range(6):
        net.send_host_frame(make_mac(3))
        net.run_for(1)
    assert not net.find_broken_pairs()


def test_undiscovered_link_causes_no_storm():
    net = SimulatedNetwork(
        [(1, 2), (1, 2)], [1, 2], host_ports=frozenset({SwitchPort(1, 2)})
    ).start_network()
    assert len(net.controller.links) == 2
    assert "loop" not in net.trace_frame(make_mac(1), BROADCAST)


def test_learned_addresses_are_limited_and_expire():
    net = SimulatedNetwork([], [1, 1], max_hosts_per_port=5, host_timeout=20.0).start_network()
    for number in range(100, 200):
        net.send_host_frame(make_mac(number), net.hosts[make_mac(1)])
    net.run_for(access.BUFFER_TIMEOUT)
    assert len(net.controller.hosts.attachments) == 6
    assert "max_hosts_per_port (5)" in next(net.controller.hosts.get_limit_warnings()).format_text()
    net.run_for(35)
    assert not net.controller.hosts.attachments


def test_forged_replayed_and_one_way_probes_create_no_link():
    net = SimulatedNetwork([(1, 2)], [1, 2])
    tokens, deliver = {}, net.deliver_probe
    net.deliver_probe = lambda port, token: (tokens.update({port: token}), deliver(port, token))
    net.start_network()
    port_a, port_b = net.hosts.values()

    def receive_probe(port, token):
        net.controller.handle_event(m.ProbeReceived(*port, token), net.now)

    for token in (
        b"",
        bytes(36),
        tokens[port_b][:-1] + b"?",
        tokens[port_a],
        tokens[net.get_port(1, 2)],
    ):
        receive_probe(port_a, token)
    old = tokens[port_a]
    net.run_for(11)
    receive_probe(port_b, old)
    receive_probe(port_a, tokens[port_b])
    net.run_for(1)
    assert len(net.controller.links) == 2
    # Positive control: fresh probes in both directions do create a link.
    receive_probe(port_b, tokens[port_a])
    receive_probe(port_a, tokens[port_b])
    net.run_for(0.5)
    assert len(net.controller.links) == 4
