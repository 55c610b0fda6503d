import functools
import json
import re
from pathlib import Path

import pytest
from matplotlib import image

from splitcore import solve
from tests.splitcore.cli.output_parsing import normalize_lines, read_csv_rows, read_svg_texts

DAY_SERIES_ARGS = "backbone-links.csv --demands backbone-day.csv"


@pytest.fixture
def plan(splitcore):
    return functools.partial(splitcore, "plan")


def write_problem(links, demands):
    problem = {
        "links": [{"src": a, "dst": b, "capacity": capacity} for a, b, capacity in links],
        "demands": [{"src": a, "dst": b, "rate": rate} for a, b, rate in demands],
    }
    Path("mine.json").write_text(json.dumps(problem))


def test_table_shows_split_value_and_optimality(plan):
    out, err = plan("two-paths.json -p 4")
    assert not err
    assert "0% (proven optimal over " in out
    assert {
        "peak utilisation 80.00%",
        "a d 32 Mb/s 3/4 a > b > d",
        "1/4 a > c > d",
        "0 a b 24 Mb/s 30 Mb/s 80.00%",
    } <= set(normalize_lines(out))


def test_paper_method_prints_guarantee(plan):
    out = plan("leaf-spine:sources=3,spines=10 -p 3 --method paper --relaxation multipath").out
    assert re.search(r"^bound +30 Mb/s", out, re.MULTILINE)
    assert re.search(r"^guarantee +within [0-9.]+ Mb/s of the bound", out, re.MULTILINE)


def test_overload_and_unmet_demand_are_shown(plan):
    assert "160.00% (overloaded: 62.50% of each" in plan("two-paths.json --scale 2").out
    out = plan("two-paths.json --scale 2 --objective throughput").out
    assert "a d 64 Mb/s 40 Mb/s 12/16 a > b > d" in normalize_lines(out)
    assert "geometric mean rate 32 Mb/s" in plan("two-paths.json --objective fair").out


def test_json_is_sole_stdout_and_in_demand_order(plan):
    write_problem([(1, 2, 5), (3, 4, 5)], [(1, 2, 1), (1, 1, 1), (1, 4, 1), (2, 1, 0), (1, 2, 2)])
    out, err = plan("mine.json --json")
    routes = [(route["src"], route["dst"], route["rate"]) for route in json.loads(out)["routes"]]
    assert routes == [(1, 2, 1), (1, 1, 0), (1, 4, 0), (2, 1, 0), (1, 2, 2)]
    assert err.count("1 to 4") == 1


def test_parallel_links_show_link_id(plan):
    write_problem([("a", "b", 30), ("a", "b", 10)], [("a", "b", 20)])
    assert "1/4 a >[1] b" in normalize_lines(plan("mine.json -p 4").out)


def test_long_plan_is_truncated_without_all(plan):
    command = "backbone-links.csv --demands backbone-matrix.csv --method ecmp"
    assert "The 10 largest of 42 routes" in plan(command).out
    assert len(re.findall(r"Gb/s +1/[12] ", plan(command + " --all").out)) == 42


def test_methods_are_compared_in_one_table(plan):
    out = plan("two-paths.json --method ecmp,best -o both.json -o both.csv").out
    assert [line.split()[:2] for line in normalize_lines(out)[3:]] == [
        ["ecmp", "160.00%"],
        ["best", "80.00%"],
    ]
    saved = json.loads(Path("both.json").read_text())["plans"]
    assert [saved_plan["value"] for saved_plan in saved] == pytest.approx([1.6, 0.8])
    assert Path("both.csv").read_text().splitlines()[1].startswith("ecmp,1.6,")
    assert "several methods" in plan("two-paths.json --previous both.json", status=2).err


def test_saved_plan_is_accepted_as_previous(plan):
    plan("two-paths.json --method ecmp -o plan.json")
    assert "changed 1 of 1 route" in normalize_lines(
        plan("two-paths.json --previous plan.json -o plan.json").out
    )
    assert json.loads(plan("two-paths.json --previous plan.json --json").out)["changed"] == 0
    assert "no route for any" in plan("fabric.yaml --method ecmp --previous plan.json").err


def test_equal_shares_at_different_p_count_as_unchanged(plan):
    plan("two-paths.json -p 4 -o plan.json")
    assert json.loads(plan("two-paths.json -p 8 --previous plan.json --json").out)["changed"] == 0


def test_series_warm_starts_each_step(plan):
    out = plan(f"{DAY_SERIES_ARGS} -o day.json -o day.csv").out
    steps = json.loads(Path("day.json").read_text())["steps"]
    rows = read_csv_rows("day.csv")
    times = ["00:00", "04:00", "08:00", "12:00", "16:00", "20:00"]
    assert [line.split()[0] for line in normalize_lines(out)[3:9]] == times
    assert [(row["time"], float(row["value"])) for row in rows] == [
        (step["time"], step["value"]) for step in steps
    ]
    Path("noon.json").write_text(json.dumps(steps[3]))
    single_step = json.loads(plan(f"{DAY_SERIES_ARGS} --at 16:00 --previous noon.json --json").out)
    assert single_step | {"time": "16:00"} == steps[4]
    assert "of 4 routes" in plan(f"{DAY_SERIES_ARGS} --at 00:00 --previous day.json").out


