"""DOT, edge lists, MiniEdit, containerlab and NetBox, and the hosts in them."""

import json

import networkx as nx
import pydot
import pytest

from splitcore import InputError, load_problem
from tests.splitcore.io import sample

DOTS = [
    'graph "a net" { a -- b -- c [capacity=5]; edge [capacity="1G"]; c -- d\n d -- a [weight=3] }',
    '/* x */ digraph g {\n# 1 "x"\n "a b" -> "c\\"d" [bw=1, label=<<b>x</b>>]; // a -> z\n}',
    "strict graph { node [shape=box]; rankdir=LR; a -- b [capacity=2.5][color=red]; lone }",
]
CLAB = """
name: lab
topology:
  kinds: {linux: {image: alpine}}
  defaults: {kind: nokia_srlinux}
  nodes:
    r1:
    r2: {kind: linux, image: "quay.io/frrouting/frr:10"}
    r3: {kind: linux, exec: ["sysctl -w net.ipv4.ip_forward=1"]}
    h1: {kind: linux}
    h2: {labels: {role: server}}
  links:
    - {endpoints: ["r1:e1", "r2:e1"], vars: {speed: 1G}}
    - endpoints: ["r2:e2", "r1:e2"]
    - {type: veth, endpoints: [{node: r2, interface: e3}, {node: r3, interface: e1}]}
    - endpoints: ["h1:e1", "r1:e3"]
    - endpoints: ["h1:e2", "r3:e2"]
    - endpoints: ["h2:e1", "r3:e3"]
    - endpoints: ["r1:e9", "host:tap"]
    - {type: macvlan, endpoint: {node: r1, interface: e8}}
"""


def make_miniedit(*links):
    names = sorted({end for link in links for end in link[:2]})
    nodes = {
        kind: [{"x": "1.0", "y": "2.0", "opts": {"hostname": n}} for n in names if n[0] == kind[0]]
        for kind in ("hosts", "switches")
    }
    listed = [{"src": a, "dest": b, "opts": {"bw": bw} if bw else {}} for a, b, bw in links]
    return json.dumps({"application": {}, "controllers": [], "links": listed, **nodes})


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("form", ["dot", " ", ","])
def test_networkx_output_round_trips(tmp_path, kind, form):
    graph = kind()
    for src, dst, capacity in [*sample.LINKS, ("Bern", "Zürich", 7)]:
        graph.add_edge(src, dst, capacity=capacity, weight=3)
    if form == "dot":
        problem = sample.load_from_text(tmp_path, nx.nx_pydot.to_pydot(graph).to_string())
    else:
        text = "\n".join(nx.generate_edgelist(graph, form))
        problem = sample.load_from_text(tmp_path, text, directed=graph.is_directed())
    assert sample.get_arcs(problem) == sorted(graph.to_directed().edges(data="capacity"))
    assert {link.cost for link in problem.links} == {3}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("text", DOTS)
def test_dot_edges_match_pydot(tmp_path, text):
    (graph,) = pydot.graph_from_dot_data(text)
    ends = [(edge.get_source(), edge.get_destination()) for edge in graph.get_edges()]
    plain = [tuple(json.loads(end) if end[0] == '"' else end for end in pair) for pair in ends]
    assert sorted((k.src, k.dst) for k in sample.load_from_text(tmp_path, text).links) == sorted(
        plain
    )


def test_dot_defaults_are_scoped_to_subgraph(tmp_path):
    text = "graph { edge [bw=1]; subgraph x { edge [bw=2]; a -- b } {a b} -- c; d, e -- a [bw=3] }"
    links = [f"{k.src}{k.dst}{k.capacity:g}" for k in sample.load_from_text(tmp_path, text).links]
    assert links == ["ab2", "ac1", "bc1", "da3", "ea3"]


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("a b 2\nb c 3", {"capacity": 3}),
        ("% konect\n# note\na\tb\t9\t2\nb\tc\t9\t3", {"capacity": 4, "cost": 3}),
        ("a b 2,0\nb c 3,0", {"capacity": "3"}),
        ("2;b;a\n3;c;b", {"capacity": 1, "src": 3, "dst": 2}),
        ("a b {'bw': np.float64(2.0)}\nb c {'bw': '3M', 'x': [1]}", {}),
    ],
)
def test_headerless_list_uses_field_options(tmp_path, text, fields):
    problem = sample.load_from_text(tmp_path, text, "a c 5\nc a 6", fields=fields)
    assert [(k.src, k.dst, k.capacity) for k in problem.links] == [("a", "b", 2), ("b", "c", 3)]
    assert sample.get_demands(problem) == [("a", "c", 5), ("c", "a", 6)]


