"""Endpoint keys, count lines, unused attributes, link status and missing costs, in every format."""

import json
from pathlib import Path

import networkx as nx
import pytest

from splitcore import InputError, load_problem
from splitcore.graphs import to_problem
from tests.splitcore.io.sample import write_file

CASES = Path(__file__).parent / "cases"
FORMATS = "csv", "json", "gml", "graphml", "dot", "edgelist"


def get_links(problem):
    return [(link.src, link.dst, link.capacity) for link in problem.links]


def load_links(path, **options):
    return get_links(load_problem(path, "uniform", **options))


def build_graph(attributes, last_attributes):
    """Return the path a-b-c-d, whose last link has its own attributes."""
    edges = ("a", "b", attributes), ("b", "c", attributes), ("c", "d", last_attributes)
    return nx.Graph([(src, dst, {"capacity": 10} | data) for src, dst, data in edges])


def write_graph(directory, graph, suffix):
    path = directory / f"network.{suffix}"
    if suffix == "csv":
        nx.to_pandas_edgelist(graph).to_csv(path, index=False)
    elif suffix == "json":
        path.write_text(json.dumps(nx.node_link_data(graph)))
    else:
        writers = {"gml": nx.write_gml, "graphml": nx.write_graphml, "dot": nx.nx_pydot.write_dot}
        writers.get(suffix, nx.write_edgelist)(graph, path)
    return path


@pytest.mark.parametrize("fields", [{}, {"dst": "destination"}])
def test_json_edge_with_destination_key(fields):
    links = load_links(CASES / "source-destination.json", fields=fields)
    assert links == [("a", "b", 10), ("b", "c", 20)]


@pytest.mark.parametrize(
    "nodes", [["a", "b"], [{"id": "a"}, {"id": "b"}], [{"name": n} for n in "ab"]]
)
@pytest.mark.parametrize("keys", ["from to", "Src dest", "node1 node2", "left right"])
def test_json_endpoint_keys_match_table_headings(tmp_path, nodes, keys):
    src, dst = keys.split()
    edge = {src: "a", dst: "b", "bw": 5}
    document = {"nodes": nodes, "edges": [edge], "demands": [{"from": "b", "to": "a", "demand": 2}]}
    fields = {"src": src, "dst": dst} if src == "left" else {}
    problem = load_problem(write_file(tmp_path, "f.json", json.dumps(document)), fields=fields)
    assert get_links(problem) == [("a", "b", 5)]
    assert [(demand.src, demand.dst, demand.rate) for demand in problem.demands] == [("b", "a", 2)]


def test_count_line_is_skipped():
    links = load_links(CASES / "count-line.txt", fields={"capacity": 3})
    assert links == [(1, 2, 100), (2, 3, 100), (1, 3, 50)]


@pytest.mark.parametrize("counts", ["3", "2", "3 2", "# ring\n3\n2", "3,2"])
def test_count_line_is_skipped_in_link_and_demand_lists(tmp_path, counts):
    text = f"{counts}\n" + "a b 7\nb c 8\n".replace(" ", "," if "," in counts else " ")
    path = write_file(tmp_path, "f.txt", text)
    problem = load_problem(path, path, fields={"capacity": 3})
    assert get_links(problem) == [("a", "b", 7), ("b", "c", 8)]
    assert [demand.rate for demand in problem.demands] == [7, 8]


def test_count_line_above_two_columns_is_not_a_link(tmp_path):
    path = write_file(tmp_path, "f", "3 2\n0 1\n1 2\n")
    assert load_links(path, default_capacity=5) == [(0, 1, 5), (1, 2, 5)]


def test_wrong_link_count_raises(tmp_path):
    with pytest.raises(InputError, match=r"line 1: .*3 and 5.* 2 rows"):
        load_links(write_file(tmp_path, "f", "3 5\na b 7\nb c 8\n"), fields={"capacity": 3})


def test_hpcc_topology_has_demands_between_hosts():
    problem = load_problem(CASES / "hpcc-topology.txt", "uniform")
    assert get_links(problem) == [(0, 2, 1e5), (1, 3, 1e5), (2, 3, 1e5), (2, 4, 4e4), (3, 4, 4e4)]
    assert [(demand.src, demand.dst) for demand in problem.demands] == [(0, 1), (1, 0)]


def test_hpcc_topology_has_exactly_its_declared_links(tmp_path, caplog):
    text = (CASES / "hpcc-topology.txt").read_text()
    assert len(load_links(write_file(tmp_path, "f", text.replace("5 3 5", "5 3 4")))) == 4
    assert "line 7" in caplog.text
    with pytest.raises(InputError, match="declares 6 links, but there are 5"):
        load_links(write_file(tmp_path, "f", text.replace("5 3 5", "5 3 6")))


def test_unused_reverse_capacity_is_logged(caplog):
    links = load_links(CASES / "reverse-capacity.graphml", fields={"capacity": "LinkFwdCap"})
    assert links == [("a", "b", 100)]
    assert "not used: 'LinkBkwdCap'" in caplog.text


@pytest.mark.parametrize("suffix", FORMATS)
def test_unused_attribute_is_logged(tmp_path, caplog, suffix):
    load_links(write_graph(tmp_path, build_graph({}, {"upstream": 5}), suffix))
    assert "not used: 'upstream'" in caplog.text


def test_down_link_is_excluded(caplog):
    assert load_links(CASES / "status.gml") == [("a", "b", 10), ("b", "c", 10)]
    assert "left out 1 inactive connection: a - c" in caplog.text


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("key", "up", "down"),
    [("status", "up", "Down"), ("enabled", "yes", "no"), ("ifOperStatus", 1, 2)],
)
def test_down_link_is_excluded_but_its_nodes_remain(tmp_path, caplog, suffix, key, up, down):
    path = write_graph(tmp_path, build_graph({key: up}, {key: down}), suffix)
    problem = load_problem(path, write_file(tmp_path, "demands", "src,dst,rate\na,d,1\n"))
    assert get_links(problem) == [("a", "b", 10), ("b", "c", 10)]
    assert "c - d" in caplog.text and "not used" not in caplog.text


def test_network_with_every_link_down_raises(tmp_path):
    with pytest.raises(InputError, match="no links"):
        load_links(write_file(tmp_path, "f.csv", "src,dst,capacity,state\na,b,1,down\n"))


def test_empty_cost_raises_with_line():
    with pytest.raises(InputError, match=r"line 4: .*no cost"):
        load_links(CASES / "empty-cost.csv")


@pytest.mark.parametrize("suffix", FORMATS)
def test_missing_cost_raises_unless_costs_are_ignored(tmp_path, suffix):
    path = write_graph(tmp_path, build_graph({"cost": 100}, {}), suffix)
    with pytest.raises(InputError, match="from 'c' to 'd' has no cost"):
        load_links(path)
    assert len(load_links(path, fields={"cost": ""})) == 3


def test_empty_unit_raises(tmp_path):
    text = "src,dst,capacity,unit\na,b,10,Gb/s\nb,c,10,\n"
    with pytest.raises(InputError, match="line 3: the unit is empty"):
        load_links(write_file(tmp_path, "f.csv", text))


def test_networkx_graph_logs_missing_cost_and_reverse_capacity(caplog):
    problem = to_problem(build_graph({"cost": 100, "delay": 2}, {"reverse_bw": 5}), [])
    assert [link.cost for link in problem.links] == [100, 100, 1]
    assert "no cost" in caplog.text and "not used: 'reverse_bw'\n" in caplog.text
