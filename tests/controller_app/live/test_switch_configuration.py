"""What only a switch's own configuration shows: MTU, QoS, BFD, and VLANs on a remote switch."""

import re
import shlex
import struct
from pathlib import Path

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.raw_hosts import (
    RawHost,
    VlanInterface,
    assert_delivered,
    build_frame,
    build_vlan_tag,
    get_attachment_points,
    learn_hosts,
    run_ip_batch,
)

pytestmark = pytest.mark.live

GUIDE = (Path(__file__).parents[3] / "docs/guides/switches.md").read_text()
UNIT = (Path(__file__).parents[3] / "examples/splitctl.service").read_text()


def get_guide_commands(keyword):
    """Return the guide's block of commands that contains `keyword`, without its variables."""
    (block,) = (text for text in re.findall(r"```text\n(.*?)```", GUIDE, re.S) if keyword in text)
    return re.sub(r"^[A-Z]+=.*\n", "", block)


def build_bfd_frame(source, target):
    """Return a BFD control packet in the state Down (RFC 5880), as a host's daemon sends first."""
    bfd = struct.pack("!BBBBIIIII", 0x20, 0x40, 3, 24, 7, 0, 10**6, 10**6, 0)
    udp = struct.pack("!HHHH", 49152, 3784, 8 + len(bfd), 0)
    header = struct.pack("!BBHIBBHII", 0x45, 0, 52, 0, 255, 17, 0, 0x0A000001, 0x0A000002)
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    ip = header[:10] + checksum.to_bytes(2) + header[12:]
    return build_frame(source, target)[:12] + b"\x08\x00" + ip + udp + bfd


def test_remote_configuration_is_read_and_silent_losses_are_named(subtests, tmp_path):
    topology = build_leaf_spine(2, 1, hosts_per_leaf=0)
    # The controller finds no local socket, as if the switches were on another machine.
    unit = UNIT.replace("/run/splitctl", str(tmp_path))
    unit_environment = dict(re.findall(r"(?m)^Environment=(\w+)=(.*)", unit))
    environment = {"OVS_RUNDIR": str(tmp_path), **unit_environment}
    with Controller(env=environment) as controller, Fabric(topology) as fabric:
        hosts = a, b = RawHost(fabric, 1, 5), RawHost(fabric, 2, 5)
        links = [port.interface for port in fabric.ports.values()]
        controller.wait_for_convergence(fabric)
        learn_hosts(controller, a, b)

        def wait_for_warning(*substrings):
            return wait_until(lambda: checks.find_warning(controller, *substrings), substrings)

        def apply_mtu_remedy(warning):
            remedy = re.search("`(ovs-vsctl .*)`", warning)[1]
            for link in links:
                run_command(*remedy.replace("NAME", link).split())
            wait_until(lambda: not checks.find_warning(controller, "need MTU"), "the new MTU")

        with subtests.test("remote database"):
            wait_for_warning("OVSDB of switch s1", "s2", "cannot be read")
            for dpid in 1, 2:
                variables = f"BRIDGE=s{dpid} ID={dpid:016x} CONTROLLER=127.0.0.1 PORTS=\n"
                run_command("sh", "-ec", variables + get_guide_commands("set-controller"))
            wait_until(lambda: not checks.find_warning(controller, "OVSDB"), "the database")
            assert not checks.find_warning(controller, "MTU")

        with subtests.test("full-sized tagged frames"):
            learn_hosts(controller, a, b, tags=build_vlan_tag(10))
            apply_mtu_remedy(wait_for_warning("s1:1", "s2:1", "need MTU 1508"))
            frame = build_frame(a.mac, b.mac, build_vlan_tag(10), size=1514)
            assert_delivered(VlanInterface(a, 10), [frame], [b], hosts)

        with subtests.test("jumbo frames"):
            names = [name for host in hosts for name in (host.name, host.switch_interface)]
            run_ip_batch(*(f"link set dev {name} mtu 9000" for name in names))
            apply_mtu_remedy(wait_for_warning("s1:1", "hosts with MTU 9000", "need MTU 9008"))
            assert_delivered(a, [build_frame(a.mac, b.mac, size=9014)], [b], hosts)

        with subtests.test("QoS default queue"):
            command = (
                f"set Port {fabric.get_port(1, 101).interface} qos=@qos"
                " -- --id=@qos create QoS type=linux-htb other-config:max-rate=20000000 queues:0=@q"
                " -- --id=@q create Queue other-config:max-rate=2000000"
            )
            run_command("ovs-vsctl", *command.split())

            def get_capacity():
                arcs = controller.get("/api/v1/topology")["links"]
                return next(arc["capacity"] for arc in arcs if arc["id"] == "1:1")

            wait_until(lambda: get_capacity() == 2, "the default queue's rate")

        with subtests.test("hosts' own BFD"):
            for link in links:
                run_command(*get_guide_commands("bfd:enable").replace("eth1", link).split())
            wait_until(
                lambda: run_command("ovs-appctl", "bfd/show").count("Forwarding: true") == 4, "BFD"
            )
            # A hypervisor's Open vSwitch sends BFD to the second address.
            for target in b.mac, "00:23:20:00:00:01":
                frame = build_bfd_frame(a.mac, target)
                wait_until(
                    lambda f=frame: a.send(f) or f in b.receive_frames(), "the BFD frame", 10
                )
            assert not checks.find_warning(controller, "hosts' BFD")
            run_command("ovs-vsctl", "remove", "Interface", links[0], "bfd", "bfd_remote_dst_mac")
            wait_for_warning("hosts' BFD")

        with subtests.test("a remote port's tag outlasts the connection"):
            run_command("ovs-vsctl", "set", "Port", a.switch_interface, "tag=30")
            wait_until(lambda: not get_attachment_points(controller, a.mac), "the new VLAN")
            run_command("ovs-vsctl", "del-manager")
            wait_for_warning("can no longer be read")
            controller.wait_for_confirmed_plan()
            frame = build_frame(a.mac)
            tagged_frame = frame[:12] + build_vlan_tag(30) + frame[12:]
            wait_until(lambda: a.send(frame) or tagged_frame in b.receive_frames(), "the frame")

        with subtests.test("the systemd unit's manager"):
            run_command(*shlex.split(re.search(r"(?m)^ExecStartPre=-\+(.*)", unit)[1]))
            wait_until(lambda: not checks.find_warning(controller, "OVSDB"), "the database")
