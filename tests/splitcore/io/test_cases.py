"""Small inputs that are easy to misparse, run through the CLI and checked against expected
values."""

import argparse
import json
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import pytest

from splitcore import evaluate, load_problem, solve
from splitcore.cli import main
from splitcore.io.arguments import add_problem_arguments, load_series_from_args
from tests.splitcore.io import sample

CASES = Path(__file__).parent / "cases"
FILE_DEMANDS = "--demands demand.csv"
UNIFORM = "--demands uniform"
CAPACITY_1G = "--default-capacity 1G"


@pytest.fixture
def plan(monkeypatch, capsys):
    monkeypatch.chdir(CASES)

    def run_plan(arguments, status=0):
        assert main(["plan", "--json", *arguments.split()]) == status
        out, err = capsys.readouterr()
        return (json.loads(out) if out else None), err

    return run_plan


@pytest.mark.parametrize(
    ("arguments", "peak", "ends"),
    [
        (f"01-cables.csv {FILE_DEMANDS}", 0.8, "a d"),
        (f"01-multigraph.gml {FILE_DEMANDS}", 1.6, "a d"),
        ("02-labels.gml --demands 02-by-id.csv", 0.5, "west 2"),
        (f"04-max-bw.json {FILE_DEMANDS} --default-capacity 10G", 0.8, "a d"),
        (f"04-link-label.gml {FILE_DEMANDS} --field capacity=LinkLabel", 0.8, "a d"),
        ("net.csv --demands 05-unit-in-words.csv", 100, "a d"),
        ("net.csv --demands 05-bytes-title.csv", 0.8, "a d"),
        (f"05-unit-attribute.json {FILE_DEMANDS}", 0.0008, "a d"),
        (f"05-unit-column.csv {FILE_DEMANDS}", 0.0008, "a d"),
        ("net.csv --demands 05-to-from.csv", 0.8, "a d"),
        (f"07-bits.json {FILE_DEMANDS} --capacity-unit b/s", 0.0032, "a d"),
        (f"09-net.dot {FILE_DEMANDS}", 0.8, "a d"),
        (f"09-miniedit.mn {FILE_DEMANDS}", 0.8, "a d"),
        (f"09-two.clab.yml {FILE_DEMANDS} --default-capacity 40", 0.8, "a d"),
        (f"09-netbox.csv {FILE_DEMANDS} --default-capacity 40", 0.8, "a d"),
        ("09-no-header.txt --demands uniform --field capacity=3", 0.025, "x y"),
        (f"09-networkx.edgelist {FILE_DEMANDS}", 0.8, "a d"),
        ("net-numbered.csv --demands 09-matrix.npy", 0.8, "0 3"),
        ("10-two-tables.csv", 0.8, "a d"),
        ("10-two-tables.csv --default-capacity 40 --demands uniform", 0.05, "a b"),
    ],
)
def test_case_has_expected_peak(plan, arguments, peak, ends):
    result, _ = plan(arguments)
    assert result["value"] == pytest.approx(peak)
    assert "{src} {dst}".format(**result["routes"][0]) == ends


def load_from_arguments(arguments):
    parser = argparse.ArgumentParser()
    add_problem_arguments(parser)
    return load_series_from_args(parser.parse_args(arguments.split()))


@pytest.mark.parametrize(
    ("arguments", "links"),
    [
        ("format-G.xlsx", "a-b 10000, b-c 40000, a-c 100000"),
        ("format-accounting.xlsx", "a-b 10000, b-c 40000, a-c 100000"),
        ("merged-src.xlsx", "a-b 10, a-c 40"),
        ("invisible.dot", "a-b 10, b-c 10"),
        ("dir-back.dot", "a>b 10"),
        ("capacity-matrix.csv", "0-1 50, 0-2 30, 1-2 70"),
        ("capacity-matrix-named.csv", "a-b 50, a-c 30, b-c 70"),
        (f"netbox-circuit.csv {CAPACITY_1G}", "r1-r2 1000, r2-r3 1000"),
    ],
)
@pytest.mark.usefixtures("plan")
def test_case_has_expected_links(arguments, links):
    assert sample.format_links(load_from_arguments(f"{arguments} {UNIFORM}").get_step()) == links


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("wide-total.csv", [1220.75, 1325.75, 1430.75]),
        ("wide-some-pairs.csv", [11, 15]),
        ("wide-empty-cell.csv", [20.25, 1325.75, 1430.75]),
    ],
)
@pytest.mark.usefixtures("plan")
def test_wide_table_has_expected_steps(name, rates):
    steps = load_from_arguments(f"three-links.csv --demands {name}").steps.values()
    assert [sum(demand.rate for demand in step.demands) for step in steps] == rates


