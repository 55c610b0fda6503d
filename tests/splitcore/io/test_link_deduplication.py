"""Parallel links are preserved, and a link that is listed from both endpoints is deduplicated."""

import json

import pytest

from tests.splitcore.io import sample

PORTS, IDS = "src,src_port,dst,dst_port", "id,src,dst"
NODES = [{"id": "a"}, {"id": "b"}]
BOTH = [{"source": "a", "target": "b"}, {"source": "b", "target": "a"}]
GML = 'graph [ %s node [ id 0 label "a" ] node [ id 1 label "b" ] %s ]'
GML_EDGES = "edge [ source 0 target 1 %s ] edge [ source 1 target 0 %s ]"


def make_table(header, rows):
    return "\n".join([header, *rows.split()])


def make_graphml(first, second):
    edges = f'<edge {first} source="a" target="b"/><edge {second} source="b" target="a"/>'
    return f'<graphml><graph><node id="a"/><node id="b"/>{edges}</graph></graphml>'


def count_links(directory, text, **options):
    node_pairs = [
        arc[:2]
        for arc in sample.get_arcs(
            sample.load_from_text(directory, text, default_capacity=1, **options)
        )
    ]
    assert node_pairs.count(("a", "b")) == node_pairs.count(("b", "a"))
    return node_pairs.count(("a", "b"))


@pytest.mark.parametrize(
    "text",
    [
        make_table(PORTS, "a,1,b,1 b,2,a,2"),
        make_table(PORTS, "a,1,b,1 b,2,a,2 b,1,a,1 a,2,b,2"),
        make_table(PORTS, "a,1,b,1 b,2,a,2 b,3,c,1 c,2,b,4 c,3,d,1 d,2,c,4"),
        make_table("StartDevice,StartPort,EndDevice,EndPort,BandWidth", "a,E0,b,E0,1 b,E4,a,E4,1"),
        make_table(
            "local_device,local_interface,remote_device,remote_interface", "a,1,b,1 b,2,a,2"
        ),
        make_table(
            "Device A,Termination A,Site A,Device B,Termination B,Site B", "a,1,x,b,1,x b,2,x,a,2,x"
        ),
        make_table(IDS, "1,a,b 2,b,a"),
        make_table(IDS, "1,a,b 2,b,a 3,b,c 4,c,d 5,d,c 6,d,e 7,e,d 8,e,f 9,f,g"),
        make_table("name,src,dst", "C1,a,b C2,b,a"),
        make_table("src,port,dst,port", "a,1,b,1 b,2,a,2"),
        make_table("Device,Port,Peer Device,Peer Port", "a,1,b,1 b,2,a,2"),
        make_table("Cable ID,src,dst", "C1,a,b C2,b,a"),
        GML % ("multigraph 1", GML_EDGES % ("", "")),
        GML % ("", GML_EDGES % ('id "e0"', 'id "e1"')),
        GML % ("", GML_EDGES % ("src_port 1 dst_port 1", "src_port 2 dst_port 2")),
        make_graphml('id="e0"', 'id="e1"'),
        json.dumps({"multigraph": True, "nodes": NODES, "links": BOTH}),
        "graph { a -- b; b -- a }",
    ],
)
def test_parallel_links_are_preserved(tmp_path, text):
    assert count_links(tmp_path, text) == 2


@pytest.mark.parametrize(
    "text",
    [
        make_table(PORTS, "a,1,b,2 b,2,a,1"),
        make_table(f"id,{PORTS}", "1,a,1,b,2 2,b,2,a,1"),
        make_table(PORTS, "a,Gi0/1,b,GigabitEthernet0/2 b,Gi0/2,a,GigabitEthernet0/1"),
        make_table(PORTS, "a,e1,b,00:11:22 b,e2,a,e1"),
        make_table("src,src_port,dst", "a,1,b b,2,a"),
        make_table("name,src,dst", "A-to-B,a,b B-to-A,b,a"),
        make_table(IDS, "ab,a,b ba,b,a"),
        make_table("circuit_id,src,dst", "7,a,b 7,b,a"),
        make_table(IDS, "1,a,b 2,b,a 3,b,c 4,c,b 5,c,a 6,a,c"),
        GML % ("", GML_EDGES % ("", "")),
        GML % ("multigraph 1 directed 1", GML_EDGES % ("", "")),
        make_graphml("", ""),
        json.dumps({"multigraph": True, "nodes": NODES, "links": [e | {"key": 0} for e in BOTH]}),
        "graph { a:e1 -- b:e2; b:e2 -- a:e1 }",
        "strict graph { a -- b; b -- a }",
    ],
)
def test_link_listed_from_both_endpoints_is_deduplicated(tmp_path, text):
    assert count_links(tmp_path, text) == 1


def test_cables_and_directed_options_override_detection(tmp_path):
    assert count_links(tmp_path, make_table("src,dst", "a,b b,a"), cables=True) == 2
    assert count_links(tmp_path, make_table(IDS, "1,a,b 2,b,a"), directed=True) == 1


@pytest.mark.parametrize(
    ("text", "arcs"),
    [
        (make_table("src,dst,direction", "a,b,one-way b,c,both"), "ab bc cb"),
        (make_table("src,dst,directed", "a,b,yes b,c,no c,b,no"), "ab bc cb"),
        (make_table("src,dst,bidirectional", "a,b,FALSE b,c,TRUE"), "ab bc cb"),
        (make_table("src,dst,direction", "a,b,-> b,c,->"), "ab bc"),
        (make_table("src,dst,direction", "a,b,east b,c,west"), "ab ba bc cb"),
        (GML % ("", "edge [ source 0 target 1 directed 1 ]"), "ab"),
        ("digraph { a -> b; b -> c [dir=both]; c -> d [dir=none] }", "ab bc cb cd dc"),
    ],
)
def test_declared_direction_is_preserved(tmp_path, text, arcs):
    actual_arcs = sample.get_arcs(sample.load_from_text(tmp_path, text, default_capacity=1))
    assert [src + dst for src, dst, _ in actual_arcs] == arcs.split()
