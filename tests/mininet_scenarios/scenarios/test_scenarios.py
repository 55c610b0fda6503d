"""Short forms of every scenario, through the command, and faults that the checks must catch."""

import csv
import io
import json
import os
import subprocess
import sys
from contextlib import redirect_stdout
from dataclasses import replace

import pytest

from mininet_scenarios.cli import main
from mininet_scenarios.harness.testbed import LabTestbed
from mininet_scenarios.network.system import run_command
from mininet_scenarios.reports.results import ExperimentResult
from mininet_scenarios.scenarios import SCENARIOS
from tests.mininet_scenarios.system_state import snapshot_system_state

pytestmark = [pytest.mark.live, pytest.mark.measures]

SPLITLAB = [sys.executable, "-m", "mininet_scenarios"]
SHORT_RUN_OPTIONS = ["--duration", "1", "--repeat", "1"]


def start_splitlab(*arguments, **options):
    return subprocess.Popen([*SPLITLAB, *arguments], stdout=subprocess.PIPE, text=True, **options)


def parse_passing_result(output, status):
    result = json.loads(output)
    assert [check for check in result["checks"] if not check["passed"]] == []
    assert (status, result["passed"]) == (0, True)
    return result


def run_scenario(arguments, *extra_arguments):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as output:
        status = main(
            ["run", *arguments.split(), *map(str, extra_arguments), *SHORT_RUN_OPTIONS, "--json"]
        )
    return parse_passing_result(output.buffer.getvalue(), status)


def get_losses(result):
    return {(c["workload"], c["method"]): c["trials"][0]["loss"] for c in result["cases"]}


