"""A bond is learned only from one host's traffic, gets each flood once, and fails over."""

from collections import Counter
from dataclasses import replace
from ipaddress import ip_address

import pytest

from controller_app.api.snapshot import take_snapshot
from controller_app.hosts import host_table
from controller_app.model import messages as m
from controller_app.model.ip_packets import NeighborMessage, NeighborOperation
from controller_app.model.topology import HostAddress, SwitchPort
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac

VM, PEER = make_mac(9), make_mac(3)
RARP = {"kind": 0x8035}
ARP = {"kind": 0x0806}


def build_ipv4(source, ttl=64):
    addresses = ip_address(source).packed + ip_address("10.0.0.3").packed
    return {"target": PEER, "payload": b"\x45" + bytes(7) + bytes([ttl, 17, 0, 0]) + addresses}


def build_ipv6(source, destination, target):
    header = b"\x60" + bytes(5) + b"\x3a\xff"
    payload = header + ip_address(source).packed + ip_address(destination).packed
    return {"target": target, "kind": 0x86DD, "payload": payload}


DAD = build_ipv6("::", "ff02::1:ff00:9", "33:33:ff:00:00:09")
LINK_LOCAL_UNICAST = build_ipv6("fe80::9", "fe80::3", PEER)


def start_network():
    net = SimulatedNetwork(build_leaf_spine(3, 1), [1, 2, 3]).start_network()
    return net, net.hosts[make_mac(1)], net.hosts[make_mac(2)]


def send_frames(net, *frames):
    for port, content in frames:
        net.send_host_frame(VM, port, **content)
        net.run_for(0.3)


def get_ports(net):
    return net.controller.hosts.attachments[HostAddress(VM)].ports


@pytest.mark.parametrize("startup_frame", [DAD, LINK_LOCAL_UNICAST])
def test_migration_completes_within_one_second_of_rarp(startup_frame):
    net, source, target = start_network()
    data = build_ipv4("10.0.0.9")
    send_frames(net, *4 * [(source, data), (target, startup_frame)], (source, data))
    send_frames(net, (target, RARP))
    assert get_ports(net) == (target,)
    # A frame that was in flight from the source does not make a bond either.
    send_frames(net, (target, data), (source, data), (target, data))
    assert get_ports(net) == (target,)
    assert net.trace_frame(PEER, BROADCAST)[make_mac(2)] == 1
    assert set(net.trace_frame(PEER, VM)) == {make_mac(2)}


@pytest.mark.parametrize(
    ("first", "second"),
    [(ARP, ARP), ({"kind": 0x88B5},) * 2, (build_ipv4("10.0.0.8"), build_ipv4("10.0.0.9"))],
)
def test_duplicate_mac_behind_two_leaves_is_reported_and_not_bonded(first, second):
    net, port_a, port_b = start_network()
    send_frames(net, *5 * [(port_a, first), (port_b, second)])
    assert get_ports(net) == (port_b,)
    assert net.trace_frame(PEER, BROADCAST) == {make_mac(1): 1, make_mac(2): 1}
    assert any("keeps moving" in text for text in take_snapshot(net.controller).warnings)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (build_ipv4("10.0.0.9"),) * 2,
        (build_ipv4("10.1.0.1", ttl=63), build_ipv4("10.2.0.1", ttl=63)),  # a router
    ],
)
def test_one_host_sending_on_two_leaves_is_bonded(first, second):
    net, port_a, port_b = start_network()
    send_frames(net, *3 * [(port_a, first), (port_b, second)])
    assert get_ports(net) == (port_a, port_b)


