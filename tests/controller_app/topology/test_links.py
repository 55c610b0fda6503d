"""The state of each link direction, and the evidence for it."""

from dataclasses import replace

import pytest

from controller_app.api import snapshot
from controller_app.model import messages as m
from controller_app.model.topology import SwitchPort
from tests.controller_app.simulator import (
    BROADCAST,
    FEATURES,
    SimulatedNetwork,
    build_leaf_spine,
    make_mac,
)


def get_link_states(net):
    return {(arc.src, arc.dst): link.state for arc, link in net.controller.links.items()}


def get_warnings(net):
    state = snapshot.take_snapshot(net.controller)
    return "\n".join(map(state.names.substitute_names, state.warnings))


def send_port_status(net, port):
    switch = net.switches[port.switch]
    switch.outbox.append(m.PortChanged(switch.id, switch.get_port_info(port.number)))


@pytest.mark.parametrize("when", ["from the start", "later", "between host ports"])
def test_one_way_link_is_reported_and_not_classified_as_host_ports(when):
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2])
    cut_port = net.get_port(1, 101)
    if when == "between host ports":
        net.failed_ports |= {cut_port, net.peers[cut_port]}
    if when != "from the start":
        net.start_network()
    net.failed_ports = {cut_port}
    if when == "from the start":
        net.start_network()
    net.run_until(lambda: "nothing that 1:1 sends reaches 101:1" in get_warnings(net), 6)
    net.run_until_converged()
    assert (get_link_states(net)[1, 101], get_link_states(net)[101, 1]) == ("down", "one-way")
    roles = net.controller.intent.topology.roles
    assert (roles[1].hosts, roles[101].hosts) == ((3,), ())
    assert net.trace_frame(make_mac(1), BROADCAST) == {make_mac(2): 1}
    net.failed_ports.clear()
    net.run_until(lambda: net.get_weights(1, 2) == {101: 8, 102: 8}, 3)
    assert not get_warnings(net)


def test_host_ports_are_restored_when_probes_stop():
    net = SimulatedNetwork([(1, 2)], [1, 2]).start_network()
    first_port, second_port = net.hosts.values()
    net.peers[first_port] = second_port
    net.run_until(lambda: "one-way" in get_warnings(net), 6)
    del net.peers[first_port]
    net.run_until(lambda: not get_warnings(net), 3)
    for source in net.hosts:
        net.send_host_frame(source)
    net.run_until(lambda: not net.find_broken_pairs(), 3)


def test_non_live_port_fails_link_immediately_and_is_reported():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    port = net.get_port(101, 2)
    net.switches[101].not_live.add(port.number)
    send_port_status(net, port)
    net.run_until(lambda: net.get_weights(1, 2) == {102: 16}, 0.2)
    net.run_until(lambda: "101:2 is not live; if BFD runs on one end only" in get_warnings(net), 4)
    assert get_link_states(net)[2, 101] == get_link_states(net)[101, 2] == "down"
    net.switches[101].not_live.clear()
    send_port_status(net, port)
    net.run_until(lambda: net.get_weights(1, 2) == {101: 8, 102: 8}, 2)
    assert not get_warnings(net)


def test_switch_without_liveness_reporting_keeps_links():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2])
    for switch in net.switches.values():
        switch.features = replace(FEATURES, ovs=None)
        switch.not_live = set(switch.up)
    assert set(get_link_states(net.start_network()).values()) == {"up"}


def test_audit_corrects_wrong_or_lost_port_status():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    wrong = replace(net.switches[1].get_port_info(1), up=False)
    net.controller.handle_event(m.PortChanged(1, wrong), net.now)
    new = net.add_port(2)
    net.switches[2].outbox.pop()
    net.run_until(lambda: get_link_states(net)[1, 101] == "down", 0.2)
    net.run_until(lambda: get_link_states(net)[1, 101] == "up", 3)
    net.run_until(lambda: new.number in net.controller.intent.topology.roles[2].hosts, 3)


def test_links_of_disconnected_switch_are_unwatched_and_evidence_ages():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.disconnect_switch(101)
    net.run_for(20)
    state = snapshot.take_snapshot(net.controller)
    assert len(state.links) == 8
    for arc in state.links:
        description, age = state.get_link_evidence(arc)
        lost = 101 in (arc.src, arc.dst)
        assert net.controller.links[arc].state == ("unwatched" if lost else "up")
        assert description == "a probe arrived"
        assert age > 19 if lost else age < 1


@pytest.mark.parametrize(
    "cables", [build_leaf_spine(2, 1), [(1, 2)], [(2, 102), (102, 1)], [(7, 8)]], ids=str
)
def test_new_topology_converges_after_old_switches_disconnect(cables):
    old = SimulatedNetwork(build_leaf_spine(4, 3), [1, 2, 3, 4]).start_network()
    for switch in old.switches:
        old.disconnect_switch(switch)
    old.run_for(2)
    net = SimulatedNetwork(cables, sorted({end for cable in cables for end in cable if end < 100}))
    net.controller, net.now = old.controller, old.now
    net.connect_switches()

    def is_converged():
        for source in net.hosts:
            net.send_host_frame(source)
        return not net.find_broken_pairs() and snapshot.take_snapshot(net.controller).confirmed

    net.run_until(is_converged, 6)
    assert net.controller.discovery.switches.keys() == net.switches.keys()
    assert {SwitchPort(*arc[:2]) for arc in net.controller.links} == net.peers.keys()
