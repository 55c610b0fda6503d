"""Collectives and flow lists with dependencies, and their lower bounds."""

from collections import Counter

import pytest

from mininet_scenarios import run_experiment
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.flows.collectives import Collective
from mininet_scenarios.flows.files import read_traffic
from mininet_scenarios.harness.flow_design import generate_trial_flows
from mininet_scenarios.harness.job_bound import JobBoundModel
from mininet_scenarios.network.topology import build_leaf_spine
from splitcore import InputError
from tests.mininet_scenarios.test_arguments import parse_experiment

SWITCHES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 3, 6: 3}
SIZE = 1448 * 1000  # bytes of payload in 1,000 full frames
MEGABITS = 1514 * 1000 * 8e-6


def read_flow_list(tmp_path, text):
    (tmp_path / "job.csv").write_text(text)
    return read_traffic(str(tmp_path / "job.csv")).flows


@pytest.mark.parametrize(("name", "peer_count"), [("ring-all-reduce", 1), ("all-to-all", 4)])
def test_collective_steps_cross_fabric_and_wait_for_previous_step(name, peer_count):
    flows = Collective(name, SWITCHES, 3, 10).generate_flows(0)
    count = 6 * peer_count
    assert [flow.after for flow in flows] == [
        after
        for after in [(), tuple(range(count)), tuple(range(count, 2 * count))]
        for _ in range(count)
    ]
    assert all(SWITCHES[flow.src] != SWITCHES[flow.dst] for flow in flows)
    expected = dict.fromkeys(SWITCHES, 3 * peer_count)
    assert Counter(flow.src for flow in flows) == Counter(flow.dst for flow in flows) == expected


def test_permutation_depends_on_seed_and_has_one_flow_per_host():
    job = Collective("permutation", {host: host for host in range(1, 9)}, 2, 10)
    flows = job.generate_flows(0)
    assert flows == job.generate_flows(0) != job.generate_flows(1)
    for step in flows[:8], flows[8:]:
        assert sorted(f.src for f in step) == sorted(f.dst for f in step) == list(range(1, 9))


@pytest.mark.parametrize(("hosts_per_leaf", "step_time"), [(1, MEGABITS / 4), (3, MEGABITS / 2)])
def test_ring_bound_is_set_by_widest_path_or_by_uplinks(hosts_per_leaf, step_time):
    topology = build_leaf_spine(3, 2, lambda _, spine: 2 * spine, hosts_per_leaf)
    job = Collective("ring-all-reduce", dict(enumerate(topology.hosts, 1)), 5, SIZE)
    bound = JobBoundModel(topology).compute_bound(job.generate_flows(0))
    assert bound == pytest.approx(5 * step_time, rel=1e-3)


def test_bound_follows_dependencies_and_start_times():
    flows = [FlowArrival(0, 1, 2, SIZE), FlowArrival(9, 2, 1, SIZE, (0,))]
    flows.append(FlowArrival(0, 1, 2, SIZE, (1,)))
    bound = JobBoundModel(build_leaf_spine(2, 2, 4)).compute_bound(flows)
    assert bound == pytest.approx(9 + MEGABITS / 2, rel=1e-3)


def test_default_flow_size_makes_bound_equal_duration():
    runner = parse_experiment(
        "flow-completion", "--traffic=ring-all-reduce", "--hosts-per-leaf=3", "--duration=11"
    )
    (setup,) = runner.setups
    flows = generate_trial_flows(setup, setup.workloads[0], runner.options, 0)
    assert len(flows) == 12 * 22
    assert JobBoundModel(setup.topology).compute_bound(flows) == pytest.approx(11, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "id,start,src,dst,size,after\nc,0,a,b,3,x y\nx,0,a,b,1,\ny,,b,a,2,x\n",
        'src,dst,size,after\na,b,1\nb,a,2,1\na,b,3,"1,2"\n',
        "after,src,dst,size\r\n,a,b,1\r\n1,b,a,2\r\n1;2,a,b,3\r\n",
        "Flow ID\tsrc\tdst\tsize\tdepends_on\n7\ta\tb\t1\t\n8\tb\ta\t2\t7\n9\ta\tb\t3\t7, 8\n",
        "src dst size after\na b 1 -\nb a 2 1\na b 3 1 2\n",
    ],
)
def test_after_column_is_parsed_in_dependency_order(tmp_path, text):
    flows = read_flow_list(tmp_path, text)
    assert [(flow.size, flow.after) for flow in flows] == [(1, ()), (2, (0,)), (3, (0, 1))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,size,after\na,b,1,\nb,a,1,0\n", "line 3: after: no flow has the id '0'; without"),
        ("id,src,dst,size,after\nx,a,b,1,y\ny,b,a,1,x\n", "line 2: after: .* dependency cycle"),
        ("src,dst,size,after\na,b,1,1\n", "line 2: after: .* dependency cycle"),
        ("src,dst,size,after\na,b,1,\na,b,1,\nb,a,1,1,2\n", "line 4: expected 4 columns, not 5"),
    ],
)
def test_invalid_after_column_names_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_flow_list(tmp_path, text)


def test_flow_list_and_collective_need_no_demands(tmp_path):
    (tmp_path / "links.csv").write_text("src,dst,capacity\na,b,4\nb,c,4\n")
    read_flow_list(tmp_path, "src,dst,size,after\nc,a,9,\na,c,9,1\n")
    network = str(tmp_path / "links.csv")
    (setup,) = parse_experiment(network, f"--traffic={tmp_path}/job.csv").setups
    assert setup.flows.origin == (FlowArrival(0, 2, 1, 9), FlowArrival(0, 1, 2, 9, (0,)))
    (setup,) = parse_experiment(network, "--traffic=all-to-all").setups
    assert len(setup.workloads[0].demands) == 6


@pytest.mark.live
@pytest.mark.measures
def test_ring_steps_are_sequential_on_persistent_connections():
    options = {"size": (2, 1), "capacity": 4, "duration": 1.5, "method": ["ecmp"], "repeat": 1}
    result = run_experiment("flow-completion", traffic="ring-all-reduce", steps=3, **options)
    flows = result["flows"]
    assert len({(flow["src"], flow["port"]) for flow in flows}) == 2
    ends = [flow["start"] + flow["time"] for flow in flows]
    for index in range(2, 6):
        barrier = max(ends[index // 2 * 2 - 2 : index // 2 * 2])
        assert flows[index]["start"] == pytest.approx(barrier, abs=0.05)
    (trial,) = result["trials"]
    assert (trial["unfinished"], trial["job_bound"]) == (0, pytest.approx(1.5, rel=0.01))
    assert trial["all_job_time"] == pytest.approx(max(ends), abs=1e-4)
    assert trial["all_job_slowdown"] > 0.95
