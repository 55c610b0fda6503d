"""Frames from a host cannot create links or inject path labels."""

import re
import sys

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.raw_hosts import (
    BondedHost,
    RawHost,
    RawInterface,
    assert_delivered,
    build_frame,
    build_vlan_tag,
    find_warnings,
    get_attachment_points,
    wait_for_host_ports,
)

pytestmark = pytest.mark.live

RAW = """
import random, socket
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
wire.bind(("h1-eth0", 0))
me, peer, chance = wire.getsockname()[4], bytes.fromhex("020000000002"), random.Random(1)
"""
PROBES = """
while (probe := wire.recv(2000))[12:14] != b"\\x88\\xcc":
    pass
wire.send(probe)
for place in range(14, len(probe)):
    wire.send(probe[:place] + bytes([probe[place] ^ 3]) + probe[place + 1:])
for size in range(14, 40):
    wire.send(probe[:size])
    wire.send(bytes([1]) + chance.randbytes(5) + bytes([1]) + chance.randbytes(size - 7))
wire.send(probe)
"""
ADDRESSES = """
for n in range(20000):
    wire.send(peer + b"\\x06" + chance.randbytes(5) + b"\\x08\\x00" + bytes(46))
"""


def run_script_on_h1(fabric, script):
    sender = fabric.get_host("h1").popen([sys.executable, "-c", RAW + script])
    assert sender.wait(30) == 0, sender.stderr.read()


def assert_fabric_healthy(controller, fabric):
    links = {link["id"] for link in controller.get("/api/v1/topology")["links"]}
    assert links == controller.get_up_links() == set(fabric.ports)
    assert "is down" not in checks.get_event_log(controller)
    assert fabric.find_unreachable_pairs() == []
    assert "Traceback" not in controller.read_log()


def wait_for_bond(controller, bond):
    """Send until the bond is known. One burst may be read too late to show both ports in use."""

    def is_bond_learned():
        for _ in range(10):
            bond.send(build_frame(bond.mac, "02:00:00:00:99:99"))  # Broadcasts are no evidence.
        return len(get_attachment_points(controller, bond.mac).get(None, ())) == len(bond.members)

    wait_until(is_bond_learned, "the bond")
    controller.wait_for_confirmed_plan()


def test_malformed_frames_and_replayed_probes_are_ignored():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        run_script_on_h1(fabric, PROBES)
        assert_fabric_healthy(controller, fabric)


def test_host_tag_equal_to_label_is_forwarded_unchanged():
    with Controller() as controller, Fabric(build_leaf_spine(3, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        dumps = "".join(fabric.run_ofctl("dump-flows", dpid) for dpid in fabric.topology.switches)
        labels = sorted(set(map(int, re.findall(r"dl_vlan=(\d+)", dumps))) - {0})
        assert len(labels) > 5
        forger, *others = raw_hosts = [RawHost(fabric, switch, 9) for switch in (1, 2, 3)]
        bond = BondedHost(RawHost(fabric, 1, 8), RawHost(fabric, 2, 8))
        wait_for_host_ports(controller, *raw_hosts, *bond.members)
        wait_for_bond(controller, bond)
        assert_delivered(
            bond, [build_frame(bond.mac, forger.mac) for _ in range(60)], raw_hosts, []
        )
        for kind in 0x8100, 0x88A8:
            forged = [
                build_frame(forger.mac, tags=build_vlan_tag(label, kind=kind)) for label in labels
            ]
            assert_delivered(forger, forged, [*others, bond], [forger])
        assert_fabric_healthy(controller, fabric)


def test_reflected_or_one_way_loop_probes_block_no_port():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        forger, listener, bystander = (
            RawHost(fabric, 1, 9),
            RawHost(fabric, 2, 9),
            RawHost(fabric, 2, 8),
        )
        wait_for_host_ports(controller, forger, listener, bystander)

        def receive_loop_probe():
            return next(
                (raw for raw in listener.receive_frames() if raw[12:14] == b"\x89\x42"), None
            )

        def poll_echo_warning():
            # A probe expires, so each attempt captures a new one.
            if captured_probe := receive_loop_probe():
                for tags in b"", build_vlan_tag(10), build_vlan_tag(10) + build_vlan_tag(10):
                    forger.send(captured_probe[:12] + tags + captured_probe[12:])
                listener.send(captured_probe)
            return find_warnings(controller, "s2:9 sends the fabric's own")

        wait_until(poll_echo_warning, "the echo")
        assert not find_warnings(controller, "is blocked")
        assert_delivered(listener, [build_frame(listener.mac)], [forger, bystander], [])
        assert_fabric_healthy(controller, fabric)


def test_address_flood_stops_at_max_hosts_per_port():
    with (
        Controller({"max_hosts_per_port": 20}) as controller,
        Fabric(build_leaf_spine(2, 2)) as fabric,
    ):
        controller.wait_for_convergence(fabric)

        def poll_limit_warning():
            run_script_on_h1(fabric, ADDRESSES)
            return find_warnings(controller, "max_hosts_per_port")

        wait_until(poll_limit_warning, "the limit on addresses")
        hosts = controller.get("/api/v1/topology")["hosts"]
        assert sum((host["switch"], host["port"]) == (1, 3) for host in hosts) == 20
        assert_fabric_healthy(controller, fabric)


def test_host_on_former_link_port_cannot_inject_labels():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2, hosts_per_leaf=0)) as fabric:
        target = RawHost(fabric, 1, 9)
        wait_until(lambda: controller.get_up_links() == set(fabric.ports), "every link")
        detached_port = fabric.get_port(101, 1)
        run_command("ovs-vsctl", "del-port", detached_port.interface)
        forger = RawInterface(detached_port.interface)
        labelled = f"table=0,in_port={detached_port.peer_number}"
        wait_until(
            lambda: "goto_table:4" not in fabric.run_ofctl("dump-flows", 1, labelled), "2 s", 5
        )
        wait_for_host_ports(controller, target)
        # As a label, 1 would be taken off on this switch.
        assert_delivered(
            forger, [build_frame("02:00:00:00:00:66", tags=build_vlan_tag(1))], [target], []
        )


def test_host_move_to_other_switch_is_tracked():
    with Controller() as controller, Fabric(build_leaf_spine(3, 2, hosts_per_leaf=2)) as fabric:
        controller.wait_for_convergence(fabric)
        host = fabric.get_host("h1")
        link = host.intf().link
        switch_end = link.intf2 if link.intf1.node is host else link.intf1
        run_command(
            "ovs-vsctl", "del-port", switch_end, "--", "add-port", fabric.get_switch(3), switch_end
        )

        def has_moved():
            fabric.announce_hosts()
            hosts = controller.get("/api/v1/topology")["hosts"]
            return [h["switch"] for h in hosts if h["mac"] == host.MAC()] == [3]

        wait_until(has_moved, "the host's new place")
        controller.wait_for_confirmed_plan()
        assert fabric.find_unreachable_pairs() == []
