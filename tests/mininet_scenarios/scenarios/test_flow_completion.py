"""Flow completion experiments, from the command line to the results."""

import csv
import json

import pytest

import splitcore
from mininet_scenarios.cli import main
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.harness.controller_variants import build_variants
from mininet_scenarios.harness.flow_design import generate_trial_flows
from mininet_scenarios.network import sandbox
from tests.mininet_scenarios.test_arguments import parse_experiment, write_problem_file


def build_problem(setup, workload):
    links = tuple(splitcore.Link(c.a, c.b, c.capacity) for c in setup.topology.links)
    demands = tuple(splitcore.Demand(*pair, rate) for pair, rate in workload.demands.items())
    return splitcore.Problem(links, demands)


def write_flow_list(tmp_path, *flows):
    lines = ["start,src,dst,size", *(",".join(map(str, flow)) for flow in flows)]
    (tmp_path / "flows.csv").write_text("\n".join(lines))
    return str(tmp_path / "flows.csv")


def read_flow_rows(directory):
    with open(directory / "flows.csv") as file:
        return list(csv.DictReader(file))


def test_uniform_fabric_offers_each_load_in_frame_rate():
    runner = parse_experiment("flow-completion", "--capacity=4", "--load=0.4,0.8", "--duration=600")
    (setup,) = runner.setups
    assert "divided by 25 " in setup.notes[-1]
    for workload, load in zip(setup.workloads, (0.4, 0.8), strict=True):
        assert list(workload.demands.values()) == pytest.approx([4 * load] * 12)
        payload = sum(
            flow.size for flow in generate_trial_flows(setup, workload, runner.options, 0)
        )
        assert payload * 8e-6 / 600 == pytest.approx(48 * load * 1448 / 1514, rel=0.04)


def test_numbered_fabric_is_independent_of_seed():
    three, five = parse_experiment("flow-completion", "--fabric=3,5").setups
    (again,) = parse_experiment("flow-completion", "--fabric=5", "--seed=9").setups
    assert (again.topology, again.workloads) == (five.topology, five.workloads)
    assert three.topology != five.topology
    assert {cable.capacity for cable in three.topology.links} == {2, 5}
    best = splitcore.solve(build_problem(three, three.workloads[0]), p=256, time_limit=0.2)
    assert best.value == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize(("arguments", "declared"), [([], 0), (["--declare"], 12)])
def test_baselines_are_static_and_demands_need_declare_flag(arguments, declared):
    runner = parse_experiment(
        "flow-completion", "--capacity=4", "--variant=detours=false, p=8", *arguments
    )
    (setup,) = runner.setups
    ecmp, wcmp, best, variant = (
        controller_variant.build_config(setup, setup.workloads[0], runner.options)
        for controller_variant in build_variants(setup, runner.options)
    )
    for baseline in ecmp, wcmp:
        assert (baseline["measure"], baseline["demands"]) == (False, [])
    assert (best["measure"], best["weights"], len(best["demands"])) == (True, "auto", declared)
    assert variant == best | {"detours": False, "p": 8}


