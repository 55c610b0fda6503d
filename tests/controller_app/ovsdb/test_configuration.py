"""Decoding of OVSDB rows, and the controller's use of a configuration that is late or missing."""

import socket
from dataclasses import replace

import pytest

from controller_app.model.messages import SwitchConfigsChanged
from controller_app.model.rules import VLAN_PRESENT
from controller_app.model.settings import TcpAddress
from controller_app.model.switch_config import BridgeConfig, InterfaceConfig
from controller_app.model.vlans import ALL_VLANS, NO_VLANS, make_access_port
from controller_app.ovsdb import checks, client, registry
from controller_app.ovsdb.decoder import decode_bridges
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac

EMPTY_SET, EMPTY_MAP = ["set", []], ["map", []]


def build_map(options):
    return ["map", list(options.items())]


def decode_bridge(**changed_rows):
    """Decode one bridge with one port. `changed_rows` gives columns by table name."""
    rows = {
        "Open_vSwitch": {"other_config": EMPTY_MAP},
        "Bridge": {
            "datapath_id": "00000000000000ff",
            "fail_mode": EMPTY_SET,
            "other_config": EMPTY_MAP,
        }
        | dict.fromkeys(["ports", "controller"], ("uuid", "id")),
        "Controller": {"target": "tcp:192.0.2.1:6653", "connection_mode": EMPTY_SET},
        "Port": dict.fromkeys(["tag", "trunks", "vlan_mode"], EMPTY_SET)
        | dict.fromkeys(["interfaces", "qos"], ("uuid", "id")),
        "Interface": {"ofport": 1, "mtu": 1500, "bfd": EMPTY_MAP, "ingress_policing_rate": 0},
        "QoS": {"type": "", "other_config": EMPTY_MAP, "queues": build_map({0: ["uuid", "id"]})},
        "Queue": {"other_config": EMPTY_MAP},
    }
    tables = {name: {"id": row | changed_rows.get(name, {})} for name, row in rows.items()}
    return decode_bridges(tables)[255]


@pytest.mark.parametrize(
    ("columns", "members", "untagged"),
    [
        ({}, {0, 10, 20, 30}, set()),
        ({"tag": 0}, {0}, set()),
        ({"vlan_mode": "access"}, {0}, set()),
        ({"tag": 10, "trunks": 20}, {10}, {10}),
        ({"tag": 10, "vlan_mode": "trunk", "trunks": ["set", [0, 20]]}, {0, 20}, set()),
        ({"tag": 10, "vlan_mode": "native-untagged"}, {10, 20, 30}, {10}),
        ({"tag": 10, "vlan_mode": "native-tagged", "trunks": ["set", [0, 20]]}, {10, 20}, set()),
        ({"tag": 10, "vlan_mode": "dot1q-tunnel"}, {10}, {10}),
    ],
)
def test_vlan_membership_follows_vlan_mode(columns, members, untagged):
    vlans = decode_bridge(Port=columns).interfaces[1].vlans
    assert set(filter(vlans.allows_vlan, (0, 10, 20, 30))) == members
    assert set(filter(vlans.removes_tag, (0, 10, 20, 30))) == untagged


@pytest.mark.parametrize(
    ("qos_type", "qos_options", "queue_options", "rate"),
    [
        ("linux-htb", {"max-rate": "20000000"}, {"max-rate": "2000000"}, 2),
        ("linux-hfsc", {"max-rate": "20000000"}, {"max-rate": "50000000"}, 20),
        ("linux-htb", {"max-rate": "fast"}, {}, None),
        ("egress-policer", {"cir": "1000000"}, {}, 8),
        ("linux-noop", {"max-rate": "20000000"}, {}, None),
    ],
)
def test_egress_rate_is_that_of_the_default_queue(qos_type, qos_options, queue_options, rate):
    bridge = decode_bridge(
        QoS={"type": qos_type, "other_config": build_map(qos_options)},
        Queue={"other_config": build_map(queue_options)},
    )
    assert bridge.interfaces[1].egress_rate == rate


def test_in_band_and_standalone_modes_are_detected():
    assert not decode_bridge().is_fail_secure
    assert decode_bridge(Bridge={"fail_mode": "secure"}).is_fail_secure
    assert decode_bridge().in_band
    assert not decode_bridge(Controller={"connection_mode": "out-of-band"}).in_band
    assert not decode_bridge(Controller={"target": "unix:controller.sock"}).in_band
    disabled = build_map({"disable-in-band": "true"})
    assert not decode_bridge(Bridge={"other_config": disabled}).in_band


