"""Routing between subnets, with Linux hosts on Open vSwitch. One fabric serves all checks."""

import json
import re
import signal
import struct
import subprocess
import time
from dataclasses import replace

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import GATEWAY_MAC, Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from tests.controller_app.live import checks
from tests.controller_app.live.raw_hosts import RawHost, build_vlan_tag, learn_hosts

pytestmark = pytest.mark.live

# h1 to h3 are the racks' hosts, h4 and h5 are outside routers, and h6 to h9 are in two VRFs.
TOPOLOGY = replace(build_leaf_spine(3, 3), hosts=[1, 2, 3, 2, 3, 1, 3, 1, 3], routed=True)
RACKS = {"h1": "10.1.0.1", "h2": "10.2.0.2", "h3": "10.3.0.3"}
RACKS_V6 = {"h1": "fd00:1::1", "h2": "fd00:2::2", "h3": "fd00:3::3"}
ROUTERS = {"h4": ("10.2.0.4", "fd00:2::4"), "h5": ("10.3.0.5", "fd00:3::5")}
OUTSIDE = "192.0.2.1", "2001:db8::1"  # on both routers' loopback interfaces
# Each tenant's switch, port, VRF, VLAN and address. Both VRFs reuse the addresses of h1 and h3.
TENANTS = {
    "h6": (1, 5, "red", 10, "10.1.0.1"),
    "h7": (3, 6, "red", 11, "10.3.0.3"),
    "h8": (1, 6, "blue", 20, "10.1.0.1"),
    "h9": (3, 7, "blue", 21, "10.3.0.3"),
}
TRUNK_GATEWAYS = {30: "10.30.0.254/24", 31: "10.31.0.254/24"}
CONFIG = {
    "detours": False,
    "links": [{"src": 1, "dst": 101 + n, "capacity": rate} for n, rate in enumerate((90, 50, 20))],
    "demands": [{"src": 1, "dst": 3, "rate": 100}],
    "weights": "alpha",
    "host_ports": [
        {"switch": switch, "port": port, "native_vlan": vlan}
        for switch, port, _, vlan, _ in TENANTS.values()
    ],
    "gateways": [
        *({"address": str(address)} for address in TOPOLOGY.list_gateways()),
        *({"address": address, "vlan": vlan} for vlan, address in TRUNK_GATEWAYS.items()),
        *(
            {"address": f"{ip[:-1]}254/24", "vlan": vlan, "vrf": vrf}
            for _, _, vrf, vlan, ip in TENANTS.values()
        ),
        {"address": "fd00:11::1/64", "vlan": 11, "vrf": "red", "router_advertisements": True},
    ],
    "routes": [
        {"prefix": "0.0.0.0/0", "via": [v4 for v4, _ in ROUTERS.values()]},
        {"prefix": "::/0", "via": [v6 for _, v6 in ROUTERS.values()]},
    ],
}


def run_in_host(fabric, name, *command):
    host = fabric.get_host(name)
    return subprocess.run(
        ["mnexec", "-a", str(host.pid), *command], capture_output=True, text=True
    ).stdout


def ping(fabric, name, address, *options):
    return run_in_host(fabric, name, "ping", "-n", "-c1", "-W6", *options, address)


def assert_no_loss(fabric, name, address, count=3, interval=0.01, hops=1):
    """ping waits only briefly for its last reply, so the kernel counts the replies."""
    counter = "Icmp6InEchoReplies" if ":" in address else "IcmpInEchoReps"
    expected = count_received(fabric, name, counter) + count
    output = ping(fabric, name, address, f"-c{count}", f"-i{interval}")
    assert f"ttl={64 - hops} " in output, f"{name}: {output}"
    wait_until(lambda: count_received(fabric, name, counter) == expected, f"replies: {output}")


def count_received(fabric, name, counter):
    statistics = run_in_host(fabric, name, "nstat", "-asz", "--json", counter)
    return json.loads(statistics)["kernel"][counter]


def configure_hosts(fabric):
    for name in ROUTERS:
        commands = (f"ip address add {address} dev lo" for address in OUTSIDE)
        fabric.get_host(name).cmd("; ".join(commands))
    for name, (*_, ip) in TENANTS.items():
        fabric.get_host(name).cmd(
            f"ip address flush dev {name}-eth0 scope global;"
            f" ip address add {ip}/24 dev {name}-eth0;"
            f" ip -6 route del default; ip route add default via {ip[:-1]}254"
        )


def check_first_packets(fabric):
    for addresses in RACKS, RACKS_V6:
        for source, target in ("h1", "h3"), ("h2", "h1"), ("h3", "h2"):
            assert_no_loss(fabric, source, addresses[target])


