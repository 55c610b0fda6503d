"""Router failover, many new addresses, fragments, bursts and separate subnets."""

import re
import struct
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from tests.controller_app.live import checks
from tests.controller_app.live.raw_hosts import (
    RawHost,
    assert_delivered,
    build_frame,
    get_attachment_points,
    learn_hosts,
    wait_for_host_ports,
)

pytestmark = pytest.mark.live

GATEWAY, GATEWAY_MAC = "10.0.0.100", "00:00:5e:00:01:07"
VRRP = """
vrrp_instance gateway {{
    interface {interface}
    version 3
    virtual_router_id 7
    priority {priority}
    advert_int 0.5
    use_vmac
    virtual_ipaddress {{
        {address}/32
    }}
}}
"""
# 4,000 bytes make three fragments. Each datagram has another port, as if of another flow.
SEND_FRAGMENTS = """
import itertools, socket, sys, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for port in itertools.cycle(range(2000, 6000)):
    out.sendto(bytes(4000), (sys.argv[1], port))
    time.sleep(0.005)
"""
HOST_COUNT = 2000


@contextmanager
def run_in_background(host, *command):
    process = host.popen(list(map(str, command)), stdout=None, stderr=subprocess.STDOUT)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def run_keepalived(host, priority):
    base = sandbox.get_directory() / f"keepalived-{host}"
    config = base.with_suffix(".conf")
    config.write_text(VRRP.format(interface=host.intf(), priority=priority, address=GATEWAY))
    files = "-f", config, "-p", f"{base}.pid", "-r", f"{base}-vrrp.pid"
    return run_in_background(host, "keepalived", "--dont-fork", "--log-console", "--vrrp", *files)


def can_ping(host, address, seconds=5):
    return " 0% packet loss" in host.cmd(f"ping -c1 -W{seconds} {address}")


def test_vrrp_and_host_failover_are_tracked_and_not_treated_as_bond():
    with Controller() as controller, Fabric(build_leaf_spine(3, 1)) as fabric:
        first, second, client = fabric.net.hosts
        primary, secondary, far = (RawHost(fabric, leaf, 5) for leaf in (1, 2, 3))
        controller.wait_for_convergence(fabric)

        def get_masters():
            return [host for host in (first, second) if GATEWAY in host.cmd("ip -4 address")]

        def wait_for_single_master(host, leaf):
            wait_until(lambda: get_masters() == [host], f"{host} to be the one master", 15)
            expected = {None: {(leaf, 2)}}
            wait_until(
                lambda: get_attachment_points(controller, GATEWAY_MAC) == expected,
                "the address to follow",
                5,
            )
            wait_until(lambda: can_ping(client, GATEWAY, 1), "the gateway to answer", 10)

        with run_keepalived(second, priority=100):
            with run_keepalived(first, priority=200):
                wait_for_single_master(first, 1)
            wait_for_single_master(second, 2)
            with run_keepalived(first, priority=200):
                wait_for_single_master(first, 1)

        wait_for_host_ports(controller, secondary)
        learn_hosts(controller, primary, far)
        for raw_host in secondary, primary:
            assert_delivered(raw_host, [build_frame(primary.mac, far.mac)], [far], [])
            controller.wait_for_confirmed_plan()
            assert_delivered(
                far, [build_frame(far.mac, primary.mac)], [raw_host], [primary, secondary]
            )
        assert "bond" not in checks.get_event_log(controller)


def test_fragment_warning_ignores_bursts_and_router_joins_subnets():
    topology = TopologySpec(build_leaf_spine(3, 2, capacity=10).links, [1, 2, 3, 1, 2])
    config = {"detours": False, "weights": "alpha"}
    with Controller(config) as controller, Fabric(topology) as fabric:
        sender, receiver, router, left, right = fabric.net.hosts
        controller.wait_for_convergence(fabric)
        bursts = [
            StreamSpec("h2", "h3", 4, burst_schedule=(0, 1, 4)),
            StreamSpec("h3", "h1", 4, burst_schedule=(2, 1, 4)),
        ]
        traffic = Traffic(fabric, bursts)
        seen_warnings = set()

        def has_fragment_warning():
            seen_warnings.update(controller.get("/api/v1/status")["warnings"])
            return any("fragments" in text for text in seen_warnings)

        with run_in_background(sender, sys.executable, "-c", SEND_FRAGMENTS, receiver.IP()):
            for subnet, host in enumerate((left, right), 1):
                host.setIP(f"192.168.{subnet}.2/24")
                host.cmd(f"ip route add default via 192.168.{subnet}.1")
            assert not can_ping(left, "192.168.2.2", 1)
            for subnet in 1, 2:
                router.cmd(f"ip address add 192.168.{subnet}.1/24 dev {router.intf()}")
            router.cmd("sysctl -w net.ipv4.ip_forward=1")
            wait_until(lambda: can_ping(left, "192.168.2.2", 1), "a ping through the router", 10)
            wait_until(has_fragment_warning, "the warning", 40, 0.2)
        traffic.stop()
        assert all("s1 -> s2" in text and "fit the MTU" in text for text in seen_warnings), (
            seen_warnings
        )


def build_arp_request(number):
    source = b"\x06\0\0\0" + number.to_bytes(2, "big")
    arp_payload = struct.pack(
        "!HHBBH6sI6xI", 1, 0x0800, 6, 4, 1, source, 0x0A010000 + number, 0x0A01FFFE
    )
    return (b"\xff" * 6 + source + b"\x08\x06" + arp_payload).ljust(60, b"\0")


def test_many_new_hosts_are_installed_one_address_at_a_time():
    config = {"max_hosts_per_port": HOST_COUNT}
    with Controller(config) as controller, Fabric(build_leaf_spine(2, 1)) as fabric:
        raw_host = RawHost(fabric, 1, 5)
        controller.wait_for_convergence(fabric)
        wait_for_host_ports(controller, raw_host)
        requests = list(map(build_arp_request, range(HOST_COUNT)))

        def has_installed_all_hosts():
            for start in range(0, HOST_COUNT, 20):
                for request in requests[start : start + 20]:
                    raw_host.send(request)
                time.sleep(0.01)
            flows = fabric.run_ofctl("dump-flows", 1, "--no-stats")
            served = len(re.findall("dl_src=06:00", flows))
            started = len(set(re.findall(r"06:00:00:00:\w\w:\w\w", flows)))
            # A batch may end within an address, and a dump may see a batch in part.
            assert started - served <= 100
            return served == HOST_COUNT

        start_time = time.monotonic()
        wait_until(has_installed_all_hosts, "every address to be served", 120, 0)
        print(f"{HOST_COUNT} addresses were served in {time.monotonic() - start_time:.0f} s")
