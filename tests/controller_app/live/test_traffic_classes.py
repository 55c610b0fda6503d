"""Multicast, a migrating machine and encapsulated traffic, all on one fabric of Open vSwitch."""

import struct
import threading
import time
from contextlib import contextmanager
from itertools import cycle

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.raw_hosts import (
    BROADCAST,
    RawHost,
    assert_delivered,
    build_frame,
    build_vlan_tag,
    get_attachment_points,
    learn_hosts,
    wait_for_host_ports,
)

pytestmark = pytest.mark.live
LINK_CAPACITY = 1  # Mb/s
FRAME_SIZE = 1000  # bytes
TOPOLOGY = TopologySpec([LinkSpec(a, b, LINK_CAPACITY) for a in (1, 2) for b in (101, 102)], [])


def build_typed_frame(source, target, ethertype, payload=b"", tags=b""):
    header = bytes.fromhex((target + source).replace(":", "")) + tags
    return (header + struct.pack("!H", ethertype) + payload).ljust(FRAME_SIZE, b"\0")


def build_ipv4_frame(source, target, protocol, flow, tags=b""):
    """Return a packet whose `flow` number is a UDP source port, a GRE key or an ESP SPI."""
    addresses = bytes([10, 0, 0, 1, 10, 0, 0, 2])
    size = FRAME_SIZE - 14 - len(tags)
    header = struct.pack("!BxH4xBB2x8s", 0x45, size, 64, protocol, addresses)
    body = struct.pack("!HHI", 0x2000, 0x0800, flow) if protocol == 47 else b""
    body = body or struct.pack("!HHH", 1024 + flow, 9, size - 20)
    return build_typed_frame(source, target, 0x0800, header + body, tags)


@contextmanager
def send_continuously(host, frames, rate):
    """Send `frames` round-robin at `rate` Mb/s."""
    stopped = threading.Event()

    def send_frames():
        start = time.monotonic()
        for index, raw in enumerate(cycle(frames)):
            if stopped.wait(start + index * FRAME_SIZE * 8e-6 / rate - time.monotonic()):
                return
            host.send(raw)

    thread = threading.Thread(target=send_frames)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def measure_uplink_shares(fabric):
    """Return the share of leaf 1's next 100 kB on each uplink."""
    uplinks = [fabric.get_port(1, spine).id for spine in (101, 102)]
    before = fabric.read_tx_bytes()

    def get_sent():
        after = fabric.read_tx_bytes()
        sent = [after[port] - before[port] for port in uplinks]
        return sum(sent) > 100_000 and sent

    sent = wait_until(get_sent, "traffic on the uplinks")
    return [octets / sum(sent) for octets in sent]


def check_migration(fabric, controller, source, peer):
    target = RawHost(fabric, 2, 6)
    wait_for_host_ports(controller, target)
    vm = "52:54:00:00:00:01"
    startup = build_typed_frame(vm, "33:33:00:00:00:16", 0x86DD, b"\x60" + bytes(5) + b"\x3a\x01")
    for host, raw in 3 * [(source, build_frame(vm, peer.mac)), (target, startup)]:
        host.send(raw)
        wait_until(
            lambda h=host: (
                (h.switch, h.number) in get_attachment_points(controller, vm).get(None, ())
            ),
            "the address to move",
        )
        controller.wait_for_confirmed_plan()
    assert_delivered(source, [build_frame(vm, peer.mac)], [peer], [])
    controller.wait_for_confirmed_plan()
    target.send(build_typed_frame(vm, BROADCAST, 0x8035))
    wait_until(lambda: get_attachment_points(controller, vm) == {None: {(2, 6)}}, "the move", 5)
    controller.wait_for_confirmed_plan()
    assert_delivered(peer, [build_frame(peer.mac)], [source, target], [])
    assert_delivered(peer, [build_frame(peer.mac, vm)], [target], [source])


def check_multicast_is_planned(fabric, controller, sender, receiver):
    multicast = [build_typed_frame(sender.mac, "01:00:5e:01:01:01", 0x88B5)]
    unicast = [build_ipv4_frame(sender.mac, receiver.mac, 17, flow) for flow in range(256)]
    rate = 0.8 * LINK_CAPACITY
    with send_continuously(sender, multicast, rate), send_continuously(sender, unicast, rate):
        wait_until(
            lambda: len(checks.get_planned_weights(controller.wait_for_confirmed_plan())) == 1,
            "unicast to leave the multicast's spine",
        )
        wait_until(lambda: min(measure_uplink_shares(fabric)) > 0.45, "equal loads")


def check_double_tagged_hosts_are_split(fabric, controller, sender, receiver):
    tags = build_vlan_tag(10) + build_vlan_tag(20)
    learn_hosts(controller, receiver, tags=tags)
    macs = [f"02:cc:00:00:{n * 37 % 256:02x}:{n:02x}" for n in range(24)]
    frames = [build_ipv4_frame(mac, receiver.mac, 17, 0, tags) for mac in macs]
    with send_continuously(sender, frames, 0.6 * LINK_CAPACITY):
        wait_until(lambda: min(measure_uplink_shares(fabric)) > 0.2, "both uplinks to be used")


def check_tunnels_are_named(controller, sender, receiver):
    frames = [
        build_ipv4_frame(sender.mac, receiver.mac, protocol, flow)
        for flow in range(64)
        for protocol in (47, 50, 47)
    ]
    # The two tunnels hash independently, so GRE has the larger share, which keeps the pair skewed.
    frames += [raw for raw in frames if raw[23] == 47][:64]
    with send_continuously(sender, frames, 0.8 * LINK_CAPACITY):
        for name in "GRE", "ESP":
            wait_until(lambda n=name: checks.find_warning(controller, n, "outer IP"), name)
        assert not checks.find_warning(controller, "large flows")


def test_migration_multicast_and_encapsulations():
    with Controller() as controller, Fabric(TOPOLOGY) as fabric:
        sender, receiver = RawHost(fabric, 1, 5), RawHost(fabric, 2, 5)
        wait_until(lambda: len(controller.get_up_links()) == 8, "the links")
        learn_hosts(controller, sender, receiver)
        check_migration(fabric, controller, sender, receiver)
        check_double_tagged_hosts_are_split(fabric, controller, sender, receiver)
        if fabric.datapath == "user":  # The kernel's hash looks inside GRE.
            check_tunnels_are_named(controller, sender, receiver)
        check_multicast_is_planned(fabric, controller, sender, receiver)
