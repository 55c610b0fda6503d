"""Bridges, bonds, VLANs, silent hosts and internal ports, as they are found at host ports."""

import re
import subprocess
import sys

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.raw_hosts import (
    BROADCAST,
    BondedHost,
    RawHost,
    RawInterface,
    assert_delivered,
    build_frame,
    build_vlan_tag,
    find_warnings,
    get_attachment_points,
    learn_hosts,
    run_ip_batch,
    wait_for_host_ports,
)

pytestmark = pytest.mark.live

HOSTLESS_TOPOLOGY = build_leaf_spine(3, 2, hosts_per_leaf=0)
LOCAL = 0xFFFFFFFE


def build_frames(source, target=BROADCAST, tags=b"", count=20, size=60):
    return [build_frame(source, target, tags, size) for _ in range(count)]


def get_blocked_ports(controller):
    switches = controller.get("/api/v1/topology")["switches"]
    return [(switch["id"], port) for switch in switches for port in switch["blocked_ports"]]


@pytest.mark.parametrize("stp", [0, 1])
def test_external_loop_blocks_one_port_until_removed(stp):
    with Controller() as controller, Fabric(HOSTLESS_TOPOLOGY) as fabric:
        near, far, first = (RawHost(fabric, *attachment) for attachment in [(1, 5), (3, 5), (1, 6)])
        wait_for_host_ports(controller, first)
        second = RawHost(fabric, 2, 6)
        run_ip_batch(
            f"link add name br type bridge stp_state {stp} forward_delay {200 * stp}",
            "link add name inside type veth peer name inside-br",
            *(f"link set dev {name} master br" for name in ("inside-br", first.name, second.name)),
            *(f"link set dev {name} up" for name in ("inside-br", "inside")),
        )
        inside, inside_mac = RawInterface("inside"), "02:cc:00:00:00:01"
        all_hosts = near, far, inside
        wait_for_host_ports(controller, second)
        learn_hosts(controller, near, far)

        def assert_connectivity():
            controller.wait_for_confirmed_plan()
            assert_delivered(far, build_frames(far.mac), [near, inside], all_hosts)
            assert_delivered(inside, build_frames(inside_mac), [near, far], all_hosts)
            assert_delivered(near, build_frames(near.mac, inside_mac), [inside], all_hosts)
            assert_delivered(inside, build_frames(inside_mac, far.mac), [far], all_hosts)

        def poll_loop_warning():
            for raw_host in near, far:
                raw_host.send(build_frame(raw_host.mac))
            return find_warnings(controller, "a loop outside")

        before = sum(counter.packets for counter in fabric.read_counters().values())
        run_ip_batch("link set dev br up")
        (warning,) = wait_until(poll_loop_warning, "the loop to be named", 15)
        assert "s2:6 is blocked and s1:6 stays" in warning
        assert get_blocked_ports(controller) == [(2, 6)]
        assert sum(counter.packets for counter in fabric.read_counters().values()) - before < 3000
        assert not re.search(f"({near.mac}|{far.mac}) moved", checks.get_event_log(controller))
        # No host sends, so the controller must refresh the bridge's entry for the blocked port.
        stale = f"{near.mac} dev {second.name}"
        wait_until(lambda: stale not in run_command("bridge", "fdb", "show"), "the bridge to learn")
        assert_connectivity()
        if stp:
            return
        run_ip_batch(f"link set dev {first.name} down")
        wait_until(lambda: not get_blocked_ports(controller), "the standby to take over")
        assert_connectivity()
        run_ip_batch(f"link set dev {first.name} up")
        wait_until(lambda: get_blocked_ports(controller) == [(1, 6)], "the newcomer to be blocked")
        run_ip_batch(f"link set dev {first.name} nomaster")
        wait_until(lambda: not find_warnings(controller, "loop"), "the loop to be gone")
        wait_for_host_ports(controller, first)
        assert_delivered(first, build_frames(first.mac), all_hosts, all_hosts)


