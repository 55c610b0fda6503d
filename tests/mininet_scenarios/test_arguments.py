"""Parsing of the command line into an experiment, which needs no sandbox."""

import argparse
import json
import os

import pytest

from mininet_scenarios import arguments
from mininet_scenarios.cli import main
from mininet_scenarios.harness.configuration import build_controller_config
from mininet_scenarios.network.topology import LinkSpec
from mininet_scenarios.scenarios import SCENARIOS


def parse_experiment(*command_line):
    parser = argparse.ArgumentParser(conflict_handler="resolve")
    arguments.add_arguments(parser, measuring=True)
    return arguments.build_experiment(parser.parse_args(command_line))


def write_problem_file(tmp_path, links, demands, **extra_keys):
    document = {
        "links": [dict(zip(("src", "dst", "capacity"), k, strict=True)) for k in links],
        "demands": [dict(zip(("src", "dst", "rate"), d, strict=False)) for d in demands],
    }
    (tmp_path / "problem.json").write_text(json.dumps(document | extra_keys))
    return str(tmp_path / "problem.json")


def test_list_names_every_scenario(capsys):
    assert main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]] == [*SCENARIOS]


def test_demands_scale_with_size_capacity_and_load():
    (setup,) = parse_experiment("asymmetric", "--capacity", "6,2M,1000k", "--load", "0.5").setups
    assert [link.capacity for link in setup.topology.links] == [6, 2, 1, *[6] * 6]
    assert setup.workloads[0].demands == {(1, 3): 4.5}


def test_path_limits_reach_controller_config():
    runner = parse_experiment("wan", "--paths", "4", "--max-stretch", "1.5", "--protect", "links")
    config = build_controller_config(runner.setups[0], runner.options)
    assert (config["paths"], config["max_stretch"], config["protect"]) == (4, 1.5, "links")


def test_ecmp_is_measured_once_for_all_p():
    runner = parse_experiment("granularity", "-p", "2,4,2", "--method", "ecmp,best")
    assert runner.setups[0].list_methods_and_p(runner.options) == [
        ("ecmp", 2),
        ("best", 2),
        ("best", 4),
    ]


@pytest.mark.parametrize(
    ("command_line", "message"),
    [
        ("paper-table --protect links", "needs the objective balance"),
        ("asymetric", "did you mean asymmetric?"),
        ("missing.json", "missing.json"),
        ("asymmetric --size 2x4", "at least 3x1"),
        ("asymmetric --size 4", "LEAVESxSPINES"),
        ("asymmetric --size 999999999x999999999", "at most 100 switches"),
        ("asymmetric --capacity 0", "--capacity"),
        ("asymmetric --capacity fast", "not a number"),
        ("asymmetric -p 0", "-p"),
        ("asymmetric -p 257", "1 to 256"),
        ("asymmetric --method ecmp,magic", "'magic'"),
        ("asymmetric --duration nan", "--duration"),
        ("asymmetric --traffic tcp --flows 500", "at most 128"),
        ("asymmetric --demands uniform", "for a problem file"),
        ("asymmetric --method exact --objective fair", "not fair"),
        ("fat-tree --size 5", "even"),
        ("wan --size 3x3", "does not take --size"),
        ("wan --capacity 1,2", "single rate"),
        ("paper-table --objective balance", "needs a rate"),
        ("link-failure --traffic tcp", "does not take --traffic"),
        ("asymmetric --output /dev/null/results", "needs a directory"),
    ],
)
def test_invalid_arguments_exit_2_with_reason(capsys, command_line, message):
    try:
        status = main(["run", *command_line.split()])
    except SystemExit as exit_error:
        status = exit_error.code
    printed = capsys.readouterr()
    assert (status, printed.out) == (2, "")
    assert message in printed.err


@pytest.mark.parametrize("command", ["run", "shell"])
def test_non_root_error_suggests_sudo(capsys, monkeypatch, command):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert main([command, "asymmetric"]) == 1
    assert "run it with sudo" in capsys.readouterr().err


def test_fast_network_is_scaled_down_uniformly(tmp_path):
    links = [("a", "b", 40_000), ("a", "b", 10_000), ("b", "c", 10)]
    (setup,) = parse_experiment(write_problem_file(tmp_path, links, [("a", "b", 30_000)])).setups
    assert [link.capacity for link in setup.topology.links] == [20, 5, 0.1]
    assert setup.workloads[0].demands == {(1, 2): 15}
    assert (setup.topology.hosts, setup.topology.get_switch_name(3)) == ([1, 2], "c")
    assert "40 Gb/s became 20 Mb/s" in setup.notes[0]
    assert "raised to 100 kb/s" in setup.notes[1]


def test_long_paths_lower_rates_to_forwarding_limit(tmp_path):
    chain = [(n, n + 1, 20) for n in range(11)]
    for demand, rate in ((0, 11, 20), 10), ((0, 11), None):
        (setup,) = parse_experiment(write_problem_file(tmp_path, chain, [demand])).setups
        assert setup.topology.links[0].capacity == 10
        assert setup.workloads[0].demands == {(1, 12): rate}


def test_shell_rejects_measurement_flags(capsys):
    with pytest.raises(SystemExit):
        main(["shell", "--repeat=3"])
    assert "unrecognized arguments: --repeat" in capsys.readouterr().err


def test_opposite_links_are_merged_and_unroutable_demands_omitted(tmp_path):
    links = [("a", "b", 8), ("b", "a", 2), ("x", "y", 1), ("y", "x", 1)]
    demands = [("a", "b", 3), ("b", "a"), ("a", "x", 1)]
    (setup,) = parse_experiment(write_problem_file(tmp_path, links, demands, directed=True)).setups
    assert setup.topology.links[0] == LinkSpec(1, 2, 8, 2)
    assert setup.workloads[0].demands == {(1, 2): 3, (2, 1): None}


def test_one_way_link_is_rejected(tmp_path, capsys):
    path = write_problem_file(tmp_path, [("a", "b", 8)], [("a", "b", 1)], directed=True)
    assert main(["run", path]) == 2
    assert "from a to b has no reverse link" in capsys.readouterr().err


def test_bfd_interval_is_applied_and_range_checked(capsys):
    (setup,) = parse_experiment("link-failure", "--bfd", "30").setups
    assert setup.topology.bfd == 30
    with pytest.raises(SystemExit):
        parse_experiment("link-failure", "--bfd", "1")
    assert "expected 10 to 1,000" in capsys.readouterr().err
