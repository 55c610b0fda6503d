"""`splitcore failures`, and `plan` with --ahead and --protect."""

import csv
import json
from pathlib import Path

import pytest

DAY_SERIES_ARGS = "backbone-links.csv --demands backbone-day.csv"


def read_csv_rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def test_failures_outputs_are_consistent(splitcore):
    table = splitcore("failures", "two-paths.json --top 2 -o f.json -o f.csv -o f.svg").out
    failures = json.loads(Path("f.json").read_text())["failures"]
    assert [failure["peak"] for failure in failures] == pytest.approx([3.2, 3.2, 32 / 30, 32 / 30])
    assert [failure["replanned_peak"] for failure in failures] == [3.2, 3.2, None, None]
    assert [float(row["lost_mbps"]) for row in read_csv_rows("f.csv")] == pytest.approx(
        [22, 22, 2, 2]
    )
    assert "The 2 worst of 4 link failures" in table
    assert "a - b    320.00%  a > c  22 Mb/s" in table
    assert "<svg" in Path("f.svg").read_text()


def test_failures_with_saved_plan_list_disconnected_pairs(splitcore):
    splitcore("plan", "two-paths.json --protect -o plan.json")
    table = splitcore("failures", "two-paths.json --plan plan.json --of nodes --no-replan").out
    assert "best, protected" in table
    assert "re-planned" not in table
    assert table.split("Pairs are cut off by 2 failures")[1].count("a to d") == 2


def test_protect_applies_only_to_supporting_methods(splitcore):
    arguments = "fabric.yaml --method wcmp,best --protect links -p 4 --json"
    wcmp, best = json.loads(splitcore("failures", arguments + " --no-replan").out)["plans"]
    assert (wcmp["protected"], best["protected"]) == (None, "links")
    assert best["failures"][0]["peak"] <= wcmp["failures"][0]["peak"]
    assert "after one of the links fails" in splitcore("plan", "two-paths.json --protect").out


def test_ahead_evaluates_each_step_with_prior_plan(splitcore):
    table = splitcore(
        "plan",
        f"{DAY_SERIES_ARGS} --ahead -p 4 --until 12:00 --method "
        f"ecmp,best -o a.json -o a.csv -o a.svg",
    ).out
    data = json.loads(Path("a.json").read_text())
    steps = [step for step in data["steps"] if step["method"] == "best"]
    assert steps[0]["time"] == "04:00"
    assert all(step["value"] >= step["optimum"] * (1 - 1e-9) for step in steps)
    summary = {row["method"]: row for row in data["summary"]}
    assert list(summary) == ["ecmp", "best", "best, unhedged", "hindsight"]
    assert summary["best"]["worst"] == max(step["value"] for step in steps)
    assert f"{summary['best']['mean_ratio']:.3f}" in table
    assert [float(row["value"]) for row in read_csv_rows("a.csv")] == [
        k["value"] for k in data["steps"]
    ]
    assert "<svg" in Path("a.svg").read_text()

    splitcore("plan", f"{DAY_SERIES_ARGS} -p 4 --at 00:00 -o first.json")
    output = splitcore(
        "failures", f"{DAY_SERIES_ARGS} --at 04:00 --plan first.json --no-replan --json"
    ).out
    assert steps[0]["value"] == pytest.approx(json.loads(output)["peak"])


def test_ahead_respects_from_and_until(splitcore):
    data = json.loads(
        splitcore("plan", f"{DAY_SERIES_ARGS} --ahead -p 2 --from 12:00 --until 16:00 --json").out
    )
    assert [(k["time"], k["hedge"]["matrices"]) for k in data["steps"]] == [
        ("12:00", 2),
        ("16:00", 3),
    ]


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("plan", "two-paths.json --ahead", "needs a series"),
        ("plan", f"{DAY_SERIES_ARGS} --ahead --objective fair", "balance, not fair"),
        ("plan", f"{DAY_SERIES_ARGS} --ahead --at 00:00", "nothing is known before it"),
        ("plan", f"{DAY_SERIES_ARGS} --ahead --from 13:00", "none is '13:00'"),
        ("plan", f"{DAY_SERIES_ARGS} --ahead --from 16:00 --until 08:00", "comes after"),
        ("plan", f"{DAY_SERIES_ARGS} --from 12:00", "go with --ahead"),
        ("plan", "two-paths.json --protect --method wcmp", "best or exact, not wcmp"),
        ("failures", "two-paths.json --plan x.json -p 4", "leave one out"),
        ("failures", "fabric.yaml --plan two-paths.json -o two-paths.json", "this is an input"),
    ],
)
def test_invalid_option_combination_is_rejected(splitcore, command, arguments, message):
    assert message in splitcore(command, arguments, status=2).err
