"""Short TCP flows, under hand-written rules and no controller."""

import os
import re
import signal
from dataclasses import replace

import pytest

from mininet_scenarios.errors import CpuOverloadError
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.traffic.ideal_time import IdealTimeModel
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.transfers import TcpFlowRunner


def test_ideal_time_uses_best_path_for_flow_size():
    cables = [LinkSpec(1, 2, 1, 8), LinkSpec(1, 3, 4), LinkSpec(3, 2, 10)]
    ideal = IdealTimeModel(TopologySpec(cables, [1, 2], delay=0.01))
    frames = 8e-6 * (100 * 1514 + 214)
    assert ideal.compute_time(FlowArrival(0, 1, 2, 100 * 1448)) == pytest.approx(frames / 4 + 0.06)
    assert ideal.compute_time(FlowArrival(0, 2, 1, 100 * 1448)) == pytest.approx(frames / 8 + 0.03)
    assert ideal.compute_time(FlowArrival(0, 1, 2, 20)) == pytest.approx(8e-6 * 300 + 0.03)


@pytest.mark.live
@pytest.mark.measures
def test_same_seed_gives_same_buckets_and_stall_raises_overload():
    link_ports = range(1, 9)
    with Fabric(
        TopologySpec([LinkSpec(1, 2) for _ in link_ports], [1, 2]), controller=None
    ) as fabric:
        fabric.add_static_arp_entries()

        def install_rules():
            fabric.clear_switches()
            buckets = ",".join(f"bucket=output:{link_port}" for link_port in link_ports)
            fabric.run_ofctl("add-group", 1, f"group_id=1,type=select,{buckets}")
            fabric.run_ofctl("add-flow", 1, "priority=2,tcp,in_port=9,actions=group:1")
            for link_port in link_ports:
                syn = f"priority=3,tcp,in_port={link_port},tcp_flags=+syn,actions=output:9"
                fabric.run_ofctl("add-flow", 2, syn)
            fabric.run_ofctl("add-flow", 2, "priority=2,tcp,in_port=9,actions=output:1")
            for dpid in 1, 2:
                fabric.run_ofctl("add-flow", dpid, "priority=1,tcp,actions=output:9")

        def count_flows_per_link(seed):
            install_rules()
            flow_results = TcpFlowRunner(fabric, flows, 20, seed).collect_results()
            assert [flow_result.received for flow_result in flow_results] == [
                flow.size for flow in flows
            ]
            run_command("ovs-appctl", "revalidator/purge")
            syns = fabric.run_ofctl("dump-flows", 2, "tcp,tcp_flags=+syn")
            return sorted(re.findall(r"n_packets=(\d+).*(in_port=\d)", syns))

        flows = [FlowArrival(0.004 * n, 1, 2, 1 + 97 * n) for n in range(60)]
        first = count_flows_per_link(1)
        assert sum(int(count) for count, _ in first) == len(flows)
        assert first == count_flows_per_link(1) != count_flows_per_link(2)

        vswitchd_pid = int((sandbox.get_directory() / "ovs/ovs-vswitchd.pid").read_text())
        overload_detector = OverloadDetector()
        os.kill(vswitchd_pid, signal.SIGSTOP)
        simultaneous_flows = [FlowArrival(0, 1, 2, 100)] * 200
        flow_results = TcpFlowRunner(fabric, simultaneous_flows, 0.2, 3).collect_results()
        overload_detector.record_sample()
        os.kill(vswitchd_pid, signal.SIGCONT)
        assert {flow_result.received for flow_result in flow_results} == {0}
        on_time = [
            replace(flow, start=r.start_time)
            for flow, r in zip(simultaneous_flows, flow_results, strict=True)
        ]
        with pytest.raises(CpuOverloadError, match="packets waited for Open vSwitch"):
            overload_detector.check_flows(on_time, flow_results)
        with pytest.raises(CpuOverloadError, match="200 of 200 flows started over"):
            overload_detector.check_flows(
                [replace(flow, start=flow.start - 1) for flow in on_time], flow_results
            )
