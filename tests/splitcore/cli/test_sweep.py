import functools
import json

import pytest

from tests.splitcore.cli.output_parsing import normalize_lines, read_csv_rows, read_svg_texts


@pytest.fixture
def sweep(splitcore):
    return functools.partial(splitcore, "sweep")


def test_table_lists_each_p_and_smallest_sufficient(sweep):
    # 32 Mb/s share paths of 30 and 10, so the ideal split is 3:1.
    printed = normalize_lines(sweep("two-paths.json -p 1-5").out)
    assert [[row[1], row[2], row[4]] for row in map(str.split, printed[3:8])] == [
        ["1", "106.67%", "33.33%"],
        ["2", "106.67%", "33.33%"],
        ["3", "106.67%", "33.33%"],
        ["4", "80.00%", "0%"],
        ["5", "85.33%", "6.67%"],
    ]
    # At p = 4, four links at 80% have a delay of 4 each.
    assert printed[6].split()[3] == "16.00"
    assert printed[-1] == "With best, the smallest p tried that is within a loss of 1% is 4."


@pytest.mark.parametrize(("loss", "p"), [("0", 8), ("6%", 8), ("6.7%", 5), ("40%", 1)])
def test_loss_option_selects_p(sweep, loss, p):
    data = json.loads(sweep(f"two-paths.json -p 8,1,5 --loss {loss} --json").out)
    assert data["smallest_p"] == {"best": p}


def test_unreachable_loss_reports_closest_p(sweep):
    assert sweep("two-paths.json -p 3,5").out.endswith("the least is 6.67%, at p = 5.\n")


@pytest.mark.parametrize("objective", ["balance", "throughput", "fair"])
def test_row_matches_plan_for_same_p(splitcore, objective):
    options = f"fabric.yaml --objective {objective} --scale 2 --paths 3 --method paper --json"
    rows = json.loads(splitcore("sweep", f"{options} -p 2,7").out)["rows"]
    plan = json.loads(splitcore("plan", f"{options} -p 7").out)
    assert all(rows[1][key] == plan[key] for key in ("p", "value", "bound", "gap", "guarantee"))
    assert rows[1]["entries"] == sum(len(route["paths"]) for route in plan["routes"])


def test_methods_are_compared_in_csv_and_plot(sweep):
    sweep("two-paths.json -p 2,4 --method ecmp,best -o sweep.csv -o sweep.svg")
    rows = read_csv_rows("sweep.csv")
    assert [row["method"] + row["p"] for row in rows] == ["ecmp2", "ecmp4", "best2", "best4"]
    assert [float(row["loss"]) for row in rows] == pytest.approx([1, 1, 1 / 3, 0])
    assert {"ecmp", "best", "any ratio", "first within 1%", "2", "4"} <= read_svg_texts("sweep.svg")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-p 0-4", "p must be a whole number from 1 to 65,535, not '0'"),
        ("-p 1,,2", "not ''"),
        ("-p 8-2", "runs backwards"),
        ("-p 1-5000", "too many values of p"),
        ("--loss 0.05", "write it as 0.05% or 5%"),
        ("--loss=-1%", "negative"),
    ],
)
def test_invalid_input_error_names_cause(sweep, arguments, cause):
    assert cause in sweep(f"two-paths.json {arguments}", status=2).err
