"""Units, directions and fields that are declared in a file or by user options."""

import json

import pytest

from splitcore import InputError
from tests.splitcore.io import sample

LINKS = "src,dst,capacity\na,b,10"
DEMAND = "src,dst,rate\na,b,2"


def make_node_link(edge, **extra_keys):
    links = [{"source": "a", "target": "b"} | edge]
    return json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": links} | extra_keys)


def make_graphml(keys, data):
    body = f'<node id="a"/><node id="b"/><edge source="a" target="b">{data}</edge>'
    return f"<graphml>{keys}<graph>{body}</graph></graphml>"


@pytest.mark.parametrize(
    ("demands", "rate"),
    [
        (f"Traffic in gigabits per second\n{DEMAND}", 2000),
        (f"Kilobits/second\n{DEMAND}", 0.002),
        (f"All values are Megabytes per second.\n{DEMAND}", 16),
        (f"# octets/s\n{DEMAND}", 16e-6),
        (f"Traffic (MiB/s)\n{DEMAND}", 16.777216),
        (f"Traffic (Gb)\n{DEMAND}", 2000),
        (f"Unit,Gbps\n{DEMAND}", 2000),
        (f"units: G\n{DEMAND}", 2000),
        (f"Capacities in Gb/s; demands in kb/s\n{DEMAND}", 0.002),
        (f"{DEMAND}\n# all rates in Gb/s", 2000),
        (f"Gigabit Ethernet backbone (100 Gb/s), business unit: sales\n{DEMAND}", 2),
        (f"The 4x100 Gb/s ring, 2 x 400G\n{DEMAND}", 2),
        (f"Rates in Gigabit\n{DEMAND}", 2000),
        (f"Verkehr in GBit/Sek\n{DEMAND}", 2000),
        (f"{DEMAND}\n# Gbps", 2000),
        ("src,dst,rate,Einheit\na,b,2,Gbit/s", 2000),
        ("src,dst,rate,peak,peak_unit\na,b,2,1,Gbit/s", 2),
        ("src,dst,rate (gigabits per second)\na,b,2", 2000),
        ("src,dst,Rate in gigabits per second\na,b,2", 2000),
        ("src,dst,bytes_per_sec\na,b,2", 16e-6),
        ("src,dst,trafficKbytesPerSecond\na,b,2", 0.016),
        ("src,dst,rate（Gb/s）\na,b,2", 2000),
        ("src,dst,rate【Gbps】\na,b,2", 2000),
        ("src,dst,rate\n,,gigabits per second\na,b,2", 2000),
        ("src,dst,rate,Rate Unit\na,b,2,kbit/s", 0.002),
        ("src,dst,rate,unit,rate_unit\na,b,2,km,Gbps", 2000),
        ("src,dst,rate\na,b,2 Mbyte/s", 16),
        ("src,dst,bw,bytes\na,b,2,99", 2),
        ("Mbytes/s,a,b\na,,2", 16),
    ],
)
def test_declared_rate_unit_is_applied(tmp_path, demands, rate):
    assert sample.get_demands(sample.load_from_text(tmp_path, LINKS, demands)) == [
        ("a", "b", pytest.approx(rate))
    ]


@pytest.mark.parametrize(
    "demands",
    [
        *(
            f"{title}\n{DEMAND}"
            for title in (
                "Traffic in packets per second",
                "Traffic (kpps)",
                "Traffic in MB/s",
                "Traffic in bytes",
                "Bytes transferred on 1 March",
                "Gigabits per fortnight",
                "Volume (GB)",
                "Gbit per hour",
                "Traffic in Gib/s",
                "Load in %",
                "In units of 100 Mb/s",
                "Thousands of bits per second",
                "Mb/s (x1000)",
                "unit: furlongs",
                "Raw counts (100 bytes / 5 minutes)",
                "Gb/s and Mb/s",
            )
        ),
        "src,dst,rate_pps\na,b,2",
        "src,dst,traffic_bytes\na,b,2",
        "src,dst,rate,rate_unit\na,b,2,erlang",
        "Erlangs,a,b\na,,2",
    ],
)
def test_unknown_rate_unit_requires_rate_unit_option(tmp_path, demands):
    with pytest.raises(InputError, match=r"unit.*--rate-unit"):
        sample.load_from_text(tmp_path, LINKS, demands)
    assert (
        sample.load_from_text(tmp_path, LINKS, demands, rate_unit="kb/s").demands[0].rate == 0.002
    )


@pytest.mark.parametrize(
    ("network", "capacity"),
    [
        (make_node_link({"bw": 2, "bw_unit": "Gb/s", "unit": "km"}), 2000),
        (make_node_link({"speed": 2, "speedUnits": "gigabits per second"}), 2000),
        (make_node_link({"capacity": 2, "length": 9, "unit": "km"}), 2),
        (make_node_link({"capacity": "2M", "unit": "Gbps"}), 2),
        (make_node_link({"capacity": 2}, graph={"capacity_unit": "Gbps"}), 2000),
        (make_node_link({"capacity": 2}, units={"capacity": "kb/s", "delay": "ms"}), 0.002),
        (
            'graph [ units "Gbps" node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 bw 2 ] ]',
            2000,
        ),
        (
            make_graphml(
                '<key id="u" attr.name="unit"><default>Gbps</default></key>',
                '<data key="bw">2</data>',
            ),
            2000,
        ),
        (make_node_link({"capacity": 2, "magnitude": "Gbps"}), 2000),
        (make_node_link({"capacity": 2}, graph={"description": "Capacities in Gb/s"}), 2000),
        (make_node_link({"capacity": 2}, graph={"description": "Demands in Gb/s"}), 2),
        (make_graphml('<key id="bw"><desc>Gb/s</desc></key>', '<data key="bw">2</data>'), 2000),
        ("// capacities in Gbps\ngraph { a -- b [bw=2] }", 2000),
        ("# unit: Gbps\na b {'bw': 2}", 2000),
        ('graph { unit="Gbps"; a -- b [bw=2] }', 2000),
        ("src,dst,speed,length,length_unit\na,b,2,5,km", 2),
        ("Link speeds in gigabits per second\nsrc,dst,speed\na,b,2", 2000),
    ],
)
def test_declared_capacity_unit_is_applied(tmp_path, network, capacity):
    assert sample.load_from_text(tmp_path, network).links[0].capacity == capacity


