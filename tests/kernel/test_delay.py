"""The lab's `--delay`, which needs netem."""

from dataclasses import replace

import pytest

from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec
from mininet_scenarios.traffic.ideal_time import IdealTimeModel
from mininet_scenarios.traffic.transfers import TcpFlowRunner

pytestmark = [pytest.mark.live, pytest.mark.kernel]


def test_delayed_link_keeps_rate_and_adds_three_one_way_delays():
    assert sandbox.has_netem()
    topology = TopologySpec([LinkSpec(1, 2, 2)], [1, 2], delay=0.05)
    with Fabric(topology, controller=None) as fabric:
        fabric.add_static_arp_entries()
        for dpid in 1, 2:
            fabric.run_ofctl("add-flow", dpid, "actions=all")
        short, long = FlowArrival(0, 1, 2, 100), FlowArrival(2, 2, 1, 1_500_000)
        flows = [short, replace(short, start=1), long]  # The first waits for the datapath's cache.
        _, *flow_results = TcpFlowRunner(fabric, flows, 60, seed=0).collect_results()
        times = [flow_result.end_time - flow_result.start_time for flow_result in flow_results]
        ideal = IdealTimeModel(topology)
        print(times, ideal.compute_time(short), ideal.compute_time(long))
        assert times[0] == pytest.approx(0.15, abs=0.04)
        assert times[1] == pytest.approx(ideal.compute_time(long), rel=0.1)
        assert fabric.count_queue_drops() > 0  # at its queue, which the delay has not replaced
