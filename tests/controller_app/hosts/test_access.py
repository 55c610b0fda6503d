"""Host ports on model switches: loops, bonds, VLANs, and isolation between hosts."""

import struct
from dataclasses import replace

import pytest

from controller_app.hosts import access, host_table
from controller_app.hosts.silent_hosts import SilentHostProber
from controller_app.model import messages as m
from controller_app.model.ethernet import EthernetFrame
from controller_app.model.rules import VLAN_PRESENT
from controller_app.model.topology import LOCAL, HostAddress, SwitchPort
from controller_app.reconciler import batch_size
from tests.controller_app.simulator import (
    BROADCAST,
    FEATURES,
    SimulatedNetwork,
    build_frame,
    build_leaf_spine,
    make_mac,
)


def build_network(**settings):
    return SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], **settings)


def get_warnings(net):
    return "\n".join(
        net.controller.event_log.names.substitute_names(warning.format_text())
        for warning in net.controller.access.get_warnings()
    )


def get_blocked_ports(net):
    roles = net.controller.intent.topology.roles
    return {SwitchPort(switch, number) for switch in roles for number in roles[switch].blocked}


def get_station_ports(net, address, vlan=0):
    return net.controller.hosts.attachments[HostAddress(address, vlan)].ports


def assert_each_broadcast_arrives_once(net, tag=0):
    for source, port in net.hosts.items():
        for ingress in port, *net.bonds.get(source, ()):
            ends = net.trace_frame(source, BROADCAST, ingress, tag)
            del ends["no path"]  # where a port is blocked, or a switch has no receivers
            assert ends == dict.fromkeys(net.hosts.keys() - {source}, 1)


def create_bond(net, address, *switches):
    net.bonds[address] = [net.add_port(switch) for switch in switches]
    net.run_until_converged()
    for port in 3 * [*net.bonds[address], net.hosts[address]]:
        net.send_host_frame(address, port, target=make_mac(3), kind=0x88B5)
        net.run_for(0.3)
    net.run_until_converged()


@pytest.mark.parametrize("switches", [(1, 2), (1, 1), (1, 2, 3, 3)])
def test_loop_is_stopped_at_first_frame_and_extra_ports_blocked(switches):
    net = build_network()
    hub = [net.add_port(switch) for switch in switches]
    net.start_network()
    net.hubs.append(hub)
    net.after_change = lambda: assert_no_loop(net)
    for source in net.hosts:
        net.send_host_frame(source)
    net.run_until(lambda: get_blocked_ports(net) == set(hub[1:]), 0.6)
    net.run_for(10)
    assert not [text for text in net.get_event_texts() if "moved" in text]
    assert_each_broadcast_arrives_once(net)
    net.hubs.clear()
    net.run_until(lambda: not get_blocked_ports(net), 3)
    assert not get_warnings(net)


def assert_no_loop(net):
    assert all("loop" not in net.trace_frame(source, BROADCAST) for source in net.hosts)


def test_loop_in_single_vlan_is_detected():
    only = frozenset({10})
    net = build_network(vlans={SwitchPort(1, 4): only, SwitchPort(2, 4): only})
    net.hubs.append([net.add_port(1), net.add_port(2)])
    net.start_network()
    net.run_for(5)
    assert not get_blocked_ports(net)
    net.send_host_frame(make_mac(3), vlan=10)
    net.run_for(10)
    assert get_blocked_ports(net) == {SwitchPort(2, 4)}


def test_block_survives_restart_and_switch_disconnect():
    net = build_network().start_network()
    for switch in 2, 1:
        net.hubs = [[*(net.hubs or [[]])[0], net.add_port(switch)]]
        net.run_until_converged()
    net.run_for(3)
    assert get_blocked_ports(net) == {SwitchPort(1, 4)}
    net.after_change = lambda: assert_no_loop(net)
    net.disconnect_switch(2)
    net.run_for(10)
    assert get_blocked_ports(net) == {SwitchPort(1, 4)}
    net.restart_controller()
    net.connect_switches()
    net.run_for(15)
    assert get_blocked_ports(net) == {SwitchPort(1, 4)}


