"""Flooded traffic is measured, and the plan keeps unicast off the links that it fills."""

from controller_app.model import pipeline
from controller_app.model.rules import FlowEntry
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac


def test_unicast_avoids_the_spine_that_carries_multicast():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.tx_counts.clear()
    net.trace_frame(make_mac(1), BROADCAST)
    (free_spine,) = (spine for spine in (101, 102) if not net.tx_counts[net.get_port(1, spine)])
    leaf = net.switches[1]
    flow = next(filter(pipeline.MULTICAST.matches_flow, leaf.get_rules_of_type(FlowEntry)))
    net.offered[1, 2] = 8  # Mb/s, as is the multicast; the links have 10
    for _ in range(120):
        leaf.hits[flow.key] += 100_000
        net.run_for(0.1)
    assert net.get_weights(1, 2) == {free_spine: 16}
    net.run_until(lambda: len(net.get_weights(1, 2)) == 2)
