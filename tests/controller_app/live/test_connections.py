"""Slow switches, old OpenFlow versions, duplicate connections and duplicate datapath ids."""

import re
import socket
import struct
import sys
import time

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks, openflow_proxy

pytestmark = pytest.mark.live

SEND_FROM_MANY_MACS = """
import socket, sys, time
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind((sys.argv[1], 0))
for n in range(200):
    wire.send(bytes.fromhex(f"ffffffffffff 06000000{n:04x} 88b5") + bytes(46))
    time.sleep(0.012)
"""


def test_slow_switch_keeps_links_and_gets_repair_before_deletions():
    slow, sent = [], []

    def throttle_to_100_per_second(message):
        if slow and message[1] in (openflow_proxy.FLOW_MOD, openflow_proxy.GROUP_MOD):
            sent.append(message[1])
            time.sleep(0.01)
        return message

    with Controller() as controller, Fabric(build_leaf_spine(2, 2, hosts_per_leaf=2)) as fabric:
        openflow_proxy.set_controller(
            fabric.get_switch(1),
            openflow_proxy.OpenFlowProxy(to_switch=throttle_to_100_per_second).target,
        )
        controller.wait_for_convergence(fabric)
        sender = fabric.get_host("h1")

        def has_learned_all_hosts():
            sender.popen(
                [sys.executable, "-c", SEND_FROM_MANY_MACS, str(sender.intf())]
            ).communicate()
            return controller.get("/api/v1/status")["hosts"] == 204

        wait_until(has_learned_all_hosts, "200 more addresses")
        controller.wait_for_confirmed_plan()
        slow.append(True)
        sender.cmd(f"ip link set {sender.intf()} down")
        wait_until(lambda: len(sent) > 100, "the addresses to start going")
        fabric.cut_links(fabric.get_port(101, 2))
        wait_until(lambda: openflow_proxy.GROUP_MOD in sent, "the repair")
        assert sent.index(openflow_proxy.GROUP_MOD) < 400
        wait_until(
            lambda: "06:00:00" not in fabric.run_ofctl("dump-flows", 1), "all 600 flows to go"
        )
        assert "probes stopped" not in checks.get_event_log(controller)
        assert "does not answer" not in checks.get_event_log(controller)


def test_foreign_meters_on_small_meter_table_are_preserved():
    def limit_meter_count(message):
        if (message[1], message[8:10]) != (19, b"\0\x0b"):
            return message
        return message[:16] + (4096).to_bytes(4, "big") + message[20:]

    def get_meter_rates():
        return sorted(re.findall(r"kbps.*\n.* rate=(\d+)", fabric.run_ofctl("dump-meters", 1)))

    config = {"enforce_rates": True, "measure": False}
    with (
        Controller(config) as controller,
        Fabric(build_leaf_spine(2, 1), controller=None) as fabric,
    ):
        for dpid in fabric.topology.switches:
            openflow_proxy.set_controller(
                fabric.get_switch(dpid),
                openflow_proxy.OpenFlowProxy(to_controller=limit_meter_count).target,
            )
        controller.wait_for_convergence(fabric)
        controller.send_request("PUT", "/api/v1/demands/1/2", {"rate": 5})
        wait_until(lambda: get_meter_rates() == ["5000"], "the pair's meter", 10)
        preferred_meter = re.search(r"meter=\d+(?= kbps)", fabric.run_ofctl("dump-meters", 1))[0]
        controller.send_request("DELETE", "/api/v1/demands/1/2")
        wait_until(lambda: not get_meter_rates(), "the meter to go", 10)
        fabric.run_ofctl("add-meter", 1, f"{preferred_meter},kbps,band=type=drop,rate=7")
        fabric.run_ofctl("mod-flows", 1, "table=4,actions=drop")
        wait_until(
            lambda: "the audit of switch s1" in checks.get_event_log(controller), "an audit", 10
        )
        controller.send_request("PUT", "/api/v1/demands/1/2", {"rate": 5})
        wait_until(lambda: get_meter_rates() == ["5000", "7"], "a meter with another id", 10)
        controller.wait_for_confirmed_plan(10)
        assert checks.get_event_log(controller).count("METER_EXISTS") == 1


def add_bridge(name, dpid, target, protocols="OpenFlow13"):
    settings = [f"protocols={protocols}", f"other-config:datapath-id={dpid:016x}"]
    settings += ["datapath_type=netdev", "fail_mode=secure"]
    run_command("ovs-vsctl", "add-br", name, "--", "set", "Bridge", name, *settings)
    openflow_proxy.set_controller(name, target)


