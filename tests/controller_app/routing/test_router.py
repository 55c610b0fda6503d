"""The gateways' control plane, on simulated switches. live/test_routing.py sends real packets."""

import struct
from collections import Counter
from dataclasses import replace
from ipaddress import ip_address, ip_interface, ip_network

import pytest

from controller_app.compiler.stage import CompilerStage
from controller_app.model import messages as m
from controller_app.model import pipeline
from controller_app.model.ethernet import ARP, IPV4, EthernetFrame
from controller_app.model.gateways import GATEWAY_MAC, Gateway, StaticRoute, VrfAddress
from controller_app.model.ip_packets import (
    IcmpMessage,
    IpPacket,
    NeighborMessage,
    NeighborOperation,
)
from controller_app.model.rules import FlowEntry, build_match
from controller_app.model.topology import HostAddress
from controller_app.routing import resolution
from controller_app.routing.route_flows import Adjacency, RoutingDomain, build_static_route
from tests.controller_app.cluster.test_leadership import create_instance
from tests.controller_app.simulator import SimulatedNetwork, build_frame, build_leaf_spine, make_mac

GATEWAYS = Gateway(ip_interface("10.1.255.254/16")), Gateway(ip_interface("10.2.255.254/16"))
NEXT_HOPS = ip_address("10.2.0.2"), ip_address("10.2.0.3")


def build_ipv4_packet(destination, identification=0, ttl=64):
    header = struct.pack("!BxHH2xBB", 0x45, 20, identification, ttl, 17)
    addresses = ip_address("10.1.0.1").packed + ip_address(destination).packed
    checksum = -sum(struct.unpack("!9H", header + addresses)) % 0xFFFF
    return header + checksum.to_bytes(2) + addresses


class RoutedNetwork(SimulatedNetwork):
    """Records the gateway's messages. The addresses in `responders` answer its requests."""

    def __init__(self, hosts=(1, 2, 3), gateways=GATEWAYS, **settings):
        super().__init__(build_leaf_spine(max(hosts), 2), hosts, gateways=gateways, **settings)
        self.messages, self.forwarded, self.responders = [], [], {}
        self.output_ports = set()

    def _execute_command(self, switch, command):
        if isinstance(command, m.SendGatewayMessage):
            self.messages.append(command.content)
            self.output_ports.add((command.switch, command.port))
            if number := self.responders.get(getattr(command.content, "target_ip", None)):
                self.announce_address(number, command.content.target_ip)
        elif isinstance(command, m.PacketOut) and command.frame[12:14] == IPV4.to_bytes(2):
            self.forwarded.append(command)
        else:
            super()._execute_command(switch, command)

    def announce_address(self, number, ip, port=None):
        mac, ip = make_mac(number), ip_address(ip)
        message = NeighborMessage(NeighborOperation.REPLY, mac, ip, ip)
        frame = build_frame(mac, GATEWAY_MAC, kind=ARP)
        event = m.PacketIn(*(port or self.hosts[mac]), frame, neighbor_message=message)
        self.controller.handle_event(event, self.now)

    def send_packet(self, number, *packet_fields):
        mac = make_mac(number)
        frame = build_frame(mac, GATEWAY_MAC, payload=build_ipv4_packet(*packet_fields))
        self.controller.handle_event(m.PacketIn(*self.hosts[mac], frame), self.now)

    def get_routes(self, switch=1, kind=pipeline.HOST_ROUTE):
        """Return the MAC address to which each destination is routed."""
        flows = filter(kind.matches_flow, self.switches[switch].get_rules_of_type(FlowEntry))
        return {dict(flow.match).get("ipv4_dst"): dict(flow.actions)["eth_dst"] for flow in flows}

    def get_warning_codes(self):
        return {warning.code for warning in self.controller.term.router.neighbors.get_warnings()}


def test_held_packets_are_forwarded_in_order_after_resolution():
    net = RoutedNetwork().start_network()
    net.responders[ip_address("10.2.0.2")] = 2
    for identification in range(10):
        net.send_packet(1, "10.2.0.2", identification)
    net.run_until_converged()
    assert {(out.switch, out.port) for out in net.forwarded} == {net.hosts[make_mac(2)]}
    expected = [build_ipv4_packet("10.2.0.2", n, 63) for n in range(10)]
    assert [out.frame[14:34] for out in net.forwarded] == expected
    assert net.get_routes() == {"10.2.0.2": make_mac(2)}


