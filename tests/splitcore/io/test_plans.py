import json
import random

import pytest

from splitcore import Demand, Link, Problem, solve
from splitcore.errors import InputError
from splitcore.io.plans import format_json, iter_plan_rows, load_plan
from tests.splitcore.io.mutations import mutate_text
from tests.splitcore.io.sample import write_file

MAX_DPID = 2**64 - 1


@pytest.fixture(scope="module")
def plan():
    links = Link("è", MAX_DPID, 30, "1"), Link("è", MAX_DPID, 10, "b")
    return solve(Problem(links, (Demand("è", MAX_DPID, 20), Demand("è", 3, 1)), nodes=(3,)), p=4)


def test_plan_round_trip_ignores_unknown_keys(tmp_path, plan):
    data = plan.to_dict() | {"installed": True, "switches": [{"id": 1}]}
    data["routes"][0]["paths"][0]["label"] = 7
    assert json.loads(format_json(data)) == data
    assert load_plan(write_file(tmp_path, "plan.json", format_json(data).encode("utf-16"))) == plan


def test_plan_rows_include_shares_and_unrouted_demands(plan):
    assert list(iter_plan_rows(plan)) == [
        ("è", MAX_DPID, 20, 3, 0.75, 15, f"è > {MAX_DPID}", "1"),
        ("è", MAX_DPID, 20, 1, 0.25, 5, f"è > {MAX_DPID}", "b"),
        ("è", 3, 0, 0, 0, 0, "", ""),
    ]


@pytest.mark.parametrize(
    ("old", "new", "expected_error"),
    [
        ('"format": 1', '"format": 2', "format 2 is unknown"),
        ('"p": 4', '"p": 0', "p must be at least 1"),
        ('"p": 4', '"p": 2.5', "p: expected a whole number"),
        ('"weight": 3', '"weight": -3', r"routes\[0\].paths\[0\]: weight"),
        ('"links": ["b"]', '"links": []', "one link between each two"),
        ('"routes"', '"links"', "it has no 'routes'"),
    ],
)
def test_invalid_plan_raises(tmp_path, plan, old, new, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_plan(write_file(tmp_path, "plan.json", format_json(plan.to_dict()).replace(old, new)))


def test_mutated_plan_loads_or_raises_with_file_name(tmp_path, plan):
    rng, rejected_count = random.Random(0), 0
    for _ in range(300):
        try:
            load_plan(
                write_file(tmp_path, "plan.json", mutate_text(format_json(plan.to_dict()), rng))
            )
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
            rejected_count += 1
    assert 0 < rejected_count < 300