@pytest.mark.parametrize(
    "network",
    [
        make_node_link({"capacity": 2, "unit": "lambdas"}),
        make_node_link({"capacity": 2}, graph={"unit": "pps"}),
        sample.read_sample("sndlib.txt").replace("MBITPERSEC", "PACKETS"),
    ],
)
def test_unknown_graph_unit_is_rejected(tmp_path, network):
    with pytest.raises(InputError, match=r"unknown unit.*--capacity-unit"):
        sample.load_from_text(tmp_path, network)


def test_unit_options_apply_only_to_unitless_numbers(tmp_path, caplog):
    native = "links: [{src: a, dst: b, capacity: 1e9}, {src: a, dst: b, capacity: 2M}]"
    demands = "src,dst,rate (Gb/s)\na,b,2"
    problem = sample.load_from_text(
        tmp_path, native, demands, capacity_unit="bps", rate_unit="kbps"
    )
    assert [link.capacity for link in problem.links] == [1000, 2]
    assert problem.demands[0].rate == 2000
    assert "'Gb/s' is stated here, and outranks --rate-unit" in caplog.text


def test_implausible_demand_rate_logs_note(tmp_path, caplog):
    sample.load_from_text(tmp_path, LINKS, "src,dst,rate\na,b,2000000")
    assert "give --rate-unit" in caplog.text


@pytest.mark.parametrize(
    ("corner_text", "transposed"),
    [
        ("To / From", True),
        ("dst\\src", True),
        ("Destination/Source (Mb/s)", True),
        ("to_from", True),
        ("destination", True),
        ("From → To ↓", True),
        (",From\n", True),
        ("Rows are destinations and columns are sources\n", True),
        ("Sources in columns; destinations in rows\n", True),
        ("Columns: origin\n", True),
        ("From / To", False),
        ("To →", False),
        ("To → / From ↓", False),
        (",To\nFrom", False),
        ("Traffic to customers", False),
        ("Traffic from source to destination\n", False),
        ("Rows: source; columns: destination\n", False),
    ],
)
def test_matrix_labels_determine_transposition(tmp_path, corner_text, transposed):
    problem = sample.load_from_text(tmp_path, LINKS, f"{corner_text},a,b\na,,2\nb,,")
    assert sample.get_demands(problem) == [("b", "a", 2) if transposed else ("a", "b", 2)]


def test_pandas_corner_label_names_column_axis(tmp_path):
    problem = sample.load_from_text(tmp_path, LINKS, "dst  a  b\nsrc\na    0  2\nb    0  0")
    assert sample.get_demands(problem) == [("a", "b", 2)]


def test_conflicting_matrix_orientation_is_rejected(tmp_path):
    with pytest.raises(InputError, match="says both"):
        sample.load_from_text(tmp_path, LINKS, "Rows are sources\nTo/From,a,b\na,,2")


def test_bidirectional_demand_expands_to_both_directions(tmp_path):
    problem = sample.load_from_text(tmp_path, LINKS, "src,dst,rate,bidirectional\na,b,2,yes")
    assert sample.get_demands(problem) == [("a", "b", 2), ("b", "a", 2)]


@pytest.mark.parametrize("name", ["OSPF", "IS-IS metric", "ospf_metric", "Link Weight"])
def test_igp_metric_is_fallback_for_cost(tmp_path, name):
    assert sample.load_from_text(tmp_path, f"src,dst,bw,{name}\na,b,1,7").links[0].cost == 7
    assert (
        sample.load_from_text(tmp_path, f"src,dst,bw,{name},weight\na,b,1,7,3").links[0].cost == 3
    )


@pytest.mark.parametrize(
    "network",
    [
        "src,dst,line rate\na,b,2",
        make_node_link({"line rate": 2}),
        make_graphml('<key id="k" attr.name="line rate"><default>2</default></key>', ""),
        'graph { a -- b ["line rate"=2] }',
        "a b {'line rate': 2}",
    ],
)
def test_unknown_capacity_field_is_reported_and_selectable(tmp_path, caplog, network):
    with pytest.raises(InputError, match=r"no capacity.*not used: 'line rate'.*--field"):
        sample.load_from_text(tmp_path, network)
    sample.load_from_text(tmp_path, network, default_capacity=9)
    assert "got 9 Mb/s; not used: 'line rate'" in caplog.text
    chosen = sample.load_from_text(
        tmp_path, network, default_capacity=9, fields={"capacity": "Line_Rate"}
    )
    assert chosen.links[0].capacity == 2


def test_field_option_maps_any_role_to_any_column(tmp_path):
    fields = {"src": "left", "dst": "right", "capacity": "weight", "rate": "peak", "time": ""}
    links, demands = "right,left,weight\nb,a,7", "left,right,peak (Gb/s),rate,day\na,b,2,5,Mon"
    problem = sample.load_from_text(tmp_path, links, demands, fields=fields, directed=True)
    assert (sample.get_arcs(problem), problem.links[0].cost) == ([("a", "b", 7)], 1)
    assert sample.get_demands(problem) == [("a", "b", 2000)]