def test_forged_or_replayed_probes_block_no_port():
    net, sent = build_network(), {}
    execute_command = net._execute_command

    def capture_frames(switch, command):
        if isinstance(command, m.PacketOut):
            sent[SwitchPort(switch.id, command.port)] = command.frame
        execute_command(switch, command)

    net._execute_command = capture_frames
    net.start_network().run_for(1)
    own_port, other_port = net.hosts[make_mac(1)], net.hosts[make_mac(2)]
    old = sent[own_port]
    for _ in range(20):
        forged = sent[other_port][:20] + b"?" + sent[other_port][21:]
        for raw in sent[own_port], sent[other_port], forged, forged[:15], forged[:14]:
            net.inject_frame(own_port, raw)
        net.run_for(0.25)
    net.inject_frame(other_port, old)
    net.inject_frame(other_port, bytes(EthernetFrame.from_bytes(sent[own_port])._replace(vlan=10)))
    net.run_for(0.3)
    assert not get_blocked_ports(net)
    # Positive control: fresh probes in both directions are detected as a loop.
    net.run_for(2)
    for _ in range(10):
        net.inject_frame(own_port, sent[other_port])
        net.inject_frame(other_port, sent[own_port])
        net.run_for(0.2)
    assert len(get_blocked_ports(net)) == 1


@pytest.mark.parametrize("switches", [(1,), (2,), (1, 2, 3)])
def test_bond_sends_on_all_ports_and_receives_each_frame_once(switches):
    net = build_network().start_network()
    create_bond(net, make_mac(1), *switches)
    for _ in range(2):
        assert len(get_station_ports(net, make_mac(1))) == 1 + len(switches)
        assert_each_broadcast_arrives_once(net)
        assert net.trace_frame(make_mac(3), make_mac(1)) == {make_mac(1): 2}  # once by each spine
        net.restart_controller()
        net.connect_switches()
        net.run_for(5)


def test_false_bond_expires_after_host_stops_moving():
    net = build_network().start_network()
    create_bond(net, make_mac(1), 2)
    net.hosts[make_mac(1)] = net.bonds.pop(make_mac(1))[0]
    for second in range(int(host_table.BOND_MEMBER_TIMEOUT) + 5):
        net.send_host_frame(make_mac(1))
        net.run_for(1)
        assert second < 4 or not net.find_broken_pairs()
    assert get_station_ports(net, make_mac(1)) == (net.hosts[make_mac(1)],)
    assert_each_broadcast_arrives_once(net)


@pytest.mark.parametrize(("address", "moves"), [(make_mac(9), 3), ("00:00:5e:00:01:07", 12)])
def test_failback_and_contending_routers_are_not_bonds(address, moves):
    net = build_network().start_network()
    for index in range(1 + moves):
        sender, receiver = (make_mac(2), make_mac(1)) if index % 2 else (make_mac(1), make_mac(2))
        net.received.clear()
        net.send_host_frame(address, net.hosts[sender])
        net.run_for(0.5)
        assert net.received[receiver] == 1
        assert get_station_ports(net, address) == (net.hosts[sender],)


def test_looped_move_reverts_to_latest_port_only():
    hosts, station = build_network().controller.hosts, HostAddress(make_mac(9))
    oldest, latest, looped = (SwitchPort(switch, 5) for switch in (1, 2, 3))
    for now, port in enumerate((oldest, latest, looped), 1):
        hosts.learn_station(station, port, now)
    hosts.revert_looped_moves([looped], 4)
    assert hosts.attachments[station].ports == (latest,)


def test_many_faults_of_one_kind_hide_no_other_kind():
    net = build_network()
    for port in range(2 * access.MAX_FAULTS):
        lacp = build_frame(make_mac(9), "01:80:c2:00:00:02", kind=0x8809, payload=b"\1\1")
        net.controller.access.handle_packet_in(m.PacketIn(1, port, lacp), 0)
    net.controller.access.record_hidden_tag_bytes(1, 100, 0)
    assert get_warnings(net).count("LACP") == access.MAX_FAULTS
    assert "cannot match hosts' VLAN tags" in get_warnings(net)


