"""`splitcore plan --planner`, and the validation of a planner's result."""

import json
from pathlib import Path

import pytest

LINKS = "src,dst,capacity\na,b,30\na,b,10\nb,d,40\na,c,10\nc,d,10\n"


@pytest.fixture
def run_planner(splitcore):
    Path("links.csv").write_text(LINKS)
    Path("demands.csv").write_text("src,dst,rate\na,d,20\nc,d,5\n")

    def run(code, options="--demands demands.csv", status=0):
        Path("mine.py").write_text(code)
        arguments = f"links.csv --planner mine.py:plan --json {options}"
        return splitcore("plan", arguments, status)

    return run


def test_ratios_are_rounded_and_spread_over_parallel_links(run_planner):
    code = "def plan(state):\n print(state)\n"
    code += " return {('a', 'd'): {tuple('abd'): .8, tuple('acd'): .2}}"
    mine, best = json.loads(run_planner(code, "--demands demands.csv -p 5").out)["plans"]
    weights = {tuple(k["links"]): k["weight"] for k in mine["routes"][0]["paths"]}
    assert weights == {(0, 2): 3, (1, 2): 1, (3, 4): 1}
    assert (mine["method"], best["method"]) == ("planner", "best")
    assert mine["value"] == pytest.approx(0.5)  # The solver takes 4 of c's 5 Mb/s through a.


def test_bound_is_independent_of_planner(run_planner):
    output = run_planner("def plan(state): return {('a', 'd'): {tuple('acd'): 1}}").out
    mine = json.loads(output)["plans"][0]
    assert (mine["value"], mine["bound"]) == pytest.approx((2, 0.5), rel=0.02)
    assert not mine["optimal"]


def test_class_keeps_state_and_sees_only_earlier_steps(run_planner):
    Path("day.csv").write_text("time,src,dst,rate\n1,a,d,4\n2,a,d,6\n3,a,d,8\n4,a,d,10\n")
    code = """
class plan:
    calls = 0
    def __call__(self, state):
        assert state.time == len(state.history) == self.calls
        assert state.demands == {('a', 'd'): 4 + 2 * self.calls}
        assert state.graph['a']['b']['capacity'] == 40
        if self.calls:
            assert state.splits == {('a', 'd'): {tuple('acd'): state.p}}
            assert state.graph['a']['c']['load'] == state.demands['a', 'd']
        self.calls += 1
        return {('a', 'd'): {tuple('acd'): 1}}
"""
    result = json.loads(run_planner(code, "--demands day.csv --restart-every 1").out)
    steps = [step for step in result["steps"] if step["method"] == "planner"]
    assert [step["value"] for step in steps] == pytest.approx([0.6, 0.8, 1.0])
    assert [step["ratio"] for step in steps] == pytest.approx([5, 5, 5])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("return 1 / 0", "line 2: ZeroDivisionError"),
        ("raise SystemExit(0)", "line 2: SystemExit"),
        ("return (", "line 2: SyntaxError"),
        ("pass", "line 1: a planner must return"),
        ("return {'a': {}}", "a key must be (src, dst)"),
        ("return {('a', 'd'): [tuple('abd')]}", "must be {path: ratio}"),
        ("return {('a', 'd'): {tuple('abd'): float('nan')}}", "finite and >= 0"),
        ("return {('a', 'd'): {tuple('abd'): 0}}", "no path with a ratio > 0"),
        ("return {('a', 'd'): {tuple('ab'): 1}}", "from a to d"),
        ("return {('a', 'd'): {tuple('abacd'): 1}}", "visits a node twice"),
        ("return {('a', 'd'): {tuple('abcd'): 1}}", "link from b to c"),
    ],
)
def test_faulty_planner_is_reported_with_file_and_cause(run_planner, statement, message):
    error = run_planner(f"def plan(state):\n    {statement}\n", status=2).err
    assert "mine.py, line" in error
    assert message in error


def test_example_planner_beats_ecmp_on_series(splitcore):
    arguments = "leaf-spine:leaves=2,spines=2,capacity=10,30 --demands day.csv --method ecmp"
    Path("day.csv").write_text(
        "time,src,dst,rate\n" + "".join(f"{n},leaf1,leaf2,{15 + n}\n" for n in range(5))
    )
    output = splitcore("plan", f"{arguments} --planner online_planner.py:plan_splits --json").out
    ratios = {row["method"]: row["mean_ratio"] for row in json.loads(output)["summary"]}
    assert ratios["planner"] < 1.15 < ratios["ecmp"]
    assert len(Path("online_planner.py").read_text().splitlines()) < 30