def check_icmp(fabric):
    for gateway, remote, absent in (
        ("10.1.0.254", RACKS["h3"], "10.3.0.99"),
        ("fd00:1::fffe", RACKS_V6["h3"], "fd00:3::99"),
    ):
        assert_no_loss(fabric, "h1", gateway, hops=0)
        assert re.search(f"From {gateway} .*Time.* exceeded", ping(fabric, "h1", remote, "-t1"))
        assert "ttl=63" in ping(fabric, "h1", remote, "-t2")
        assert re.search(f"From {gateway} .*(Host|Address) [Uu]nreach", ping(fabric, "h1", absent))
    assert "Net Unreachable" in ping(fabric, "h6", OUTSIDE[0])


def check_split(fabric, controller):
    plan = controller.wait_for_confirmed_plan()
    paths = checks.get_route(plan, 1, 3)["paths"]
    assert checks.get_installed_weights(fabric, plan, 1, 3) == [9, 5, 2]
    stream = StreamSpec("h1", "h3", 1.5, size=100, count=checks.FLOWS)
    (result,) = Traffic(fabric, [stream], trace=True).wait()
    counts = [result.paths[frozenset(path["links"])] for path in paths]
    assert [len(path["links"]) for path in paths] == [2, 2, 2]
    assert sum(counts) == result.received > 0.95 * checks.FLOWS
    assert checks.is_within_tolerance([n / sum(counts) for n in counts], [9 / 16, 5 / 16, 2 / 16])


def check_vrfs(fabric):
    receivers = "h3", "h7", "h9"
    for source, receiver in zip(("h1", "h6", "h8"), receivers, strict=True):
        expected = {name: count_received(fabric, name, "IcmpInEchos") for name in receivers}
        expected[receiver] += 20
        assert_no_loss(fabric, source, RACKS["h3"], 20)
        assert {name: count_received(fabric, name, "IcmpInEchos") for name in receivers} == expected
    assert "0 received" in ping(fabric, "h6", RACKS["h2"])
    assert "fd00:11::ff:fe00:7/64" in run_in_host(fabric, "h7", "ip", "-6", "address")
    assert "default via fe80::53:43ff:fe00:1" in run_in_host(fabric, "h7", "ip", "-6", "route")


def check_trunk(fabric, controller):
    """Route between the VLANs of one port, and from them to an untagged host."""
    trunk = RawHost(fabric, 1, 9)
    mac, gateway_mac = (bytes.fromhex(text.replace(":", "")) for text in (trunk.mac, GATEWAY_MAC))

    def build_udp_frame(tags, destination):
        header = struct.pack("!BxHIBB", 0x45, 32, 0, 64, 17)
        addresses = bytes([10, 30, 0, 9, *destination])
        checksum = -sum(struct.unpack("!9H", header + addresses)) % 0xFFFF
        udp = struct.pack("!HHHH", 9, 9, 12, 0) + b"test"
        return (
            gateway_mac + mac + tags + b"\x08\x00" + header + checksum.to_bytes(2) + addresses + udp
        )

    for vlan in 30, 31, 32:
        learn_hosts(controller, trunk, tags=build_vlan_tag(vlan))
    announcement = struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, 1) + 2 * (
        mac + bytes([10, 31, 0, 9])
    )
    trunk.send(b"\xff" * 6 + mac + build_vlan_tag(31) + announcement)
    wait_until(lambda: "nw_dst=10.31.0.9" in fabric.run_ofctl("dump-flows", 1), "the binding")
    controller.wait_for_confirmed_plan()
    for vlan in 32, 30:  # VLAN 32 has no gateway.
        trunk.send(build_udp_frame(build_vlan_tag(vlan), [10, 31, 0, 9]))
    (routed,) = wait_until(lambda: [f for f in trunk.receive_frames() if b"test" in f], "the frame")
    assert routed[:16] == mac + gateway_mac + build_vlan_tag(31)
    assert routed[26] == 63
    before = count_received(fabric, "h3", "UdpNoPorts")
    trunk.send(build_udp_frame(build_vlan_tag(30), [10, 3, 0, 3]))
    wait_until(lambda: count_received(fabric, "h3", "UdpNoPorts") == before + 1, "the datagram")
    # Routing into the untagged VLAN must not expose an inner tag, even with the flow cached.
    run_command("ovs-vsctl", "set", "Open_vSwitch", ".", "other_config:vlan-limit=2")
    untagged = RawHost(fabric, 1, 10)
    learn_hosts(controller, untagged)
    address = bytes.fromhex(untagged.mac.replace(":", ""))
    untagged.send(b"\xff" * 6 + address + announcement[:10] + 2 * (address + bytes([10, 1, 0, 10])))
    wait_until(lambda: "nw_dst=10.1.0.10 " in fabric.run_ofctl("dump-flows", 1), "the binding")
    controller.wait_for_confirmed_plan()
    untagged.receive_frames()
    for tags in [30], [30, 31], [30]:
        trunk.send(build_udp_frame(b"".join(map(build_vlan_tag, tags)), [10, 1, 0, 10]))
        time.sleep(0.1)
    frames = [frame for frame in untagged.receive_frames() if b"test" in frame]
    assert {frame[12:14] for frame in frames} == {b"\x08\x00"}


