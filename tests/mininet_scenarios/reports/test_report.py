import csv
import json
import re
from xml.etree import ElementTree

from mininet_scenarios.harness.description import describe_experiment
from mininet_scenarios.reports import directory, tables
from mininet_scenarios.reports.results import (
    CaseResult,
    ExperimentResult,
    LinkLoad,
    PathShare,
    TrialResult,
)
from tests.mininet_scenarios.flows.trials import make_trial
from tests.mininet_scenarios.test_arguments import parse_experiment

NAME = "=<script>$\\x{$ 東京\x1b[2J"


def make_result(ps=(16,), objective="balance"):
    experiment_result = ExperimentResult(NAME, "a summary", {"seed": 0, "p": ps})
    experiment_result.environment = {
        "framework": "Ryu 4.34",
        "Open vSwitch": "3.1",
        "datapath": "userspace",
    }
    for method, p in [("ecmp", ps[0]), *(("paper", p) for p in ps)]:
        case = CaseResult("load", method, p, objective, 9, 10, 2, 9, [])
        case.shares = [PathShare(NAME, "direct", p, 1, 4096, 1, 0)]
        loads, timeline = (LinkLoad(NAME, 10, 9, 8.9),), ((0, 10, 7), (0.1, 10, 9))
        case.trials = [
            TrialResult(n, 10, rate, loads, 3, 0.02, timeline) for n, rate in enumerate((8, 9))
        ]
        experiment_result.cases.append(case)
        experiment_result.record_check("it holds", case, method == "paper", NAME)
    return experiment_result


def test_text_shows_stdev_loss_and_failing_case():
    text = tables.format_result(make_result())
    assert re.search(r"ecmp +16 +10.00 +9.00 +8.50 +± 0.71 +15.0%", text)
    assert re.search(r"FAILED  it holds\n +load, ecmp, p = 16: =<script>", text)
    assert "\x1b" not in text


def test_meter_drops_are_not_shown_as_loss():
    assert "15.0%" not in tables.format_result(make_result(objective="throughput"))


def test_files_escape_names_and_report_is_self_contained(tmp_path):
    page = directory.write_report(make_result(), tmp_path).read_text()
    assert "<script>" not in page
    assert re.findall(r'src="(.{5})', page) == ["data:"] * 4
    linked_files = set(re.findall(r'href="([^#"]+)"', page))
    assert linked_files == {file.name for file in tmp_path.iterdir()} - {"report.html"}
    assert json.loads((tmp_path / "result.json").read_text())["passed"] is False
    escaped_name = NAME.replace("\x1b", "\\x1b")
    with open(tmp_path / "links.csv") as file:
        assert [row["link"] for row in csv.DictReader(file)] == ["'" + escaped_name] * 4
    for name in "methods", "timeline", "shares", "links":
        assert ElementTree.parse(tmp_path / f"{name}.svg").getroot().tag.endswith("svg")


def test_report_describes_experiment_and_claims_no_unchecked_result(tmp_path):
    runner = parse_experiment("flow-completion", "--capacity=4", "--duration=9", "--delay=2")
    result = ExperimentResult("flows", "a summary", runner.options.get_applicable_options())
    result.description = describe_experiment(runner.setups, runner.options)
    result.flow_trials.append(make_trial([1]))
    page = directory.write_report(result, tmp_path).read_text()
    for expected in (
        "Nothing was checked",
        "7 switches, and 12 links of 4 Mb/s in each direction with a one-way delay of 2 ms",
        "leaf4 – spine3 4 Mb/s",
        "TCP flows for 9 s, sizes by web-search. 12 pairs of switches, with a mean demand of 33.6",
        "Shortest paths, weighted by capacity",
        "<td>9.0 s</td>",
        'href="flows.csv"',
    ):
        assert expected in page
    assert "passed" not in page


def test_rerun_removes_stale_plots(tmp_path):
    directory.write_report(make_result(), tmp_path)
    directory.write_report(make_result((1, 2, 4), "throughput"), tmp_path)
    assert (tmp_path / "granularity.svg").exists()
    assert not (tmp_path / "methods.svg").exists()
