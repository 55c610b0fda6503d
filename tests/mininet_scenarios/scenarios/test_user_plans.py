"""`--plan`, `--planner`, and the costs and listed paths of a problem file."""

import json
import subprocess
import sys

import pytest

from mininet_scenarios.cli import main
from mininet_scenarios.harness import pins
from mininet_scenarios.harness.configuration import build_controller_config
from mininet_scenarios.harness.controller_variants import build_variants
from mininet_scenarios.reports.results import ExperimentResult
from tests.mininet_scenarios.flows.trials import make_trial
from tests.mininet_scenarios.test_arguments import parse_experiment
from tests.test_docs import ROOT

LINKS = [
    {"src": "a", "dst": "b", "capacity": 4, "id": "thin", "cost": 2},
    {"src": "a", "dst": "b", "capacity": 8, "id": "wide", "cost": 3},
    {"src": "a", "dst": "c", "capacity": 4},
    {"src": "c", "dst": "b", "capacity": 4},
]
DEMANDS = [
    {"src": "a", "dst": "b", "rate": 6},
    {"src": "c", "dst": "b", "rate": 1, "paths": [["c", "a", "b"]]},
]


def write_json(path, document):
    path.write_text(json.dumps(document))
    return str(path)


def make_plan(*paths, src="a", dst="b"):
    return {"p": 3, "routes": [{"src": src, "dst": dst, "paths": paths}]}


@pytest.fixture
def network(tmp_path):
    return write_json(tmp_path / "network.json", {"links": LINKS, "demands": DEMANDS})


def test_user_plan_uses_port_ids_and_is_pinned_after_listed_paths(network, tmp_path):
    wide = {"nodes": ["a", "b"], "links": ["wide"], "weight": 2}
    plan = write_json(tmp_path / "best", make_plan(wide, {"nodes": ["a", "c", "b"], "weight": 1}))
    runner = parse_experiment(network, "--plan", plan, "--traffic=web-search", "--method=ecmp")
    (setup,) = runner.setups
    assert "has no route for 1 pair" in setup.notes[-1]
    assert build_controller_config(setup, runner.options)["weights"] == "auto"
    _, user_variant = build_variants(setup, runner.options)
    assert user_variant.name == plan
    listed, given = user_variant.get_pinned_plans(setup, setup.workloads[0], runner.options)
    assert {tuple(path["nodes"]) for path in listed["routes"][0]["paths"]} == {(3, 1, 2)}
    assert [path["links"] for path in given["routes"][0]["paths"]] == [["1:2"], ["1:3", "3:2"]]

    result = ExperimentResult("", "", {})
    for installed in listed["routes"] + given["routes"], listed["routes"]:
        pins.check_pinned_splits(
            [listed, given], {"routes": installed}, setup.topology, result, make_trial([1])
        )
    assert [(c.passed, c.observed) for c in result.checks] == [(True, ""), (False, "a → b")]


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (make_plan({"nodes": ["a", "b"], "weight": 3}), "must say which: thin or wide"),
        (make_plan({"nodes": ["a", "x", "b"], "weight": 3}), "the network has no node 'x'"),
        (
            make_plan({"nodes": ["a", "c", "b"], "weight": 2}),
            "from 'a' to 'b': its weights sum to 2",
        ),
        (
            make_plan({"nodes": ["a", "c"], "weight": 3}, dst="c"),
            "none of its routes is for a pair",
        ),
    ],
)
def test_invalid_plan_fails_early(network, tmp_path, capsys, plan, message):
    assert main(["run", network, "--plan", write_json(tmp_path / "plan.json", plan)]) == 2
    assert message in capsys.readouterr().err


def test_scenario_with_custom_procedure_rejects_plan(capsys):
    assert main(["run", "bursts", "--plan", "plan.json"]) == 2
    assert "does not take --plan" in capsys.readouterr().err


def test_example_program_writes_plan_that_lab_accepts(tmp_path):
    problem, plan = str(ROOT / "examples/two-paths.json"), str(tmp_path / "own.json")
    subprocess.run([sys.executable, ROOT / "examples/own_splits.py", problem, plan], check=True)
    (user_plan,) = parse_experiment(problem, "--plan", plan).setups[0].plans
    assert [len(route["paths"]) for route in user_plan.document["routes"]] == [2]


def test_planner_is_measured_with_each_rebalancing_setting(monkeypatch):
    monkeypatch.chdir(ROOT)
    planner = "examples/online_planner.py:plan_splits"
    runner = parse_experiment(
        "flow-completion", "--capacity=4", f"--planner={planner}", "--rebalance=off,on"
    )
    (setup,) = runner.setups
    configs = {
        variant.name: variant.build_config(setup, setup.workloads[0], runner.options)
        for variant in build_variants(setup, runner.options)
    }
    assert {name: (c.get("planner"), c["weights"]) for name, c in list(configs.items())[2:]} == {
        "best": (None, "auto"),
        "online_planner": (f"{ROOT}/{planner}", "alpha"),
        "online_planner + rebalancing": (f"{ROOT}/{planner}", "auto"),
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("asymmetric --planner mine.py:plan_splits", "mine.py, line 2: ZeroDivisionError"),
        ("asymmetric --planner other.py:plan_splits", "other.py: no such file"),
        ("asymmetric --rebalance on", "--rebalance needs --planner"),
        ("bursts --planner mine.py:plan_splits", "does not take --planner"),
    ],
)
def test_invalid_planner_fails_early(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("\n1 / 0\n")
    assert main(["run", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