def check_next_hops(fabric, controller):
    def send_flows(address):
        """Return the number of 64 UDP flows that each router receives."""
        counter = "Udp6NoPorts" if ":" in address else "UdpNoPorts"
        before = [count_received(fabric, name, counter) for name in ROUTERS]
        fabric.get_host("h1").cmd(f"for n in $(seq 64); do echo > /dev/udp/{address}/9; done")
        assert_no_loss(fabric, "h1", address)
        return [
            count_received(fabric, name, counter) - n
            for name, n in zip(ROUTERS, before, strict=True)
        ]

    for address in OUTSIDE:
        counts = send_flows(address)
        assert sum(counts) == 64 and min(counts) >= 12
    # The router fails silently: its port stays up.
    fabric.get_host("h4").cmd("tc qdisc replace dev h4-eth0 root pfifo limit 0")
    mac = fabric.get_host("h4").MAC()
    wait_until(lambda: f"{mac}->eth_dst" not in fabric.run_ofctl("dump-flows", 1), "the failover")
    wait_until(lambda: checks.find_warning(controller, "next hop", "10.2.0.4"), "the warning")
    controller.wait_for_confirmed_plan()
    assert [send_flows(address) for address in OUTSIDE] == [[0, 64], [0, 64]]


def check_move(fabric, controller):
    """Move h2, which stays silent, from leaf 2 to leaf 3."""
    interface = fabric.get_host("h2").intf().link.intf2.name
    run_command("ovs-vsctl", "del-port", interface, "--", "add-port", "s3", interface)
    wait_until(lambda: "ttl=63" in ping(fabric, "h1", RACKS["h2"], "-W0.1"), "the moved host")
    assert_no_loss(fabric, "h1", RACKS_V6["h2"])
    controller.wait_for_confirmed_plan()


def check_without_controller(fabric):
    """Hosts resolve the gateway again, and their entries expire several times during the pings."""
    for family in "ipv4", "ipv6":
        timers = "base_reachable_time_ms=200", "delay_first_probe_time=0", "retrans_time_ms=100"
        for name in "h1", "h3":
            run_in_host(
                fabric, name, "sysctl", *(f"net.{family}.neigh.{name}-eth0.{t}" for t in timers)
            )
    for name in "h1", "h3", "h6", "h7":
        run_in_host(fabric, name, "ip", "neighbour", "flush", "all")
    for addresses in RACKS, RACKS_V6:
        assert_no_loss(fabric, "h1", addresses["h3"], 75, 0.02)
    assert_no_loss(fabric, "h6", RACKS["h3"])
    fabric.cut_links(fabric.get_port(101, 3))

    def is_lossless():
        stream = StreamSpec("h1", "h3", 0.5, size=100, count=200)
        return not Traffic(fabric, [stream]).wait()[0].lost

    wait_until(is_lossless, "the backup path")
    fabric.restore_links(fabric.get_port(101, 3))


def get_host_routes(fabric):
    return {line for line in checks.dump_rules(fabric, 1) if "priority=1010" in line}


def test_routing_between_subnets():
    with Controller(CONFIG) as controller, Fabric(TOPOLOGY) as fabric:
        configure_hosts(fabric)
        wait_until(lambda: controller.get_up_links() >= set(fabric.ports), "the links")
        controller.wait_for_confirmed_plan()
        check_first_packets(fabric)
        check_icmp(fabric)
        check_split(fabric, controller)
        check_vrfs(fabric)
        check_trunk(fabric, controller)
        check_next_hops(fabric, controller)
        check_move(fabric, controller)
        assert not re.search("refused|lost or ignored", checks.get_event_log(controller))
        assert checks.get_metric(controller, "drifted_rules_total") == 0
        host_routes = get_host_routes(fabric)
        controller.stop(signal.SIGKILL)
        check_without_controller(fabric)
        controller.start()
        wait_until(lambda: controller.get_up_links() >= set(fabric.ports), "the links")
        controller.wait_for_confirmed_plan()
        assert get_host_routes(fabric) >= host_routes > set()