@pytest.mark.parametrize(
    "reply", [b"GET / HTTP/1.1\r\n", b'{"method":"update","params":[],"id":null}']
)
def test_invalid_reply_closes_only_its_connection(reply, caplog):
    events = []
    near, far = socket.socketpair()
    with near, far:
        far.sendall(reply)
        ovsdb = client.OvsdbClient(events.append, start_thread=None)
        ovsdb._monitor_server("peer", near, "peer")
    assert events == [SwitchConfigsChanged({}, is_loading=True), SwitchConfigsChanged({})]
    assert "could not read the OVSDB server at peer" in caplog.text


def test_busy_listen_address_is_named_in_the_warning():
    configs = registry.SwitchConfigRegistry()
    with socket.create_server(("127.0.0.1", 0)) as other_program:
        address = TcpAddress(*other_program.getsockname())
        client.OvsdbClient(configs.handle_update, lambda _: None).start_threads(address, None)
    (warning,) = checks.get_unread_warnings(configs, [1])
    assert f"cannot listen on {address}" in warning.format_text()


@pytest.mark.parametrize(("vlans", "severity"), [(ALL_VLANS, "NOTICE"), (NO_VLANS, "DEGRADED")])
def test_unread_database_degrades_health_if_another_restricts_vlans(vlans, severity):
    configs = registry.SwitchConfigRegistry()
    configs.handle_update(SwitchConfigsChanged({1: BridgeConfig({1: InterfaceConfig(vlans)})}))
    (warning,) = checks.get_unread_warnings(configs, [1, 2])
    assert (warning.subjects, warning.severity.name) == ((2,), severity)


def build_access_network():
    """Return a network with hosts 1 and 2 in VLAN 10 and host 3 in VLAN 20, and its bridges."""
    net = SimulatedNetwork(build_leaf_spine(3, 1), [1, 2, 3])
    interfaces = {dpid: dict.fromkeys(s.up, InterfaceConfig()) for dpid, s in net.switches.items()}
    for port, vlan in zip(net.hosts.values(), (10, 10, 20), strict=True):
        interfaces[port.switch][port.number] = InterfaceConfig(make_access_port(vlan))
    bridges = {dpid: BridgeConfig(ports) for dpid, ports in interfaces.items()}
    net.controller.handle_event(SwitchConfigsChanged(bridges), net.now)
    return net.start_network(), bridges


def get_receivers(net):
    return set(net.trace_frame(make_mac(1), BROADCAST)) & net.hosts.keys()


@pytest.mark.parametrize("delay", [3, registry.LONG_READ_TIMEOUT + 5])
def test_restart_without_database_never_opens_access_ports(delay):
    net, bridges = build_access_network()
    net.restart_controller()
    net.controller.handle_event(SwitchConfigsChanged({}), net.now)
    receiver_sets = [get_receivers(net)]
    net.after_change = lambda: receiver_sets.append(get_receivers(net))
    net.connect_switches()
    net.run_for(delay)
    is_timed_out = delay > registry.LONG_READ_TIMEOUT
    assert get_receivers(net) == (set() if is_timed_out else {make_mac(2)})
    net.controller.handle_event(SwitchConfigsChanged(bridges), net.now)
    net.run_until_converged()
    net.send_host_frame(make_mac(1))
    net.run_until_converged()
    assert get_receivers(net) == {make_mac(2)}
    assert not any(make_mac(3) in receivers for receivers in receiver_sets)
    assert is_timed_out or all(receiver_sets)


def test_new_port_is_closed_until_its_row_arrives():
    net, bridges = build_access_network()
    port = net.hosts[make_mac(4)] = net.add_port(2)
    net.run_for(2)
    assert make_mac(4) not in get_receivers(net)
    net.received.clear()
    net.send_host_frame(make_mac(4))
    net.run_for(0.5)
    interfaces = {**bridges[2].interfaces, port.number: InterfaceConfig(make_access_port(20))}
    net.controller.handle_event(
        SwitchConfigsChanged(bridges | {2: BridgeConfig(interfaces)}), net.now
    )
    net.run_for(1)
    assert net.received.keys() & net.hosts.keys() == {make_mac(3)}
    assert net.trace_frame(make_mac(4), BROADCAST, tag=VLAN_PRESENT | 20) == {"no path": 1}


def test_link_capacity_is_the_lowest_of_qos_and_ingress_policing():
    net, bridges = build_access_network()
    for port, rates in [
        (net.get_port(1, 101), {"egress_rate": 4.0}),
        (net.get_port(101, 1), {"ingress_rate": 3.0, "egress_rate": 5.0}),
    ]:
        interfaces = {**bridges[port.switch].interfaces, port.number: InterfaceConfig(**rates)}
        bridges = bridges | {port.switch: replace(bridges[port.switch], interfaces=interfaces)}
    net.controller.handle_event(SwitchConfigsChanged(bridges), net.now)
    net.run_until_converged()
    capacities = {
        (a.src, a.dst): rate for a, rate in net.controller.intent.topology.capacity.items()
    }
    assert [capacities[ends] for ends in [(1, 101), (101, 1), (2, 101)]] == [3, 5, 10]
