import networkx as nx
import pytest

from mininet_scenarios.network.topology import build_fat_tree, build_leaf_spine


@pytest.mark.parametrize("leaves", [1, 100, 101, 1001])
def test_leaf_and_spine_ids_are_distinct(leaves):
    topology = build_leaf_spine(leaves, 3, lambda leaf, spine: 10 * leaf + spine, hosts_per_leaf=2)
    assert (len(topology.switches), len(topology.hosts)) == (leaves + 3, 2 * leaves)
    assert [link.capacity for link in topology.links[:3]] == [11, 12, 13]


@pytest.mark.parametrize("k", [4, 6, 16])
def test_fat_tree_has_path_through_every_core(k):
    topology = build_fat_tree(k)
    graph = nx.Graph((link.a, link.b) for link in topology.links)
    assert (len(graph), graph.number_of_edges()) == (5 * k * k // 4, k**3 // 2)
    paths = list(nx.all_shortest_paths(graph, topology.hosts[0], topology.hosts[-1]))
    assert len({path[2] for path in paths}) == len(paths) == k * k // 4