def test_asymmetric_plan_beats_both_baselines(tmp_path):
    result = run_scenario("asymmetric --framework ryu --output", tmp_path / "new")
    loss = get_losses(result)
    assert loss["contended", "best"] < 0.03 < loss["contended", "wcmp"] < loss["contended", "ecmp"]
    assert any(check["expectation"] == "ECMP loses over 10%" for check in result["checks"])
    assert "4.34" in result["environment"]["framework"]
    assert json.loads((tmp_path / "new/result.json").read_text()) == result
    with open(tmp_path / "new/shares.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "best"]
    assert [int(row["weight"]) for row in rows[:4]] == [8, 5, 2, 1]
    assert sum(int(row["flows"]) for row in rows[:4]) >= 4000


def test_paper_table_delivers_optimum():
    (case,) = run_scenario("paper-table --size 3x10 -p 3 --method best")["cases"]
    assert case["value"] == pytest.approx(27)
    assert case["trials"][0]["delivered"] == pytest.approx(27, rel=0.1)


def test_granularity_small_p_reduces_throughput():
    cases = run_scenario("granularity -p 3,16")["cases"]
    delivered = [case["trials"][0]["delivered"] for case in cases]
    assert delivered == pytest.approx([15, 21.33], rel=0.06)


def test_weights_follow_each_demand_shift():
    cases = run_scenario("demand-shift")["cases"]
    assert [case["trials"][0]["recovery"] > 0 for case in cases] == [True, True]


def test_concurrent_runs_pass_and_leave_host_switch_unchanged():
    """These scenarios mostly wait for the controller, so they share one test's wall-clock time."""

    def snapshot_host():
        flows = run_command("ovs-ofctl", "dump-flows", "--no-stats", "s1")
        return snapshot_system_state(), run_command("ovs-vsctl", "show"), flows

    run_command("ovs-vsctl", "add-br", "s1", "--", "set", "Bridge", "s1", "datapath_type=netdev")
    before = snapshot_host()
    labs = [
        start_splitlab("run", name, "--json", *SHORT_RUN_OPTIONS)
        for name in ("link-failure", "bursts")
    ]
    failures, bursts = (parse_passing_result(lab.communicate()[0], lab.returncode) for lab in labs)
    assert snapshot_host() == before
    *with_carrier, silent = (case["trials"][0]["lost_packets"] for case in failures["cases"])
    assert silent > max(with_carrier)
    loss = get_losses(bursts)
    assert loss["a hedge", "best"] < 0.03 < 0.1 < loss["no hedge", "best"]


def test_long_way_generated_path_avoids_loss():
    four, free = run_scenario("long-way")["cases"]
    assert (four["bound_scope"], free["bound_scope"]) == ("candidate paths", "all paths")
    assert sorted(share["weight"] for share in free["shares"]) == [2, 2, 2, 2, 8]
    assert free["trials"][0]["loss"] < 0.03 < 0.3 < four["trials"][0]["loss"]


def test_unattended_cut_protection_avoids_loss():
    loss = get_losses(run_scenario("unattended-cut"))
    assert loss["protection", "best"] < 0.03 < 0.1 < loss["no protection", "best"]


def test_fat_tree_avoids_failed_link():
    _, failed = run_scenario("fat-tree --method best")["cases"]
    (link,) = (k for k in failed["trials"][0]["loads"] if k["link"] == "agg1 → core1")
    assert link["measured"] == link["planned"] == 0
    assert failed["trials"][0]["loss"] < 0.03


def test_wan_delivers_all_abilene_demands():
    (case,) = run_scenario("wan --method best")["cases"]
    assert len(case["routes"]) == 132
    assert case["trials"][0]["loss"] < 0.03


def test_problem_file_with_costs_and_paths_runs_tcp_despite_shadowing_modules(
    tmp_path, monkeypatch
):
    links = [{"src": "Zürich", "dst": "<b>", "capacity": rate} for rate in (6, 2)]
    demands = [{"src": "Zürich", "dst": "<b>", "rate": 6}]
    # In this triangle the costs make both ways from x to y shortest, and z lists its longer path.
    triangle = ("<b>", "x", 1), ("x", "y", 2), ("x", "z", 1), ("z", "y", 1)
    links += [{"src": a, "dst": b, "capacity": 4, "cost": cost} for a, b, cost in triangle]
    demands += [{"src": "x", "dst": "y", "rate": 1}]
    demands += [{"src": "z", "dst": "y", "rate": 1, "paths": [["z", "x", "y"]]}]
    (tmp_path / "own.json").write_text(json.dumps({"links": links, "demands": demands}))
    (tmp_path / "splitcore").mkdir()
    (tmp_path / "random.py").write_text("raise SystemExit('not ours')")
    monkeypatch.chdir(tmp_path)
    paths = [{"nodes": ["x", "y"], "weight": 1}, {"nodes": ["x", "z", "y"], "weight": 3}]
    plan = {"p": 4, "routes": [{"src": "x", "dst": "y", "paths": paths}]}
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    (tmp_path / "mine.py").write_text(
        "def plan_splits(state):\n    return {(3, 4): {(3, 4): 7, (3, 5, 4): 1}}\n"
    )
    result = run_scenario(
        "own.json --method wcmp,best --framework os-ken --traffic tcp --plan plan.json "
        "--planner mine.py:plan_splits --planner-interval 0.5"
    )
    assert result["environment"]["framework"].startswith("os-ken")
    wcmp, best, planner, pinned = result["cases"]  # each reuses the ports of the first
    for case, method, weights in (planner, "mine", [14, 2]), (pinned, "plan.json", [1, 3]):
        shares = {s["path"]: s for s in case["shares"] if s["pair"] == "x → y"}
        assert (case["method"], [shares[k]["weight"] for k in ("direct", "z")]) == (method, weights)
        assert shares["z"]["measured"] == pytest.approx(weights[1] / sum(weights), abs=0.03)
    in_triangle = {(s["pair"], s["path"]): s["weight"] for s in wcmp["shares"][2:]}
    assert in_triangle == {("x → y", "direct"): 8, ("x → y", "z"): 8, ("z → y", "x"): 16}
    assert [share["weight"] for share in best["shares"][:2]] == [12, 4]
    assert best["trials"][0]["delivered"] == pytest.approx(8, rel=0.2)


def test_altered_weights_fail_all_dependent_checks():
    scenario = SCENARIOS["asymmetric"]
    options = replace(scenario.defaults, method=("best",), duration=1, repeat=1)
    (setup,) = scenario.build_setups(options)
    result = ExperimentResult("", "", {})
    with LabTestbed.open(
        replace(setup, workloads=setup.workloads[:1]), options, result, print
    ) as testbed:
        select_method = testbed.select_method

        def select_method_and_alter_weights(method, p):
            select_method(method, p)
            plan = testbed.controller.wait_for_confirmed_plan()
            testbed.controller.stop()  # otherwise its audit would repair the weights
            testbed.controller.wait_for_confirmed_plan = lambda *_: plan
            groups = testbed.fabric.run_ofctl("dump-groups", 1).splitlines()
            for group in (line.strip() for line in groups if "weight:8" in line):
                altered = group.replace("weight:8", "weight:4").replace("weight:2", "weight:6")
                testbed.fabric.run_ofctl("mod-group", 1, altered)

        testbed.select_method = select_method_and_alter_weights
        testbed.run_all_cases()
    assert not result.passed
    failed = " ".join(check.expectation for check in result.checks if not check.passed)
    for subject in "dump-groups", "share of flows", "link's counter", "traffic delivered":
        assert subject in failed


def test_cpu_overload_gives_no_result(capsys, tmp_path):
    arguments = ["run", "asymmetric", "--capacity=10G", "--size=3x1", "--method=best", "--json"]
    assert main([*arguments, *SHORT_RUN_OPTIONS, "--output", str(tmp_path / "out")]) == 1
    printed = capsys.readouterr()
    assert "the emulator's CPU, not the links, was the limit" in printed.err
    assert (printed.out, os.listdir(tmp_path)) == ("", [])
