"""Graphs, Mininet topologies, arrays and DataFrames as inputs of the Python API."""

import io
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from mininet.node import Node
from mininet.topo import Topo
from scipy import sparse

import splitcore
from splitcore import Demand, InputError, Link, Problem, solve
from splitcore.graphs import to_problem

MATRIX = np.array([[0, 5, 0], [0, 0, 0], [1, 0, 0]])


def make_path_graph(nodes="abc", **attributes):
    graph = nx.Graph()
    nx.add_path(graph, nodes, **(attributes or {"capacity": 10}))
    return graph


def get_demand_rates(problem):
    return sorted((demand.src, demand.dst, demand.rate) for demand in problem.demands)


def test_graph_matches_its_file(tmp_path):
    graph = make_path_graph("abd", bw="10G", weight=1)
    graph.add_edge("a", "d", speed=2, unit="Gb/s", weight=100)
    nx.add_path(graph, "ahd", capacity=np.float32(4).item(), cost=3, weight=0)
    graph.nodes["h"]["type"] = "host"
    (tmp_path / "net").write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    read = splitcore.load_problem(tmp_path / "net", "uniform")
    assert to_problem(graph, read.demands) == read
    (path,) = solve(graph, {("a", "d"): "5G"}, method="ecmp").routes[0].paths
    assert path.nodes == ("a", "b", "d")


def test_public_functions_accept_graph():
    graph, demands = make_path_graph(), {("a", "c"): 5}
    problem, plan = to_problem(graph, demands), solve(graph, demands)
    assert [load.utilisation for load in splitcore.link_loads(graph, plan)] == [0.5, 0, 0.5, 0]
    assert splitcore.evaluate(graph, plan).value == 0.5
    assert splitcore.evaluate(graph, plan, {("a", "c"): 8}).value == 0.8
    assert splitcore.evaluate(problem, plan, demands={("a", "c"): 2}).value == 0.2
    assert splitcore.sweep(graph, [1, 2], demands) == splitcore.sweep(problem, [1, 2])
    assert splitcore.bounds(graph, demands, p=2) == splitcore.bounds(problem, p=2)
    with pytest.raises(InputError, match="the plan must be a Plan"):
        splitcore.link_loads(graph, demands)


@pytest.mark.parametrize(
    "demands",
    [
        MATRIX,
        sparse.csr_array(MATRIX),
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, [*"abc"], [*"abc"]).iloc[::-1],
        pd.DataFrame({"b": {"a": 5}, "a": {"c": 1}}),
        pd.DataFrame(MATRIX.T, pd.Index([*"abc"], name="dst"), [*"abc"]),
        pd.read_csv(io.StringIO(",a,b\na,,5\nc,1,")),
        pd.DataFrame({"Source": [*"ac"], "Target": [*"ba"], "demand": [5, 1]}),
        pd.DataFrame({"src": [*"ac"], "dst": [*"ba"], "rate_kbps": [5e3, 1e3], "t": [0, 0]}),
        pd.DataFrame({"src": [*"ac"], "dst": [*"ba"], "rate": [5, 1]}).set_index(["src", "dst"]),
        pd.Series({("a", "b"): 5, ("c", "a"): 1}),
        {"a": {"b": 5}, "c": {"a": "1M"}},
    ],
    ids=range(12),
)
def test_demands_accept_matrix_or_table(demands):
    assert get_demand_rates(to_problem(make_path_graph(), demands)) == [
        ("a", "b", 5),
        ("c", "a", 1),
    ]


@pytest.mark.parametrize("demands", [MATRIX, pd.read_csv(io.StringIO("x,0,1\n0,0,5\n2,1,0"))])
def test_matrix_rows_follow_integer_node_order(demands):
    assert get_demand_rates(to_problem(make_path_graph([2, 0, 1]), demands)) == [
        (0, 1, 5),
        (2, 0, 1),
    ]


@pytest.mark.parametrize(
    ("network", "demands", "cause"),
    [
        (make_path_graph(), np.ones((2, 3)), r"each of the 3 nodes, and has the shape \(2, 3\)"),
        (make_path_graph(), -MATRIX, "from a to b: rate: -5 is negative"),
        (make_path_graph(), MATRIX * np.nan, "not a finite number"),
        (make_path_graph(), pd.DataFrame({"z": {"a": 1}}), "no node 'z'"),
        (
            make_path_graph(),
            pd.DataFrame({"src": ["a"], "dst": ["b"], "size": [1]}),
            "no column of rates",
        ),
        (
            make_path_graph(),
            pd.DataFrame({"src": "a", "dst": "b", "rate": 1, "t": [0, 1]}),
            "several times",
        ),
        (make_path_graph(size=3), {}, "from a to b has no 'capacity'.*not used: 'size'"),
        (make_path_graph(bw="10 GB/s"), {}, "could mean bytes"),
    ],
)
def test_invalid_input_error_names_cause(network, demands, cause):
    with pytest.raises(InputError, match=cause):
        solve(network, demands)


def test_mininet_topo_distinguishes_hosts_and_routers():
    class LinuxRouter(Node):
        pass

    topo = Topo()
    h1, h2, s1 = topo.addHost("h1"), topo.addHost("h2"), topo.addSwitch("s1")
    r1 = topo.addNode("r1", cls=LinuxRouter)
    for src, dst, options in (h1, s1, {}), (s1, r1, {"bw": 10}), (r1, s1, {"bw": 30}), (h2, r1, {}):
        topo.addLink(src, dst, **options)
    plan = solve(topo, {(h1, h2): 32}, p=4)
    assert plan.value == pytest.approx(0.8)
    assert sorted(path.weight for path in plan.routes[0].paths) == [1, 3]
    topo.addLink(h2, s1)
    assert to_problem(topo, {}).hosts == (h2,)


@pytest.mark.parametrize(
    "nodes",
    [
        list(np.arange(3)),
        [(0, 0), (0, 1), (1, 1)],
        [("pod", np.int32(index), (0.5, "x")) for index in range(3)],
        list(np.array([*"abc"])),
    ],
)
def test_plan_round_trips_numpy_and_tuple_nodes(tmp_path, nodes):
    graph = make_path_graph(nodes)
    plan = solve(graph, [Demand(nodes[0], nodes[2], 5, (tuple(nodes),))])
    (tmp_path / "plan").write_text(json.dumps(plan.to_dict()))
    loaded = splitcore.load_plan(tmp_path / "plan")
    assert loaded == plan
    assert not splitcore.evaluate(graph, loaded).warnings


def test_saved_grid_problem_accepts_original_plan(tmp_path):
    problem = to_problem(make_path_graph([(0, 0), (0, 1)]), {((0, 0), (0, 1)): 5})
    (tmp_path / "net").write_text(json.dumps(problem.to_dict()))
    reloaded = splitcore.evaluate(splitcore.load_problem(tmp_path / "net"), solve(problem))
    assert (reloaded.value, reloaded.warnings) == (0.5, ())


def test_all_nodes_includes_isolated_nodes():
    assert Problem((Link("b", "a", 1),), (), nodes=("z",)).all_nodes == ("b", "a", "z")
    assert Problem((Link(2, 0, 1),), (), nodes=(1,)).all_nodes == (0, 1, 2)
