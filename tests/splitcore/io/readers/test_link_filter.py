"""Layout, management, console and power connections are excluded from the links."""

import json

import networkx as nx
import pytest

from splitcore import solve
from tests.splitcore.io import sample

CHAIN = "a-b 1, b-c 1"
NETBOX = "side_a_device,side_a_type,side_a_name,side_b_device,side_b_type,side_b_name,speed\n"
CIRCUIT = ",circuits.circuittermination"


def load_network(directory, text):
    return sample.load_from_text(directory, text, default_capacity=1)


def make_graph(edge=(), node=()):
    """Return the chain a-b-c with a second path from a to c, over an edge or through a node."""
    nx_graph = nx.Graph()
    nx_graph.add_edges_from(["ab", "bc"], capacity=1)
    if edge:
        nx_graph.add_edge("a", "c", capacity=1, **edge)
    else:
        nx_graph.add_node("m", **node)
        nx_graph.add_edges_from(["am", "cm"], capacity=1)
    return nx_graph


WRITERS = {
    "gml": lambda nx_graph: "\n".join(nx.generate_gml(nx_graph)),
    "graphml": lambda nx_graph: "\n".join(nx.generate_graphml(nx_graph)),
    "json": lambda nx_graph: json.dumps(nx.node_link_data(nx_graph, edges="links")),
    "dot": lambda nx_graph: nx.nx_pydot.to_pydot(nx_graph).to_string(),
}
NON_DATA_GRAPHS = [
    make_graph({"style": "invis"}),
    make_graph({"type": "Management"}),
    make_graph({"role": "oob"}),
    make_graph({"type": "control"}),
    make_graph({"label": "console"}),
    make_graph({"kind": "power"}),
    make_graph({"kind": "Power (C13)"}),
    make_graph({"type": "Management [1G]"}),
    make_graph({"type": "Mgmt VLAN"}),
    make_graph({"type": "rollover"}),
    make_graph({"type": "RS-232"}),
    make_graph({"type": "C13-C14"}),
    make_graph({"mgmt_only": 1}),
    make_graph({"src_port": "mgmt0", "dst_port": "e1"}),
    make_graph(node={"role": "management switch"}),
    make_graph(node={"function": "oob-server"}),
    make_graph(node={"device_role": "Console Server"}),
    make_graph(node={"type": "PDU"}),
    make_graph(node={"type": "controller"}),
]


@pytest.mark.parametrize("nx_graph", NON_DATA_GRAPHS)
@pytest.mark.parametrize("form", WRITERS)
def test_graph_formats_exclude_non_data_links_with_note(tmp_path, caplog, form, nx_graph):
    problem = load_network(tmp_path, WRITERS[form](nx_graph))
    assert (sample.format_links(problem), problem.all_nodes) == (CHAIN, ("a", "b", "c"))
    assert "left out" in caplog.text


@pytest.mark.parametrize("nx_graph", NON_DATA_GRAPHS)
def test_python_graph_excludes_non_data_links_and_keeps_indices(nx_graph):
    (path,) = solve(nx_graph, {("a", "c"): 1}, method="ecmp").routes[0].paths
    assert [list(nx_graph.edges)[link] for link in path.links] == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    "extra",
    [
        'a -- c [style="dashed,invis"]',
        "a -- c [color=transparent]",
        "a -- c [penwidth=0]",
        "{ edge [style=invis]; a -- c }",
        "x [style=invis]",
        "x [style=invis]; a -- x -- c [style=invis, weight=heavy]",
        'subgraph cluster_legend { x -- y [label="10G", style=bold] }',
        'subgraph cluster_01 { x -- y; z; label="Legend" }',
        "a:mgmt0 -- c",
        'a:"Management1" -- c:"Ethernet1"',
        'a -- "oob-sw1" -- c; "oob-sw1" -- "oob-mgmt-server"',
    ],
)
def test_dot_excludes_layout_legend_and_management_edges(tmp_path, extra):
    problem = load_network(tmp_path, f"graph {{ a -- b -- c; {extra} }}")
    assert (sample.format_links(problem), problem.all_nodes) == (CHAIN, ("a", "b", "c"))


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,bw,type\na,b,1,data\nb,c,1,\na,c,16A,power",
        "src,dst,Purpose\na,b,uplink\nb,c,uplink\na,c,Out-of-band management",
        "src,dst,dst_role\na,b,spine\nb,c,leaf\na,m,mgmt\nc,m,mgmt",
        "device,port,peer,peer port\na,e1,b,e1\nb,e2,c,e1\na,fxp0,m,1\nc,Ma1,m,2",
        "src,port,dst,port\na,e1,b,e1\nb,e2,c,e1\na,Console,t,1\na,PSU1,p,1\nc,iDRAC,m,3",
        "a b {}\nb c {}\na c {'type': 'mgmt'}",
        f"{NETBOX}a,,e1,b,,e1\nb,,e2,c,,e1\na,dcim.powerport,1,,dcim.powerfeed,A",
        f"{NETBOX}a,,e1,b,,e1\nb,,e2,c,,e1\na,dcim.interface,MgmtEth0/RP0/CPU0/0,c,,e9",
        "topology:\n nodes: {a: , b: , c: , m: {kind: bridge, group: mgmt}}\n links:\n"
        + "".join(f"  - endpoints: [{a}:{b}, {b}:{a}]\n" for a, b in ("ab", "bc", "am", "cm")),
    ],
)
def test_tables_and_labs_exclude_non_data_links(tmp_path, text):
    assert sample.format_links(load_network(tmp_path, text)) == CHAIN