def test_ttl_decrement_keeps_checksum_valid():
    for identification in range(0x6500, 0x6800):  # around where the checksum wraps
        frame = EthernetFrame(b"", b"", 0, IPV4, build_ipv4_packet("10.2.0.2", identification))
        header = IpPacket.from_frame(frame).decrement_ttl()
        assert sum(struct.unpack("!10H", header)) % 0xFFFF == 0


def test_subnet_scan_is_limited_and_does_not_block_other_ports():
    net = RoutedNetwork().start_network()
    net.responders[ip_address("10.2.0.2")] = 2
    for offset in range(2000):
        net.send_packet(1, ip_address("10.2.1.0") + offset)
    net.send_packet(3, "10.2.0.2")
    net.run_for(resolution.RESOLUTION_TIMEOUT + 0.2)
    assert len(net.forwarded) == 1
    assert Counter(map(type, net.messages)) == {NeighborMessage: 4 * 128 + 1, IcmpMessage: 128}


def test_only_unanswered_bindings_expire():
    net = RoutedNetwork(host_timeout=4).start_network()
    net.responders[ip_address("10.2.0.2")] = 2
    for ip in "10.2.0.2", "10.2.0.9", "10.7.0.1", "10.2.255.254", "10.2.255.255":
        net.announce_address(2, ip)
    net.run_until_converged()
    assert net.get_routes().keys() == {"10.2.0.2", "10.2.0.9"}
    for _ in range(6):
        for mac in net.hosts:
            net.send_host_frame(mac)
        net.run_for(1)
    assert net.get_routes().keys() == {"10.2.0.2"}


def test_moved_host_is_requested_on_new_port_before_it_is_classified():
    net = RoutedNetwork().start_network()
    net.announce_address(2, "10.2.0.2")
    old_port = net.hosts[make_mac(2)]
    switch = net.switches[old_port.switch]
    switch.up[old_port.number] = False
    switch.outbox.append(m.PortChanged(switch.id, switch.get_port_info(old_port.number), True))
    new_port = net.add_port(3)
    net.run_until(lambda: HostAddress(make_mac(2)) not in net.controller.hosts.attachments)
    net.send_packet(1, "10.2.0.2")
    net.run_until(lambda: new_port in net.output_ports, limit=0.2)
    assert not net.controller.discovery.is_host_port(new_port)


def test_binding_limit_is_per_port():
    net = RoutedNetwork(max_hosts_per_port=2).start_network()
    for offset in range(1, 20):
        net.announce_address(2, f"10.2.1.{offset}")
    net.announce_address(3, "10.2.0.3")
    net.run_until_converged()
    assert Counter(net.get_routes().values()) == {make_mac(2): 8, make_mac(3): 1}
    assert net.get_warning_codes() == {"port_binding_limit"}


def test_restart_changes_no_rule_and_removing_gateways_removes_all():
    net = RoutedNetwork().start_network()
    net.announce_address(2, "10.2.0.2")
    net.run_until_converged()
    net.changes.clear()
    net.restart_controller()
    net.connect_switches()
    net.run_until_converged()
    assert net.changes == []
    assert net.get_routes() == {"10.2.0.2": make_mac(2)}
    net.update_settings(gateways=())
    net.run_until_converged()
    net.run_for(0.5)
    plain = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3]).start_network()
    assert net.switches[1].rules.keys() == plain.switches[1].rules.keys()


def test_takeover_keeps_bindings():
    beacon = create_instance(1).peers.build_beacon(1)  # from an older instance, which leads
    net = RoutedNetwork().start_network()
    net.announce_address(2, "10.2.0.2")
    net.run_until_converged()
    net.changes.clear()
    for _ in range(12):
        net.controller.handle_event(m.ProbeReceived(1, beacon.port, beacon.token), net.now)
        net.run_for(0.25)
    assert not net.controller.leadership.is_leader
    net.run_until(lambda: not net.controller.takeover.preserves_rules)
    net.run_until_converged()
    assert net.changes == []
    assert list(map(str, net.controller.term.router.neighbors.get_bindings())) == ["10.2.0.2"]