def open_auxiliary_connection(dpid, port, frame):
    """Connect as a switch's auxiliary connection, and send `frame` in a packet-in."""

    def send_message(kind, body=b"", xid=0):
        connection.sendall(struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)

    connection = socket.create_connection(("127.0.0.1", 6653))
    send_message(0)
    for message in openflow_proxy.read_messages(connection):
        xid = int.from_bytes(message[4:8], "big")
        if message[1] == 5:
            send_message(6, struct.pack("!QIBB2xII", dpid, 0, 254, 1, 0, 0), xid)
        elif message[1] == 18:
            send_message(19, message[8:10] + bytes(6), xid)
            break
    head = struct.pack("!IHBBQ", 2**32 - 1, len(frame), 1, 1, 0x5C17 << 48)
    send_message(10, head + struct.pack("!HHII6x", 1, 12, 0x80000004, port) + frame)
    return connection


def clear_metadata_write_mask(message):
    """Make a reply of table features say that no table can write metadata."""
    if (message[1], message[8:10]) != (19, b"\0\x0c"):
        return message
    edited, start = bytearray(message), 16
    while start < len(message):
        edited[start + 48 : start + 56] = bytes(8)
        start += int.from_bytes(message[start : start + 2], "big")
    return bytes(edited)


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_unusable_switches_warn_and_are_used_once_fixed(framework):
    default_target = "tcp:127.0.0.1:6653"
    with Controller(framework=framework) as controller, Fabric(build_leaf_spine(2, 1)) as fabric:
        controller.wait_for_convergence(fabric)
        add_bridge("e1", 1, default_target)
        add_bridge("old", 7, default_target, "OpenFlow10")
        add_bridge(
            "narrow",
            8,
            openflow_proxy.OpenFlowProxy(to_controller=clear_metadata_write_mask).target,
        )
        for substrings in (
            ("duplicate datapath id 1: s1 at 127.0.0.1 has it, so e1",),
            ("old (datapath id 7)", "only OpenFlow 1.0"),
            ("narrow (datapath id 8) lacks 12 bits of metadata", "check_tables"),
        ):
            wait_until(
                lambda w=substrings: checks.find_warning(controller, *w), str(substrings), 10
            )
        assert "cookie" not in run_command("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "narrow")
        assert fabric.find_unreachable_pairs() == []
        assert "disconnected" not in checks.get_event_log(controller)

        run_command("ovs-vsctl", "set", "Bridge", "e1", f"other-config:datapath-id={9:016x}")
        run_command("ovs-vsctl", "set", "Bridge", "old", "protocols=OpenFlow13")
        wait_until(lambda: controller.get("/api/v1/status")["switches"] == 5, "both switches", 10)
        wait_until(lambda: not checks.find_warning(controller, "not used"), "the warnings to go", 5)
        assert "Traceback" not in controller.read_log()


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_second_and_auxiliary_connections_keep_switch_connected(framework):
    default_target, legacy_target = "tcp:127.0.0.1:6653", "tcp:127.0.0.1:6633"
    with Controller(framework=framework) as controller, Fabric(build_leaf_spine(2, 1)) as fabric:
        controller.wait_for_convergence(fabric)

        def count_connections():
            return checks.get_event_log(controller).count("s2 connected")

        run_command(
            "ovs-vsctl",
            "--id=@c",
            "create",
            "Controller",
            f'target="{legacy_target}"',
            "--",
            "add",
            "Bridge",
            "s2",
            "controller",
            "@c",
        )
        wait_until(lambda: count_connections() == 2, "the connection to the old port", 10)
        run_command("ovs-vsctl", "set-controller", "s2", default_target)
        wait_until(lambda: count_connections() == 3, "the first connection to be used again", 10)

        frame = bytes.fromhex("ffffffffffff 060000000009 88b5") + bytes(46)
        with open_auxiliary_connection(1, 2, frame):
            wait_until(
                lambda: "06:00:00:00:00:09" in fabric.run_ofctl("dump-flows", 2), "its frame", 10
            )
        controller.send_request("PATCH", "/api/v1/settings", {"p": 4})
        assert checks.get_installed_weights(fabric, controller.wait_for_confirmed_plan()) == [4]
        assert fabric.find_unreachable_pairs() == []
        assert "disconnected" not in checks.get_event_log(controller)
        assert "Traceback" not in controller.read_log()