def test_bond_is_detected_in_single_burst():
    net = build_network().start_network()
    ports = net.add_port(1), net.add_port(1)
    net.run_until_converged()
    net.received.clear()
    for port in 15 * ports:
        net.send_host_frame(make_mac(9), port, kind=0x88B5)
    net.run_for(1)
    assert get_station_ports(net, make_mac(9)) == ports
    assert net.received[make_mac(3)] == 30


def test_virtual_router_uses_bond_of_its_host():
    net = build_network().start_network()
    create_bond(net, make_mac(1), 2)
    router = "00:00:5e:00:01:07"
    for port in net.hosts[make_mac(1)], *net.bonds[make_mac(1)], net.hosts[make_mac(1)]:
        net.send_host_frame(router, port)
        net.run_for(0.5)
    assert get_station_ports(net, router) == get_station_ports(net, make_mac(1))


def test_address_spoofing_does_not_stop_delivery():
    net = build_network().start_network()
    spoofing_port = net.hosts[make_mac(2)]
    for owner_sends in (
        [True] * 5 + [False] * (int(host_table.BOND_MEMBER_TIMEOUT) + 15) + [True] * 5
    ):
        net.send_host_frame(make_mac(1), spoofing_port, target=make_mac(3), kind=0x88B5)
        net.run_for(0.5)
        if owner_sends:
            net.send_host_frame(make_mac(1), target=make_mac(3), kind=0x88B5)
        net.run_for(0.5)
        assert net.trace_frame(make_mac(3), BROADCAST) == {make_mac(1): 1, make_mac(2): 1}
    assert set(net.trace_frame(make_mac(3), make_mac(1))) == {make_mac(1)}
    net.restart_controller()
    net.connect_switches(2, 3, 101, 102)
    net.run_for(1)
    net.connect_switches(1)
    net.run_for(5)
    assert net.trace_frame(make_mac(3), BROADCAST) == {make_mac(1): 1, make_mac(2): 1}


def test_address_moves_are_rate_limited():
    net = SimulatedNetwork([], [1] * 20).start_network()
    for port in net.hosts.values():
        net.send_host_frame(make_mac(1), port)
        net.run_for(0.3)
    assert sum("moved" in text for text in net.get_event_texts()) == host_table.MAX_BOND_PORTS - 1


def test_declared_hosts_never_expire_and_support_reload_and_bonds():
    ports = SwitchPort(1, 3), SwitchPort(2, 4)
    net = build_network(
        hosts=tuple((HostAddress(make_mac(1)), port) for port in ports), host_timeout=5.0
    )
    net.bonds[make_mac(1)] = [net.add_port(2)]
    net.start_network()
    assert_each_broadcast_arrives_once(net)
    net.run_for(25)
    assert net.controller.hosts.attachments.keys() == {HostAddress(make_mac(1))}
    net.update_settings(hosts=((HostAddress(make_mac(1)), SwitchPort(9, 1)),))
    net.run_until_converged()
    assert not net.controller.hosts.attachments
    assert "declares an address at 9:1" in get_warnings(net)
    net.update_settings(hosts=())
    net.run_until_converged()
    net.send_host_frame(make_mac(1))
    net.run_until_converged()
    assert get_station_ports(net, make_mac(1)) == ports[:1]


@pytest.mark.parametrize("tags_seen", [1, 2])
def test_vlan_restricted_port_receives_no_other_vlan(tags_seen):
    net = build_network(vlans={SwitchPort(2, 3): frozenset({0, 10})})
    for switch in net.switches.values():
        switch.vlan_limit = tags_seen
    net.start_network()
    for vlan in 10, 20:
        for source in net.hosts:
            net.send_host_frame(source, vlan=vlan)
    net.run_for(3)
    for target in make_mac(2), BROADCAST:
        assert make_mac(2) in net.trace_frame(make_mac(1), target)
        assert make_mac(2) not in net.trace_frame(make_mac(1), target, tag=VLAN_PRESENT | 20)
        assert make_mac(2) in net.trace_frame(make_mac(1), target, tag=VLAN_PRESENT | 10)
    net.update_settings(vlans={SwitchPort(2, 3): frozenset({0})})
    net.run_until_converged()
    assert net.trace_frame(make_mac(2), make_mac(1), tag=VLAN_PRESENT | 10) == {"controller": 1}