def test_silent_next_hop_is_dropped_within_three_seconds_and_restored():
    net = RoutedNetwork(routes=(StaticRoute(ip_network("0.0.0.0/0"), NEXT_HOPS),))
    net.responders = dict(zip(NEXT_HOPS, (2, 3), strict=True))
    net.start_network()

    def get_next_hop_macs():
        return set(net.get_routes(kind=pipeline.STATIC_ROUTES[0][1]).values())

    net.run_until(lambda: net.get_routes().keys() == set(map(str, NEXT_HOPS)))
    del net.responders[NEXT_HOPS[0]]
    net.run_until(lambda: "10.2.0.2" not in net.get_routes(), limit=3)
    net.run_until_converged()
    assert get_next_hop_macs() == {make_mac(3)}
    assert net.get_warning_codes() == {"next_hop_down"}
    net.disconnect_switch(3)  # Its next hop can no longer be probed, but may still work.
    net.run_for(3)
    assert net.controller.term.router.neighbors.find_host(VrfAddress("default", NEXT_HOPS[1]))
    net.responders[NEXT_HOPS[0]] = 2
    net.run_until(lambda: "10.2.0.2" in net.get_routes(), limit=3)


@pytest.mark.parametrize("hop_count", range(2, 9))
def test_next_hops_share_evenly_and_failure_moves_only_its_flows(hop_count):
    hops = tuple(Adjacency(HostAddress(make_mac(n)), 5) for n in range(hop_count))

    def get_choices(next_hops):
        flows = build_static_route(RoutingDomain(1, ()), ip_network("::/0"), next_hops, True)
        return [dict(flow.actions)["eth_dst"] for flow in flows[1:]]

    before, after = get_choices(hops), get_choices((None, *hops[1:]))
    shares = [before.count(hop.host.mac) * hop_count / len(before) for hop in hops]
    assert 0.85 < min(shares) <= max(shares) < 1.15
    assert [old != new for old, new in zip(before, after, strict=True)] == [
        mac == make_mac(0) for mac in before
    ]


def test_switch_without_routing_features_is_named_and_still_switches():
    net = RoutedNetwork()
    missing = ("the action dec_nw_ttl in table 2",)
    net.switches[2].features = replace(net.switches[2].features, missing_routing_features=missing)
    net.start_network()
    (warning,) = net.controller.compiler.warnings[2]
    assert (warning.code, warning.subjects) == ("routing_unsupported", (2,))
    assert net.find_broken_pairs() == []


def test_rules_for_max_hosts_are_linear_and_spines_have_none():
    net = RoutedNetwork(hosts=[1, 2] * 8, max_hosts=16 + 400).start_network()
    spine_rules = dict(net.switches[101].rules)
    leaf_rule_count = len(net.switches[1].rules)
    ports = list(net.hosts.values())
    for number in range(100, 500):
        port = ports[number % len(ports)]
        assert net.controller.hosts.learn_station(HostAddress(make_mac(number)), port, net.now)
        net.announce_address(number, ip_address("10.2.0.0") + number, port)
    net.run_until_converged()
    assert [len(net.get_routes(leaf)) for leaf in (1, 2)] == [400] * 2
    # One entry to switch to each host and one to route to it, and five more for each local host.
    assert len(net.switches[1].rules) - leaf_rule_count == 2 * 400 + 5 * 200
    assert net.switches[101].rules == spine_rules


def test_new_stage_needs_only_registration():
    flow = pipeline.BLOCKED_PORT.build_flow(build_match(in_port=99))

    class BlockPortStage(CompilerStage):
        def compile_rules(self, context):
            return [flow]

    net = SimulatedNetwork(build_leaf_spine(2, 1), [1, 2])
    net.controller.compiler.add_stage(BlockPortStage())
    net.start_network()
    assert [switch.rules[flow.key] for switch in net.switches.values()] == [flow] * 3
