import csv

import pytest

from mininet_scenarios.cli import main
from mininet_scenarios.scenarios import large_flows
from tests.mininet_scenarios.scenarios.test_scenarios import run_scenario


@pytest.mark.live
@pytest.mark.measures
def test_slots_give_two_connections_both_paths(tmp_path, monkeypatch):
    monkeypatch.setattr(large_flows, "MODES", {"auto": large_flows.MODES["auto"]})  # for speed
    (case,) = run_scenario("large-flows --size 2x2 --flows 2 --output", tmp_path)["cases"]
    assert case["method"] == "auto"
    assert case["trials"][0]["delivered"] == pytest.approx(4, rel=0.1)
    with open(tmp_path / "trials.csv") as file:
        (row,) = csv.DictReader(file)
    assert int(row["retransmissions"]) == case["trials"][0]["retransmissions"]
    assert [plot.name for plot in tmp_path.glob("*.svg")] == ["connections.svg"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--size 3x4", "an even number of leaves"),
        ("--flows 200", "at most 128"),
        ("-p 4,16", "a single number"),
        ("--method ecmp", "does not take --method"),
    ],
)
def test_unsupported_options_are_rejected(arguments, reason, capsys):
    assert main(["run", "large-flows", *arguments.split()]) == 2
    assert reason in capsys.readouterr().err
