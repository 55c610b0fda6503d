"""Taking over from each release: its rules as `ovs-ofctl` printed them, and its keys in etcd."""

import base64
import json
import re
import threading
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest

from controller_app.model.pipeline import DATA_PROBE_LABEL
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from tests.controller_app.live import checks
from tests.controller_app.live.etcd import EtcdCluster
from tests.controller_app.live.raw_hosts import BROADCAST, RawHost, build_frame, build_vlan_tag

pytestmark = pytest.mark.live

RELEASED = Path(__file__).parents[2] / "released"
LEAVES = [2**63 + 3, 0xAABBCCDD0003, 3]
NETWORK = TopologySpec([LinkSpec(leaf, spine) for leaf in LEAVES for spine in (101, 102)], LEAVES)


def load_release_file(release, name):
    return json.loads((RELEASED / release / name).read_text())


def install_release_rules(fabric, release):
    """Install the rules of `release`, and return traffic that runs over them."""
    for dpid, rules in load_release_file(release, "rules.json").items():
        for kind in "meter", "group", "flow":
            for rule in rules[kind]:
                fabric.run_ofctl(f"add-{kind}", int(dpid), rule)
    return checks.start_bidirectional_traffic(fabric)


def find_flow_values(fabric, pattern):
    dumps = "".join(fabric.run_ofctl("dump-flows", dpid) for dpid in NETWORK.switches)
    return {int(number, 0) for number in re.findall(pattern, dumps)}


@contextmanager
def check_tagged_traffic(sender, receiver):
    """Send unicast, unknown unicast and broadcast in VLAN 10. Each frame must arrive once."""
    sent, received, stop = Counter(), Counter(), threading.Event()

    def poll_all_received():
        received.update(frame for frame in receiver.receive_frames() if b"test" in frame)
        return received >= sent

    def send_frames():
        while not stop.wait(0.005 * SLOWNESS):
            for target in receiver.mac, "02:cc:00:00:00:01", BROADCAST:
                frame = build_frame(sender.mac, target, build_vlan_tag(10))
                sent[frame] += 1
                sender.send(frame)
            received.update(frame for frame in receiver.receive_frames() if b"test" in frame)

    thread = threading.Thread(target=send_frames)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    wait_until(poll_all_received, "the tagged frames", 5)
    assert sent.total() > 100 and received == sent


def test_upgrade_and_new_label_range_are_lossless():
    with Fabric(NETWORK) as fabric:
        trunk_hosts = [RawHost(fabric, LEAVES[2], 5), RawHost(fabric, 101, 5)]
        traffic = install_release_rules(fabric, "da86bd3")
        checks.wait_for_packets(fabric)
        with check_tagged_traffic(*trunk_hosts), Controller() as controller:
            plan = controller.wait_for_convergence(fabric)
            wait_until(
                lambda: find_flow_values(fabric, r"table=5,.*priority=(\d+)") == {20, 30},
                "the old delivery rules to go",
            )
            assert checks.get_route(plan, *LEAVES[:2])["demand"] == "measured"
            assert checks.get_installed_weights(fabric, plan, *LEAVES[:2]) == [8, 8]
        with Controller({"labels": "200-299"}) as controller:
            controller.wait_for_convergence(fabric)
            label_range = {*range(200, 300), DATA_PROBE_LABEL}
            labels = r"table=4,.*dl_vlan=(\d+)"
            wait_until(
                lambda: find_flow_values(fabric, labels) <= label_range, "the old labels to go", 10
            )
            assert len(find_flow_values(fabric, labels)) > 5
            checks.assert_lossless(traffic)
            assert fabric.find_unreachable_pairs() == []


def test_cluster_upgrade_keeps_changes_and_groups_without_loss():
    keys = load_release_file(
        "ebd0fb7", "etcd.json"
    )  # all but `leader`, which goes with its holder's lease
    with EtcdCluster(1) as etcd, Fabric(NETWORK) as fabric:
        for key, value in keys.items():
            etcd.post(0, "kv/put", {"key": base64.b64encode(key.encode()).decode(), "value": value})
        traffic = install_release_rules(fabric, "ebd0fb7")
        groups = {leaf: fabric.get_group_weights(leaf) for leaf in LEAVES}
        checks.wait_for_packets(fabric)
        with Controller({"cluster": {"etcd": etcd.endpoints}}) as controller:
            undrained = len(fabric.ports) - 2
            wait_until(lambda: len(controller.get_up_links()) == undrained, "the links to be found")
            plan = controller.wait_for_confirmed_plan()
            checks.assert_lossless(traffic)
            assert max(find_flow_values(fabric, r"metadata[=:](\w+)")) < 4096
            before = load_release_file("ebd0fb7", "state.json")
            changes = controller.get("/api/v1/settings")["changes"]
            assert {key: changes[key] for key in before} == before
            for route in plan["routes"]:
                weights = checks.get_installed_weights(fabric, plan, route["src"], route["dst"])
                assert weights == groups[route["src"]][route["group"]]
            generation = re.search(r"leads, in generation (\d+)", checks.get_event_log(controller))
            assert int(generation[1]) > int(base64.b64decode(keys["/splitcore/offset"]))