@pytest.mark.kernel
def test_static_bond_delivers_once_and_lacp_warns():
    with Controller() as controller, Fabric(HOSTLESS_TOPOLOGY) as fabric:
        near, far = RawHost(fabric, 1, 5), RawHost(fabric, 3, 5)
        single_switch_bond = BondedHost(RawHost(fabric, 1, 6), RawHost(fabric, 1, 7))
        multi_switch_bond = BondedHost(RawHost(fabric, 1, 8), RawHost(fabric, 2, 8))
        all_hosts = {near, far, single_switch_bond, multi_switch_bond}
        wait_for_host_ports(controller, *single_switch_bond.members, *multi_switch_bond.members)
        learn_hosts(controller, near, far)
        for bond in single_switch_bond, multi_switch_bond:
            # From its very first frame.
            assert_delivered(bond, build_frames(bond.mac, far.mac, count=200), [far], all_hosts)
            assert get_attachment_points(controller, bond.mac) == {
                None: {(w.switch, w.number) for w in bond.members}
            }
        controller.wait_for_confirmed_plan()
        for sender in all_hosts:
            assert_delivered(sender, build_frames(sender.mac), all_hosts - {sender}, all_hosts)
        for bond in single_switch_bond, multi_switch_bond:
            for raw_host in near, far:
                assert_delivered(raw_host, build_frames(raw_host.mac, bond.mac), [bond], all_hosts)

        # A guest behind the bond whose frames all hash to its second port.
        second_member = multi_switch_bond.members[1]
        guest_mac, guest_ip = bytes.fromhex("02cc00000001"), bytes([10, 0, 0, 77])
        arp_header = bytes.fromhex("0806 0001 0800 06 04")
        announcement = arp_header + b"\0\1" + guest_mac + guest_ip + bytes(6) + guest_ip
        second_member.send(6 * b"\xff" + guest_mac + announcement)

        def answer_bond_probes():
            for raw in multi_switch_bond.receive_frames():
                if raw[12:20] == arp_header and raw[28:42] == bytes(10) + guest_ip:
                    reply = arp_header + b"\0\2" + guest_mac + guest_ip + raw[22:32]
                    second_member.send(raw[22:28] + guest_mac + reply)
            return len(get_attachment_points(controller, guest_mac.hex(":")).get(None, ())) == 2

        wait_until(answer_bond_probes, "the guest to join the bond")
        controller.wait_for_confirmed_plan()
        assert_delivered(far, build_frames(far.mac), all_hosts - {far}, all_hosts)

        def is_second_member_up():
            return "LOWER_UP" in run_command("ip", "link", "show", "dev", second_member.name)

        uplinks = [port for port in fabric.ports.values() if port.switch == 2]
        fabric.cut_links(*uplinks)
        wait_until(lambda: not is_second_member_up(), "the isolated switch's port to go down")
        fabric.restore_links(*uplinks)
        wait_until(is_second_member_up, "the port to come up")
        wait_for_host_ports(controller, second_member)

        def is_bond_relearned():
            multi_switch_bond.send(build_frame(multi_switch_bond.mac, far.mac))
            return len(get_attachment_points(controller, multi_switch_bond.mac)[None]) == 2

        wait_until(is_bond_relearned, "the bond")
        (entry,) = (
            h
            for h in controller.get("/api/v1/topology")["hosts"]
            if h["mac"] == multi_switch_bond.mac
        )
        multi_switch_bond.disable_member(multi_switch_bond.members[entry["bond"][0]["switch"] - 1])
        wait_until(
            lambda: len(get_attachment_points(controller, multi_switch_bond.mac)[None]) == 1,
            "the bond to shrink",
        )
        controller.wait_for_confirmed_plan()
        assert_delivered(
            far, build_frames(far.mac, multi_switch_bond.mac), [multi_switch_bond], all_hosts
        )
        assert_delivered(far, build_frames(far.mac), all_hosts - {far}, all_hosts)

        near.send(
            build_frame(near.mac, "01:80:c2:00:00:02")[:12] + b"\x88\x09\x01\x01" + bytes(108)
        )
        (warning,) = wait_until(lambda: find_warnings(controller, "LACP"), "LACP to be named")
        assert "s1:5" in warning


SEND = """
import socket, sys, time
for n in range(400):
    socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).sendto(b"unanswered", (sys.argv[1], 7000))
    time.sleep(0.001)
"""
LISTEN = """
import socket
sink = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
sink.bind(("::", 7000))
print(flush=True)
while sink.recv(100):
    pass
"""