def test_management_switch_carries_no_traffic(plan):
    result, _ = plan(f"oob.dot {CAPACITY_1G} {UNIFORM}")
    assert result["value"] == pytest.approx(0.001)
    assert [[path["nodes"] for path in route["paths"]] for route in result["routes"]] == [
        [["h1", "l1", "sp", "l2", "h2"]],
        [["h2", "l2", "sp", "l1", "h1"]],
    ]


def test_containers_without_links_get_no_demands(plan):
    routes = plan(f"monitor.clab.yml {CAPACITY_1G} {UNIFORM}")[0]["routes"]
    assert [(r["src"], r["dst"]) for r in routes] == list(permutations(["r1", "r2", "r3"], 2))


def test_container_with_routing_daemon_binds_forwards(plan):
    routes = plan(f"frr-binds.clab.yml {CAPACITY_1G} {UNIFORM}")[0]["routes"]
    assert len(routes) == 2
    assert routes[0]["paths"][0]["nodes"] == ["pc1", "r1", "r2", "sw", "pc2"]


@pytest.mark.usefixtures("plan")
def test_edge_list_names_allow_commas():
    links = (
        load_from_arguments(f"rocketfuel.weights --field cost=3 {CAPACITY_1G} {UNIFORM}")
        .get_step()
        .links
    )
    a, b, c = "Aa,+XX1", "Bb,+YY2", "Cc,+ZZ3"
    assert [(k.src, k.dst, k.cost) for k in links] == [
        (a, b, 2),
        (b, a, 2),
        (b, c, 3.5),
        (c, b, 3.5),
    ]


@pytest.mark.parametrize("method", ["best", "exact", "paper", "ecmp"])
def test_down_explicit_path_limits_bound_scope(plan, method):
    result, _ = plan(f"listed-path-down.json --method {method}")
    assert (result["value"], result["bound_scope"]) == (10, "candidate paths")
    assert result["all_paths_bound"] == pytest.approx(20)


def test_peak_excluding_unroutable_demand_has_no_all_paths_bound():
    problem = load_problem(CASES / "listed-path-down.json")
    rated = replace(problem, demands=[replace(demand, rate=5) for demand in problem.demands])
    for result in solve(rated), evaluate(rated, solve(rated)):
        assert (result.bound_scope, result.all_paths_bound) == ("candidate paths", None)
    # If that demand has no other path, its explicit path list is no restriction.
    assert solve(replace(rated, links=rated.links[:2])).bound_scope == "all paths"


def test_ospf_column_is_cost(plan):
    result, _ = plan(f"05-ospf.tsv {FILE_DEMANDS} --method ecmp")
    assert [path["nodes"] for path in result["routes"][0]["paths"]] == [["a", "b", "d"]]


def test_flat_series_has_one_step_per_line(plan):
    result, _ = plan("net-numbered.csv --demands 06-flat-series.txt")
    assert [step["value"] for step in result["steps"]] == pytest.approx([0.8, 0.4])


@pytest.mark.parametrize(
    ("arguments", "status", "expected_message"),
    [
        (f"04-link-label.gml {FILE_DEMANDS}", 2, "not used: 'LinkLabel'"),
        (f"04-link-label.gml {FILE_DEMANDS} --default-capacity 10G", 0, "not used: 'LinkLabel'"),
        (
            f"04-link-label.gml {FILE_DEMANDS} --field capacity=LinkLabl",
            2,
            "did you mean 'LinkLabel'",
        ),
        (
            f"04-link-label.gml {FILE_DEMANDS} --field capasity=LinkLabel",
            2,
            "did you mean 'capacity'",
        ),
        (f"04-link-label.gml {FILE_DEMANDS} --field LinkLabel", 2, "expected ROLE=NAME"),
        (f"07-bits.json {FILE_DEMANDS}", 0, "give --capacity-unit"),
        (f"07-bits.json {FILE_DEMANDS} --capacity-unit furlongs", 2, "unknown unit 'furlongs'"),
        ("09-no-header.txt --demands uniform", 2, "--field capacity=3 or --field cost=3"),
        (f"rocketfuel.cch {CAPACITY_1G} {UNIFORM}", 2, "this is a Rocketfuel router map"),
        (f"capacity-matrix.csv {UNIFORM} --field capacity=3", 2, "only a list without a header"),
        (
            f"oob.dot {CAPACITY_1G} {UNIFORM}",
            0,
            "left out 2 management connections: h1 - mgmt, h2 - mgmt",
        ),
        (f"netbox-circuit.csv {CAPACITY_1G} {UNIFORM}", 0, "one link between its devices: 'C7'"),
        (
            "three-links.csv --demands wide-empty-cell.csv",
            0,
            "line 2: the cell under 'Paris->Wien'",
        ),
    ],
)
def test_ambiguous_input_message_includes_hint(plan, arguments, status, expected_message):
    assert expected_message in plan(arguments, status)[1]
