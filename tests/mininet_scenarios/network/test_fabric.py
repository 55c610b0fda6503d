"""The fabric and its traffic, under hand-written rules and no controller."""

import os
import signal
import time

import pytest

from mininet_scenarios.network import datapath, sandbox
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.traffic.streams import StreamSpec, Traffic

pytestmark = [pytest.mark.live, pytest.mark.measures]

LARGE_DPID = 0xFEDCBA9876543210


def connect_ports(fabric, dpid, *pairs):
    for a, b in pairs:
        fabric.run_ofctl("add-flow", dpid, f"in_port={a},actions=output:{b}")
        fabric.run_ofctl("add-flow", dpid, f"in_port={b},actions=output:{a}")


def create_parallel_fabric(capacities):
    """Return a fabric of parallel links, each dedicated to one pair of hosts."""
    n = len(capacities)
    topology = TopologySpec(
        [LinkSpec(1, LARGE_DPID, c) for c in capacities], [1] * n + [LARGE_DPID] * n
    )
    fabric = Fabric(topology, controller=None)
    for dpid in (1, LARGE_DPID):
        connect_ports(
            fabric, dpid, *[(link_index, n + link_index) for link_index in range(1, n + 1)]
        )
    return fabric


def test_full_queue_drops_only_its_own_packets():
    with create_parallel_fabric([2, 2, 2, 2, 2, 10]) as fabric:
        streams = [StreamSpec(f"h{n}", f"h{n + 6}", 4, count=1000) for n in range(1, 7)]
        overruns = datapath.count_overruns()
        *congested, uncongested = Traffic(fabric, streams).wait()
        counters = fabric.read_counters()
        assert (uncongested.sent, uncongested.lost) == (1000, 0)
        for link_index, delivery in enumerate(congested):
            assert delivery.lost == pytest.approx(450, abs=60)
            # The drops may include the hosts' own IPv6 traffic.
            assert (
                0
                <= counters[fabric.get_port(1, LARGE_DPID, link_index).id].dropped - delivery.lost
                < 10
            )
        assert datapath.count_overruns() == overruns


def test_cut_loses_packets_only_until_restored():
    with create_parallel_fabric([10, None]) as fabric:
        ports = fabric.get_port(1, LARGE_DPID, 0), fabric.get_port(1, LARGE_DPID, 1)
        for keep_carrier in (False, True):
            traffic = Traffic(fabric, [StreamSpec("h1", "h3", 4), StreamSpec("h4", "h2", 4)])
            time.sleep(0.2)
            start_time = time.time()
            fabric.cut_links(*ports, keep_carrier=keep_carrier)
            assert (
                "LINK_DOWN" in fabric.run_ofctl("dump-ports-desc", LARGE_DPID, 1)
            ) is not keep_carrier
            time.sleep(0.3)
            fabric.restore_links(*ports)
            duration = time.time() - start_time
            time.sleep(0.7)
            for delivery in traffic.stop():
                assert 0.25 < delivery.outage < duration + 0.5
                assert delivery.longest_gap == pytest.approx(delivery.outage, abs=0.2)
                assert delivery.slice_by_time(start_time + duration + 0.5).received > 0


def test_hosts_are_reachable_and_traces_list_crossed_links():
    with Fabric(
        TopologySpec([LinkSpec(1, 2)], [1, 2]), controller=None, openflow=("1.5",)
    ) as fabric:
        connect_ports(fabric, 1, (1, 2))
        connect_ports(fabric, 2, (1, 2))
        assert fabric.find_unreachable_pairs() == fabric.find_unreachable_pairs(ipv6=True) == []

        fabric.add_link(LinkSpec(1, 2, 10))
        buckets = "bucket=weight:3,output:1,bucket=weight:1,output:3"
        fabric.run_ofctl(
            "add-group", 1, f"group_id=7,type=select,selection_method=dp_hash,{buckets}"
        )
        fabric.run_ofctl("add-flow", 1, "in_port=2,actions=group:7")
        fabric.run_ofctl("add-flow", 2, "in_port=3,actions=output:2,output:2")
        assert fabric.get_group_weights(1) == {7: [3, 1]}
        streams = [
            StreamSpec("h1", "h2", 1, size=100, protocol=protocol, ipv6=ipv6, count=1000)
            for protocol in ("udp", "tcp")
            for ipv6 in (False, True)
        ]
        for delivery in Traffic(fabric, streams, trace=True).wait():
            first, second = (delivery.paths[frozenset([link])] for link in ("1:1", "1:3"))
            assert (first + second, delivery.duplicated) == (1000, second)
            assert second == pytest.approx(250, abs=55)


def test_stalled_datapath_counts_overruns():
    with create_parallel_fabric([None]) as fabric:
        if fabric.datapath == "kernel":
            pytest.skip("the kernel datapath forwards while ovs-vswitchd is stopped")
        vswitchd_pid = int((sandbox.get_directory() / "ovs/ovs-vswitchd.pid").read_text())
        traffic = Traffic(fabric, [StreamSpec("h1", "h2", 80, count=5000)])
        os.kill(vswitchd_pid, signal.SIGSTOP)
        traffic.wait()
        os.kill(vswitchd_pid, signal.SIGCONT)
        assert datapath.count_overruns() > 1000