def test_flow_list_sizes_scale_with_links_and_endpoints_get_hosts(tmp_path):
    network = write_problem_file(tmp_path, [("a", "b", 10_000), ("b", "c", 10_000)], [])
    flow_list_path = write_flow_list(tmp_path, (5, "c", "a", 10**6), (7, "a", "c", 10))
    (setup,) = parse_experiment(network, "--traffic", flow_list_path).setups
    assert setup.flows.origin == (FlowArrival(0, 2, 1, 2000), FlowArrival(2, 1, 2, 1))
    assert setup.topology.hosts == [1, 3]
    assert "divided by 500 " in setup.notes[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("flow-completion --traffic websearch", "did you mean 'web-search'?"),
        ("flow-completion --traffic udp", "not udp"),
        ("flow-completion --flows 9", "--flows is for --traffic udp or tcp"),
        ("flow-completion --variant detours", "keys with their values"),
        ("flow-completion --variant api=x", "cannot set api"),
        ("flow-completion --capacity 4 --shrink 1e5", "the limit is 200,000"),
        ("flow-completion --size-unit kB", "web-search is built in"),
        ("flow-completion --delay 3s", "--delay"),
        ("flow-completion --capacity 4 --traffic LIST", "'a' is not a node"),
        ("asymmetric --traffic web-search", "for flow-completion or a problem file"),
        ("asymmetric --load 0.4,0.7", "a list for --load is for flows that come and go"),
        ("FILE --warm-up 3", "--warm-up is for flows that come and go"),
        ("FILE --traffic data-mining", "every demand needs one"),
        ("FILE --traffic LIST --load 0.5", "leave --load out"),
        ("FILE --traffic LIST --warm-up 9", "leaves no flow"),
        ("FILE --traffic LIST --output HERE", "would write over"),
        ("APART --traffic LIST", "no path leads from a to c"),
    ],
)
def test_invalid_arguments_exit_2_with_reason(tmp_path, capsys, arguments, message):
    links = [("a", "b", 4), ("d" if "APART" in arguments else "b", "c", 4)]
    network = write_problem_file(tmp_path, links, [("a", "b")])
    flow_list_path = write_flow_list(tmp_path, (0, "a", "b", 9), (1, "a", "c", 9))
    files = {"FILE": network, "APART": network, "LIST": flow_list_path, "HERE": str(tmp_path)}
    try:
        status = main(["run", *(files.get(argument, argument) for argument in arguments.split())])
    except SystemExit as exit_error:
        status = exit_error.code
    assert status == 2
    assert message in capsys.readouterr().err


def test_delay_without_netem_fails_early(monkeypatch, capsys):
    monkeypatch.setattr(sandbox, "find_unmet_requirements", lambda *_: None)
    monkeypatch.setattr(sandbox, "has_netem", lambda: False)
    assert main(["run", "flow-completion", "--capacity=4", "--delay=500us"]) == 1
    assert "--delay needs netem, which this kernel lacks" in capsys.readouterr().err


@pytest.mark.live
def test_invalid_variant_fails_before_any_trial(capsys):
    assert main(["run", "flow-completion", "--capacity=4", "--variant=detuors: false"]) == 2
    assert "did you mean 'detours'?" in capsys.readouterr().err


@pytest.mark.live
@pytest.mark.measures
def test_single_flow_time_matches_rate_and_unfinished_flows_are_kept(tmp_path, capsys):
    network = write_problem_file(tmp_path, [("a", "b", 8), ("b", "c", 4)], [])
    competing_flows = [(1.5, "c", "a", 200_000)] * 3
    flow_list_path = write_flow_list(tmp_path, (0, "a", "c", 500_000), *competing_flows)
    arguments = [
        "run",
        network,
        "--traffic",
        flow_list_path,
        "--repeat=1",
        "--drain=0",
        "--method=wcmp",
    ]
    assert main([*arguments, "--output", str(tmp_path / "out")]) == 0
    single_flow, *shared = read_flow_rows(tmp_path / "out")
    frames = 500_000 * 1514 / 1448
    assert float(single_flow["time"]) == pytest.approx(frames * 8 / 4e6, rel=0.05)
    assert float(single_flow["slowdown"]) < 1.05
    unfinished = [flow for flow in shared if flow["finished"] == "0"]
    assert len(unfinished) >= 2
    assert sum(int(flow["received"]) for flow in shared) == pytest.approx(200_000, rel=0.2)
    (trial,) = json.loads((tmp_path / "out/result.json").read_text())["trials"]
    assert (trial["flows"], trial["unfinished"]) == (4, len(unfinished))
    times = [float(flow["time"]) for flow in (single_flow, *shared)]
    assert trial["all_mean_time"] == pytest.approx(sum(times) / 4, abs=1e-5)
    assert "≥" in capsys.readouterr().out
