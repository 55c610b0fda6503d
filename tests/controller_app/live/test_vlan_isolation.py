"""VLAN isolation with real frames, under both values of Open vSwitch's `vlan-limit`."""

import random
import re
import time
from collections import Counter
from contextlib import suppress

import pytest

from mininet_scenarios.errors import LabError
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from tests.controller_app.live.bridge_model import TPIDS, BridgeModel, BridgePort
from tests.controller_app.live.raw_hosts import (
    BROADCAST,
    RawHost,
    RawInterface,
    assert_delivered,
    build_frame,
    build_vlan_tag,
    find_warnings,
    run_ip_batch,
    wait_for_host_ports,
)

pytestmark = [pytest.mark.live, pytest.mark.kernel]

TOPOLOGY = build_leaf_spine(3, 2, hosts_per_leaf=0)
VLANS = 10, 20, 4094
SHARED_MAC = "02:cc:00:00:00:01"  # one address, at a different port in each VLAN
UNKNOWN_MAC = "02:cc:00:00:00:02"


def set_vlan_limit(vlan_limit):
    run_command("ovs-vsctl", "set", "Open_vSwitch", ".", f"other_config:vlan-limit={vlan_limit}")
    run_command("ovs-appctl", "revalidator/purge")


def change_vlan_limit(controller, vlan_limit):
    """Set `vlan-limit`, and wait until the controller has adapted its rules."""
    set_vlan_limit(vlan_limit)
    wait_until(
        lambda: bool(find_warnings(controller, "double-tagged")) == (vlan_limit == 2),
        "the controller to read vlan-limit",
    )
    controller.wait_for_confirmed_plan()


def set_port(raw_host, *columns):
    run_command("ovs-vsctl", "set", "Port", raw_host.switch_interface, *columns)


def get_known_addresses(controller):
    hosts = controller.get("/api/v1/topology")["hosts"]
    return {(host["mac"], host.get("vlan") or 0) for host in hosts}


def announce_address(controller, sender, mac, vlan=0, tags=None):
    """Send broadcasts from `mac` until the controller knows it in `vlan`."""
    tags = (build_vlan_tag(vlan) if vlan else b"") if tags is None else tags

    def poll_address():
        sender.send(build_frame(mac, tags=tags))
        return (mac, vlan) in get_known_addresses(controller)

    wait_until(poll_address, f"{mac} to be learned in VLAN {vlan}", 10, 0.1)
    controller.wait_for_confirmed_plan()


def add_tenant_bridge(fabric):
    """Attach a bridge to leaf 2 by a patch port, and return an access port of its VLAN 20."""
    run_ip_batch(
        "link add name vm type veth peer name vm-port",
        "link set dev vm up",
        "link set dev vm-port up",
    )
    datapath_type = "netdev" if fabric.datapath == "user" else "system"
    command = (
        f"add-br tenant -- set Bridge tenant datapath_type={datapath_type}"
        " -- add-port tenant vm-port tag=20"
        " -- add-port tenant to-leaf -- set Interface to-leaf type=patch options:peer=to-tenant"
        " -- add-port s2 to-tenant -- set Interface to-tenant type=patch options:peer=to-leaf"
    )
    run_command("ovs-vsctl", *command.split())
    return RawInterface("vm")