def test_multi_method_series_has_column_and_line_per_method(plan):
    assert "time ecmp wcmp" in normalize_lines(
        plan(f"{DAY_SERIES_ARGS} --method ecmp,wcmp -o day.svg").out
    )
    assert {"ecmp", "wcmp", "bound over candidate paths", "12:00"} <= read_svg_texts("day.svg")


def test_node_names_are_escaped_in_all_outputs(plan):
    formula, markup, control = "=1+1", "<b>$x^$è", "\x1b[2J"
    write_problem([(formula, markup, 10), (markup, control, 10)], [(formula, control, 5)])
    out = plan("mine.json -o plan.csv -o plan.svg").out
    assert "\x1b" not in out
    (row,) = read_csv_rows("plan.csv")
    assert row["src"] == "'=1+1"
    assert row["nodes"].startswith("'=1+1 > <b>$x^$è")
    assert {formula, markup, "?[2J", "50%"} <= read_svg_texts("plan.svg")


def test_image_highlights_overloaded_link(plan):
    def count_overload_pixels(arguments):
        plan(f"two-paths.json {arguments} -o loads.png")
        pixels = (image.imread("loads.png")[..., :3] * 255).round()
        return (pixels == (0x5B, 0x0A, 0x63)).all(axis=2).sum()

    assert count_overload_pixels("--method best") == 0
    assert count_overload_pixels("--method ecmp") > 1000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-p 0", "p must be a whole number from 1 to 65,535, not '0'"),
        ("-p 2.5", "not '2.5'"),
        ("-p 65536", "not '65536'"),
        ("--method best,ecpm", "did you mean 'ecmp'"),
        ("--paths 0", "whole number from 1"),
        ("--scale nan", "not a finite number"),
        ("--time-limit 0", "above 0"),
        ("--default-capacity 1GB", "bytes"),
        ("--at 3", "no time column"),
        ("--demands elastic --objective balance", "needs a rate"),
        ("--previous fabric.yaml", "it has no 'routes'"),
        ("-o plan.txt", "must end in .json, .csv, .svg or .png"),
        ("-o nowhere/plan.json", "there is no folder nowhere"),
        ("-o ./two-paths.json", "this is an input"),
    ],
)
def test_invalid_input_exits_2_and_writes_nothing(plan, arguments, cause):
    out, err = plan(f"two-paths.json -o first.json {arguments}", status=2)
    (message,) = err.splitlines()
    assert cause in message
    assert not out
    assert not Path("first.json").exists()


def test_delay_is_shown_only_for_balance(plan):
    # All four links are at 80%, and 0.8 / (1 - 0.8) is 4.
    assert re.search(r"80.00%\ndelay +16.00 ", plan("two-paths.json -p 4").out)
    compared = plan("two-paths.json -p 4 --method wcmp,best -o both.csv").out
    assert any(line.startswith("best 80.00% 16.00 ") for line in normalize_lines(compared))
    header, _, best = (row.split(",") for row in Path("both.csv").read_text().splitlines())
    assert (header[-1], float(best[-1])) == ("delay", pytest.approx(16))
    assert "delay" not in plan("two-paths.json --objective throughput --method wcmp,best").out


def test_gap_percentage_is_passed_as_fraction(plan, monkeypatch):
    recorded_gaps = []

    def record_gap(problem, **options):
        recorded_gaps.append(options["gap"])
        return solve(problem, **options)

    monkeypatch.setattr("splitcore.replay.solve", record_gap)
    plan("two-paths.json --gap 2%")
    assert recorded_gaps == [0.02]
    assert "write it as 0.02% or 2%" in plan("two-paths.json --gap 0.02", status=2).err
    assert "below 100%" in plan("two-paths.json --gap 100%", status=2).err


def test_help_has_runnable_examples_and_short_first_group(plan):
    text = plan("--help").out
    first_group = text.partition("\noptions:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^  (-[\w-]+)", first_group, re.MULTILINE) == [
        *("-h", "--demands", "--default-capacity", "-p", "--objective", "--method"),
        *("--json", "-o", "--all"),
    ]
    Path("links.csv").write_text("src,dst,capacity\na,b,10\n")
    Path("traffic.csv").write_text("src,dst,rate\na,b,1\n")
    examples = re.findall(r"^  splitcore plan (.*)", text, re.MULTILINE)
    assert len(examples) == 3
    for example in examples:
        plan(example)
