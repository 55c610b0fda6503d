"""No path transits a host, for any planning method."""

import json

import pytest

from splitcore import Demand, InputError, Link, Problem, evaluate, failures, load_plan, solve
from splitcore.plan import METHODS
from tests.splitcore.io import sample

# The path through h is the shortest and has by far the highest capacity.
LINKS = [("a", "h", 100), ("h", "b", 100), ("a", "c", 1), ("c", "d", 1), ("d", "b", 1)]
TABLE = "src,dst,bw\n" + "\n".join(",".join(map(str, link)) for link in LINKS)
DEMANDS = "src,dst,rate\na,b,2\nb,h,1\nh,a,1"


def make_node_link(**host):
    nodes = [{"id": name} | (host if name == "h" else {}) for name in "ahbcd"]
    links = [{"source": src, "target": dst, "bw": bw} for src, dst, bw in LINKS]
    return json.dumps({"nodes": nodes, "links": links})


@pytest.mark.parametrize(
    "host", [{"type": "host"}, {"role": "Server"}, {"isSwitch": False}, {"is_host": True}]
)
def test_node_attribute_marks_host(tmp_path, host):
    assert sample.load_from_text(tmp_path, make_node_link(**host)).hosts == ("h",)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"paths": 3},
        {"objective": "throughput"},
        {"objective": "fair"},
    ],
    ids=str,
)
def test_host_is_endpoint_but_never_transit(tmp_path, options):
    problem = sample.load_from_text(tmp_path, make_node_link(type="host"), DEMANDS)
    plan = solve(problem, **options)
    assert [path.nodes for path in plan.routes[0].paths] == [("a", "c", "d", "b")]
    assert all(route.rate for route in plan.routes)
    if plan.objective == "balance":
        assert (plan.value, plan.bound) == pytest.approx((2, 2))


@pytest.mark.parametrize("robustness", ["links", "nodes", "history"])
def test_robust_plan_avoids_host_transit(tmp_path, robustness):
    table = TABLE + "\na,e,1\ne,b,1"
    problem, before = (
        sample.load_from_text(tmp_path, table, DEMANDS, hosts="h", scale=scale) for scale in (1, 3)
    )
    options = (
        {"history": [before, problem] * 4} if robustness == "history" else {"protect": robustness}
    )
    plan = solve(problem, **options)
    assert {path.nodes[1] for path in plan.routes[0].paths} == {"c", "e"}
    assert all(route.paths for route in plan.routes)
    assert load_plan(sample.write_file(tmp_path, "plan", json.dumps(plan.to_dict()))) == plan


@pytest.mark.parametrize("of", ["links", "nodes"])
def test_failure_repair_avoids_host_transit(tmp_path, of):
    problem = sample.load_from_text(tmp_path, TABLE, DEMANDS, hosts="h")
    results = failures(problem, solve(problem), of=of)
    assert len({failure.name for failure in results}) == len(results)
    assert next(f for f in results if f.node == "c" or f.links == (2,)).cut_off == (("a", "b"),)


def test_previous_plan_drops_paths_through_host(tmp_path):
    unrestricted, restricted = (
        sample.load_from_text(tmp_path, TABLE, DEMANDS, hosts=names) for names in (None, "h")
    )
    transit_plan = solve(unrestricted)
    assert transit_plan.value < 1
    assert (
        evaluate(restricted, transit_plan).value
        == solve(restricted, previous=transit_plan).value
        == 2
    )


def test_hosts_option_selects_hosts(tmp_path):
    for hosts in "h", "h*", ["h"], sample.write_file(tmp_path, "hosts", "# servers\nh\n"):
        assert sample.load_from_text(tmp_path, TABLE, hosts=hosts).hosts == ("h",)
    assert sample.load_from_text(tmp_path, make_node_link(type="host"), hosts="none").hosts == ()
    with pytest.raises(InputError, match="--hosts: unknown node 'hh'; did you mean 'h'"):
        sample.load_from_text(tmp_path, TABLE, hosts="hh")


def test_endpoint_type_columns_mark_hosts(tmp_path):
    table = "src,dst,bw,src_type,dst_type\na,h,1,switch,host\nh,b,1,host,switch"
    assert sample.load_from_text(tmp_path, table).hosts == ("h",)


def test_problem_round_trip_preserves_hosts(tmp_path):
    problem = sample.load_from_text(tmp_path, make_node_link(type="host"), DEMANDS)
    assert sample.load_from_text(tmp_path, json.dumps(problem.to_dict()), None) == problem


def test_explicit_path_through_host_is_rejected(tmp_path):
    with pytest.raises(InputError, match="crosses the host 'h'"):
        sample.load_from_text(
            tmp_path, TABLE, hosts="h", tunnels=sample.write_file(tmp_path, "t", "a h b")
        )
    with pytest.raises(InputError, match="crosses the host h"):
        demand = Demand("a", "b", 1, (("a", "h", "b"),))
        Problem(tuple(Link(*link) for link in LINKS), (demand,), hosts=("h",))