def test_two_column_list_needs_no_field_options(tmp_path):
    assert len(sample.load_from_text(tmp_path, "0 1\n1 2\n2 0", default_capacity=1).links) == 3


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("left,right\na,b\nb,c", "no column for src or dst among 'left', 'right'"),
        ("left right size\na b 1", "no column for src or dst"),
        ("a b {'bw': 1}\nb c", "line 2: expected two nodes and"),
        ("a b {'bw': open('x')}", "expected plain values"),
        ("graph { a -> b }", "line 1: not valid DOT: expected '--', not '->'"),
        ('graph {\n a -- "b }', "line 2: '\"' is left open"),
        ("graph { a -- b } graph { c }", "expected the end of the file"),
        pytest.param("graph {" + "{" * 1000, "levels of nesting", id="deep"),
        ("topology: {nodes: {a: }, links: [{endpoints: [a, b]}]}", "endpoint such as"),
        ("topology: {nodes: {a: }, links: [{endpoints: ['a:1', 'z:1']}]}", "unknown node 'z'"),
        ("from mininet.topo import Topo\n", "a Mininet script.*GET /api/v1/problem"),
        ("net = build()\nnet.addLink(a, b, bw=10)\n", "a Mininet script"),
        ("vlans: {}\ndps:\n  sw1:\n    dp_id: 1\n", "Faucet.*GET /api/v1/problem"),
        ('{"devices": {"of:0000000000000001": {"basic": {}}}}', "ONOS.*GET /api/v1/problem"),
        ('{"links": [{"src": {"port": "1", "device": "of:01"}}]}', "ONOS"),
        ('[{"src": {"dpid": "01"}, "dst": {"dpid": "02"}}]', "Ryu's topology"),
        ('<?xml version="1.0"?>\n<gexf/>', "GEXF; save it as GraphML"),
        (b"\x80\x04K\x01.", "pickle"),
    ],
)
def test_invalid_or_unsupported_input_raises(tmp_path, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        sample.load_from_text(tmp_path, text, default_capacity=1)


def test_containerlab_distinguishes_hosts_from_routers(tmp_path, caplog):
    problem = sample.load_from_text(tmp_path, CLAB, default_capacity=10)
    assert [link.capacity for link in problem.links] == [1000, 10, 10, 10, 10, 10]
    assert problem.hosts == ("h1",)
    assert sample.get_demands(problem) == [("h1", "h2", 1), ("h2", "h1", 1)]
    assert "left out 2 links leading out of the lab" in caplog.text


def test_miniedit_unshaped_host_links_are_not_bottlenecks(tmp_path):
    links = ("h1", "s1", None), ("s1", "s2", 10), ("s2", "s1", 5), ("s2", "h2", 3)
    assert [k.capacity for k in sample.load_from_text(tmp_path, make_miniedit(*links)).links] == [
        15,
        10,
        5,
        3,
    ]
    with pytest.raises(InputError, match="no capacity for 2 of 2 links"):
        sample.load_from_text(tmp_path, make_miniedit(("h1", "s1", None), ("s1", "s2", None)))


def test_netbox_keeps_only_connected_data_cables(tmp_path, caplog):
    text = """side_a_device,side_a_type,side_a_name,side_b_device,side_b_type,side_b_name,status
        a,dcim.interface,e1,b,dcim.interface,e1,connected
        a,dcim.interface,e2,b,dcim.interface,e2,planned
        a,dcim.powerport,p1,pdu,dcim.poweroutlet,1,connected"""
    assert len(sample.load_from_text(tmp_path, text, default_capacity=1).links) == 1
    assert "left out 1 cable that NetBox has as not in use" in caplog.text
    assert "left out 1 power connection: a - pdu" in caplog.text


def test_yates_matrix_uses_hosts_file_order(tmp_path):
    text = "graph { edge [bw=9]; h1, h2, h3 [type=host]; {h1 h2 h3} -- s1 }"
    files = (
        sample.write_file(tmp_path, "net.dot", text),
        sample.write_file(tmp_path, "tm", "0 5" + " 0" * 7),
    )
    assert sample.get_demands(load_problem(*files)) == [("h1", "h2", 5)]
    assert sample.get_demands(load_problem(*files, order="h2,s1,h1")) == [("h2", "s1", 5)]
    sample.write_file(tmp_path, "net.hosts", "h3\nh1\nh2\n")
    assert sample.get_demands(load_problem(*files)) == [("h3", "h1", 5)]