def test_host_tag_is_not_label_while_ports_become_link():
    for seed in range(4):
        net = build_network(seed=seed, lag=0.7)
        net.add_link(1, 2)
        net.set_link(net.get_port(1, 2), False, silently=True)
        net.start_network()
        net.send_host_frame(make_mac(1), vlan=1)
        net.run_until_converged()
        # The model asserts that a frame reaches a host with the tag that it was sent with.
        net.after_change = lambda net=net: net.trace_frame(
            make_mac(1), BROADCAST, tag=VLAN_PRESENT | 1
        )
        net.set_link(net.get_port(1, 2), True)
        net.run_for(2)
        net.run_until_converged()
        assert net.get_weights(1, 2) == {2: 16}


def test_silent_host_probes_are_rate_limited():
    net = build_network().start_network()
    net.received.clear()
    for _ in range(1200):
        net.send_host_frame(make_mac(1), target=make_mac(9), payload=bytes(20))
        net.run_for(0.025)
    assert 5 <= net.received[make_mac(2)] <= 7
    assert f"frames for {make_mac(9)} are flooded" in get_warnings(net)
    net.run_for(11)
    assert not get_warnings(net)


@pytest.mark.parametrize(("kind", "size"), [(0x0800, 20), (0x86DD, 40)])
def test_neighbor_probe_keeps_vlan_and_truncated_packet_gives_none(kind, size):
    packet = bytes(range(100, 100 + size))
    raw = build_frame(make_mac(1), make_mac(9), 10, kind, packet).replace(
        b"\x81\x00", struct.pack("!H", 0x88A8)
    )

    def get_request(frame):
        parsed = EthernetFrame.from_bytes(frame)
        return SilentHostProber().handle_flooded_frame(SwitchPort(1, 2), parsed, 0.0)

    request = get_request(raw)
    assert (request.source, request.tpid) == (HostAddress(make_mac(1), 10), 0x88A8)
    assert packet.endswith(request.target_ip.packed)
    assert all(get_request(raw[:end]) is None for end in range(18 + size))


def test_non_ovs_local_port_becomes_host_port_after_traffic():
    net = build_network()
    spine = net.switches[101]
    spine.features, spine.up[LOCAL] = replace(FEATURES, ovs=None), True
    net.start_network()
    assert net.controller.intent.edge_switches == [1, 2, 3]
    net.hosts[make_mac(4)] = SwitchPort(101, LOCAL)
    net.send_host_frame(make_mac(4))
    net.run_until_converged()
    assert not net.find_broken_pairs()


def test_new_addresses_are_installed_completely_in_fifo_order():
    net = build_network().start_network()
    net.changes.clear()
    addresses = [make_mac(number) for number in range(100, 200)]
    for address in addresses:
        net.send_host_frame(address, net.hosts[make_mac(1)])
    net.run_until_converged()
    flows = [dict(change.rule.match) for switch, change in net.changes if switch == 1]
    first_batch = {
        flow.get("eth_src") or flow.get("eth_dst")
        for flow in flows[: batch_size.INITIAL_BATCH_SIZE]
    }
    assert len(flows) == 3 * len(addresses)
    assert first_batch == set(addresses[: batch_size.INITIAL_BATCH_SIZE // 3 + 1])


def test_host_may_share_mac_with_local_port():
    net = build_network()
    switch = net.switches[2]
    original_info, tap = switch.get_port_info, m.PortInfo(LOCAL, "tap:", make_mac(1), True, 0)
    switch.features = replace(FEATURES, ovs=None)
    switch.up[LOCAL] = True
    switch.get_port_info = lambda number: tap if number == LOCAL else original_info(number)
    net.connect_switches()
    net.run_until_converged()
    net.send_host_frame(make_mac(1), SwitchPort(2, LOCAL))
    net.run_for(1)
    assert get_station_ports(net, make_mac(1)) == (SwitchPort(2, LOCAL),)
    for port in 2 * (net.hosts[make_mac(1)], SwitchPort(2, LOCAL)):
        net.send_host_frame(make_mac(1), port)
        net.run_for(1)
        assert get_station_ports(net, make_mac(1)) == (net.hosts[make_mac(1)],)