class BondedNetwork(SimulatedNetwork):
    """VM is on a bond to leaves 1 and 2. Each of `responders` answers ARP probes."""

    def __init__(self):
        super().__init__(build_leaf_spine(3, 1), [1, 2, 3])
        self.members = self.add_port(1), self.add_port(2)
        self.responders = {}  # by IP address: MAC address, receiving ports, sending port
        self.start_network()
        send_frames(self, *((port, build_ipv4("10.0.0.9")) for port in 3 * self.members))
        assert get_ports(self) == self.members

    def _execute_command(self, switch, command):
        super()._execute_command(switch, command)
        if isinstance(command, m.SetPortState):
            switch.up[command.port] = command.is_up
            switch.outbox.append(m.PortChanged(switch.id, switch.get_port_info(command.port)))
        elif isinstance(command, m.SendGatewayMessage):
            request = command.content
            mac, ports, reply_port = self.responders.get(str(request.target_ip), ("", (), None))
            if SwitchPort(switch.id, command.port) in ports:
                self.send_host_frame(mac, reply_port, target=request.sender_mac, **ARP)
                reply = NeighborMessage(
                    NeighborOperation.REPLY, mac, request.target_ip, request.sender_ip
                )
                outbox = self.switches[reply_port.switch].outbox
                outbox[-1] = replace(outbox[-1], neighbor_message=reply)

    def count_flooded_copies(self, source=PEER, port=None):
        """Return how many copies of a broadcast each port of the bond sends."""
        before = Counter(self.tx_counts)
        self.trace_frame(source, BROADCAST, port)
        return [(self.tx_counts - before)[member] for member in self.members]


@pytest.mark.parametrize("is_behind_bond", [True, False])
def test_address_on_second_port_gets_each_flood_once(is_behind_bond):
    net, guest = BondedNetwork(), make_mac(10)
    second = net.members[1]
    net.responders["10.0.0.10"] = guest, net.members if is_behind_bond else [second], second
    net.send_host_frame(guest, second, **build_ipv4("10.0.0.10"))
    net.run_for(2)
    assert net.count_flooded_copies() == ([1, 0] if is_behind_bond else [1, 1])
    assert net.count_flooded_copies(guest, second) == ([0, 0] if is_behind_bond else [1, 0])


def test_idle_port_stays_in_bond_while_it_answers_probes(monkeypatch):
    monkeypatch.setattr(host_table, "BOND_MEMBER_TIMEOUT", 4.0)
    net = BondedNetwork()
    first = net.members[0]
    for receiving_ports, expected_copies in (net.members, [1, 0]), ([first], [1, 1]):
        net.responders["10.0.0.9"] = VM, receiving_ports, first
        send_frames(net, *22 * [(first, build_ipv4("10.0.0.9"))])
        assert net.count_flooded_copies() == expected_copies


def test_port_rejoins_bond_after_going_down_and_up():
    net = BondedNetwork()
    first, second = net.members
    net.responders["10.0.0.9"] = VM, net.members, first
    for is_up, expected_ports in (False, (first,)), (True, net.members):
        net.switches[2].inbox.append(m.SetPortState(*second, "", is_up))
        net.run_until(lambda expected=expected_ports: get_ports(net) == expected, 3)


def test_bond_fails_over_from_isolated_switch_and_returns_after_restart():
    net = BondedNetwork()
    first, second = net.members
    net.hosts[VM], net.bonds[VM] = first, [second]
    net.set_link(net.get_port(1, 101), False)
    net.run_until(lambda: not net.switches[1].up[first.number], 1)
    net.run_for(0.5)
    assert set(net.trace_frame(PEER, VM)) == {VM}
    assert net.count_flooded_copies() == [0, 1]
    assert net.switches[1].up[net.hosts[make_mac(1)].number]
    assert any("is disabled" in text for text in take_snapshot(net.controller).warnings)
    net.restart_controller()
    net.connect_switches()
    net.run_for(4)
    assert not net.switches[1].up[first.number]
    net.set_link(net.get_port(1, 101), True)
    net.run_until(lambda: net.switches[1].up[first.number])


def test_port_with_unbonded_address_stays_up_on_isolated_switch():
    net = BondedNetwork()
    first, second = net.members
    net.send_host_frame(make_mac(10), first)
    net.run_for(0.5)
    net.set_link(net.get_port(1, 101), False)
    net.run_for(1.5)
    assert net.switches[1].up[first.number]
    assert net.controller.hosts.attachments[HostAddress(VM)] == (second, (second, first))
    assert net.count_flooded_copies() == [0, 1]