@pytest.mark.parametrize(
    "nx_graph",
    [
        make_graph({"style": "dashed", "constraint": "false"}),
        make_graph({"type": "serial"}),
        make_graph({"role": "in-band management"}),
        make_graph({"label": "data and mgmt"}),
        make_graph({"role": "management (in-band)"}),
        make_graph({"type": "uplink (mgmt)"}),
        make_graph({"type": "power (PoE)"}),
        make_graph({"mgmt_only": 0, "power": -3, "src_port": "con-fw", "dst_port": "me"}),
        make_graph(node={"type": "PowerSwitch", "mgmt_ip": "192.0.2.1"}),
        make_graph(node={"role": "control-plane"}),
        make_graph(node={"style": "invis"}),
        make_graph(node={"color": "none", "penwidth": 0}),
    ],
)
def test_data_links_with_similar_attributes_are_kept(tmp_path, nx_graph):
    assert len(load_network(tmp_path, WRITERS["json"](nx_graph)).links) == len(nx_graph.edges)


@pytest.mark.parametrize(
    "port",
    ["eth0 (mgmt)", "re0:mgmt-0", "Dedicated iDRAC", "Serial Console", "AUX", "PS1", "PSU-A"],
)
def test_non_data_port_name_variants_are_detected(tmp_path, port):
    text = f"src,src_port,dst,dst_port\na,e1,b,e1\nb,e2,c,e1\na,{port},c,e2"
    assert sample.format_links(load_network(tmp_path, text)) == CHAIN


@pytest.mark.parametrize(
    "hint",
    [
        'm [label="Management switch"]',
        'subgraph cluster_1 { label="Out-of-band"; m }',
        "subgraph cluster_mgmt { m }",
    ],
)
def test_management_label_or_subgraph_logs_note(tmp_path, caplog, hint):
    assert len(load_network(tmp_path, f"graph {{ a -- b -- c -- m -- a; {hint} }}").links) == 4
    assert "paths may cross 'm';" in caplog.text


def test_management_only_network_is_kept(tmp_path):
    assert sample.format_links(load_network(tmp_path, "src,dst,type\na,b,oob\nb,c,oob")) == CHAIN


def test_management_name_logs_note_with_valid_hint(tmp_path, caplog):
    table = "src,dst,type\na,b\nb,c\na,mgmt-sw,{0}\nc,mgmt-sw,{0}"
    assert len(load_network(tmp_path, table.format("")).links) == 4
    assert "paths may cross 'mgmt-sw'" in caplog.text
    assert sample.format_links(load_network(tmp_path, table.format("management"))) == CHAIN


def test_node_with_only_excluded_links_gets_no_demands(tmp_path):
    problem = load_network(tmp_path, "graph { a -- b; b -- title [style=invis] }")
    assert sample.get_demands(problem) == [("a", "b", 1), ("b", "a", 1)]


@pytest.mark.parametrize(
    ("text", "arcs"),
    [
        ("digraph { edge [dir=back]; b -> a -> c }", "ab ca"),
        ("digraph { a -> b [dir=both, arrowhead=none] }", "ba"),
        ("digraph { a -> b [arrowhead=none] }", "ab ba"),
        ("digraph { a -> b [dir=none]; b -> c }", "ab ba bc"),
        ("graph { a -- b [dir=forward]; b -- c }", "ab bc cb"),
        ("graph { a -- b [dir=back] }", "ba"),
        ("strict digraph { a -> b [dir=both]; a -> b [dir=back] }", "ba"),
    ],
)
def test_dot_edge_direction_follows_arrowhead(tmp_path, text, arcs):
    assert [
        src + dst for src, dst, _ in sample.get_arcs(load_network(tmp_path, text))
    ] == arcs.split()


@pytest.mark.parametrize(
    ("settings", "forwards"),
    [
        ("binds: ['r.conf:/etc/bird.conf']", True),
        ("cmd: /usr/lib/frr/docker-start", True),
        ("exec: ['echo 1 > /proc/sys/net/ipv4/ip_forward']", True),
        ("exec: ['ip link add br0 type bridge']", True),
        ("binds: ['frr-lab/pc.sh:/start.sh']", False),
        ("exec: ['ip route add default via 192.0.2.1']", False),
        ("binds: ['d:/etc/frr/daemons'], group: servers", False),
    ],
)
def test_container_settings_determine_forwarding(tmp_path, settings, forwards):
    nodes = f"{{a: , c: , b: {{kind: linux, {settings}}}}}"
    links = "[{endpoints: ['a:1', 'b:1']}, {endpoints: ['b:2', 'c:1']}]"
    problem = load_network(tmp_path, f"topology: {{nodes: {nodes}, links: {links}}}")
    assert problem.hosts == (() if forwards else ("b",))


def test_circuit_capacity_is_minimum_of_cables(tmp_path):
    rows = f"a,,e1,{CIRCUIT},C1: Termination A,10\n{CIRCUIT},C1: Termination Z,b,,e1,5"
    assert sample.format_links(load_network(tmp_path, NETBOX + rows)) == "a-b 5"


@pytest.mark.parametrize("name", ["C1: Termination A", "Termination A"])
def test_circuit_with_one_device_is_excluded_with_note(tmp_path, caplog, name):
    rows = f"a,,e1,b,,e1\nb,,e2,c,,e1\na,,e2,{CIRCUIT},{name}\nc,,e2,{CIRCUIT},Termination Z"
    assert sample.format_links(load_network(tmp_path, NETBOX + rows)) == CHAIN
    assert "left out circuits that lack a device" in caplog.text
