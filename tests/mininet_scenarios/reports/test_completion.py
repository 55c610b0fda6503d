import csv
import json
import re
from dataclasses import replace

from mininet_scenarios.reports import directory, tables
from mininet_scenarios.reports.results import ExperimentResult
from mininet_scenarios.scenarios import flow_completion
from tests.mininet_scenarios.flows.trials import make_trial

VARIANT = "<b>: $x$"


def make_result(*trials):
    environment = {"framework": "Ryu 4.34", "Open vSwitch": "3.1", "datapath": "userspace"}
    return ExperimentResult(
        "flows", "a summary", {"seed": 0}, environment=environment, flow_trials=list(trials)
    )


def make_sweep_result():
    sizes = [1000, 200_000]
    return make_result(
        *(
            make_trial(
                [0.2, time + seed],
                sizes,
                method=method,
                seed=seed,
                load=load,
                unfinished=unfinished,
            )
            for seed in (0, 1)
            for load in (0.4, 0.7)
            for method, time, unfinished in (("ecmp", 3.8, [1]), (VARIANT, 1.8, []))
        )
    )


def read_csv_rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_text_marks_lower_bounds_from_unfinished_flows():
    text = tables.format_result(make_sweep_result())
    assert re.search(r"load 0.4 +ecmp +≥2.25 ± 3.18 +≥4.26 ± 6.29 +0.200 ± 0.000 ", text)
    assert re.search(r"load 0.4 +<b>: \$x\$ +1.25 ± 3.18 ", text)
    assert re.search(r"load 0.4 +<b>: \$x\$ +ecmp +0.55 \(0.17–1.74\)", text)
    assert re.search(r"load 0.7 +ecmp +2 +4 +2 +2.0 +1.10 +80%", text)


def test_files_list_every_flow_and_plots_avoid_mathtext(tmp_path):
    page = directory.write_report(make_sweep_result(), tmp_path).read_text()
    assert "<b>" not in page
    flows = read_csv_rows(tmp_path / "flows.csv")
    assert len(flows) == 16
    assert [(f["src"], f["class"], f["finished"], f["slowdown"]) for f in flows[:2]] == [
        ("'=a", "small", "1", "2.0"),
        ("'=a", "large", "0", "38.0"),
    ]
    assert [row["unfinished"] for row in read_csv_rows(tmp_path / "trials.csv")] == ["1", "0"] * 4
    document = json.loads((tmp_path / "result.json").read_text())
    assert len(document["completion"]) == len(read_csv_rows(tmp_path / "completion.csv")) == 4 * 12
    assert len(document["ratios"]) == len(read_csv_rows(tmp_path / "ratios.csv")) == 3 * 12
    expected_plots = {"ratios", "load", "times", "slowdowns"}
    assert {plot.stem for plot in tmp_path.glob("*.svg")} == expected_plots
    assert "mathdefault" not in (tmp_path / "times.svg").read_text()


def test_incremental_save_matches_single_save(tmp_path):
    full_result, writer = make_sweep_result(), directory.ResultWriter(tmp_path / "stepwise")
    for done in range(1, len(full_result.flow_trials) + 1):
        writer.save_result(replace(full_result, flow_trials=full_result.flow_trials[:done]))
    directory.ResultWriter(tmp_path / "once").save_result(full_result)
    files = [
        {f.name: f.read_text() for f in subdirectory.iterdir()}
        for subdirectory in tmp_path.iterdir()
    ]
    assert len(files[0]) == 5
    assert files[0] == files[1]


def test_scenario_fails_only_if_interval_shows_slowdown():
    for times, passed in ((1.2, 1.21, 1.19), False), ((0.9, 1.2, 1.5), True):
        baseline = [make_trial([1], method="wcmp", seed=seed) for seed in range(3)]
        actual = make_result(
            *baseline, *(make_trial([time], seed=seed) for seed, time in enumerate(times))
        )
        flow_completion.check_expectations(actual)
        assert [check.passed for check in actual.checks] == [passed]