def test_silent_host_is_discovered_or_declared():
    declared, absent = "02:dd:00:00:00:01", "02:dd:00:00:00:02"
    config = {"hosts": [{"mac": declared, "switch": "s2", "port": 6}]}
    with Controller(config) as controller, Fabric(build_leaf_spine(3, 2)) as fabric:
        all_hosts = bystander, silent_host, sender = [
            RawHost(fabric, *attachment) for attachment in [(3, 5), (2, 6), (1, 5)]
        ]
        controller.wait_for_convergence(fabric)
        wait_for_host_ports(controller, *all_hosts)
        h1 = fabric.get_host("h1")
        for name, address in ("h2", "10.0.0.2"), ("h3", "fd00::3"):
            host, mac = fabric.get_host(name), f"02:ee:00:00:00:0{name[1]}"
            sysctl_setting = "disable_ipv6=1" if name == "h2" else "accept_ra=0"
            host.cmd(f"sysctl net.ipv6.conf.{host.intf()}.{sysctl_setting}")
            sink = host.popen([sys.executable, "-c", LISTEN])
            sink.stdout.readline()
            host.cmd(f"ip link set {host.intf()} address {mac}")
            h1.cmd(f"ip neighbour replace {address} lladdr {mac} dev {h1.intf()}")
            command = [
                sys.executable,
                "-c",
                SEND,
                address if ":" in address else f"::ffff:{address}",
            ]
            assert h1.popen(command).wait() == 0
            assert wait_until(
                lambda m=mac: get_attachment_points(controller, m), f"{name} to be found", 2
            )
            controller.wait_for_confirmed_plan()
            bystander.receive_frames()
            before = fabric.read_counters()
            assert h1.popen(command).wait() == 0
            assert not [raw for raw in bystander.receive_frames() if b"unanswered" in raw]
            for link in fabric.get_port(1, 101).id, fabric.get_port(1, 102).id:
                assert fabric.read_counters()[link].packets - before[link].packets > 100
            sink.kill()

        assert_delivered(sender, build_frames(sender.mac, declared), [silent_host], all_hosts)
        assert_delivered(bystander, build_frames(declared), [], all_hosts)
        wait_until(
            lambda: find_warnings(controller, f"s3:5 drops frames from {declared}"), "the fault"
        )

        def poll_flood_warning():
            assert_delivered(
                sender, build_frames(sender.mac, absent), [silent_host, bystander], all_hosts
            )
            return find_warnings(controller, f"frames for {absent} are flooded")

        wait_until(poll_flood_warning, "the host that never answers to be named")


@pytest.mark.kernel
def test_hosts_on_internal_and_local_ports_are_reachable():
    with Controller() as controller, Fabric(build_leaf_spine(3, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        h1, h2 = fabric.get_host("h1"), fabric.get_host("h2")
        for name, number in ("own", 5), ("moved", 6):
            port_options = ("set", "Interface", name, "type=internal", f"ofport_request={number}")
            run_command("ovs-vsctl", "add-port", "s3", name, "--", *port_options)
        h2.cmd("sysctl net.ipv6.conf.default.disable_ipv6=1")
        run_ip_batch(f"link set dev moved netns {h2.pid}")
        # The bridge's own port is on a spine, which has no other host.
        for n, (name, shell) in enumerate([("own", None), ("moved", h2), ("s101", None)], 1):
            h1.cmd(f"ip address add 172.16.{n}.1/24 dev {h1.intf()}")
            script = f"ip address add 172.16.{n}.2/24 dev {name}; ip link set dev {name} up"
            if shell:
                shell.cmd(script)
            else:
                subprocess.run(script, shell=True, check=True)

        def get_host_ports():
            switches = controller.get("/api/v1/topology")["switches"]
            return {(switch["id"], port) for switch in switches for port in switch["host_ports"]}

        wait_until(lambda: get_host_ports() >= {(3, 5), (3, 6), (101, LOCAL)}, "the ports", 5)
        controller.wait_for_confirmed_plan()
        for n in 1, 2, 3:
            # Once it has had a reply, ping does not wait for those held while a host is learned.
            assert " 1 received" in h1.cmd(f"ping -c1 -W10 172.16.{n}.2")
            controller.wait_for_confirmed_plan()
            assert " 20 received" in h1.cmd(f"ping -c20 -i0.01 -W2 172.16.{n}.2")


def test_first_frame_on_new_port_is_answered():
    with Controller() as controller, Fabric(HOSTLESS_TOPOLOGY) as fabric:
        server, was_down = RawHost(fabric, 1, 5), RawHost(fabric, 2, 5, up=False)
        learn_hosts(controller, server)

        def exchange_frames(client, tags=b""):
            request = build_frame(client.mac, tags=tags)
            client.send(request)
            wait_until(lambda: request in server.receive_frames(), "the request", 3, 0.001)
            assert_delivered(server, [build_frame(server.mac, client.mac, tags)], [client], [])

        run_ip_batch(f"link set dev {was_down.name} up")
        exchange_frames(was_down)
        run_ip_batch(f"link set dev {was_down.name} down")
        wait_until(
            lambda: not get_attachment_points(controller, was_down.mac), "the host to be gone"
        )
        controller.wait_for_confirmed_plan()
        run_ip_batch(f"link set dev {was_down.name} up")
        exchange_frames(was_down)
        exchange_frames(RawHost(fabric, 3, 5), build_vlan_tag(10))
