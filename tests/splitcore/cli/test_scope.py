"""Reported bound scopes when the optimal plan needs a detour."""

import json
from pathlib import Path

import pytest

from tests.splitcore.cli.output_parsing import normalize_lines, read_csv_rows


@pytest.fixture(autouse=True)
def ring(splitcore):
    """Six links of 10. The demand of 12 has a path of one hop, and one of five."""
    links = [{"src": n, "dst": (n + 1) % 6, "capacity": 10} for n in range(6)]
    demands = [{"src": 0, "dst": 1, "rate": 12}]
    Path("ring.json").write_text(json.dumps({"links": links, "demands": demands}))


def test_unrestricted_plan_is_optimal_over_all_paths(splitcore):
    printed = normalize_lines(splitcore("plan", "ring.json").out)
    assert "certified gap 0% (proven optimal over all paths)" in printed
    assert any(line.startswith("stretch 3.00 / 5.00") for line in printed)
    assert not any(line.startswith("over all paths") for line in printed)


@pytest.mark.parametrize("limit", ["--paths 1", "--no-detours", "--max-stretch 4.9"])
def test_restricted_plan_reports_all_paths_gap(splitcore, limit):
    assert {
        "certified gap 0% (proven optimal over candidate paths)",
        "over all paths bound 60.00%, gap 100.00%",
    } <= set(normalize_lines(splitcore("plan", f"ring.json {limit}").out))
    swept = splitcore("sweep", f"ring.json -p 2,4 {limit} -o sweep.csv").out
    assert "bounds are over candidate paths" in swept
    assert "Over all paths, its bound at p = 4 is 60.00%." in swept
    assert float(read_csv_rows("sweep.csv")[1]["all_paths_bound"]) == pytest.approx(0.6)


def test_comparison_reports_scope_per_method(splitcore):
    out = splitcore("plan", "ring.json --method wcmp,best --max-stretch 2 -o both.csv").out
    assert all("candidate paths 60.00%" in row for row in normalize_lines(out)[3:])
    assert [row["bound_scope"] for row in read_csv_rows("both.csv")] == ["candidate paths"] * 2


def test_detour_above_prevents_detour_at_low_load(splitcore):
    plan = json.loads(splitcore("plan", "ring.json --scale 0.2 --detour-above 30% --json").out)
    assert (plan["value"], plan["worst_stretch"]) == pytest.approx((0.24, 1))


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--max-stretch 0.5", "allows none"),
        ("--max-stretch nan", "nan"),
        ("--detour-above 0.3", "30%"),
    ],
)
def test_invalid_path_limit_error_names_cause(splitcore, option, cause):
    assert cause in splitcore("plan", f"ring.json {option}", status=2).err