def test_known_leaks_and_losses_do_not_recur(subtests):
    host_ports = [
        {"switch": leaf, "port": port, "vlans": [vlan]}
        for leaf in (1, 2)
        for port, vlan in [(5, "untagged"), (6, 20)]
    ]
    with Controller({"host_ports": host_ports}) as controller, Fabric(TOPOLOGY) as fabric:
        attachments = (1, 5), (1, 6), (2, 5), (2, 6), (3, 5), (3, 6)
        hosts = [RawHost(fabric, *attachment) for attachment in attachments]
        untagged, tagged, far_untagged, far_tagged, trunk, other_trunk = hosts
        trunks = [trunk, other_trunk]
        tag10, tag20 = build_vlan_tag(10), build_vlan_tag(20)
        wait_for_host_ports(controller, *hosts)
        announce_address(controller, untagged, untagged.mac)
        announce_address(controller, tagged, tagged.mac, 20)

        def check_delivery(sender, receivers, tags=b"", target=BROADCAST):
            frames = [build_frame(sender.mac, target, tags) for _ in range(10)]
            assert_delivered(sender, frames, receivers, hosts)

        for vlan_limit in 2, 1:
            set_vlan_limit(vlan_limit)
            with subtests.test("tagged broadcast after an untagged one", vlan_limit=vlan_limit):
                check_delivery(untagged, [far_untagged, *trunks])
                check_delivery(tagged, [far_tagged, *trunks], tag20)
            with subtests.test("VID 0 over VLAN 20", vlan_limit=vlan_limit):
                untagged.send(build_frame(untagged.mac, tags=build_vlan_tag(0)))
                check_delivery(untagged, [], build_vlan_tag(0) + tag20)

        with subtests.test("the reparse group's hash, which a pair's group reuses, is the same"):
            groups = re.findall(r"type=select,(.*?)bucket=", fabric.run_ofctl("dump-groups", 1))
            assert len(groups) == 3 and len(set(groups)) == 1

        with subtests.test("one MAC address in two VLANs"):
            announce_address(controller, trunk, SHARED_MAC, 20)
            announce_address(controller, other_trunk, SHARED_MAC, 10)
            check_delivery(tagged, [trunk], tag20, SHARED_MAC)

        with subtests.test("tenant bridge behind a patch port"):
            vm = add_tenant_bridge(fabric)
            announce_address(controller, vm, "02:cc:00:00:00:03", 20, tags=b"")
            frame = build_frame(tagged.mac, "02:cc:00:00:00:03", tag20)
            tagged.send(frame)
            wait_until(lambda: frame.replace(tag20, b"", 1) in vm.receive_frames(), "the frame", 3)

        with subtests.test("Open vSwitch's tag, and a change of it"):
            hosts = first, second = [RawHost(fabric, leaf, 9) for leaf in (1, 3)]
            set_port(first, "tag=10")
            set_port(second, "tag=20")
            wait_for_host_ports(controller, *hosts)
            check_delivery(first, [])
            set_port(second, "tag=10")
            announce_address(controller, second, second.mac, 10, tags=b"")
            check_delivery(first, [second])
            check_delivery(second, [first], target=first.mac)
            check_delivery(first, [], tag10)


def draw_port(rng, mode):
    """Return a random port of `mode` as a model, as OVSDB columns and as `host_ports` keys."""
    pvid = rng.choice(VLANS)
    trunks = rng.sample(VLANS, 2)
    if mode == "all":
        return BridgePort({0, *VLANS}), ["vlan_mode=trunk"], {}
    if mode == "access":
        return BridgePort({pvid}, pvid, admits_tagged=False), [f"tag={pvid}"], {"native_vlan": pvid}
    if mode == "trunk":
        trunks = rng.sample((0, *VLANS), 2)
        keys = {"vlans": [vlan or "untagged" for vlan in trunks]}
        return BridgePort({*trunks}), [f"trunks={trunks}"], keys
    port = BridgePort({pvid, *trunks}, pvid, tags_pvid=mode == "native-tagged")
    keys = None if port.tags_pvid else {"native_vlan": pvid, "vlans": trunks}
    return port, [f"vlan_mode={mode}", f"tag={pvid}", f"trunks={trunks}"], keys


def draw_tags(rng, port):
    """Return no tag, a VLAN tag or a priority tag, sometimes over a second tag."""
    vlan = rng.choice([None, 0, rng.choice(VLANS), rng.choice(sorted(port.members))])
    if vlan is None:
        return b""
    outer = build_vlan_tag(vlan, rng.randrange(8), rng.choice([0x8100, 0x8100, 0x88A8]))
    return outer + (build_vlan_tag(rng.choice(VLANS)) if rng.random() < 0.3 else b"")


