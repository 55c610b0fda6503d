"""Mininet `Topo` objects, and the hosts of a table of links."""

import networkx as nx
import pytest
from mininet.topo import Topo

from splitcore import InputError, load_problem, load_series


class Triangle(Topo):
    def build(self):
        switches = self.addSwitch("s7"), self.addSwitch("core", dpid="00:1f"), self.addSwitch("s2")
        for a, b, bw in (0, 1, 10), (1, 2, 5), (0, 2, None):
            self.addLink(switches[a], switches[b], bw=bw)
        self.addLink(self.addHost("h1"), "s7", bw=3)
        self.addLink(self.addHost("h2"), "s2")


def list_demands(problem):
    return [(demand.src, demand.dst, demand.rate) for demand in problem.demands]


def test_topo_keeps_names_ids_hosts_and_bandwidths(tmp_path):
    series = load_series(Triangle(), default_capacity=8)
    assert (series.hosts, series.datapath_ids) == (("h1", "h2"), {"core": 31, "s2": 2, "s7": 7})
    problem = series.get_step()
    assert {(link.src, link.dst): link.capacity for link in problem.links} == {
        ("s7", "core"): 10,
        ("core", "s2"): 5,
        ("s7", "s2"): 8,
        ("h1", "s7"): 3,
        ("h2", "s2"): 13,
    }
    assert list_demands(problem) == [("h1", "h2", None), ("h2", "h1", None)]
    (tmp_path / "demands.csv").write_text("src,dst,rate\n7,31,4\n")
    for demands in tmp_path / "demands.csv", {("s7", "core"): 4}:
        problem = load_problem(Triangle(), demands, default_capacity=8, scale=2)
        assert list_demands(problem) == [("s7", "core", 8)]


@pytest.mark.parametrize(
    ("source", "message"),
    [(Triangle(), "s7 - s2"), (Triangle, "got type"), (nx.Graph(), "got Graph")],
)
def test_invalid_source_raises_input_error(source, message):
    with pytest.raises(InputError, match=message):
        load_problem(source)


@pytest.mark.parametrize(
    ("rows", "options", "hosts"),
    [
        ("h1,s1\nh2,s2\ns1,s2", {}, ("h1", "h2")),
        ("h1,s1\nh2,s2\ns1,s2", {"hosts": "none"}, ()),
        ("h1,h3\nh2,h3", {}, ()),
        ("a,s1\nb,s2\ns1,s2", {}, ()),
    ],
)
def test_table_hosts_are_endpoints_of_generated_demands(tmp_path, rows, options, hosts):
    (tmp_path / "links.csv").write_text(f"src,dst\n{rows}\n")
    series = load_series(tmp_path / "links.csv", "uniform", default_capacity=1, **options)
    problem = series.get_step()
    assert series.hosts == hosts
    assert {demand.src for demand in problem.demands} == set(hosts or problem.all_nodes)
