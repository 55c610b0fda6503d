"""Broadcasts survive the failure of a transit switch without the controller."""

import random

import networkx as nx
import pytest

from tests.controller_app.fast_reroute.test_computation import fail_links
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork


def build_partial_fabric(seed):
    """Return 4 leaves and 4 spines, each spine joined to a random subset of the leaves."""
    rng = random.Random(seed)
    sizes = {101: 4, 102: 2, 103: 2, 104: 2}
    return [(leaf, spine) for spine in sizes for leaf in rng.sample(range(1, 5), sizes[spine])]


@pytest.mark.parametrize(
    "links",
    [
        [(1, 101), (2, 101), (3, 101), (1, 103), (2, 103), (2, 102), (3, 102)],
        [(1, 103), (2, 103), (3, 103), (1, 101), (2, 101), (2, 102), (3, 102)],
        *map(build_partial_fabric, range(4)),
    ],
)
def test_broadcast_reaches_every_connected_leaf_once_after_spine_failure(links):
    net = SimulatedNetwork(links, sorted({leaf for leaf, _ in links})).start_network()
    net.run_for(1)
    for spine in {spine for _, spine in links}:
        graph = nx.Graph(links)
        graph.remove_node(spine)
        with fail_links(net, [port for port in net.peers if port.switch == spine]):
            for source, port in net.hosts.items():
                connected = nx.node_connected_component(graph, port.switch) - {port.switch}
                flood = net.trace_frame(source, BROADCAST)
                del flood["cut"]
                expected = {mac: 1 for mac, p in net.hosts.items() if p.switch in connected}
                assert flood == expected, (spine, source)