class RandomPorts:
    """Random access, trunk and bonded ports on a fabric, and the same ports on a model bridge."""

    def __init__(self, fabric, rng):
        self.rng = rng
        self.members = {}  # the raw hosts of each model port
        self.config = {"host_ports": [], "hosts": []}
        modes = 3 * ["access", "native-untagged"] + 2 * ["trunk", "all"] + ["native-tagged"]
        rng.shuffle(modes)
        for index, mode in enumerate(modes):
            port, columns, keys = draw_port(rng, mode)
            leaves = [1 + index % 3] + ([rng.randint(1, 3)] if index < 3 else [])
            raw_hosts = [RawHost(fabric, leaf, 10 + 2 * index + k) for k, leaf in enumerate(leaves)]
            self.members[port] = raw_hosts
            in_database = keys is None or rng.random() < 0.5
            for raw_host in raw_hosts:
                location = {"switch": raw_host.switch, "port": raw_host.number}
                if in_database:
                    set_port(raw_host, *columns)
                else:
                    self.config["host_ports"].append(location | keys)
                self.config["hosts"] += (
                    location | {"mac": raw_hosts[0].mac} | ({"vlan": vlan} if vlan else {})
                    for vlan in port.members
                    if len(raw_hosts) > 1
                )
        self.model = BridgeModel(list(self.members))

    def learn_addresses(self, controller):
        addresses = [
            (port, raw_hosts[0].mac, vlan)
            for port, raw_hosts in self.members.items()
            for vlan in port.members
        ]
        for vlan in VLANS:
            single_ports = [
                p for p in self.members if vlan in p.members and not self.members[p][1:]
            ]
            addresses.append((self.rng.choice(single_ports), SHARED_MAC, vlan))

        def poll_addresses():
            known = get_known_addresses(controller)
            for port, mac, vlan in addresses:
                frame = build_frame(mac, tags=b"" if vlan == port.pvid else build_vlan_tag(vlan))
                self.model.forward_frame(port, frame)
                if (mac, vlan) not in known:
                    self.members[port][0].send(frame)
            return known >= {(mac, vlan) for _, mac, vlan in addresses}

        wait_until(poll_addresses, "all addresses to be learned", 20, 0.3)

    def check_random_frames(self, frame_count, vlan_limit):
        """Send random frames, and compare what each port receives with the model."""
        rng = self.rng
        macs = [raw_hosts[0].mac for raw_hosts in self.members.values()]
        required, optional, received, payloads = Counter(), Counter(), Counter(), set()
        for _ in range(frame_count):
            port, raw_hosts = rng.choice(list(self.members.items()))
            other_mac = rng.choice([mac for mac in macs if mac != raw_hosts[0].mac])
            target = rng.choice([BROADCAST, BROADCAST, UNKNOWN_MAC, SHARED_MAC, other_mac])
            frame = build_frame(raw_hosts[0].mac, target, draw_tags(rng, port))
            payloads.add(frame[frame.index(b"test") :])
            # Under vlan-limit=2, Open vSwitch cannot push a label onto two tags.
            may_drop = vlan_limit == 2 and frame[16:18] in TPIDS
            (optional if may_drop else required).update(
                self.model.forward_frame(port, frame).items()
            )
            rng.choice(raw_hosts).send(frame)
            time.sleep(0.001 * SLOWNESS)

        def poll_all_received():
            received.update(
                (port, frame)
                for port, raw_hosts in self.members.items()
                for raw_host in raw_hosts
                for frame in raw_host.receive_frames()
                if frame[frame.find(b"test") :] in payloads
            )
            return received >= required

        with suppress(LabError):
            wait_until(poll_all_received, "the frames", 5)
        time.sleep(0.2 * SLOWNESS)  # allow time for leaks and duplicates
        poll_all_received()
        assert required.total() > frame_count / 2
        unexpected, lost = (
            [(port, frame[:34].hex(" ", 2)) for port, frame in frames]
            for frames in (received - required - optional, required - received)
        )
        assert not (unexpected or lost), f"{vlan_limit=}\n{unexpected=}\n{lost=}"


@pytest.mark.parametrize("seed", [1])
def test_delivery_equals_that_of_an_802_1q_bridge(seed):
    with Fabric(TOPOLOGY) as fabric:
        ports = RandomPorts(fabric, random.Random(seed))
        with Controller(ports.config) as controller:
            controller.wait_for_convergence(fabric)
            wait_for_host_ports(controller, *(h for hosts in ports.members.values() for h in hosts))
            ports.learn_addresses(controller)
            for vlan_limit in 1, 2:
                change_vlan_limit(controller, vlan_limit)
                ports.check_random_frames(400, vlan_limit)
        # With the controller stopped, the switches' backup paths carry the frames.
        fabric.cut_links(fabric.get_port(ports.rng.randint(1, 3), 101))
        for vlan_limit in 2, 1:
            set_vlan_limit(vlan_limit)
            ports.check_random_frames(400, 2)  # The rules are still those for vlan-limit=2.
