"""GML, GraphML, node-link JSON and topohub."""

import json

import networkx as nx
import pytest

from splitcore.errors import InputError
from splitcore.io.load import load_problem, load_series
from tests.splitcore.io import sample

WRITERS = {
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "json": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
    "old.json": lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
}


def load_graph(directory, text, demands="uniform"):
    return load_problem(sample.write_file(directory, "network", text), demands)


def make_graphml(body, keys='<key id="c" for="edge" attr.name="bw"><default>5</default></key>'):
    nodes = '<node id="a"/><node id="b"/><node id="c"/>'
    return f"<graphml>{keys}<graph>{nodes}\n{body}</graph></graphml>"


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("writer", WRITERS)
def test_networkx_output_round_trips(tmp_path, writer, kind):
    graph = kind()
    graph.add_node("alone")
    for src, dst, capacity in [*sample.LINKS, ("Bern", "Zürich", 7), ('a "&" <b>', "Bern", 1e-5)]:
        graph.add_edge(src, dst, capacity=capacity, weight=3)
    problem = load_graph(tmp_path, WRITERS[writer](graph))
    assert sample.get_arcs(problem) == sorted(graph.to_directed().edges(data="capacity"))
    assert {link.cost for link in problem.links} == {3}
    assert problem.nodes == ("alone",)


def test_duplicate_labels_stay_separate_and_resolve_by_id(tmp_path, caplog):
    text = """graph [ node [ id 0 label "None" ] node [ id 1 label "None" ] node [ id 2 ]
        edge [ source 0 target 1 LinkSpeed "2.5" LinkSpeedUnits "G" ] ]"""
    problem = load_graph(
        tmp_path, text, sample.write_file(tmp_path, "d.csv", "src,dst,rate\n0,None#1,1")
    )
    assert sample.get_arcs(problem)[0] == ("None#0", "None#1", 2500)
    assert sample.get_demands(problem) == [("None#0", "None#1", 1)]
    assert "share the label 'None'" in caplog.text


def test_graphml_defaults_and_mixed_edge_directions(tmp_path):
    body = '<edge source="a" target="b"/><edge source="b" target="c" directed="true"/>'
    assert sample.get_arcs(load_graph(tmp_path, make_graphml(body))) == [
        ("a", "b", 5),
        ("b", "a", 5),
        ("b", "c", 5),
    ]


def test_node_link_without_ids_and_with_demands(tmp_path):
    data = {
        "nodes": [{"name": "x"}, {"name": "y"}],
        "links": [{"source": 0, "target": 1, "bandwidth_gbps": 2}],
        "demands": [{"src": "y", "dst": "x", "rate": 3}],
    }
    problem = load_graph(tmp_path, json.dumps(data), None)
    assert sample.get_arcs(problem)[0] == ("x", "y", 2000)
    assert sample.get_demands(problem) == [("y", "x", 3)]


def test_node_coordinates_are_preserved():
    for name in "zoo.gml", "node-link.json", "sndlib.txt", "sndlib.xml", "repetita.graph":
        assert load_series(sample.SAMPLES_DIRECTORY / name, "uniform").positions["Bern"] == (
            7.4,
            46.9,
        )


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("graph [ node [ id 0 ]\nedge [ source 0 target 1 ] ]", "line 2: unknown node 1"),
        ("graph [ node [ id 0 ]\nnode [ id 0 ] ]", "line 2: a second node has the id 0"),
        ("graph [ node [ id 0 ] edge [ source 0 target 0 bw 1 bw 2 ] ]", "'1 and 2'"),
        ("graph [ node [ id 0 ] edge [ source 0 target 0 bw 1 speed 2 ] ]", "both 'bw' and"),
        ("graph [ node [ id 0 ]", "ends before"),
        ('graph [ label "open ]', "left open"),
        pytest.param("graph [" + " a [" * 1000, "levels of nesting", id="deep gml"),
        (make_graphml('<edge source="a"/>'), "line 2: this <edge> has no target"),
        (make_graphml("<hyperedge/>"), "hyperedge"),
        (make_graphml("<edge>"), "line 2, column 9: not valid XML: mismatched tag"),
        pytest.param(make_graphml("<a>" * 1000), "levels of nesting", id="deep xml"),
        ('<!DOCTYPE a [<!ENTITY x "xx">]>' + make_graphml("&x;"), "entities are not allowed"),
        ('<!DOCTYPE a [<!ATTLIST node x CDATA "x">]>' + make_graphml(""), "not allowed"),
        ("<html/>", "neither GraphML nor SNDlib"),
    ],
)
def test_invalid_graph_raises(tmp_path, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_graph(tmp_path, text)


def test_topohub_has_names_and_demands_but_no_capacity():
    problem = load_problem("topohub:sndlib/abilene", default_capacity="10G")
    assert (len(problem.links), len(problem.demands)) == (15, 132)
    assert ("IPLSng", "STTLng", 3580) in sample.get_demands(problem)
    with pytest.raises(InputError, match="no capacity for 15 of 15 links"):
        load_problem("topohub:sndlib/abilene")


@pytest.mark.parametrize("name", ["sndlib/abilen", "abilene", "../data/sndlib/abilene"])
def test_unknown_topohub_network_suggests_name(name):
    with pytest.raises(InputError, match="did you mean 'sndlib/abilene'"):
        load_problem(f"topohub:{name}")
